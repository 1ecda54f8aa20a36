//! The hash table behind databases and large collections.
//!
//! It is an extendible hash table. The top bits of a hash index a directory, which names a
//! segment; the next bits choose a bucket there. A segment that fills up is rebuilt larger or split
//! in two, on its own, so the table never pauses to rehash and never holds two copies of itself.

mod bucket;
mod buckets;
mod expiry;
mod resize;
mod segment;
#[cfg(test)]
mod tests;
mod walk;

use std::fmt;
use std::ops::{Index, IndexMut};

use self::bucket::Bucket;
use self::expiry::Schedule;
pub use self::expiry::Sweep;
use self::segment::{Moving, Position, Segment};
use crate::prefetch::prefetch;
use crate::{Blob, Key, UnixMs};

/// What a table holds: a reference to a slot with something that contains its own key.
pub trait Element {
    fn key(&self) -> &[u8];

    /// Starts loading the memory that a command is likely to read.
    fn prefetch(&self);

    /// Starts loading only what [`Element::key`] and [`Element::expiry`] read.
    #[inline]
    fn prefetch_key(&self) {
        self.prefetch();
    }

    /// When the element is due for [`Table::sweep`].
    fn expiry(&self) -> Option<UnixMs> {
        None
    }
}

/// The two steps of [`Table::prefetch`], for keys that are in different tables.
pub trait Prefetch {
    fn bucket(&self, key: Key<'_>);
    fn element(&self, key: Key<'_>);
}

/// About as many cache misses as a core keeps in flight; more would evict each other's lines.
pub const PREFETCH_LEN: usize = 32;

pub struct Table<T> {
    /// For each prefix of `depth` bits, the index of its segment. Empty while the table is.
    directory: Vec<u32>,
    segments: Vec<Segment<T>>,
    /// One for each segment in which some element has an expiry, in no order.
    schedules: Vec<Schedule>,
    depth: u32,
    /// How many segments have a prefix of the full `depth`. At 0 the directory can halve.
    deepest_segments: u32,
    len: usize,
}

/// Where an element is. It holds until the next insertion or removal.
#[derive(Debug, Clone, Copy)]
pub struct Slot {
    hash: u64,
    segment: usize,
    position: Position,
}

impl<T: Element> Table<T> {
    pub fn new() -> Self {
        Self {
            directory: Vec::new(),
            segments: Vec::new(),
            schedules: Vec::new(),
            depth: 0,
            deepest_segments: 0,
            len: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline(always)]
    pub fn find(&self, key: Key<'_>) -> Option<Slot> {
        self.find_element(key).map(|(slot, _)| slot)
    }

    #[inline]
    pub fn get(&self, key: Key<'_>) -> Option<&T> {
        self.find_element(key).map(|(_, element)| element)
    }

    #[inline(always)]
    pub fn find_element(&self, key: Key<'_>) -> Option<(Slot, &T)> {
        let segment = self.segment_of(key.hash())?;
        let (position, element) = self.segments[segment].find(key)?;
        Some((Slot { hash: key.hash(), segment, position }, element))
    }

    /// Adds an element whose key is `key`, which [`Table::find`] has just failed to find.
    #[inline]
    pub fn insert_new(&mut self, key: Key<'_>, element: T) -> Slot {
        debug_assert!(element.key() == key.bytes() && self.find(key).is_none());
        self.insert_hashed(key.hash(), element)
    }

    /// Like [`Table::insert_new`], for a key that is borrowed from the element itself.
    #[inline]
    pub(crate) fn insert_hashed(&mut self, hash: u64, element: T) -> Slot {
        let segment = loop {
            match self.segment_of(hash) {
                Some(segment) if !self.segments[segment].is_full() => break segment,
                full => self.grow(full),
            }
        };
        self.len += 1;
        let expiry = element.expiry();
        let moving = Moving { hash, has_expiry: expiry.is_some(), element };
        let slot = Slot { hash, segment, position: self.segments[segment].insert(moving) };
        if let Some(expiry) = expiry {
            self.schedule(slot, expiry);
        }
        slot
    }

    /// Adds an element whose key is `key`, and returns the one that it replaces.
    pub fn insert(&mut self, key: Key<'_>, element: T) -> Option<T> {
        let Some(slot) = self.find(key) else {
            self.insert_new(key, element);
            return None;
        };
        let replaced = std::mem::replace(&mut self[slot], element);
        self.note_expiry(slot);
        Some(replaced)
    }

    pub fn remove(&mut self, key: Key<'_>) -> Option<T> {
        self.find(key).map(|slot| self.remove_at(slot))
    }

    pub fn remove_at(&mut self, slot: Slot) -> T {
        let element = self.segments[slot.segment].remove(slot.hash, slot.position);
        self.len -= 1;
        self.unschedule(slot);
        if self.is_empty() {
            *self = Self::new();
        } else if self.segments[slot.segment].is_sparse() {
            self.shrink(slot.segment);
        }
        element
    }

    /// A table with the same elements, made without touching any. A later write to either table
    /// copies the one segment that it changes.
    pub fn share(&mut self) -> Self
    where
        T: Clone,
    {
        Self {
            directory: self.directory.clone(),
            segments: self.segments.iter_mut().map(Segment::share).collect(),
            schedules: self.schedules.clone(),
            ..*self
        }
    }

    /// Starts loading the elements of the first [`PREFETCH_LEN`] keys.
    ///
    /// Most of these loads must also walk the page tables, and the processor finishes no later
    /// instruction until a walk is done. So they come in bursts, in which the walks overlap. Spread
    /// between the requests, they took a quarter longer.
    #[inline]
    pub fn prefetch<'k>(&self, keys: impl Iterator<Item = Key<'k>>) {
        let mut homes = [None; PREFETCH_LEN];
        for (home, key) in homes.iter_mut().zip(keys) {
            let segment = self.segment_of(key.hash()).map(|index| &self.segments[index]);
            *home = segment.map(|it| (it.home_bucket(key.hash()), it, key.hash()));
        }
        homes.iter().flatten().for_each(|&(bucket, ..)| prefetch(bucket));
        let mut elements = [None; PREFETCH_LEN];
        for (element, home) in elements.iter_mut().zip(&mut homes) {
            let Some((bucket, segment, hash)) = *home else { continue };
            *element = bucket.candidates(hash).next().and_then(|lane| bucket.lanes[lane].as_ref());
            if element.is_none() && bucket.has_overflowed(hash) {
                segment.prefetch_overflow(hash);
            } else {
                *home = None;
            }
        }
        elements.into_iter().flatten().for_each(T::prefetch);
        // About one in ten is not in its own bucket.
        for (_, segment, hash) in homes.into_iter().flatten() {
            segment.likely_element(hash).into_iter().for_each(T::prefetch);
        }
    }

    /// Starts loading what tells where the key's bucket is. In a large table even that is far away.
    #[inline(always)]
    pub fn prefetch_segment(&self, key: Key<'_>) {
        if let Some(index) = self.segment_of(key.hash()) {
            prefetch(self.segments.as_ptr().wrapping_add(index));
        }
    }

    /// The first step of a prefetch: starts loading the key's bucket.
    #[inline(always)]
    pub fn prefetch_bucket(&self, key: Key<'_>) {
        if let Some(segment) = self.segment_of(key.hash()) {
            prefetch(self.segments[segment].home_bucket(key.hash()));
        }
    }

    pub fn bucket_count(&self) -> usize {
        self.segments.iter().map(|segment| segment.buckets().len()).sum()
    }

    /// The table's own memory in bytes, without what its elements point to.
    pub fn memory_usage(&self) -> usize {
        self.directory.capacity() * size_of::<u32>()
            + self.segments.capacity() * size_of::<Segment<T>>()
            + self.schedules.capacity() * size_of::<Schedule>()
            + self.bucket_count() * size_of::<Bucket<T>>()
    }

    #[inline]
    fn segment_of(&self, hash: u64) -> Option<usize> {
        self.directory.get(self.prefix(hash)).map(|&segment| segment as usize)
    }

    #[inline]
    fn prefix(&self, hash: u64) -> usize {
        hash.unbounded_shr(u64::BITS - self.depth) as usize
    }
}

impl<T: Element> Prefetch for Table<T> {
    fn bucket(&self, key: Key<'_>) {
        self.prefetch_bucket(key);
    }

    fn element(&self, key: Key<'_>) {
        let segment = self.segment_of(key.hash()).map(|index| &self.segments[index]);
        segment.and_then(|it| it.likely_element(key.hash())).into_iter().for_each(T::prefetch);
    }
}

impl<T: Element> Default for Table<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T: Element> Index<Slot> for Table<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, slot: Slot) -> &T {
        let bucket = &self.segments[slot.segment].buckets()[slot.position.bucket];
        bucket.lanes[slot.position.lane].as_ref().expect("a slot is used before the table changes")
    }
}

/// The element's key must stay the same.
impl<T: Element> IndexMut<Slot> for Table<T> {
    #[inline(always)]
    fn index_mut(&mut self, slot: Slot) -> &mut T {
        let bucket = &mut self.segments[slot.segment].buckets_mut()[slot.position.bucket];
        bucket.lanes[slot.position.lane].as_mut().expect("a slot is used before the table changes")
    }
}

impl<T: Element + fmt::Debug> fmt::Debug for Table<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter()).finish()
    }
}

/// A blob that is all key, such as the member of a set.
impl Element for Blob {
    #[inline]
    fn key(&self) -> &[u8] {
        self.as_bytes()
    }

    #[inline]
    fn prefetch(&self) {
        Blob::prefetch(self);
    }
}
