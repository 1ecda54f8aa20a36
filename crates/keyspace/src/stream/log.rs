//! A stream's entries, and the counters that outlive them.

use std::sync::Arc;

use super::id_map::IdMap;
use super::node::Node;
use super::{Group, Producers, StreamEntry, StreamId};
use crate::{Limits, Listpack};

/// The entries of a stream, in ID order.
///
/// Nodes fill and leave exactly as in the peers, because approximate trimming shows their borders.
#[derive(Clone, Debug, Default)]
pub struct StreamLog {
    /// By base ID, which is above every live entry of earlier nodes, and above none of its own.
    pub(super) nodes: IdMap<Arc<Node>>,
    pub(super) len: u64,
    pub(super) first_id: StreamId,
    pub(super) last_id: StreamId,
    /// The largest ID that was deleted by name; trimming does not count.
    pub max_deleted_id: StreamId,
    /// How many entries the stream has ever had.
    pub entries_added: u64,
    pub(super) producers: Option<Arc<Producers>>,
}

/// Which of the oldest entries to drop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrimTo {
    MaxLen(u64),
    MinId(StreamId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Trim {
    pub to: TrimTo,
    /// Drop whole nodes only.
    pub approximate: bool,
    /// Stop before the node that would take the number of dropped entries above this.
    pub limit: Option<u64>,
}

impl StreamLog {
    /// The most bytes that one entry's names and values may add up to.
    pub const MAX_ENTRY_BYTES: usize = Listpack::MAX_SAFE_BYTES;

    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The ID of the oldest entry; `0-0` if there is none.
    pub fn first_id(&self) -> StreamId {
        self.first_id
    }

    /// The ID that the next entry must exceed. The entry that had it may be gone.
    pub fn last_id(&self) -> StreamId {
        self.last_id
    }

    /// `None` until the stream has used something that only Redis 8 has.
    pub fn producers(&self) -> Option<&Producers> {
        self.producers.as_deref()
    }

    /// In a keyspace, the first call must be followed by [`crate::Keyspace::reindex`].
    pub fn producers_mut(&mut self, limits: &Limits) -> &mut Producers {
        let new = || Arc::new(Producers::new(limits.stream_window));
        Arc::make_mut(self.producers.get_or_insert_with(new))
    }

    /// How many nodes [`Self::nodes`] gives.
    pub fn live_node_count(&self) -> usize {
        self.nodes.iter().filter(|(_, node)| node.live() > 0).count()
    }

    pub fn node_count(&self) -> usize {
        self.nodes.len()
    }

    /// How many blocks the index of nodes has, its root included.
    pub fn index_block_count(&self) -> usize {
        1 + self.nodes.chunk_count()
    }

    /// Each node's base ID and contents, as RDB files hold them. One whose entries are all deleted
    /// is left out, since Redis 8 refuses it.
    pub fn nodes(&self) -> impl Iterator<Item = (StreamId, Listpack)> {
        let live = self.nodes.iter().filter(|(_, node)| node.live() > 0);
        live.map(|(base, node)| (base, node.to_listpack()))
    }

    pub fn entries(&self) -> impl DoubleEndedIterator<Item = StreamEntry<'_>> {
        self.nodes.iter().flat_map(|(_, node)| node.entries())
    }

    /// The entries from `start` to `end`, both included, oldest first.
    pub fn range(&self, start: StreamId, end: StreamId) -> impl Iterator<Item = StreamEntry<'_>> {
        let entries = self.entries_near(start, end);
        entries.skip_while(move |entry| entry.id < start).take_while(move |entry| entry.id <= end)
    }

    /// As [`Self::range`], newest first.
    pub fn range_rev(
        &self,
        start: StreamId,
        end: StreamId,
    ) -> impl Iterator<Item = StreamEntry<'_>> {
        let entries = self.entries_near(start, end).rev();
        entries.skip_while(move |entry| entry.id > end).take_while(move |entry| entry.id >= start)
    }

    /// The entries above `id`, oldest first.
    pub fn after(&self, id: StreamId) -> impl Iterator<Item = StreamEntry<'_>> {
        self.entries_near(id, StreamId::MAX).skip_while(move |entry| entry.id <= id)
    }

    pub fn has_entries_after(&self, id: StreamId) -> bool {
        id < self.last_id && self.entries().next_back().is_some_and(|newest| newest.id > id)
    }

    pub fn get(&self, id: StreamId) -> Option<StreamEntry<'_>> {
        self.range(id, id).next()
    }

    /// Adds an entry. `fields` alternates names and values, within [`Self::MAX_ENTRY_BYTES`].
    ///
    /// # Panics
    /// If `id` is not above [`Self::last_id`].
    pub fn append(&mut self, id: StreamId, fields: &[&[u8]], limits: &Limits) {
        assert!(id > self.last_id, "stream IDs must rise");
        match self.nodes.last_mut() {
            Some(tail) if has_room(tail, fields, limits) => Arc::make_mut(tail).append(id, fields),
            tail => {
                if let Some(tail) = tail.and_then(Arc::get_mut) {
                    tail.seal();
                }
                self.nodes.insert(id, Arc::new(Node::new(id, fields)));
            }
        }
        if self.len == 0 {
            self.first_id = id;
        }
        self.len += 1;
        self.last_id = id;
        self.entries_added = self.entries_added.wrapping_add(1);
    }

    /// Returns whether there was such an entry.
    pub fn delete(&mut self, id: StreamId) -> bool {
        let Some((base, _)) = self.nodes.at_or_before(id) else { return false };
        let Some(node) = self.nodes.get_mut(base).map(Arc::make_mut) else { return false };
        if !node.delete(id) {
            return false;
        }
        if node.live() == 0 {
            self.nodes.remove(base);
        }
        self.len -= 1;
        self.max_deleted_id = self.max_deleted_id.max(id);
        if id == self.first_id {
            self.refresh_first_id();
        }
        true
    }

    /// Returns how many entries were dropped.
    pub fn trim(&mut self, trim: Trim) -> u64 {
        let len_before = self.len;
        while let Some((base, node)) = self.nodes.first() {
            let live = node.live() as u64;
            if trim.limit.is_some_and(|limit| len_before - self.len + live > limit) {
                break;
            }
            let drop_whole = match trim.to {
                TrimTo::MaxLen(max_len) if self.len <= max_len => break,
                TrimTo::MaxLen(max_len) => self.len - live >= max_len,
                // The last record may be a deleted entry that later nodes lie below, if the last ID
                // was moved back. The next node's base then tells.
                TrimTo::MinId(min_id) => {
                    self.nodes.at_or_before(min_id).is_some_and(|(later, _)| later > base)
                        || node.last_recorded_id() < min_id
                }
            };
            if !drop_whole {
                if !trim.approximate {
                    self.trim_within_node(base, trim.to);
                }
                break;
            }
            self.nodes.remove(base);
            self.len -= live;
        }
        if self.len != len_before {
            self.refresh_first_id();
        }
        len_before - self.len
    }

    /// Like [`Self::trim`], but it passes over each entry that `is_kept`, and returns the IDs of the
    /// others. That can leave gaps, so it works an entry at a time, even if the trim is approximate.
    pub fn entries_to_trim(&self, trim: Trim, is_kept: impl Fn(StreamId) -> bool) -> Vec<StreamId> {
        let (max_count, end) = match trim.to {
            TrimTo::MaxLen(max_len) => (self.len.saturating_sub(max_len), None),
            TrimTo::MinId(min_id) => (self.len, Some(min_id)),
        };
        let ids = self.entries().map(|entry| entry.id);
        let old = ids.take_while(|&id| end.is_none_or(|end| id < end));
        let count = max_count.min(trim.limit.unwrap_or(u64::MAX));
        old.filter(|&id| !is_kept(id)).take(count as usize).collect()
    }

    /// Returns false, and changes nothing, if an entry has a larger ID.
    pub fn set_last_id(&mut self, id: StreamId) -> bool {
        if self.has_entries_after(id) {
            return false;
        }
        // Such nodes hold only deleted entries, and would be in the way of the next append.
        while let Some((base, _)) = self.nodes.last().filter(|(base, _)| *base > id) {
            self.nodes.remove(base);
        }
        self.last_id = id;
        true
    }

    /// Records that the group has been given the entry `id`, the first after its `last_id`.
    pub fn advance(&self, group: &mut Group, id: StreamId) {
        group.entries_read = match group.entries_read {
            Some(read) if !self.may_have_gap_from(id) => Some(read.wrapping_add(1)),
            _ => self.entries_added_up_to(id),
        };
        group.last_id = id;
    }

    /// How many entries the group has yet to be given, unless deletions make that unknowable.
    pub fn lag(&self, group: &Group) -> Option<i64> {
        let read = match group.entries_read {
            Some(read) if self.entries_added > 0 && !self.may_have_gap_from(group.last_id) => read,
            _ => self.entries_added_up_to(group.last_id)?,
        };
        Some(self.entries_added.wrapping_sub(read) as i64)
    }

    /// How many entries ever added are at or before `id`, where the counters alone can tell.
    pub(super) fn entries_added_up_to(&self, id: StreamId) -> Option<u64> {
        if self.entries_added == 0 || id == self.last_id || (self.is_empty() && id < self.last_id) {
            return Some(self.entries_added);
        }
        if id > self.first_id || self.may_have_gap_from(StreamId::MIN) {
            return None;
        }
        let trimmed = self.entries_added.wrapping_sub(self.len);
        Some(trimmed.wrapping_add(u64::from(id == self.first_id)))
    }

    pub(super) fn memory_usage(&self) -> usize {
        let nodes = self.nodes.iter().map(|(_, node)| node.memory_usage());
        let producers = self.producers().map_or(0, Producers::memory_usage);
        self.nodes.memory_usage() + nodes.sum::<usize>() + producers
    }

    pub(super) fn refresh_first_id(&mut self) {
        let first_id = self.entries().next().map_or(StreamId::MIN, |entry| entry.id);
        self.first_id = first_id;
    }

    /// Whether an entry at or after `id` may have been deleted from among those that remain.
    fn may_have_gap_from(&self, id: StreamId) -> bool {
        !self.is_empty() && self.max_deleted_id >= self.first_id.max(id)
    }

    /// The entries of the nodes that overlap the range.
    fn entries_near(
        &self,
        start: StreamId,
        end: StreamId,
    ) -> impl DoubleEndedIterator<Item = StreamEntry<'_>> {
        let first_base = self.nodes.at_or_before(start).map_or(start, |(base, _)| base);
        self.nodes.range(first_base, end).flat_map(|(_, node)| node.entries())
    }

    fn trim_within_node(&mut self, base: StreamId, to: TrimTo) {
        let Some(node) = self.nodes.get_mut(base).map(Arc::make_mut) else { return };
        let deleted = match to {
            TrimTo::MinId(min_id) => node.delete_while(|id| id < min_id),
            TrimTo::MaxLen(max_len) => {
                let mut excess = max_len..self.len;
                node.delete_while(|_| excess.next().is_some())
            }
        };
        self.len -= deleted as u64;
    }
}

fn has_room(node: &Node, fields: &[&[u8]], limits: &Limits) -> bool {
    let max_bytes = match limits.stream_node_max_bytes {
        0 => Listpack::MAX_SAFE_BYTES,
        bytes => bytes.min(Listpack::MAX_SAFE_BYTES),
    };
    let max_entries = limits.stream_node_max_entries;
    node.listpack_bytes() + fields.iter().map(|field| field.len()).sum::<usize>() < max_bytes
        && (max_entries == 0 || node.record_count() < max_entries)
}
