//! The sizes in which the allocator hands memory out.

const PAGE_BYTES: usize = 4096;

/// What the allocator sets aside for a request of `len` bytes. It has four sizes to each doubling,
/// until those are more than a page apart.
pub fn allocated_bytes(len: usize) -> usize {
    let step = (len.next_power_of_two() / 8).clamp(16, PAGE_BYTES);
    len.next_multiple_of(step)
}
