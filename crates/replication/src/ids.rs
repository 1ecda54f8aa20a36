//! Places in a stream, and the connections that it flows on.

use wire::{Offset, ReplId};

/// One exact state of the data, with what is needed to read the stream on from there.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Position {
    pub id: ReplId,
    pub offset: Offset,
    /// The database that the stream has selected.
    pub db: usize,
}

/// The caller's name for an incoming connection. It must not be used again for another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(pub u64);
