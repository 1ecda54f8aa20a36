//! What two members tell each other as one asks for the other's stream.

use std::fmt;

use super::{LogPosition, Term};
use crate::{HostPort, ReplId};

/// What a replica says when it asks for the stream.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Applicant {
    pub id: ReplId,
    pub group: Option<ReplId>,
    pub current_term: Term,
    /// The address by which it reached the other server, which may not know its own.
    pub dialled: HostPort,
}

/// What a member says when it gives the stream.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Offer {
    pub group: ReplId,
    pub leads: bool,
    pub position: LogPosition,
}

impl Applicant {
    pub fn parse(text: &str) -> Option<Self> {
        let [id, group, current_term, dialled] = text.split(',').collect::<Vec<_>>()[..] else {
            return None;
        };
        Some(Self {
            id: ReplId::parse(id.as_bytes())?,
            group: ReplId::parse(group.as_bytes())?.unless_none(),
            current_term: Term::parse(current_term)?,
            dialled: HostPort::parse(dialled)?,
        })
    }
}

impl Offer {
    pub fn parse(text: &str) -> Option<Self> {
        let [role @ ("leads" | "relays"), group, position] =
            text.splitn(3, ' ').collect::<Vec<_>>()[..]
        else {
            return None;
        };
        Some(Self {
            group: ReplId::parse(group.as_bytes())?,
            leads: role == "leads",
            position: LogPosition::parse(position)?,
        })
    }
}

impl fmt::Display for Applicant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{},{},{},{}",
            self.id,
            self.group.unwrap_or(ReplId::NONE),
            self.current_term,
            self.dialled
        )
    }
}

impl fmt::Display for Offer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} ", if self.leads { "leads" } else { "relays" }, self.group)?;
        self.position.fmt(f)
    }
}
