//! The sizes in which the allocator hands memory out, and how well a size is known.

use crate::Entry;

const PAGE_BYTES: usize = 4096;

/// So many keys or members are sized one by one, in a fraction of a millisecond. The size of more
/// is a guess from a sample, which a few large ones among them can make far too low.
pub(crate) const MAX_SIZED_ITEMS: usize = 16 * 1024;

/// What freeing something would give back.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Estimate {
    pub bytes: usize,
    /// It may be too low.
    pub is_guess: bool,
}

impl Estimate {
    pub fn of(entry: &Entry) -> Self {
        Self { bytes: entry.estimated_bytes(), is_guess: entry.value().is_size_guessed() }
    }

    pub fn add(&mut self, other: Self) {
        self.bytes += other.bytes;
        self.is_guess |= other.is_guess;
    }
}

/// What the allocator sets aside for a request of `len` bytes. It has four sizes to each doubling,
/// until those are more than a page apart.
pub fn allocated_bytes(len: usize) -> usize {
    let step = (len.next_power_of_two() / 8).clamp(16, PAGE_BYTES);
    len.next_multiple_of(step)
}
