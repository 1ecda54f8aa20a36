//! Streams: an append-only log of entries, and the consumer groups that read it.

mod group;
mod id;
mod id_map;
mod load;
mod log;
mod node;
mod producers;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use crate::UnixMs;

pub use group::{Consumer, Delivery, Group, Pending};
pub use id::{IdText, StreamId};
pub use load::{SavedConsumer, SavedCounters, SavedGroup, SavedStream, StreamError, StreamLoader};
pub use log::{StreamLog, Trim, TrimTo};
pub use node::StreamEntry;
pub use producers::{Producers, Window};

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

    /// Whether it holds what only Redis 8's layout can: producers' records, a window of its own, or
    /// entries that a consumer has released.
    pub fn is_extended(&self, now: UnixMs) -> bool {
        let Some(producers) = self.log.producers() else { return false };
        producers.has_own_window()
            || producers.records(now).next().is_some()
            || self.groups.values().any(|group| group.released_len() > 0)
    }

    /// Whether some group has yet to be given this entry, or to acknowledge it.
    pub fn is_awaited(groups: &BTreeMap<Box<[u8]>, Group>, id: StreamId) -> bool {
        groups.values().any(|group| id > group.last_id || group.pending(id).is_some())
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
