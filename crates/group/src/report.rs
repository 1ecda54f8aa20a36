//! What a member says of itself, in its reply to `GROUP REPORT`.

use std::fmt;

use wire::{Address, InfoWriter, ReplId, info_field};

use crate::Phase;

/// It displays as lines like those of `INFO`. A reader skips those that it does not know.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Report {
    /// Its own list, in order of address.
    pub members: Vec<Address>,
    /// The entry that it takes itself for.
    pub address: Option<Address>,
    /// It is set to `durability quorum`.
    pub wants_quorum: bool,
    pub phase: Phase,
    /// It is loading its data or saving its phase, so the rest may be about to change.
    pub is_busy: bool,
    /// It has keys, functions or a vote, or takes writes.
    pub has_data: bool,
    /// It was the primary when it stopped, and has yet to go on as one or to follow another.
    pub is_resuming: bool,
    pub role: Role,
    /// The quorum that it is a member of.
    pub quorum: Option<ReplId>,
    /// The group's, once it has joined.
    pub hash_key: Option<u128>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Role {
    /// It follows nobody, and takes no writes.
    Idle,
    /// It takes writes, or will once it has a replica.
    Primary,
    Replica {
        primary: Address,
        /// The process at that address. It is sought only before a founding.
        node: Option<ReplId>,
        is_linked: bool,
    },
}

/// One entry of the list, and what has last come from there.
#[derive(Debug, Clone)]
pub struct Contact {
    pub address: Address,
    /// An error is what follows the address in a message.
    pub answer: Result<Answer, String>,
}

#[derive(Debug, Clone)]
pub struct Answer {
    pub node: ReplId,
    pub report: Report,
}

impl Report {
    pub fn parse(text: &str) -> Option<Self> {
        let field = |name| info_field(text, name);
        let flag = |name| field(name)?.parse().ok();
        let id = |name| ReplId::parse(field(name)?.as_bytes());
        let address = |text: &str| Address::parse_joined(text.as_bytes());
        Some(Self {
            members: field("members")?.split(' ').map(address).collect::<Option<_>>()?,
            wants_quorum: flag("wants_quorum")?,
            address: field("address").and_then(address),
            phase: Phase::parse(field("phase")?)?,
            is_busy: flag("busy")?,
            has_data: flag("has_data")?,
            is_resuming: flag("resuming").unwrap_or(false),
            role: match field("role")? {
                "idle" => Role::Idle,
                "primary" => Role::Primary,
                "replica" => Role::Replica {
                    primary: address(field("primary")?)?,
                    node: id("primary_node"),
                    is_linked: flag("linked")?,
                },
                _ => return None,
            },
            quorum: id("quorum"),
            hash_key: field("hash_key").and_then(|key| key.parse().ok()),
        })
    }

    pub(crate) fn list(&self) -> String {
        self.members.iter().map(Address::to_string).collect::<Vec<_>>().join(" ")
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lines = InfoWriter::default();
        lines.add("members", self.list());
        lines.add_if_some("address", self.address.as_ref());
        lines.add("wants_quorum", self.wants_quorum);
        lines.add("phase", self.phase);
        lines.add("busy", self.is_busy);
        lines.add("has_data", self.has_data);
        lines.add("resuming", self.is_resuming);
        lines.add_if_some("quorum", self.quorum);
        lines.add_if_some("hash_key", self.hash_key);
        match &self.role {
            Role::Idle => lines.add("role", "idle"),
            Role::Primary => lines.add("role", "primary"),
            Role::Replica { primary, node, is_linked } => {
                lines.add("role", "replica");
                lines.add("primary", primary);
                lines.add_if_some("primary_node", *node);
                lines.add("linked", is_linked);
            }
        }
        f.write_str(&lines.finish())
    }
}

impl Contact {
    pub fn report(&self) -> Option<&Report> {
        self.answer.as_ref().ok().map(|answer| &answer.report)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{blank, id, replica_of};

    #[test]
    fn a_report_is_read_back_among_lines_of_a_later_release() {
        let joined = Report {
            phase: Phase::Joined(id(7)),
            quorum: Some(id(8)),
            hash_key: Some(u128::MAX),
            ..replica_of(2)
        };
        for report in [blank(), Report { role: Role::Primary, ..blank() }, joined] {
            assert_eq!(Report::parse(&format!("later:1\r\n{report}")), Some(report));
        }
        assert_eq!(Report::parse("role:primary"), None);
    }
}
