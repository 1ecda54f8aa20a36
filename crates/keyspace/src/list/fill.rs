//! How much one listpack of a list may hold.

use super::chunk::Chunk;
use crate::{Item, Limits};

/// `list-max-listpack-size`, decoded.
#[derive(Debug, Clone, Copy)]
pub(super) struct Fill {
    max_items: usize,
    max_bytes: usize,
    packed_threshold: usize,
}

/// Applies when the setting counts items, so that long ones cannot make every change slow.
const FALLBACK_MAX_BYTES: usize = 8192;

/// What the peers allow for an entry's tag and trailer. Using their figure puts the boundaries
/// between chunks where theirs are, and so makes a list change encoding at the same moment.
const ENTRY_OVERHEAD_BYTES: usize = 8;

impl Fill {
    #[inline]
    pub(super) fn new(limits: &Limits) -> Self {
        let (max_items, max_bytes) = match limits.list_max_listpack_size {
            items @ 0.. => (items.max(1) as usize, FALLBACK_MAX_BYTES),
            level => (usize::MAX, 2048 << level.unsigned_abs().min(5)),
        };
        Self { max_items, max_bytes, packed_threshold: limits.list_packed_threshold }
    }

    #[inline]
    pub(super) fn allows(self, items: usize, bytes: usize) -> bool {
        items <= self.max_items && bytes <= self.max_bytes
    }

    #[inline]
    pub(super) fn allows_adding(self, chunk: &Chunk, item: Item<'_>) -> bool {
        let item_bytes = item.text().len();
        item_bytes < self.packed_threshold
            && !self.stands_alone(chunk)
            && self
                .allows(chunk.len() + 1, chunk.packed_bytes() + item_bytes + ENTRY_OVERHEAD_BYTES)
    }

    pub(super) fn allows_joining(self, left: &Chunk, right: &Chunk) -> bool {
        !self.stands_alone(left)
            && !self.stands_alone(right)
            && self.allows(left.len() + right.len(), left.packed_bytes() + right.end_offset())
    }

    /// Whether a list that has shrunk to this chunk goes back to its compact form. That takes half
    /// of the limit, so that a list at the limit does not convert on every push and pop.
    #[inline]
    pub(super) fn is_small(self, chunk: &Chunk) -> bool {
        let is_under_half = match self.max_items {
            usize::MAX => chunk.packed_bytes() <= self.max_bytes / 2,
            max_items => chunk.len() <= max_items / 2 && chunk.packed_bytes() <= self.max_bytes,
        };
        is_under_half && !self.stands_alone(chunk)
    }

    #[inline]
    fn stands_alone(self, chunk: &Chunk) -> bool {
        chunk.len() == 1 && chunk.iter().any(|item| item.text().len() >= self.packed_threshold)
    }
}
