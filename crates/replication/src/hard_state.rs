//! What a member of a quorum keeps on disk, apart from its data: Raft's persistent state.

use std::fmt;

use wire::quorum::{FIRST_LEVEL, LogPosition, Rank, Term};
use wire::{Offset, ReplId};

use crate::ids::Position;

/// It displays as the text of its file.
///
/// Release 0.1 reads the first five lines. The version keeps it from starting once the group's
/// protocol level has been raised.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct HardState {
    pub(crate) id: ReplId,
    pub(crate) group: Option<ReplId>,
    pub(crate) current_term: Term,
    pub(crate) proof: Proof,
    /// The latest record that it has heard of. It outlasts the data, so that a group in which
    /// every server has crashed still knows its voters.
    pub(crate) record: Option<LogPosition>,
    /// It has neither voted yet, nor caught up as a learner.
    pub(crate) is_newcomer: bool,
    /// Its data is not what a crash has left: it was repaired or replaced, or has left the stream.
    pub(crate) is_altered: bool,
    /// It was elected with `replica-priority 0`, and leads only until it can hand over.
    pub(crate) is_interim: bool,
}

/// How the next run can tell that its data has all that was acknowledged.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Proof {
    Nothing,
    /// Since this position, everything has been in the AOF before it was acknowledged.
    Aof {
        at_least: Rank,
    },
    /// The server stopped exactly here, and saved.
    Sealed {
        history: ReplId,
        position: LogPosition,
    },
}

impl HardState {
    pub fn parse(text: &str) -> Option<Self> {
        let mut lines = text.lines();
        let mut field = |name: &str| lines.next()?.strip_prefix(name)?.strip_prefix(' ');
        if !matches!(field("version")?, "1" | "2") {
            return None;
        }
        let mut state = Self {
            id: ReplId::parse(field("id")?.as_bytes())?,
            group: ReplId::parse(field("group")?.as_bytes()).map(ReplId::unless_none)?,
            current_term: Term::parse(field("promised")?)?,
            proof: Proof::parse(field("recall")?)?,
            record: None,
            is_newcomer: false,
            is_altered: false,
            is_interim: false,
        };
        for line in lines {
            match line {
                "newcomer" => state.is_newcomer = true,
                "altered" => state.is_altered = true,
                "interim" => state.is_interim = true,
                _ => state.record = Some(LogPosition::parse(line.strip_prefix("record ")?)?),
            }
        }
        state.is_newcomer |= state.group.is_none();
        Some(state)
    }

    pub(crate) fn blank(id: ReplId) -> Self {
        Self {
            id,
            group: None,
            current_term: Term::default(),
            proof: Proof::Nothing,
            record: None,
            is_newcomer: true,
            is_altered: false,
            is_interim: false,
        }
    }

    /// Whether a file with either would keep the promises of the other. They may differ in what
    /// only makes a later run better informed.
    pub(crate) fn binds_like(&self, other: &Self) -> bool {
        let are_both_aof =
            matches!((&self.proof, &other.proof), (Proof::Aof { .. }, Proof::Aof { .. }));
        self.id == other.id
            && self.group == other.group
            && self.current_term == other.current_term
            && self.record == other.record
            && self.is_altered == other.is_altered
            && (are_both_aof || self.proof == other.proof)
    }

    pub(crate) fn remember(&mut self, position: &LogPosition) {
        let is_news = |known: &LogPosition| {
            position.rank() > known.rank()
                && (position.term != known.term || position.config != known.config)
        };
        if position.is_known() && self.record.as_ref().is_none_or(is_news) {
            self.record = Some(position.clone());
        }
    }
}

impl fmt::Display for HardState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let version = self.record.as_ref().map_or(FIRST_LEVEL, |record| record.config.level);
        let group = self.group.unwrap_or(ReplId::NONE);
        writeln!(f, "version {version}\nid {}\ngroup {group}", self.id)?;
        writeln!(f, "promised {}", self.current_term)?;
        match &self.proof {
            Proof::Nothing => writeln!(f, "recall nothing"),
            Proof::Aof { at_least: (term, offset) } => writeln!(f, "recall aof {term} {offset}"),
            Proof::Sealed { history, position } => {
                writeln!(f, "recall sealed {history} {position}")
            }
        }?;
        if let Some(record) = &self.record {
            writeln!(f, "record {record}")?;
        }
        if self.is_newcomer {
            writeln!(f, "newcomer")?;
        }
        if self.is_altered {
            writeln!(f, "altered")?;
        }
        if self.is_interim {
            writeln!(f, "interim")?;
        }
        Ok(())
    }
}

impl Proof {
    /// Where the loaded log ends, if it is proven to be intact. `noted` is the last position in the AOF.
    pub(crate) fn check(
        &self,
        loaded: Option<Position>,
        noted: Option<LogPosition>,
    ) -> Option<LogPosition> {
        match self {
            Proof::Nothing => None,
            Proof::Aof { at_least } => noted.filter(|position| position.rank() >= *at_least),
            Proof::Sealed { history, position } => loaded
                .is_some_and(|at| (at.id, at.offset) == (*history, position.offset))
                .then(|| position.clone()),
        }
    }

    fn parse(text: &str) -> Option<Self> {
        match text.splitn(3, ' ').collect::<Vec<_>>()[..] {
            ["nothing"] => Some(Proof::Nothing),
            ["aof", term, offset] => Some(Proof::Aof {
                at_least: (Term::parse(term)?, Offset::parse(offset.as_bytes())?),
            }),
            ["sealed", history, position] => Some(Proof::Sealed {
                history: ReplId::parse(history.as_bytes())?,
                position: LogPosition::parse(position)?,
            }),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file(recall: &str) -> String {
        let [a, b] = ["a", "b"].map(|digit| digit.repeat(40));
        let recall = recall.replace('A', &a).replace('B', &b);
        format!("version 1\nid {a}\ngroup {b}\npromised 4.1\nrecall {recall}\n")
    }

    #[test]
    fn every_form_of_version_1_is_read_back_and_a_cut_one_is_not() {
        for text in ["nothing", "aof 3.0 77", "sealed B 4.1 90 A@::1:6379,B"].map(file) {
            assert_eq!(HardState::parse(&text).unwrap().to_string(), text);
            assert_eq!(HardState::parse(&text[..text.len() - 4]), None);
        }
    }

    #[test]
    fn the_version_rises_with_the_level_and_not_before() {
        let first = file("nothing\nrecord 4.1 90 A,B\nnewcomer\naltered\ninterim");
        assert_eq!(HardState::parse(&first).unwrap().to_string(), first);

        let raised = file("nothing\nrecord 4.1 90 A,B level 2 size 3 lossy 0.0");
        let written = HardState::parse(&raised).unwrap().to_string();
        assert_eq!(written, raised.replace("version 1", "version 2"));
        assert_eq!(HardState::parse(&written), HardState::parse(&raised));
    }

    #[test]
    fn older_data_proves_nothing() {
        let id = ReplId::parse(&[b'b'; 40]).unwrap();
        let at = |offset| Some(Position { id, offset: Offset(offset), db: 0 });
        let sealed = HardState::parse(&file("sealed B 4.1 90 A")).unwrap().proof;
        assert!(sealed.check(at(90), None).is_some() && sealed.check(at(89), None).is_none());

        let noted = |position: &str| LogPosition::parse(&format!("{position} {id}"));
        let synced = HardState::parse(&file("aof 3.0 77")).unwrap().proof;
        assert!(
            synced.check(None, noted("3.0 77")).is_some()
                && synced.check(None, noted("2.0 99")).is_none()
        );
    }
}
