//! A small open-addressing table for all the hashes that share a prefix.

use std::mem;
use std::sync::Arc;

use super::Element;
use super::bucket::{Bucket, LANES};
use super::buckets::{Buckets, MAX_BUCKETS};
use crate::Key;
use crate::prefetch::prefetch;

/// Bucket counts. A large table cycles through the last four,
/// which keeps it between 72% and 90% full. Rebuilding the largest takes some tens of microseconds.
const SIZES: [usize; 13] = [1, 2, 4, 8, 12, 16, 32, 48, 64, 80, 96, 112, MAX_BUCKETS];
/// Past nine elements a bucket, searches grow long quickly.
const MAX_PER_BUCKET: usize = 9;
pub(super) const MAX_LEN: usize = MAX_BUCKETS * MAX_PER_BUCKET;
/// How many bits of the hash, after the prefix, choose the bucket.
const BUCKET_BITS: u32 = 16;
/// Enough buckets in flight to hide the latency of memory while elements are walked.
const PREFETCH_BUCKETS: usize = 2;

/// It fills one cache line.
#[repr(align(64))]
pub(super) struct Segment<T> {
    storage: Storage<T>,
    /// The top half of [`Segment::start`]. The rest is zeros.
    prefix: u32,
    /// Its index among the table's schedules, if some element has an expiry.
    pub(super) schedule: Option<u32>,
    depth: u8,
    len: u16,
}

/// A segment pays for reference counting only while another table can see its buckets.
enum Storage<T> {
    Owned(Buckets<T>),
    Shared(Arc<Shared<T>>),
}

struct Shared<T> {
    buckets: Buckets<T>,
    /// Kept here so that only a table that is shared needs elements that can be cloned.
    copy: fn(&Buckets<T>) -> Buckets<T>,
}

/// Where an element is within its segment.
#[derive(Debug, Clone, Copy)]
pub(super) struct Position {
    pub(super) bucket: usize,
    pub(super) lane: usize,
}

/// An element on its way into a segment, with all that must be known of it there.
pub(super) struct Moving<T> {
    pub(super) hash: u64,
    pub(super) has_expiry: bool,
    pub(super) element: T,
}

impl<T: Element> Segment<T> {
    /// An empty segment that holds `len` elements with a ninth of its room to spare, if any does.
    pub(super) fn new(start: u64, depth: u32, len: usize) -> Self {
        let fits = |buckets: &usize| buckets * MAX_PER_BUCKET >= len + len.div_ceil(8);
        let buckets = SIZES.into_iter().find(fits).unwrap_or(MAX_BUCKETS);
        let storage = Storage::Owned(Buckets::new(buckets));
        Self {
            storage,
            prefix: (start >> u32::BITS) as u32,
            schedule: None,
            depth: depth as u8,
            len: 0,
        }
    }

    /// The lowest hash that belongs here.
    pub(super) fn start(&self) -> u64 {
        u64::from(self.prefix) << u32::BITS
    }

    /// The length of the prefix, in bits.
    #[inline(always)]
    pub(super) fn depth(&self) -> u32 {
        self.depth.into()
    }

    pub(super) fn len(&self) -> usize {
        self.len as usize
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.len() >= self.buckets().len() * MAX_PER_BUCKET
    }

    #[inline]
    pub(super) fn is_sparse(&self) -> bool {
        self.len() * 4 < self.buckets().len() * LANES
    }

    /// The first hash past this segment, unless it is the last one.
    pub(super) fn end(&self) -> Option<u64> {
        (self.start() | (u64::MAX >> self.depth())).checked_add(1)
    }

    #[inline(always)]
    pub(super) fn buckets(&self) -> &Buckets<T> {
        match &self.storage {
            Storage::Owned(buckets) => buckets,
            Storage::Shared(shared) => &shared.buckets,
        }
    }

    #[inline(always)]
    pub(super) fn buckets_mut(&mut self) -> &mut Buckets<T> {
        if matches!(self.storage, Storage::Shared(_)) {
            self.stop_sharing();
        }
        match &mut self.storage {
            Storage::Owned(buckets) => buckets,
            Storage::Shared(_) => unreachable!("the buckets were just made this segment's own"),
        }
    }

    /// Where the search for a hash starts. A greater hash never has an earlier home, which is what
    /// lets a scan go in hash order.
    #[inline(always)]
    pub(super) fn home(&self, hash: u64) -> usize {
        let fraction = ((hash << self.depth()) >> (u64::BITS - BUCKET_BITS)) as usize;
        (fraction * self.buckets().len()) >> BUCKET_BITS
    }

    /// The first hash whose home is past `bucket`, unless the hashes end there.
    pub(super) fn home_end(&self, bucket: usize) -> Option<u64> {
        let count = self.buckets().len();
        if bucket + 1 == count {
            return self.end();
        }
        let fraction = ((bucket + 1) << BUCKET_BITS).div_ceil(count) as u64;
        Some(self.start() | (fraction << (u64::BITS - BUCKET_BITS - self.depth())))
    }

    #[inline(always)]
    pub(super) fn find(&self, key: Key<'_>) -> Option<(Position, &T)> {
        let buckets = self.buckets();
        let mut index = self.home(key.hash());
        for _ in 0..buckets.len() {
            let bucket = &buckets[index];
            for lane in bucket.candidates(key.hash()) {
                if let Some(found) = &bucket.lanes[lane]
                    && key.is(found.key())
                {
                    return Some((Position { bucket: index, lane }, found));
                }
            }
            if !bucket.has_overflowed(key.hash()) {
                break;
            }
            index = following(index, buckets.len());
        }
        None
    }

    /// The first element with the hash's tag, found without reading any element.
    #[inline]
    pub(super) fn likely_element(&self, hash: u64) -> Option<&T> {
        let buckets = self.buckets();
        let mut index = self.home(hash);
        for _ in 0..buckets.len() {
            let bucket = &buckets[index];
            if let Some(lane) = bucket.candidates(hash).next() {
                return bucket.lanes[lane].as_ref();
            }
            if !bucket.has_overflowed(hash) {
                break;
            }
            index = following(index, buckets.len());
        }
        None
    }

    /// Every bucket that may hold an element whose home is `home`.
    #[inline]
    pub(super) fn chain(&self, home: usize) -> impl Iterator<Item = &Bucket<T>> {
        let buckets = self.buckets();
        let mut continues = true;
        (home..buckets.len())
            .chain(0..home)
            .map(|index| &buckets[index])
            .take_while(move |bucket| mem::replace(&mut continues, bucket.has_any_overflowed()))
    }

    /// The segment must have a free lane, and must not hold the key.
    #[inline(always)]
    pub(super) fn insert(&mut self, Moving { hash, has_expiry, element }: Moving<T>) -> Position {
        assert!(self.len() < self.buckets().len() * LANES, "a full segment must grow first");
        self.len += 1;
        let mut index = self.home(hash);
        let buckets = self.buckets_mut();
        loop {
            let bucket = &mut buckets[index];
            if let Some(lane) = bucket.free_lane() {
                bucket.set_expiring(lane, has_expiry);
                bucket.put(lane, hash, element);
                return Position { bucket: index, lane };
            }
            bucket.add_overflow(hash);
            index = following(index, buckets.len());
        }
    }

    pub(super) fn remove(&mut self, hash: u64, position: Position) -> T {
        self.len -= 1;
        let mut index = self.home(hash);
        let buckets = self.buckets_mut();
        while index != position.bucket {
            buckets[index].remove_overflow(hash);
            index = following(index, buckets.len());
        }
        buckets[index].take(position.lane).expect("a slot is used before the table changes")
    }

    /// All the elements, each prefetched a little before it is yielded.
    pub(super) fn iter(&self) -> impl Iterator<Item = &T> {
        let buckets = self.buckets();
        (0..buckets.len()).flat_map(move |index| {
            prefetch_ahead(buckets, index);
            buckets[index].elements()
        })
    }

    pub(super) fn for_each_mut(&mut self, mut visit: impl FnMut(&mut T)) {
        let buckets = self.buckets_mut();
        for index in 0..buckets.len() {
            prefetch_ahead(buckets, index);
            buckets[index].lanes.iter_mut().flatten().for_each(&mut visit);
        }
    }

    /// Gives up its elements.
    pub(super) fn drain(mut self) -> Vec<Moving<T>> {
        let mut elements = Vec::with_capacity(self.len());
        let mut buckets = self.take_buckets();
        for index in 0..buckets.len() {
            let bucket = &mut buckets[index];
            for lane in 0..LANES {
                let has_expiry = bucket.is_expiring(lane);
                let taken = bucket.lanes[lane].take();
                elements.extend(taken.map(|element| Moving { hash: 0, has_expiry, element }));
            }
        }
        // See `Table::prefetch` for why the loads come in bursts.
        for burst in elements.chunks_mut(2 * super::PREFETCH_LEN) {
            burst.iter().for_each(|it| it.element.prefetch_key());
            burst.iter_mut().for_each(|it| it.hash = Key::new(it.element.key()).hash());
        }
        elements
    }

    /// Takes elements for which it has room.
    pub(super) fn fill(&mut self, elements: impl IntoIterator<Item = Moving<T>>) {
        for element in elements {
            self.insert(element);
        }
    }

    /// Whether a write would have to copy the buckets.
    pub(super) fn is_shared(&self) -> bool {
        matches!(&self.storage, Storage::Shared(shared) if Arc::strong_count(shared) > 1)
    }

    /// A twin with the same buckets. Whichever of the two is written first copies them.
    pub(super) fn share(&mut self) -> Self
    where
        T: Clone,
    {
        let shared = match &self.storage {
            Storage::Shared(shared) => Arc::clone(shared),
            Storage::Owned(_) => {
                Arc::new(Shared { buckets: self.take_buckets(), copy: Buckets::clone })
            }
        };
        self.storage = Storage::Shared(Arc::clone(&shared));
        Self { storage: Storage::Shared(shared), ..*self }
    }

    #[inline(always)]
    pub(super) fn home_bucket(&self, hash: u64) -> &Bucket<T> {
        &self.buckets()[self.home(hash)]
    }

    /// Starts loading the bucket after the hash's own.
    pub(super) fn prefetch_overflow(&self, hash: u64) {
        prefetch(&self.buckets()[following(self.home(hash), self.buckets().len())]);
    }

    #[cold]
    fn stop_sharing(&mut self) {
        self.storage = Storage::Owned(self.take_buckets());
    }

    #[cold]
    fn take_buckets(&mut self) -> Buckets<T> {
        match mem::replace(&mut self.storage, Storage::Owned(Buckets::new(0))) {
            Storage::Owned(buckets) => buckets,
            Storage::Shared(shared) => match Arc::try_unwrap(shared) {
                Ok(last) => last.buckets,
                Err(shared) => (shared.copy)(&shared.buckets),
            },
        }
    }
}

#[inline]
fn following(index: usize, count: usize) -> usize {
    if index + 1 == count { 0 } else { index + 1 }
}

#[inline]
fn prefetch_ahead<T: Element>(buckets: &Buckets<T>, index: usize) {
    if let Some(bucket) = buckets.get(index + PREFETCH_BUCKETS) {
        bucket.elements().for_each(T::prefetch);
    }
}
