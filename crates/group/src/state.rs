//! What a member keeps in its data folder.

use std::fmt;

use sha2::{Digest, Sha256};
use wire::{Address, HostPort, ReplId, RunId};

/// It displays as the text of its file.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct State {
    pub name: String,
    pub phase: Phase,
    /// It counts only once the member has joined.
    pub place: Place,
    /// The entry of the list that last led to this server.
    pub address: Option<Address>,
    /// Whether it may start the group's quorum, as its primary. One that has joined blank may not,
    /// since it cannot know what it once acknowledged.
    pub may_start_quorum: bool,
    /// What the members hash keys with, so that a scan can go on at any of them. It is the founder's.
    pub hash_key: Option<u128>,
}

/// How far a member has come with the group's ID. Each step is on disk before anyone hears of it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Free,
    /// It has the ID, and may still take another.
    Proposed(ReplId),
    /// It has seen every member with the ID, so writes may have been taken since. It takes no other.
    Confirmed(ReplId),
    Joined(ReplId),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Place {
    /// It follows nobody, and nobody has made it the primary.
    Waiting,
    Primary,
    ReplicaOf(HostPort),
}

/// That of the Sentinel in the server at this address. It is not saved, so a copy of a folder has
/// one of its own.
pub fn sentinel_id(group: ReplId, server: &Address) -> RunId {
    let digest = Sha256::digest(format!("{group} {server}").to_ascii_lowercase());
    RunId::parse(&format!("{digest:x}").as_bytes()[..RunId::LEN]).expect("these are digits")
}

impl State {
    pub fn new(name: String) -> Self {
        Self {
            name,
            phase: Phase::Free,
            place: Place::Waiting,
            address: None,
            may_start_quorum: false,
            hash_key: None,
        }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let mut lines = text.strip_suffix('\n')?.lines();
        let mut field = |name: &str| lines.next()?.strip_prefix(name)?.strip_prefix(' ');
        let version = field("version").filter(|version| ["1", "2"].contains(version))?;
        Some(Self {
            name: field("name")?.to_owned(),
            phase: Phase::parse(field("phase")?)?,
            place: match field("place")? {
                "waiting" => Place::Waiting,
                "primary" => Place::Primary,
                other => Place::ReplicaOf(HostPort::parse(other.strip_prefix("replica-of ")?)?),
            },
            address: match field("address")? {
                "none" => None,
                other => Some(Address::parse_joined(other.as_bytes())?),
            },
            may_start_quorum: field("may-start-quorum")?.parse().ok()?,
            hash_key: match version {
                "1" => None,
                _ => Some(u128::from_str_radix(field("hash-key")?, 16).ok()?),
            },
        })
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let version = if self.hash_key.is_some() { 2 } else { 1 };
        writeln!(f, "version {version}\nname {}\nphase {}", self.name, self.phase)?;
        match &self.place {
            Place::Waiting => writeln!(f, "place waiting"),
            Place::Primary => writeln!(f, "place primary"),
            Place::ReplicaOf(primary) => writeln!(f, "place replica-of {primary}"),
        }?;
        match &self.address {
            Some(address) => writeln!(f, "address {address}"),
            None => writeln!(f, "address none"),
        }?;
        writeln!(f, "may-start-quorum {}", self.may_start_quorum)?;
        self.hash_key.map_or(Ok(()), |key| writeln!(f, "hash-key {key:x}"))
    }
}

impl Phase {
    pub fn id(self) -> Option<ReplId> {
        match self {
            Self::Free => None,
            Self::Proposed(id) | Self::Confirmed(id) | Self::Joined(id) => Some(id),
        }
    }

    /// The ID, once the member has joined.
    pub fn joined(self) -> Option<ReplId> {
        match self {
            Self::Joined(id) => Some(id),
            _ => None,
        }
    }

    pub(crate) fn parse(text: &str) -> Option<Self> {
        let Some((name, id)) = text.split_once(' ') else {
            return (text == "free").then_some(Self::Free);
        };
        let id = ReplId::parse(id.as_bytes())?;
        match name {
            "proposed" => Some(Self::Proposed(id)),
            "confirmed" => Some(Self::Confirmed(id)),
            "joined" => Some(Self::Joined(id)),
            _ => None,
        }
    }
}

impl fmt::Display for Phase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Free => f.write_str("free"),
            Self::Proposed(id) => write!(f, "proposed {id}"),
            Self::Confirmed(id) => write!(f, "confirmed {id}"),
            Self::Joined(id) => write!(f, "joined {id}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_each_version_is_read_back_and_a_cut_one_is_not() {
        let id = "a".repeat(40);
        for rest in [
            "free\nplace waiting\naddress none\nmay-start-quorum false".to_owned(),
            format!("proposed {id}\nplace waiting\naddress db1:6379\nmay-start-quorum false"),
            format!("confirmed {id}\nplace primary\naddress [::1]:1\nmay-start-quorum true"),
            format!("joined {id}\nplace replica-of ::1:2\naddress none\nmay-start-quorum true"),
        ] {
            for (version, key) in [(1, ""), (2, "hash-key 1f\n")] {
                let text = format!("version {version}\nname main\nphase {rest}\n{key}");
                assert_eq!(State::parse(&text).unwrap().to_string(), text);
                assert!((0..text.len()).all(|len| State::parse(&text[..len]).is_none()), "{text}");
            }
        }
    }
}
