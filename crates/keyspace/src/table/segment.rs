//! A small open-addressing table for all the hashes that share a prefix.

use std::mem;
use std::sync::Arc;

use super::Element;
use super::bucket::{Bucket, LANES};
use crate::prefetch::prefetch;
use crate::{Key, UnixMs};

/// Bucket counts, each a size class of the allocator. A large table cycles through the last two,
/// which keeps it between 57% and 86% full. Rebuilding the largest takes some tens of microseconds.
const SIZES: [usize; 9] = [1, 2, 4, 8, 16, 32, 64, 96, MAX_BUCKETS];
pub(super) const MAX_BUCKETS: usize = 128;
/// Past six elements a bucket, searches grow long quickly.
const MAX_PER_BUCKET: usize = 6;
pub(super) const MAX_LEN: usize = MAX_BUCKETS * MAX_PER_BUCKET;
/// How many bits of the hash, after the prefix, choose the bucket.
const BUCKET_BITS: u32 = 16;
/// Enough buckets in flight to hide the latency of memory while elements are walked.
const PREFETCH_BUCKETS: usize = 3;

pub(super) struct Segment<T> {
    storage: Storage<T>,
    /// The lowest hash that belongs here.
    pub(super) start: u64,
    /// No element expires before this. Removals leave it too early until the next sweep.
    pub(super) earliest_expiry: UnixMs,
    /// The length of the prefix, in bits.
    pub(super) depth: u32,
    len: u32,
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

type Buckets<T> = Box<[Bucket<T>]>;

#[derive(Debug, Clone, Copy)]
pub(super) struct Place {
    pub(super) bucket: usize,
    pub(super) lane: usize,
}

impl<T: Element> Segment<T> {
    /// An empty segment that holds `len` elements with a fifth of its room to spare, if any does.
    pub(super) fn new(start: u64, depth: u32, len: usize) -> Self {
        let fits = |buckets: &usize| buckets * MAX_PER_BUCKET >= len + len / 4;
        let buckets = SIZES.into_iter().find(fits).unwrap_or(MAX_BUCKETS);
        let storage = Storage::Owned((0..buckets).map(|_| Bucket::new()).collect());
        Self { storage, start, earliest_expiry: UnixMs::MAX, depth, len: 0 }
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
        (self.start | (u64::MAX >> self.depth)).checked_add(1)
    }

    #[inline]
    pub(super) fn buckets(&self) -> &[Bucket<T>] {
        match &self.storage {
            Storage::Owned(buckets) => buckets,
            Storage::Shared(shared) => &shared.buckets,
        }
    }

    #[inline]
    pub(super) fn buckets_mut(&mut self) -> &mut [Bucket<T>] {
        if matches!(self.storage, Storage::Shared(_)) {
            self.storage = Storage::Owned(self.take_buckets());
        }
        match &mut self.storage {
            Storage::Owned(buckets) => buckets,
            Storage::Shared(_) => unreachable!("the buckets were just made this segment's own"),
        }
    }

    /// Where the search for a hash starts. A greater hash never has an earlier home, which is what
    /// lets a scan go in hash order.
    #[inline]
    pub(super) fn home(&self, hash: u64) -> usize {
        let fraction = ((hash << self.depth) >> (u64::BITS - BUCKET_BITS)) as usize;
        (fraction * self.buckets().len()) >> BUCKET_BITS
    }

    /// The first hash whose home is past `bucket`, unless the hashes end there.
    pub(super) fn home_end(&self, bucket: usize) -> Option<u64> {
        let count = self.buckets().len();
        if bucket + 1 == count {
            return self.end();
        }
        let fraction = ((bucket + 1) << BUCKET_BITS).div_ceil(count) as u64;
        Some(self.start | (fraction << (u64::BITS - BUCKET_BITS - self.depth)))
    }

    #[inline(always)]
    pub(super) fn find(&self, key: Key<'_>) -> Option<Place> {
        let buckets = self.buckets();
        let mut index = self.home(key.hash());
        for _ in 0..buckets.len() {
            let bucket = &buckets[index];
            for lane in bucket.candidates(key.hash()) {
                if bucket.lanes[lane].as_ref().is_some_and(|found| found.key() == key.bytes()) {
                    return Some(Place { bucket: index, lane });
                }
            }
            if !bucket.has_overflowed() {
                break;
            }
            index = following(index, buckets.len());
        }
        None
    }

    /// Every bucket that may hold an element whose home is `home`.
    #[inline]
    pub(super) fn chain(&self, home: usize) -> impl Iterator<Item = &Bucket<T>> {
        let (before, after) = self.buckets().split_at(home);
        let mut continues = true;
        after
            .iter()
            .chain(before)
            .take_while(move |bucket| mem::replace(&mut continues, bucket.has_overflowed()))
    }

    /// The segment must have a free lane, and must not hold the key.
    #[inline]
    pub(super) fn insert(&mut self, hash: u64, element: T) -> Place {
        assert!(self.len() < self.buckets().len() * LANES, "a full segment must grow first");
        if let Some(expiry) = element.expiry() {
            self.earliest_expiry = self.earliest_expiry.min(expiry);
        }
        self.len += 1;
        let mut index = self.home(hash);
        let buckets = self.buckets_mut();
        loop {
            if let Some(lane) = buckets[index].free_lane() {
                buckets[index].put(lane, hash, element);
                return Place { bucket: index, lane };
            }
            buckets[index].add_overflow();
            index = following(index, buckets.len());
        }
    }

    pub(super) fn remove(&mut self, hash: u64, place: Place) -> T {
        self.len -= 1;
        let mut index = self.home(hash);
        let buckets = self.buckets_mut();
        while index != place.bucket {
            buckets[index].remove_overflow();
            index = following(index, buckets.len());
        }
        buckets[index].take(place.lane).expect("a slot is used before the table changes")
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

    /// Gives up each element, with its hash.
    pub(super) fn drain(mut self, mut receive: impl FnMut(u64, T)) {
        let mut buckets = self.take_buckets();
        for index in 0..buckets.len() {
            prefetch_ahead(&buckets, index);
            for element in buckets[index].lanes.iter_mut().filter_map(Option::take) {
                receive(Key::new(element.key()).hash(), element);
            }
        }
    }

    /// A twin with the same buckets. Whichever of the two is written first copies them.
    pub(super) fn share(&mut self) -> Self
    where
        T: Clone,
    {
        let shared = match &self.storage {
            Storage::Shared(shared) => Arc::clone(shared),
            Storage::Owned(_) => {
                Arc::new(Shared { buckets: self.take_buckets(), copy: Box::clone })
            }
        };
        self.storage = Storage::Shared(Arc::clone(&shared));
        Self { storage: Storage::Shared(shared), ..*self }
    }

    #[inline]
    pub(super) fn prefetch_home(&self, hash: u64) {
        prefetch(self.buckets().as_ptr().wrapping_add(self.home(hash)));
    }

    #[cold]
    fn take_buckets(&mut self) -> Buckets<T> {
        match mem::replace(&mut self.storage, Storage::Owned(Box::default())) {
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
fn prefetch_ahead<T: Element>(buckets: &[Bucket<T>], index: usize) {
    if let Some(bucket) = buckets.get(index + PREFETCH_BUCKETS) {
        bucket.elements().for_each(T::prefetch);
    }
}
