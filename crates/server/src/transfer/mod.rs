//! The channels through which snapshots pass between replication and persistence.

mod incoming;
mod outgoing;

use std::io;

pub(crate) use self::incoming::{LoaderInlet, channel};
pub(crate) use self::outgoing::ChunkSink;

/// The error of a job that nobody waits for any more.
pub(crate) fn cancelled() -> io::Error {
    io::Error::other("cancelled")
}
