//! How much memory a thing takes, judged without visiting all of it.

/// What the allocator sets aside for a request of `len` bytes: it has four sizes to each doubling.
pub fn allocated_bytes(len: usize) -> usize {
    let step = (len.next_power_of_two() / 8).max(16);
    len.next_multiple_of(step)
}
