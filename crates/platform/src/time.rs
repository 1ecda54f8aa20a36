//! The two clocks.

use std::time::{Duration, Instant, SystemTime};

use crate::current;

#[inline]
pub fn now() -> Instant {
    current().now()
}

pub fn since(earlier: Instant) -> Duration {
    now().saturating_duration_since(earlier)
}

/// It may step in either direction.
pub fn wall_clock() -> SystemTime {
    current().wall_clock()
}

/// The wall clock, as the time since 1970.
pub fn unix_time() -> Duration {
    wall_clock().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
}
