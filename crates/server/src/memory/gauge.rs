//! The allocator's count of bytes in use, cheap enough to read for every request.

use std::ffi::CStr;
use std::fs;
use std::ptr::null_mut;

use tikv_jemalloc_ctl::thread::{ThreadLocal, allocatedp, deallocatedp};
use tikv_jemalloc_ctl::{Result, arenas, epoch, raw, stats, stats_print};

#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

/// The allocator asks for huge pages everywhere. Whether it gets them is up to `huge_pages`.
#[allow(unsafe_code)]
// SAFETY: jemalloc declares this symbol, weakly, as a pointer to a string that ends in NUL.
#[unsafe(export_name = "_rjem_malloc_conf")]
static ALLOCATOR_OPTIONS: &[u8; 11] = b"thp:always\0";

/// The total over all threads is slow to get, so it is read rarely. In between, the loop thread's
/// own counters, which cost nothing, say how it has moved.
#[derive(Clone, Copy)]
pub(crate) struct Gauge {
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
        // The total would count what this thread has freed and the allocator keeps at hand for it.
        control(c"thread.tcache.flush");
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

/// The bytes that the allocator has handed out, those in pages that are partly in use, and those
/// that it has not given back. They are as of the last [`Gauge::refresh`].
pub(crate) fn allocator_bytes() -> [usize; 3] {
    [stats::allocated::read(), stats::active::read(), stats::resident::read()]
        .map(Result::unwrap_or_default)
}

pub(crate) fn allocator_report() -> Vec<u8> {
    let mut text = Vec::new();
    stats_print::stats_print(&mut text, stats_print::Options::default())
        .expect("a Vec takes any write");
    text
}

/// Gives unused pages back now. Returns whether that worked.
pub(crate) fn purge() -> bool {
    // This index stands for all arenas.
    control(c"arena.4096.purge")
}

/// Whether unused pages stay with the allocator, or go back to the system over some seconds.
#[allow(unsafe_code)]
pub(super) fn keep_unused_pages(keeps: bool) {
    /// The allocator's own default.
    const DELAY_MS: isize = 10_000;
    let delay_ms = if keeps { -1 } else { DELAY_MS };
    let arenas = (0..arenas::narenas::read().unwrap_or(0)).map(|index| format!("arena.{index}"));
    for owner in arenas.chain(["arenas".into()]) {
        // An arena that no thread has used yet refuses, and starts from the setting of `arenas`.
        let name = format!("{owner}.dirty_decay_ms\0");
        // SAFETY: the name ends in NUL, and names a setting whose type is `ssize_t`.
        let _ = unsafe { raw::write(name.as_bytes(), delay_ms) };
    }
}

#[allow(unsafe_code)]
fn control(name: &CStr) -> bool {
    // SAFETY: the name ends in NUL, and there is no buffer for the allocator to read or write.
    unsafe { tikv_jemalloc_sys::mallctl(name.as_ptr(), null_mut(), null_mut(), null_mut(), 0) == 0 }
}

pub(crate) fn resident_bytes() -> usize {
    let counts = fs::read_to_string("/proc/self/statm").unwrap_or_default();
    let pages = counts.split(' ').nth(1).and_then(|pages| pages.parse().ok());
    pages.unwrap_or(0) * rustix::param::page_size()
}
