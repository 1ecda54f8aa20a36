//! The time, read rarely and shared by everything in a turn.

use std::time::{Duration, Instant, SystemTime};

use keyspace::UnixMs;

/// The wall clock is read once a turn. Within a turn it follows the monotonic clock, which is read
/// once a command.
#[derive(Debug)]
pub(crate) struct Clock {
    now: Instant,
    elapsed_ns: u64,
    /// The wall clock minus `elapsed_ns`.
    unix_offset_ns: i64,
}

impl Clock {
    pub fn new() -> Self {
        let mut clock = Self { now: Instant::now(), elapsed_ns: 0, unix_offset_ns: 0 };
        clock.refresh();
        clock
    }

    /// Reads both clocks.
    pub fn refresh(&mut self) {
        self.advance();
        let unix = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        self.unix_offset_ns = unix.as_nanos() as i64 - self.elapsed_ns as i64;
    }

    /// Reads the monotonic clock.
    #[inline]
    pub fn advance(&mut self) {
        let now = Instant::now();
        self.elapsed_ns += (now - self.now).as_nanos() as u64;
        self.now = now;
    }

    #[inline]
    pub fn now(&self) -> Instant {
        self.now
    }

    /// Monotonic, and cheaper to subtract than an `Instant`.
    #[inline]
    pub fn elapsed_ns(&self) -> u64 {
        self.elapsed_ns
    }

    #[inline]
    pub fn unix_ms(&self) -> UnixMs {
        UnixMs(self.unix_us() / 1000)
    }

    #[inline]
    pub fn unix_us(&self) -> i64 {
        (self.unix_offset_ns + self.elapsed_ns as i64) / 1000
    }

    /// The instant after a delay that a client chose, which may be too long for an `Instant`.
    pub fn after(&self, delay: Duration) -> Instant {
        const CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
        self.now + delay.min(CENTURY)
    }
}
