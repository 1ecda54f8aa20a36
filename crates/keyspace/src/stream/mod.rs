//! Streams: an append-only log of entries, and the consumer groups that read it.

mod group;
mod id;
mod id_map;
mod load;
mod log;
mod node;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

pub use group::{Consumer, Delivery, Group, Pending};
pub use id::{IdText, StreamId};
pub use load::{SavedConsumer, SavedCounters, SavedGroup, SavedStream, StreamError, StreamLoader};
pub use log::{StreamLog, Trim, TrimTo};
pub use node::StreamEntry;

/// The two parts constrain each other in no way: a group may be ahead of the log, and may have
/// pending entries that the log has dropped.
#[derive(Debug, Default)]
pub struct Stream {
    pub log: StreamLog,
    pub groups: BTreeMap<Box<[u8]>, Group>,
}

impl Stream {
    /// An independent stream that shares its nodes and its chunks of pending entries with this
    /// one. A later write to either copies only the node or chunk that it changes.
    pub fn share(&mut self) -> Self {
        Self { log: self.log.clone(), groups: self.groups.clone() }
    }

    /// The bytes on the heap, shared ones included.
    pub fn memory_usage(&self) -> usize {
        let groups = self.groups.iter().map(|(name, group)| {
            size_of::<(Box<[u8]>, Group)>() + name.len() + group.memory_usage()
        });
        self.log.memory_usage() + groups.sum::<usize>()
    }

    /// Roughly how many steps dropping the stream takes.
    pub fn free_effort(&self) -> usize {
        let groups =
            self.groups.values().map(|group| group.consumers().len() + group.pending_len());
        self.log.node_count() + groups.sum::<usize>()
    }
}
