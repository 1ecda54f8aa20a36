//! What a Sentinel is told by the server that it runs in, under a `group` line.

use wire::ReplId;

use crate::{Address, RunId};

/// The members of the group, as that server knows them.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Seating {
    pub seats: Vec<Seat>,
    /// The servers that are not listed, and have called on this one.
    pub readers: Vec<Address>,
    /// `group-down-after`
    pub down_after_ms: u64,
}

/// A server, and the Sentinel in its process.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Seat {
    pub server: Address,
    pub sentinel: RunId,
    /// A failover needs a majority of those that vote.
    pub votes: bool,
    /// The voter that the quorum last recorded at this address. It may have moved since.
    pub voter: Option<ReplId>,
}
