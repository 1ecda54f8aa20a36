//! Seven elements in one cache line.

pub(super) const LANES: usize = 7;
const OVERFLOW: usize = LANES;

/// With a thin pointer as `T`, a bucket is exactly one cache line.
#[derive(Clone)]
#[repr(C, align(64))]
pub(super) struct Bucket<T> {
    /// First a byte of each element's hash, so that few lookups follow a wrong pointer. 0 is a free
    /// lane. Then, at [`OVERFLOW`], how many elements passed this bucket because it was full. A search
    /// ends where that is 0. Once it saturates it stays so until the segment is rebuilt.
    control: [u8; LANES + 1],
    pub(super) lanes: [Option<T>; LANES],
}

impl<T> Bucket<T> {
    pub(super) fn new() -> Self {
        Self { control: [0; LANES + 1], lanes: [const { None }; LANES] }
    }

    /// The lanes that may hold an element with this hash.
    #[inline]
    pub(super) fn candidates(&self, hash: u64) -> Lanes {
        self.lanes_tagged(tag(hash))
    }

    #[inline]
    pub(super) fn free_lane(&self) -> Option<usize> {
        self.lanes_tagged(0).next()
    }

    #[inline]
    pub(super) fn put(&mut self, lane: usize, hash: u64, element: T) {
        self.control[lane] = tag(hash);
        self.lanes[lane] = Some(element);
    }

    #[inline]
    pub(super) fn take(&mut self, lane: usize) -> Option<T> {
        self.control[lane] = 0;
        self.lanes[lane].take()
    }

    #[inline]
    pub(super) fn has_overflowed(&self) -> bool {
        self.control[OVERFLOW] != 0
    }

    pub(super) fn add_overflow(&mut self) {
        self.control[OVERFLOW] = self.control[OVERFLOW].saturating_add(1);
    }

    pub(super) fn remove_overflow(&mut self) {
        if self.control[OVERFLOW] != u8::MAX {
            self.control[OVERFLOW] -= 1;
        }
    }

    pub(super) fn elements(&self) -> impl Iterator<Item = &T> {
        self.lanes.iter().flatten()
    }

    /// Compares all the tags at once, as the bytes of one word.
    #[inline]
    fn lanes_tagged(&self, tag: u8) -> Lanes {
        const LOW_BITS: u64 = u64::from_le_bytes([0x7f; 8]);
        const LANE_FLAGS: u64 = 0x0080_8080_8080_8080;

        let difference = u64::from_le_bytes(self.control) ^ u64::from_le_bytes([tag; 8]);
        let differs = ((difference & LOW_BITS) + LOW_BITS) | difference;
        Lanes(!differs & LANE_FLAGS)
    }
}

/// A set of lanes: the top bit of each lane's byte.
pub(super) struct Lanes(u64);

impl Iterator for Lanes {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        if self.0 == 0 {
            return None;
        }
        let lane = self.0.trailing_zeros() as usize / 8;
        self.0 &= self.0 - 1;
        Some(lane)
    }
}

/// The hash's lowest byte, which plays no part in choosing the segment or the bucket.
#[inline]
fn tag(hash: u64) -> u8 {
    (hash as u8).max(1)
}
