//! Virtual time, as the duration since the run began.

use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

static NOW_NS: AtomicU64 = AtomicU64::new(0);
/// Only differences from it matter.
static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);

/// Reading the clock takes time, so that work which is paced by the clock comes to an end.
const READING_NS: u64 = 1_000;

pub fn now() -> Duration {
    Duration::from_nanos(NOW_NS.load(Relaxed))
}

/// For a node.
pub(super) fn read() -> Duration {
    NOW_NS.store(NOW_NS.load(Relaxed) + READING_NS, Relaxed);
    now()
}

pub(super) fn advance_to(time: Duration) {
    NOW_NS.fetch_max(time.as_nanos() as u64, Relaxed);
}

pub(super) fn to_instant(time: Duration) -> Instant {
    *ORIGIN + time
}

pub(super) fn from_instant(instant: Instant) -> Duration {
    instant - *ORIGIN
}
