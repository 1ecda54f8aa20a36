//! What members tell each other, and its spelling.

use std::fmt;

use crate::{Address, Offset, ReplId};

/// A primary's term. An election starts a ballot, and each `FAILOVER` within it is a handover.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Epoch {
    pub(crate) ballot: u64,
    pub(crate) handover: u64,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Voter {
    pub(crate) id: ReplId,
    /// Where it was last seen. A blank server that turns up there takes its place.
    pub(crate) address: Option<Address>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Voters(pub(crate) Vec<Voter>);

/// How far a server's stream has come, and who votes as of there.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Mark {
    pub(crate) epoch: Epoch,
    pub(crate) offset: Offset,
    pub(crate) voters: Voters,
}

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

impl Epoch {
    pub(crate) fn of_ballot(ballot: u64) -> Self {
        Self { ballot, handover: 0 }
    }

    /// The wire's limit of 63 bits leaves room to count on.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let number = |text: &str| u64::try_from(text.parse::<i64>().ok()?).ok();
        let (ballot, handover) = text.split_once('.').unwrap_or((text, "0"));
        Some(Self { ballot: number(ballot)?, handover: number(handover)? })
    }
}

impl Voters {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let voter = |text: &str| {
            let (id, address) = match text.split_once('@') {
                Some((id, address)) => (id, Some(Address::parse(address)?)),
                None => (text, None),
            };
            Some(Voter { id: ReplId::parse(id.as_bytes())?, address })
        };
        text.split(',').map(voter).collect::<Option<_>>().map(Self)
    }

    pub(crate) fn has(&self, id: ReplId) -> bool {
        self.0.iter().any(|voter| voter.id == id)
    }

    pub(crate) fn majority(&self) -> usize {
        self.0.len() / 2 + 1
    }
}

impl Mark {
    pub fn parse(text: &str) -> Option<Self> {
        let [epoch, offset, voters] = text.split(' ').collect::<Vec<_>>()[..] else { return None };
        Some(Self {
            epoch: Epoch::parse(epoch)?,
            offset: Offset::parse(offset.as_bytes())?,
            voters: Voters::parse(voters)?,
        })
    }

    /// A stream of a higher rank has all the committed writes of one of a lower.
    pub(crate) fn rank(&self) -> (Epoch, Offset) {
        (self.epoch, self.offset)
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

impl fmt::Display for Voters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, voter) in self.0.iter().enumerate() {
            write!(f, "{}{}", if index == 0 { "" } else { "," }, voter.id)?;
            if let Some(address) = &voter.address {
                write!(f, "@{address}")?;
            }
        }
        Ok(())
    }
}

impl fmt::Display for Mark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", self.epoch, self.offset, self.voters)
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
        write!(f, "{} {} {}", if self.leads { "leads" } else { "relays" }, self.group, self.mark)
    }
}
