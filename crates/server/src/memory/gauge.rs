//! The allocator's count of bytes in use, cheap enough to read for every request.

use std::fs;

use tikv_jemalloc_ctl::thread::{ThreadLocal, allocatedp, deallocatedp};
use tikv_jemalloc_ctl::{Result, epoch, stats};

#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

/// The total over all threads is slow to get, so it is read rarely. In between, the loop thread's
/// own counters, which cost nothing, say how it has moved.
pub(super) struct Gauge {
    allocated: ThreadLocal<u64>,
    freed: ThreadLocal<u64>,
    /// The total, less the loop thread's balance at the same moment.
    base: u64,
}

impl Gauge {
    pub fn new() -> Result<Self> {
        let mut gauge =
            Self { allocated: allocatedp::read()?, freed: deallocatedp::read()?, base: 0 };
        gauge.refresh();
        Ok(gauge)
    }

    #[inline]
    pub fn used(&self) -> usize {
        self.base.wrapping_add(self.balance()).cast_signed().max(0) as usize
    }

    pub fn refresh(&mut self) {
        if let Ok(total) = epoch::advance().and_then(|_| stats::allocated::read()) {
            self.base = (total as u64).wrapping_sub(self.balance());
        }
    }

    #[inline]
    #[allow(unsafe_code)]
    fn balance(&self) -> u64 {
        // SAFETY: the counters live as long as the thread that fetched them. A gauge cannot leave
        // that thread, and is kept in no thread-local, so no destructor reads it.
        unsafe { self.allocated.get().wrapping_sub(self.freed.get()) }
    }
}

pub(super) fn resident_bytes() -> usize {
    let counts = fs::read_to_string("/proc/self/statm").unwrap_or_default();
    let pages = counts.split(' ').nth(1).and_then(|pages| pages.parse().ok());
    pages.unwrap_or(0) * rustix::param::page_size()
}
