//! Rebuilding a stream from what an RDB file or a `DUMP` payload claims.
//!
//! The three layouts differ in what they leave out. Type 15 has no [`SavedCounters`] and no
//! [`SavedGroup::entries_read`]; types 15 and 19 have no [`SavedConsumer::active_ms`].

use std::collections::BTreeMap;
use std::sync::Arc;

use super::node::Node;
use super::{Delivery, Group, Stream, StreamId, StreamLog};
use crate::Listpack;

/// Takes a stream's nodes in order, then what the file says about them.
#[derive(Debug, Default)]
pub struct StreamLoader {
    log: StreamLog,
    newest_live_id: StreamId,
}

#[derive(Debug, Clone, Copy)]
pub struct SavedStream {
    pub len: u64,
    pub last_id: StreamId,
    pub counters: Option<SavedCounters>,
}

/// The first entry's ID, which files hold beside these, is worked out from the nodes instead.
#[derive(Debug, Clone, Copy)]
pub struct SavedCounters {
    pub max_deleted_id: StreamId,
    pub entries_added: u64,
}

#[derive(Debug, Clone)]
pub struct SavedGroup {
    pub name: Vec<u8>,
    pub last_id: StreamId,
    /// As the file has it: see [`Group::saved_entries_read`].
    pub entries_read: Option<u64>,
    pub pending: Vec<(StreamId, Delivery)>,
    pub consumers: Vec<SavedConsumer>,
}

#[derive(Debug, Clone)]
pub struct SavedConsumer {
    pub name: Vec<u8>,
    pub seen_ms: i64,
    pub active_ms: Option<i64>,
    pub pending: Vec<StreamId>,
}

/// Why what was read is not a stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum StreamError {
    #[error("the stream node at {0} is malformed")]
    MalformedNode(StreamId),
    #[error("the stream's ID {0} is out of order")]
    OutOfOrder(StreamId),
    #[error("the stream claims {claimed} entries but holds {found}")]
    Length { claimed: u64, found: u64 },
    #[error("the stream has two consumer groups of the same name")]
    DuplicateGroup,
    #[error("a consumer group has two consumers of the same name")]
    DuplicateConsumer,
    #[error("the pending entry {0} is not listed once by its group and once by one consumer")]
    Pending(StreamId),
}

/// How files and commands spell an unknown `entries_read`: -1.
const UNKNOWN_ENTRIES_READ: u64 = u64::MAX;

impl StreamLoader {
    pub fn push_node(&mut self, base: StreamId, listpack: &Listpack) -> Result<(), StreamError> {
        let node = Node::from_listpack(base, listpack).ok_or(StreamError::MalformedNode(base))?;
        let previous_base = self.log.nodes.last().map_or(StreamId::MIN, |(base, _)| base);
        if base <= previous_base.max(self.newest_live_id) {
            return Err(StreamError::OutOfOrder(base));
        }
        // XSETID can move the last ID below deleted entries, so those set no floor.
        for (id, is_deleted) in node.recorded_ids() {
            if id < base || id <= self.newest_live_id {
                return Err(StreamError::OutOfOrder(id));
            }
            if !is_deleted {
                self.newest_live_id = id;
            }
        }
        self.log.len += node.live() as u64;
        self.log.nodes.insert(base, Arc::new(node));
        Ok(())
    }

    /// The live entries in the nodes so far.
    pub fn entry_count(&self) -> u64 {
        self.log.len
    }

    /// The stream, as yet without groups: see [`Stream::restore_group`].
    pub fn finish(self, saved: SavedStream) -> Result<Stream, StreamError> {
        let mut log = self.log;
        if saved.len != log.len {
            return Err(StreamError::Length { claimed: saved.len, found: log.len });
        }
        log.last_id = self.newest_live_id;
        if !log.set_last_id(saved.last_id) {
            return Err(StreamError::OutOfOrder(saved.last_id));
        }
        log.refresh_first_id();
        log.max_deleted_id = saved.counters.map_or(StreamId::MIN, |saved| saved.max_deleted_id);
        log.entries_added = saved.counters.map_or(0, |saved| saved.entries_added).max(log.len);
        Ok(Stream { log, groups: BTreeMap::new() })
    }
}

impl Stream {
    pub fn restore_group(&mut self, saved: SavedGroup) -> Result<(), StreamError> {
        self.restore_group_with(saved, &[])
    }

    /// `released` are the pending entries that no consumer has.
    pub fn restore_group_with(
        &mut self,
        saved: SavedGroup,
        released: &[StreamId],
    ) -> Result<(), StreamError> {
        if self.groups.contains_key(&*saved.name) {
            return Err(StreamError::DuplicateGroup);
        }
        let entries_read = match saved.entries_read {
            Some(UNKNOWN_ENTRIES_READ) => None,
            Some(entries_read) => Some(entries_read),
            None => self.log.entries_added_up_to(saved.last_id),
        };
        let mut group = Group::new(saved.last_id, entries_read);

        let mut owners = BTreeMap::new();
        for consumer in &saved.consumers {
            if !group.add_consumer(&consumer.name, consumer.seen_ms) {
                return Err(StreamError::DuplicateConsumer);
            }
            group.mark_active(&consumer.name, consumer.active_ms.unwrap_or(consumer.seen_ms));
            for &id in &consumer.pending {
                if owners.insert(id, Some(&consumer.name)).is_some() {
                    return Err(StreamError::Pending(id));
                }
            }
        }
        for &id in released {
            if owners.insert(id, None).is_some() {
                return Err(StreamError::Pending(id));
            }
        }
        for (id, delivery) in saved.pending {
            match owners.remove(&id).ok_or(StreamError::Pending(id))? {
                Some(owner) => group.assign(id, owner, delivery),
                None => group.release(id, delivery.count),
            }
        }
        if let Some((id, _)) = owners.pop_first() {
            return Err(StreamError::Pending(id));
        }
        self.groups.insert(saved.name.into(), group);
        Ok(())
    }
}

impl Group {
    /// `entries_read` as files hold it. As an `i64`, it is what `ENTRIESREAD` takes.
    pub fn saved_entries_read(&self) -> u64 {
        self.entries_read.unwrap_or(UNKNOWN_ENTRIES_READ)
    }
}
