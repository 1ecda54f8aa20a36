//! What a member keeps on disk, apart from its data.

use std::fmt;

use super::{Epoch, Mark};
use crate::{Offset, Position, ReplId};

/// It displays as the text of its file.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Memory {
    pub(crate) id: ReplId,
    pub(crate) group: Option<ReplId>,
    pub(crate) promised: Epoch,
    pub(crate) recall: Recall,
}

/// How the next run can tell that its data has all that was acknowledged.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Recall {
    Nothing,
    /// Since this mark, everything has been in the AOF before it was acknowledged.
    Aof {
        at_least: (Epoch, Offset),
    },
    /// The server stopped exactly here.
    Sealed {
        history: ReplId,
        mark: Mark,
    },
}

impl Memory {
    pub fn parse(text: &str) -> Option<Self> {
        let mut lines = text.lines();
        let mut field = |name: &str| lines.next()?.strip_prefix(name)?.strip_prefix(' ');
        (field("version")? == "1").then_some(())?;
        Some(Self {
            id: ReplId::parse(field("id")?.as_bytes())?,
            group: ReplId::parse(field("group")?.as_bytes()).map(ReplId::unless_none)?,
            promised: Epoch::parse(field("promised")?)?,
            recall: Recall::parse(field("recall")?)?,
        })
    }

    pub(super) fn blank(id: ReplId) -> Self {
        Self { id, group: None, promised: Epoch::default(), recall: Recall::Nothing }
    }
}

impl fmt::Display for Memory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let group = self.group.unwrap_or(ReplId::NONE);
        writeln!(f, "version 1\nid {}\ngroup {group}\npromised {}", self.id, self.promised)?;
        match &self.recall {
            Recall::Nothing => writeln!(f, "recall nothing"),
            Recall::Aof { at_least: (epoch, offset) } => writeln!(f, "recall aof {epoch} {offset}"),
            Recall::Sealed { history, mark } => writeln!(f, "recall sealed {history} {mark}"),
        }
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
