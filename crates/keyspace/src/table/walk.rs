//! Ways to visit a table's elements: all at once, in resumable steps, or at random.

use fastrand::Rng;

use super::bucket::LANES;
use super::buckets::MAX_BUCKETS;
use super::segment::Segment;
use super::{Element, Table};
use crate::Key;

/// A cursor is the top 48 bits of a hash, so it survives clients that hold it in a double.
const CURSOR_SHIFT: u32 = 16;

impl<T: Element> Table<T> {
    /// All the elements, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.segments.iter().flat_map(Segment::iter)
    }

    /// Visits a few elements, and returns the cursor for the next call. A scan starts at 0 and
    /// ends when 0 comes back.
    ///
    /// The cursor is a place in hash order, which no resizing disturbs. So a scan visits an element
    /// exactly once if it is there throughout, and at most once otherwise.
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(&'a T)) -> u64 {
        let from = cursor << CURSOR_SHIFT;
        let Some(index) = self.segment_of(from) else { return 0 };
        let segment = &self.segments[index];
        let home = segment.home(from);
        let end = segment.home_end(home);
        for bucket in segment.chain(home) {
            bucket.elements().for_each(T::prefetch);
            for element in bucket.elements() {
                let hash = Key::new(element.key()).hash();
                if hash >= from && end.is_none_or(|end| hash < end) {
                    visit(element);
                }
            }
        }
        end.map_or(0, |end| end >> CURSOR_SHIFT)
    }

    /// Like [`Table::scan`], but a whole segment at a time, without hashing. After the table
    /// shrinks it may visit an element again.
    pub(crate) fn scan_segment_mut(&mut self, cursor: u64, visit: impl FnMut(&mut T)) -> u64 {
        let Some(index) = self.segment_of(cursor << CURSOR_SHIFT) else { return 0 };
        let segment = &mut self.segments[index];
        segment.for_each_mut(visit);
        segment.end().map_or(0, |end| end >> CURSOR_SHIFT)
    }

    /// Like [`Table::scan_segment_mut`], and it moves the segment's buckets out of slabs that are to
    /// be emptied. It passes over a segment that another table shares, since moving that would copy it.
    pub(crate) fn defrag_segment(&mut self, cursor: u64, visit: impl FnMut(&mut T)) -> u64 {
        let Some(index) = self.segment_of(cursor << CURSOR_SHIFT) else { return 0 };
        let segment = &mut self.segments[index];
        if !segment.is_shared() {
            segment.buckets_mut().defrag();
            segment.for_each_mut(visit);
        }
        segment.end().map_or(0, |end| end >> CURSOR_SHIFT)
    }

    /// An element chosen uniformly.
    pub fn random(&self, rng: &mut Rng) -> Option<&T> {
        let buckets = match self.segments.as_slice() {
            [] => return None,
            [only] => only.buckets().len(),
            _ => MAX_BUCKETS,
        };
        // Drawing lanes until one is taken gives every element the same chance. Shrinking keeps
        // enough of them taken for this to end within a few draws.
        loop {
            let segment = &self.segments[rng.usize(..self.segments.len())];
            let bucket = segment.buckets().get(rng.usize(..buckets));
            if let Some(element) = bucket.and_then(|b| b.lanes[rng.usize(..LANES)].as_ref()) {
                return Some(element);
            }
        }
    }
}
