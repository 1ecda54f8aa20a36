//! What a member keeps on disk, apart from its data.

use std::fmt;

use super::{Epoch, FIRST_LEVEL, Mark, Rank};
use crate::{Offset, Position, ReplId};

/// It displays as the text of its file.
///
/// Release 0.1 reads the first five lines. The version keeps it from starting once the group's
/// protocol level has been raised.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Memory {
    pub(crate) id: ReplId,
    pub(crate) group: Option<ReplId>,
    pub(crate) promised: Epoch,
    pub(crate) recall: Recall,
    /// The latest record that it has heard of. It outlasts the data, so that a group in which
    /// every server has crashed still knows its voters.
    pub(crate) record: Option<Mark>,
    /// It has neither voted yet, nor caught up as a learner.
    pub(crate) is_newcomer: bool,
    /// Its data is not what a crash has left: it was repaired or replaced, or has left the stream.
    pub(crate) is_altered: bool,
}

/// How the next run can tell that its data has all that was acknowledged.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Recall {
    Nothing,
    /// Since this mark, everything has been in the AOF before it was acknowledged.
    Aof {
        at_least: Rank,
    },
    /// The server stopped exactly here, and saved.
    Sealed {
        history: ReplId,
        mark: Mark,
    },
}

impl Memory {
    pub fn parse(text: &str) -> Option<Self> {
        let mut lines = text.lines();
        let mut field = |name: &str| lines.next()?.strip_prefix(name)?.strip_prefix(' ');
        matches!(field("version")?, "1" | "2").then_some(())?;
        let mut memory = Self {
            id: ReplId::parse(field("id")?.as_bytes())?,
            group: ReplId::parse(field("group")?.as_bytes()).map(ReplId::unless_none)?,
            promised: Epoch::parse(field("promised")?)?,
            recall: Recall::parse(field("recall")?)?,
            record: None,
            is_newcomer: false,
            is_altered: false,
        };
        for line in lines {
            match line {
                "newcomer" => memory.is_newcomer = true,
                "altered" => memory.is_altered = true,
                _ => memory.record = Some(Mark::parse(line.strip_prefix("record ")?)?),
            }
        }
        memory.is_newcomer |= memory.group.is_none();
        Some(memory)
    }

    pub(super) fn blank(id: ReplId) -> Self {
        Self {
            id,
            group: None,
            promised: Epoch::default(),
            recall: Recall::Nothing,
            record: None,
            is_newcomer: true,
            is_altered: false,
        }
    }

    /// Whether a file with either would keep the promises of the other. They may differ in what
    /// only makes a later run better informed.
    pub(super) fn binds_like(&self, other: &Self) -> bool {
        let are_both_aof =
            matches!((&self.recall, &other.recall), (Recall::Aof { .. }, Recall::Aof { .. }));
        self.id == other.id
            && self.group == other.group
            && self.promised == other.promised
            && self.record == other.record
            && self.is_altered == other.is_altered
            && (are_both_aof || self.recall == other.recall)
    }

    pub(super) fn remember(&mut self, mark: &Mark) {
        let is_news = |known: &Mark| {
            mark.rank() > known.rank() && (mark.epoch != known.epoch || mark.config != known.config)
        };
        if mark.is_known() && self.record.as_ref().is_none_or(is_news) {
            self.record = Some(mark.clone());
        }
    }
}

impl fmt::Display for Memory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let version = self.record.as_ref().map_or(FIRST_LEVEL, |record| record.config.level);
        let group = self.group.unwrap_or(ReplId::NONE);
        writeln!(f, "version {version}\nid {}\ngroup {group}", self.id)?;
        writeln!(f, "promised {}", self.promised)?;
        match &self.recall {
            Recall::Nothing => writeln!(f, "recall nothing"),
            Recall::Aof { at_least: (epoch, offset) } => writeln!(f, "recall aof {epoch} {offset}"),
            Recall::Sealed { history, mark } => writeln!(f, "recall sealed {history} {mark}"),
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
        Ok(())
    }
}

impl Recall {
    /// The mark that the loaded data can vouch for. `noted` is the last one in the AOF.
    pub(super) fn prove(&self, position: Option<Position>, noted: Option<Mark>) -> Option<Mark> {
        match self {
            Recall::Nothing => None,
            Recall::Aof { at_least } => noted.filter(|mark| mark.rank() >= *at_least),
            Recall::Sealed { history, mark } => position
                .is_some_and(|at| (at.id, at.offset) == (*history, mark.offset))
                .then(|| mark.clone()),
        }
    }

    fn parse(text: &str) -> Option<Self> {
        match text.splitn(3, ' ').collect::<Vec<_>>()[..] {
            ["nothing"] => Some(Recall::Nothing),
            ["aof", epoch, offset] => Some(Recall::Aof {
                at_least: (Epoch::parse(epoch)?, Offset::parse(offset.as_bytes())?),
            }),
            ["sealed", history, mark] => Some(Recall::Sealed {
                history: ReplId::parse(history.as_bytes())?,
                mark: Mark::parse(mark)?,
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
            assert_eq!(Memory::parse(&text).unwrap().to_string(), text);
            assert_eq!(Memory::parse(&text[..text.len() - 4]), None);
        }
    }

    #[test]
    fn the_version_rises_with_the_level_and_not_before() {
        let first = file("nothing\nrecord 4.1 90 A,B\nnewcomer\naltered");
        assert_eq!(Memory::parse(&first).unwrap().to_string(), first);

        let raised = file("nothing\nrecord 4.1 90 A,B level 2 size 3 lossy 0.0");
        let written = Memory::parse(&raised).unwrap().to_string();
        assert_eq!(written, raised.replace("version 1", "version 2"));
        assert_eq!(Memory::parse(&written), Memory::parse(&raised));
    }

    #[test]
    fn older_data_proves_nothing() {
        let id = ReplId::parse(&[b'b'; 40]).unwrap();
        let at = |offset| Some(Position { id, offset: Offset(offset), db: 0 });
        let sealed = Memory::parse(&file("sealed B 4.1 90 A")).unwrap().recall;
        assert!(sealed.prove(at(90), None).is_some() && sealed.prove(at(89), None).is_none());

        let noted = |mark: &str| Mark::parse(&format!("{mark} {id}"));
        let synced = Memory::parse(&file("aof 3.0 77")).unwrap().recall;
        assert!(
            synced.prove(None, noted("3.0 77")).is_some()
                && synced.prove(None, noted("2.0 99")).is_none()
        );
    }
}
