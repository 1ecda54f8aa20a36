//! What members tell each other, and its spelling.

use std::fmt;

use resp_codec::encode_request;

use super::{Configuration, FIRST_LEVEL};
use crate::{Address, Offset, ReplId};

/// A primary's term. An election starts a ballot, and each `FAILOVER` within it is a handover.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Epoch {
    pub(crate) ballot: u64,
    pub(crate) handover: u64,
}

/// How far a server's stream has come, and who votes as of there.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Mark {
    pub(crate) epoch: Epoch,
    pub(crate) offset: Offset,
    pub(crate) config: Configuration,
}

pub(crate) type Rank = (Epoch, Offset);

/// What a replica says when it asks for the stream.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Applicant {
    pub(crate) id: ReplId,
    pub(crate) group: Option<ReplId>,
    pub(crate) promised: Epoch,
    /// The address by which it reached the other server, which may not know its own.
    pub(crate) dialled: Address,
}

/// What a member says when it gives the stream.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Offer {
    pub(crate) group: ReplId,
    pub(crate) leads: bool,
    pub(crate) mark: Mark,
}

/// What a primary adds to the stream. A replica acknowledges each at once.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Note {
    /// As for `WAIT`.
    Question,
    /// The stream is committed up to this offset.
    Probe(Offset),
    /// This newcomer has caught up, and is not needed as a voter.
    Learner(ReplId),
    Record(Epoch, Configuration),
}

const LEARNER: &str = "learner:";

impl Epoch {
    pub(crate) fn of_ballot(ballot: u64) -> Self {
        Self { ballot, handover: 0 }
    }

    pub(crate) fn parse(text: &str) -> Option<Self> {
        let number = |text: &str| u64::try_from(text.parse::<i64>().ok()?).ok();
        let (ballot, handover) = text.split_once('.').unwrap_or((text, "0"));
        Some(Self { ballot: number(ballot)?, handover: number(handover)? })
    }
}

impl Mark {
    pub fn parse(text: &str) -> Option<Self> {
        let [epoch, offset, config] = text.splitn(3, ' ').collect::<Vec<_>>()[..] else {
            return None;
        };
        Some(Self {
            epoch: Epoch::parse(epoch)?,
            offset: Offset::parse(offset.as_bytes())?,
            config: Configuration::parse(config)?,
        })
    }

    /// A stream of a higher rank has all the committed writes of one of a lower.
    pub(crate) fn rank(&self) -> Rank {
        (self.epoch, self.offset)
    }

    /// The same record, further along the stream.
    pub(crate) fn at(&self, offset: Offset) -> Self {
        Self { offset, ..self.clone() }
    }

    pub(crate) fn is_known(&self) -> bool {
        self.epoch != Epoch::default()
    }
}

impl Note {
    /// Reads what follows `REPLCONF GETACK`. `None` if that is of a later protocol level.
    pub(crate) fn parse(args: &[&[u8]]) -> Option<Self> {
        let text = |word| std::str::from_utf8(word).ok();
        match args {
            [b"*", b"EPOCH", epoch, b"VOTERS" | b"CONFIG", config] => Some(Self::Record(
                Epoch::parse(text(epoch)?)?,
                Configuration::parse(text(config)?)?,
            )),
            [b"*"] => Some(Self::Question),
            [word] => match word.strip_prefix(LEARNER.as_bytes()) {
                Some(id) => ReplId::parse(id).map(Self::Learner),
                None => Offset::parse(word).map(Self::Probe),
            },
            _ => None,
        }
    }

    /// Each has the form of `REPLCONF GETACK`, which a peer that follows the stream takes in its stride.
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut wire = Vec::with_capacity(64);
        let mut write = |words: &[&str]| {
            encode_request(&mut wire, &[&["REPLCONF", "GETACK"], words].concat());
        };
        match self {
            Self::Question => write(&["*"]),
            Self::Probe(committed) => write(&[&committed.to_string()]),
            Self::Learner(id) => write(&[&format!("{LEARNER}{id}")]),
            Self::Record(epoch, config) => {
                let keyword = if config.level == FIRST_LEVEL { "VOTERS" } else { "CONFIG" };
                write(&["*", "EPOCH", &epoch.to_string(), keyword, &config.to_string()]);
            }
        }
        wire
    }
}

impl Applicant {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let [id, group, promised, dialled] = text.split(',').collect::<Vec<_>>()[..] else {
            return None;
        };
        Some(Self {
            id: ReplId::parse(id.as_bytes())?,
            group: ReplId::parse(group.as_bytes())?.unless_none(),
            promised: Epoch::parse(promised)?,
            dialled: Address::parse(dialled)?,
        })
    }
}

impl Offer {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let [role @ ("leads" | "relays"), group, mark] =
            text.splitn(3, ' ').collect::<Vec<_>>()[..]
        else {
            return None;
        };
        Some(Self {
            group: ReplId::parse(group.as_bytes())?,
            leads: role == "leads",
            mark: Mark::parse(mark)?,
        })
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.ballot, self.handover)
    }
}

impl fmt::Display for Mark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} ", self.epoch, self.offset)?;
        self.config.fmt(f)
    }
}

impl fmt::Display for Applicant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{},{},{},{}",
            self.id,
            self.group.unwrap_or(ReplId::NONE),
            self.promised,
            self.dialled
        )
    }
}

impl fmt::Display for Offer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} ", if self.leads { "leads" } else { "relays" }, self.group)?;
        self.mark.fmt(f)
    }
}
