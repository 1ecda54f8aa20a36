//! One server's bytes in use, cheap enough to read for every request, and the allocator's controls.

use std::ffi::CStr;
use std::ptr::null_mut;
use std::sync::{Arc, LazyLock};

use event_loop::Ledger;
use keyspace::heap;
use platform::fs;
use tikv_jemalloc_ctl::thread::{
    ThreadLocal, allocatedp, allocatedp_mib, deallocatedp, deallocatedp_mib,
};
use tikv_jemalloc_ctl::{Result, arenas, epoch, raw, stats, stats_print};

#[global_allocator]
static ALLOCATOR: super::allocator::Allocator = super::allocator::Allocator;

/// The allocator asks for huge pages everywhere. Whether it gets them is up to `huge_pages`.
#[allow(unsafe_code)]
// SAFETY: jemalloc declares this symbol, weakly, as a pointer to a string that ends in NUL.
#[unsafe(export_name = "_rjem_malloc_conf")]
static ALLOCATOR_OPTIONS: &[u8; 11] = b"thp:always\0";

/// The balance of the loop's thread, which costs nothing to read, and the ledger in which the
/// server's other threads enter theirs. The rest of the process plays no part.
pub(crate) struct Gauge {
    pub counters: Counters,
    ledger: Arc<Ledger>,
}

/// What one thread has ever allocated and freed. The keyspace's slabs keep their own count.
#[derive(Clone, Copy)]
pub(crate) struct Counters {
    allocated: ThreadLocal<u64>,
    freed: ThreadLocal<u64>,
}

/// What the whole process has of the allocator and the slabs.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct AllocatorBytes {
    /// Handed out.
    pub allocated: usize,
    /// In pages that are at least partly in use.
    pub active: usize,
    /// Not given back to the system.
    pub resident: usize,
}

impl Gauge {
    /// Makes the calling thread a server's loop. It comes before any of its threads is started.
    pub fn new() -> Result<Self> {
        let counters = Counters::of_this_thread()?;
        let balance = || Counters::of_this_thread().expect("the loop has read its own").balance();
        Ok(Self { counters, ledger: Ledger::open(balance) })
    }

    pub fn used(&self) -> usize {
        (self.signed_kept() + self.transit().cast_signed()).max(0).cast_unsigned()
    }

    pub fn transit(&self) -> usize {
        self.ledger.transit_bytes()
    }

    /// The bytes in use, less those that the ledger knows to be in transit.
    #[inline]
    pub fn kept(&self) -> usize {
        self.signed_kept().max(0).cast_unsigned()
    }

    #[inline]
    fn signed_kept(&self) -> isize {
        self.counters.balance() + self.ledger.kept_bytes()
    }
}

impl Counters {
    fn of_this_thread() -> Result<Self> {
        /// Looking the names up takes ten times as long as reading through them.
        static NAMES: LazyLock<Result<(allocatedp_mib, deallocatedp_mib)>> =
            LazyLock::new(|| Ok((allocatedp::mib()?, deallocatedp::mib()?)));
        let (allocated, freed) = (*NAMES)?;
        Ok(Self { allocated: allocated.read()?, freed: freed.read()? })
    }

    #[inline]
    #[allow(unsafe_code)]
    pub fn balance(&self) -> isize {
        // SAFETY: the counters live as long as the thread that fetched them. These pointers cannot
        // leave that thread, and are kept in no thread-local, so they do not outlast it.
        let allocator = unsafe { self.allocated.get().wrapping_sub(self.freed.get()) };
        allocator as isize + heap::balance()
    }
}

pub(crate) fn allocator_bytes() -> AllocatorBytes {
    if !platform::owns_process() {
        return AllocatorBytes::default();
    }
    // They would count what this thread has freed and the allocator keeps at hand for it.
    control(c"thread.tcache.flush");
    let _or_the_last_figures = epoch::advance();
    let slabs = heap::figures();
    AllocatorBytes {
        allocated: stats::allocated::read().unwrap_or_default() + slabs.allocated,
        active: stats::active::read().unwrap_or_default() + slabs.active,
        resident: stats::resident::read().unwrap_or_default() + slabs.active + slabs.spare,
    }
}

pub(crate) fn allocator_report() -> Vec<u8> {
    let mut text = Vec::new();
    stats_print::stats_print(&mut text, stats_print::Options::default())
        .expect("a Vec takes any write");
    text
}

/// Gives unused pages back now. Returns whether that worked.
pub(crate) fn purge() -> bool {
    heap::release_spare(usize::MAX);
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
pub(super) fn control(name: &CStr) -> bool {
    // SAFETY: the name ends in NUL, and there is no buffer for the allocator to read or write.
    unsafe { tikv_jemalloc_sys::mallctl(name.as_ptr(), null_mut(), null_mut(), null_mut(), 0) == 0 }
}

pub(crate) fn resident_bytes() -> usize {
    let counts = fs::read_to_string("/proc/self/statm").unwrap_or_default();
    let pages = counts.split(' ').nth(1).and_then(|pages| pages.parse().ok());
    pages.unwrap_or(0) * rustix::param::page_size()
}

#[cfg(test)]
mod tests {
    use std::hint::black_box;
    use std::thread;

    use crossbeam_channel::{Receiver, bounded};
    use event_loop::{Parcel, spawn, spawn_transient};

    use super::*;

    const MB: usize = 1 << 20;
    /// Channels, and the records of threads.
    const SLACK_BYTES: usize = 16 * 1024;

    fn buffer(len: usize) -> Vec<u8> {
        black_box(Vec::with_capacity(len))
    }

    /// Waits until the gauge shows so many bytes kept, and so many more in transit.
    #[track_caller]
    fn await_figures(gauge: &Gauge, kept: usize, transit: usize) {
        let is_near = |figure: usize, expected| figure.abs_diff(expected) < SLACK_BYTES;
        for _ in 0..30_000 {
            if is_near(gauge.kept(), kept) && is_near(gauge.used(), kept + transit) {
                return;
            }
            thread::sleep(std::time::Duration::from_millis(1));
        }
        panic!("{} kept of {}, not {kept} with {transit} in transit", gauge.kept(), gauge.used());
    }

    fn drop_later<T: Send + 'static>(value: T, when: Receiver<()>) {
        let work = move || {
            let _disconnected = when.recv();
            drop(value);
        };
        spawn("test", work).unwrap();
    }

    #[test]
    fn another_server_in_the_process_is_not_counted() {
        let gauge = Gauge::new().unwrap();
        let before = gauge.used();
        let other = thread::spawn(|| {
            let gauge = Gauge::new().unwrap();
            (buffer(8 * MB), gauge.used())
        });
        let (_held, used_by_other) = other.join().unwrap();
        assert!(used_by_other.abs_diff(8 * MB) < SLACK_BYTES);
        await_figures(&gauge, before, 0);
    }

    #[test]
    fn a_parcel_is_in_transit_until_it_is_dropped_and_a_wrong_estimate_leaves_no_trace() {
        let gauge = Gauge::new().unwrap();
        let before = gauge.kept();
        for estimate in [MB, 2 * MB] {
            let (release, when) = bounded(0);
            drop_later(Parcel::new(buffer(2 * MB), estimate), when);
            await_figures(&gauge, before + 2 * MB - estimate, estimate);
            drop(release);
            await_figures(&gauge, before, 0);
        }
    }

    #[test]
    fn what_a_transient_thread_holds_is_in_transit_and_what_it_leaves_is_kept() {
        let gauge = Gauge::new().unwrap();
        let before = gauge.kept();
        let (sender, made) = bounded(1);
        let (release, when) = bounded::<()>(0);
        let work = move || {
            let _scratch = buffer(4 * MB);
            sender.send((buffer(2 * MB), Parcel::make(|| buffer(MB)))).unwrap();
            Ledger::settle();
            let _disconnected = when.recv();
        };
        spawn_transient("test", work).unwrap();
        let (_left, parcel) = made.recv().unwrap();
        await_figures(&gauge, before, 7 * MB);
        drop(release);
        await_figures(&gauge, before + 2 * MB, MB);
        drop(parcel);
        await_figures(&gauge, before + 2 * MB, 0);
    }

    #[test]
    fn threads_that_come_and_go_leave_the_count_as_it_was() {
        let gauge = Gauge::new().unwrap();
        let before = gauge.kept();
        for _ in 0..2000 {
            let (release, when) = bounded(0);
            drop_later(buffer(1000), when);
            release.send(()).unwrap();
        }
        // Starting a thread frees the records of those that have ended.
        for _ in 0..30_000 {
            if gauge.kept().abs_diff(before) < SLACK_BYTES {
                break;
            }
            thread::sleep(std::time::Duration::from_millis(1));
            spawn("test", || {}).unwrap();
        }
        await_figures(&gauge, before, 0);
    }

    #[test]
    fn the_keyspace_knows_the_sizes_that_the_allocator_rounds_to() {
        let gauge = Gauge::new().unwrap();
        for len in
            [0, 16, 17, 129, 4096, 4097, 10_000, 20_000, 33_000, 100_000, MB, MB + 1, 37 * MB]
        {
            let before = gauge.kept();
            let _held = buffer(len);
            assert_eq!(gauge.kept() - before, keyspace::allocated_bytes(len), "{len}");
        }
    }
}
