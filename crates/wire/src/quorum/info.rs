//! The `quorum_` lines of `INFO`.

use std::fmt;

use super::{RelayedPosition, Term, Voters};
use crate::{InfoWriter, Offset, ReplId};

/// What a server with `durability quorum` says of its part in the group. A field that is optional
/// and has no other reason to be is one that release 0.1 does not report.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct MemberInfo {
    /// `None` if it is of a later release.
    pub status: Option<Status>,
    pub id: ReplId,
    /// That of the last record in its log.
    pub term: Term,
    /// Where its log ends, applied or not.
    pub log_end: Option<Offset>,
    pub offered_level: Option<u32>,
    /// The group that it has been told of, while it has none of its own.
    pub known_group: Option<ReplId>,
    /// The rest is reported only once it has one.
    pub group: Option<ReplId>,
    /// It has promised to follow no leader of an earlier term.
    pub current_term: Term,
    /// Its log has all that it ever acknowledged, so its vote counts.
    pub is_intact: bool,
    pub voters: Voters,
    pub size: usize,
    pub level: u32,
    pub committed: Offset,
    /// It would grant no vote now, unless an operator has asked.
    pub hears_leader: Option<bool>,
    /// The latest record that it remembers, if it would go on without a majority's proof.
    pub recovers_with: Option<RelayedPosition>,
    pub lossy_term: Option<Term>,
    /// Who has its vote in the current term, once that is on disk.
    pub voted_for: Option<ReplId>,
    /// Of a primary: it has `replica-priority 0`, and was elected only to hand over.
    pub is_interim: Option<bool>,
    /// Of a primary: how long it has waited for a commit, or to be elected.
    pub wait_ms: Option<u64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Status {
    Unjoined,
    Fenced,
    Stalled,
    Interim,
    Leading,
    Following,
    CatchingUp,
}

impl MemberInfo {
    /// What a server says before it has joined a group.
    pub fn new(id: ReplId) -> Self {
        Self {
            status: None,
            id,
            term: Term::default(),
            log_end: None,
            offered_level: None,
            known_group: None,
            group: None,
            current_term: Term::default(),
            is_intact: false,
            voters: Voters::default(),
            size: 0,
            level: super::FIRST_LEVEL,
            committed: Offset(0),
            hears_leader: None,
            recovers_with: None,
            lossy_term: None,
            voted_for: None,
            is_interim: None,
            wait_ms: None,
        }
    }

    /// Picks its lines from those of `INFO`. `None` if the server has no `durability quorum`.
    pub fn read<'a>(fields: impl Iterator<Item = (&'a str, &'a str)>) -> Option<Self> {
        let mut info = Self::new(ReplId::NONE);
        for (name, value) in fields {
            if let Some(name) = name.strip_prefix("quorum_") {
                info.read_field(name, value);
            }
        }
        (info.id != ReplId::NONE).then_some(info)
    }

    pub fn write(&self, lines: &mut InfoWriter) {
        lines.add_if_some("quorum_status", self.status);
        lines.add("quorum_id", self.id);
        lines.add("quorum_epoch", self.term);
        lines.add_if_some("quorum_offset", self.log_end);
        lines.add_if_some("quorum_offered_level", self.offered_level);
        lines.add_if_some("quorum_known_group", self.known_group);
        let Some(group) = self.group else { return };
        lines.add("quorum_group", group);
        lines.add("quorum_role", if self.is_voter() { "voter" } else { "learner" });
        lines.add("quorum_promised", self.current_term);
        lines.add("quorum_vouches", u8::from(self.is_intact));
        lines.add("quorum_voters", &self.voters);
        lines.add("quorum_size", self.size);
        lines.add("quorum_level", self.level);
        lines.add("quorum_committed_offset", self.committed);
        lines.add_if_some("quorum_hears_primary", self.hears_leader.map(u8::from));
        lines.add_if_some("quorum_recovers_with", self.recovers_with.as_ref());
        lines.add_if_some("quorum_lossy_epoch", self.lossy_term);
        lines.add_if_some("quorum_grantee", self.voted_for);
        lines.add_if_some("quorum_interim", self.is_interim.map(u8::from));
        lines.add_if_some("quorum_wait_ms", self.wait_ms);
    }

    /// Whether it takes itself for the leader, with or without a majority.
    pub fn is_leader(&self) -> bool {
        self.has_majority() || self.status == Some(Status::Stalled)
    }

    /// Whether it leads, and a majority answers it.
    pub fn has_majority(&self) -> bool {
        matches!(self.status, Some(Status::Leading | Status::Interim))
    }

    /// Whether its own log lists it.
    pub fn is_voter(&self) -> bool {
        self.voters.has(self.id)
    }

    fn read_field(&mut self, name: &str, value: &str) {
        let id = || ReplId::parse(value.as_bytes());
        let offset = || Offset::parse(value.as_bytes());
        match name {
            "status" => self.status = Status::parse(value),
            "id" => self.id = id().unwrap_or(ReplId::NONE),
            "epoch" => self.term = Term::parse(value).unwrap_or_default(),
            "offset" => self.log_end = offset(),
            "offered_level" => self.offered_level = value.parse().ok(),
            "known_group" => self.known_group = id(),
            "group" => self.group = id(),
            "promised" => self.current_term = Term::parse(value).unwrap_or_default(),
            "vouches" => self.is_intact = value == "1",
            "voters" => self.voters = Voters::parse(value).unwrap_or_default(),
            "size" => self.size = value.parse().unwrap_or(0),
            "level" => self.level = value.parse().unwrap_or(self.level),
            "committed_offset" => self.committed = offset().unwrap_or_default(),
            "hears_primary" => self.hears_leader = Some(value == "1"),
            "recovers_with" => self.recovers_with = RelayedPosition::parse(value),
            "lossy_epoch" => self.lossy_term = Term::parse(value),
            "grantee" => self.voted_for = id(),
            "interim" => self.is_interim = Some(value == "1"),
            "wait_ms" => self.wait_ms = value.parse().ok(),
            _ => {}
        }
    }
}

impl Status {
    const NAMES: [(Self, &str); 7] = [
        (Self::Unjoined, "unjoined"),
        (Self::Fenced, "fenced"),
        (Self::Stalled, "stalled"),
        (Self::Interim, "interim"),
        (Self::Leading, "leading"),
        (Self::Following, "following"),
        (Self::CatchingUp, "catching-up"),
    ];

    fn parse(text: &str) -> Option<Self> {
        Self::NAMES.into_iter().find(|(_, name)| *name == text).map(|(status, _)| status)
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let named = Self::NAMES.into_iter().find(|(status, _)| status == self);
        f.write_str(named.expect("each status has a name").1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::info_fields;

    fn lines(text: &str) -> String {
        let spell = |field: &str| field.replace("ID", &"a".repeat(40)).replace('+', " ");
        text.split(' ').map(|field| format!("quorum_{}\r\n", spell(field))).collect()
    }

    #[test]
    fn what_a_server_says_is_written_as_it_is_read() {
        for text in [
            "status:unjoined id:ID epoch:0.0 offset:0 offered_level:2 known_group:ID",
            "status:stalled id:ID epoch:2.1 offset:90 offered_level:2 group:ID role:voter \
             promised:3.0 vouches:1 voters:ID@db:1 size:3 level:2 committed_offset:80 \
             hears_primary:0 recovers_with:2.1+40+ID lossy_epoch:2.0 grantee:ID interim:0 wait_ms:7",
        ] {
            let mut written = InfoWriter::default();
            MemberInfo::read(info_fields(&lines(text))).unwrap().write(&mut written);
            assert_eq!(written.finish(), lines(text));
        }
    }

    #[test]
    fn a_later_release_is_understood_as_far_as_it_can_be() {
        let text = lines("status:resting id:ID group:ID weight:2 recovers_with:2.1+40+ID+level+9");
        let info = MemberInfo::read(info_fields(&text)).unwrap();
        assert!(!info.is_leader());
        assert_eq!(info.recovers_with.unwrap().in_full(), None);
        assert_eq!(MemberInfo::read(info_fields("role:master")), None);
    }
}
