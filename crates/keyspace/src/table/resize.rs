//! Growing and shrinking, one segment at a time.

use std::mem;

use super::buckets::MAX_BUCKETS;
use super::segment::{MAX_LEN, Segment};
use super::{Element, Table};

/// Keeps a prefix and the bits that choose a bucket within a cursor. It allows 5 × 10¹² elements.
const MAX_DEPTH: u32 = 32;

impl<T: Element> Table<T> {
    /// Rebuilds the whole table at the size that suits `len` elements, which then go in with
    /// hardly any more rebuilding. It takes as long as adding the present ones did.
    pub fn resize_for(&mut self, len: usize) {
        let depth = len.div_ceil(MAX_LEN).next_power_of_two().ilog2().min(MAX_DEPTH - 1);
        let count = 1u32 << depth;
        let start = |index| u64::from(index).unbounded_shl(u64::BITS - depth);
        let resized = Self {
            directory: (0..count).collect(),
            segments: (0..count)
                .map(|index| Segment::new(start(index), depth, len >> depth))
                .collect(),
            schedules: Vec::new(),
            depth,
            deepest_segments: count,
            len: 0,
        };
        for segment in mem::replace(self, resized).segments {
            for moving in segment.drain() {
                self.insert_hashed(moving.hash, moving.element);
            }
        }
        if self.is_empty() {
            *self = Self::new();
        }
    }

    /// Makes room in a full segment, or makes the first one.
    #[cold]
    pub(super) fn grow(&mut self, full: Option<usize>) {
        match full {
            None => {
                self.directory = vec![0];
                self.segments = vec![Segment::new(0, 0, 1)];
                self.deepest_segments = 1;
            }
            Some(index) if self.segments[index].buckets().len() < MAX_BUCKETS => {
                self.rebuild(index);
            }
            Some(index) => self.split(index),
        }
    }

    /// Gives back the memory of a segment that has become sparse.
    #[cold]
    pub(super) fn shrink(&mut self, mut index: usize) {
        while let Some(buddy) = self.mergeable_buddy(index) {
            index = self.merge(index, buddy);
        }
        if self.segments[index].is_sparse() && self.segments[index].buckets().len() > 1 {
            self.rebuild(index);
        }
    }

    /// Moves a segment's elements to one of the size that suits their number.
    fn rebuild(&mut self, index: usize) {
        let earliest = self.take_schedule(index);
        let segment = &mut self.segments[index];
        let resized = Segment::new(segment.start(), segment.depth(), segment.len());
        let elements = mem::replace(segment, resized).drain();
        segment.fill(elements);
        self.restore_schedule(index, earliest);
    }

    fn split(&mut self, index: usize) {
        let start = self.segments[index].start();
        let depth = self.segments[index].depth();
        assert!(depth < MAX_DEPTH, "a keyed hash spreads the keys");
        if depth == self.depth {
            self.directory = self.directory.iter().flat_map(|&segment| [segment; 2]).collect();
            self.depth += 1;
            self.deepest_segments = 0;
        }
        if depth + 1 == self.depth {
            self.deepest_segments += 2;
        }

        let earliest = self.take_schedule(index);
        // The halves need not be alike: elements that come from a scan arrive in hash order.
        let low = &mut self.segments[index];
        let elements = mem::replace(low, Segment::new(start, depth + 1, 0)).drain();
        let middle = start | last_prefix_bit(depth + 1);
        let low_len = elements.iter().filter(|moving| moving.hash < middle).count();
        *low = Segment::new(start, depth + 1, low_len);
        let mut high = Segment::new(middle, depth + 1, elements.len() - low_len);
        for moving in elements {
            let half = if moving.hash < middle { &mut *low } else { &mut high };
            half.insert(moving);
        }
        self.segments.push(high);
        self.point_directory_at(self.segments.len() - 1);
        self.restore_schedule(index, earliest);
        self.restore_schedule(self.segments.len() - 1, earliest);
    }

    /// The segment that this one was split from, if the two would fill no more than half of one.
    fn mergeable_buddy(&self, index: usize) -> Option<usize> {
        let segment = &self.segments[index];
        if segment.depth() == 0 {
            return None;
        }
        let buddy_index = self.segment_of(segment.start() ^ last_prefix_bit(segment.depth()))?;
        let buddy = &self.segments[buddy_index];
        (buddy.depth() == segment.depth() && buddy.len() + segment.len() <= MAX_LEN / 2)
            .then_some(buddy_index)
    }

    /// Returns the index of the merged segment.
    fn merge(&mut self, one: usize, other: usize) -> usize {
        let kept = one.min(other);
        let freed = one.max(other);
        let earliest = self.take_schedule(kept).min(self.take_schedule(freed));
        let second = self.segments.swap_remove(freed);
        let depth = second.depth();
        let merged = &mut self.segments[kept];
        let start = merged.start().min(second.start());
        let len = merged.len() + second.len();
        let first = mem::replace(merged, Segment::new(start, depth - 1, len));
        for half in [first, second] {
            merged.fill(half.drain());
        }

        self.point_directory_at(kept);
        self.restore_schedule(kept, earliest);
        if freed < self.segments.len() {
            self.point_directory_at(freed);
            self.redirect_schedule(freed);
        }
        if depth == self.depth {
            self.deepest_segments -= 2;
        }
        if self.deepest_segments == 0 {
            self.halve_directory();
        }
        kept
    }

    fn halve_directory(&mut self) {
        self.directory = self.directory.iter().copied().step_by(2).collect();
        self.depth -= 1;
        let deepest = self.segments.iter().filter(|segment| segment.depth() == self.depth);
        self.deepest_segments = deepest.count() as u32;
        self.segments.shrink_to_fit();
    }

    fn point_directory_at(&mut self, index: usize) {
        let segment = &self.segments[index];
        let first = self.prefix(segment.start());
        let count = 1 << (self.depth - segment.depth());
        self.directory[first..first + count].fill(index as u32);
    }
}

/// The bit in which two buddies of this depth differ.
fn last_prefix_bit(depth: u32) -> u64 {
    1 << (u64::BITS - depth)
}
