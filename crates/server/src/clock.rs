//! The time, read rarely and shared by everything in a turn.

use std::time::{Duration, Instant};

use jiff::tz::TimeZone;
use keyspace::UnixMs;

/// The wall clock is read once a turn. Within a turn it follows the monotonic clock, which is read
/// once a batch. Within a batch that follows the processor's cycle counter, which costs a third as
/// much to read and does not wait for memory.
#[derive(Debug)]
pub(crate) struct Clock {
    now: Instant,
    elapsed_ns: u64,
    /// The wall clock minus `elapsed_ns`.
    unix_offset_ns: i64,
    /// The last reading of the monotonic clock.
    read: Reading,
    /// The reading from which the counter's rate is being measured.
    rate_start: Reading,
    /// In 32.32 fixed point.
    ns_per_cycle: u64,
    /// How far past `read` the counter is believed. It is 0 until the rate is known.
    max_cycles: u64,
}

#[derive(Debug, Clone, Copy)]
struct Reading {
    elapsed_ns: u64,
    cycles: u64,
}

/// Bounds the error if the counter misbehaves, as it may when the process moves to another core.
const MAX_ESTIMATE_NS: u64 = 50_000;
/// Long enough that being descheduled between the two clocks' readings hardly matters.
const RATE_PERIOD_NS: u64 = 1_000_000_000;

impl Clock {
    pub fn new() -> Self {
        let now = platform::time::now();
        let read = Reading { elapsed_ns: 0, cycles: cycles() };
        let mut clock = Self {
            now,
            elapsed_ns: 0,
            unix_offset_ns: 0,
            read,
            rate_start: read,
            ns_per_cycle: 0,
            max_cycles: 0,
        };
        clock.refresh();
        clock
    }

    /// Reads both clocks.
    pub fn refresh(&mut self) {
        self.advance();
        let unix = platform::time::unix_time();
        self.unix_offset_ns = unix.as_nanos() as i64 - self.elapsed_ns as i64;
        // The counter follows real time, and no other.
        if self.read.elapsed_ns - self.rate_start.elapsed_ns >= RATE_PERIOD_NS
            && platform::owns_process()
        {
            self.measure_rate();
        }
    }

    /// Reads the monotonic clock.
    #[inline]
    pub fn advance(&mut self) {
        let now = platform::time::now();
        let elapsed_ns = self.read.elapsed_ns + (now - self.now).as_nanos() as u64;
        self.now = now;
        self.read = Reading { elapsed_ns, cycles: cycles() };
        self.elapsed_ns = self.elapsed_ns.max(elapsed_ns);
    }

    /// Like [`Clock::advance`], but [`Clock::now`] may stay some microseconds behind.
    #[inline]
    pub fn advance_roughly(&mut self) {
        let cycles = cycles().wrapping_sub(self.read.cycles);
        if cycles >= self.max_cycles {
            return self.advance();
        }
        let estimate_ns = self.read.elapsed_ns + ((cycles * self.ns_per_cycle) >> 32);
        self.elapsed_ns = self.elapsed_ns.max(estimate_ns);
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

    fn measure_rate(&mut self) {
        let start = std::mem::replace(&mut self.rate_start, self.read);
        let end = self.read;
        let ns = u128::from(end.elapsed_ns - start.elapsed_ns) << 32;
        let rate = ns.checked_div(end.cycles.saturating_sub(start.cycles).into());
        self.ns_per_cycle = rate.and_then(|rate| rate.try_into().ok()).unwrap_or(0);
        self.max_cycles = (MAX_ESTIMATE_NS << 32).checked_div(self.ns_per_cycle).unwrap_or(0);
    }
}

/// The wall clock, for a log line or a file's name.
pub(crate) fn timestamp() -> jiff::Timestamp {
    jiff::Timestamp::try_from(platform::time::wall_clock()).unwrap_or_default()
}

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
#[inline]
fn cycles() -> u64 {
    // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
    unsafe { std::arch::x86_64::_rdtsc() }
}

/// A counter that stands still is never believed.
#[cfg(not(target_arch = "x86_64"))]
fn cycles() -> u64 {
    0
}

/// A member's Sentinel writes to its server's log, so a guest in a real process has its zone too.
pub(crate) fn time_zone() -> TimeZone {
    if platform::current().owns_process() { TimeZone::system() } else { TimeZone::UTC }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrong_rate_keeps_the_time_monotonic_and_near_the_truth() {
        let mut clock = Clock::new();
        std::thread::sleep(Duration::from_millis(2));
        clock.advance();
        // As if the counter had been ten times slower.
        clock.rate_start.cycles += (clock.read.cycles - clock.rate_start.cycles) / 10 * 9;
        clock.measure_rate();
        for _ in 0..100_000 {
            let before_ns = clock.elapsed_ns();
            clock.advance_roughly();
            let true_ns = clock.read.elapsed_ns + clock.now.elapsed().as_nanos() as u64;
            assert!((before_ns..=true_ns + MAX_ESTIMATE_NS).contains(&clock.elapsed_ns()));
        }
    }
}
