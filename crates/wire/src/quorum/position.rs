//! Terms, and places in the log.

use std::fmt;

use super::Configuration;
use crate::{Offset, ReplId};

/// One primary's time in office, which the wire and the manual call an epoch. An election starts a ballot,
/// and each `FAILOVER` within it is a handover.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Term {
    pub ballot: u64,
    pub handover: u64,
}

impl Term {
    pub fn of_ballot(ballot: u64) -> Self {
        Self { ballot, handover: 0 }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let number = |text: &str| u64::try_from(text.parse::<i64>().ok()?).ok();
        let (ballot, handover) = text.split_once('.').unwrap_or((text, "0"));
        Some(Self { ballot: number(ballot)?, handover: number(handover)? })
    }
}

impl fmt::Display for Term {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.ballot, self.handover)
    }
}

/// Where a server's log ends, and who votes as of there.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct LogPosition {
    pub term: Term,
    pub offset: Offset,
    pub config: Configuration,
}

/// Raft's test of which log is more up to date: the term of the last record, and then the offset.
pub type Rank = (Term, Offset);

impl LogPosition {
    pub fn parse(text: &str) -> Option<Self> {
        let [term, offset, config] = text.splitn(3, ' ').collect::<Vec<_>>()[..] else {
            return None;
        };
        Some(Self {
            term: Term::parse(term)?,
            offset: Offset::parse(offset.as_bytes())?,
            config: Configuration::parse(config)?,
        })
    }

    /// A log of a higher rank has all the committed writes of one of a lower.
    pub fn rank(&self) -> Rank {
        (self.term, self.offset)
    }

    /// The same record, further along the stream.
    pub fn at(&self, offset: Offset) -> Self {
        Self { offset, ..self.clone() }
    }

    pub fn is_known(&self) -> bool {
        self.term != Term::default()
    }
}

impl fmt::Display for LogPosition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} ", self.term, self.offset)?;
        self.config.fmt(f)
    }
}

/// A [`LogPosition`] as a Sentinel passes it on, even if it is of a later protocol level.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RelayedPosition {
    pub rank: Rank,
    pub voters: Vec<ReplId>,
    text: String,
}

impl RelayedPosition {
    pub fn parse(text: &str) -> Option<Self> {
        let mut words = text.split(' ');
        let rank = (Term::parse(words.next()?)?, Offset::parse(words.next()?.as_bytes())?);
        let ids = words.next()?.split(',').filter_map(|voter| voter.split('@').next());
        let voters = ids.map(|id| ReplId::parse(id.as_bytes())).collect::<Option<_>>()?;
        Some(Self { rank, voters, text: text.into() })
    }

    /// `None` unless this release understands all of it.
    pub fn in_full(&self) -> Option<LogPosition> {
        LogPosition::parse(&self.text)
    }
}

impl From<&LogPosition> for RelayedPosition {
    fn from(position: &LogPosition) -> Self {
        let voters = position.config.voters.iter().map(|voter| voter.id).collect();
        Self { rank: position.rank(), voters, text: position.to_string() }
    }
}

impl fmt::Display for RelayedPosition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}
