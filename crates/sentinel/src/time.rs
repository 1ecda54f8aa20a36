//! The monotonic time that the caller brings.

use std::ops::Add;

/// Milliseconds on a monotonic clock, from any origin. Sums saturate, since operators choose the
/// periods.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub u64);

impl Time {
    /// No moment is earlier: a deadline here has passed, and any report is later.
    pub(crate) const LONG_AGO: Self = Self(0);
    pub(crate) const NEVER: Self = Self(u64::MAX);

    /// Zero if `earlier` is in fact later.
    pub fn ms_since(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }

    pub(crate) fn minus_ms(self, ms: u64) -> Self {
        Self(self.0.saturating_sub(ms))
    }
}

impl Add<u64> for Time {
    type Output = Self;

    fn add(self, ms: u64) -> Self {
        Self(self.0.saturating_add(ms))
    }
}

/// The present, and the earliest moment that the running task is waiting for.
#[derive(Debug)]
pub(crate) struct Clock {
    pub now: Time,
    /// When this process last came out of a stall. Replies to older requests may have waited in a
    /// socket for any length of time, so no decision rests on them.
    pub awake_since: Time,
    /// What the wall clock showed at `Time(0)`, if it has not stepped since.
    pub unix_ms_at_origin: u64,
    wake_at: Time,
}

impl Clock {
    pub fn new(now: Time) -> Self {
        Self { now, awake_since: now, unix_ms_at_origin: 0, wake_at: Time::NEVER }
    }

    pub fn unix_ms_at(&self, moment: Time) -> u64 {
        self.unix_ms_at_origin.saturating_add(moment.0)
    }

    /// Whether `moment` has come. If not, the running task runs again when it does, so a timer
    /// cannot be tested without being armed.
    pub fn reached(&mut self, moment: Time) -> bool {
        if moment > self.now {
            self.wake_at = self.wake_at.min(moment);
        }
        moment <= self.now
    }

    /// Runs the task again at once, because it changed something that its earlier steps read.
    pub fn run_again(&mut self) {
        self.wake_at = self.now;
    }

    pub fn take_wake_time(&mut self) -> Time {
        std::mem::replace(&mut self.wake_at, Time::NEVER)
    }
}
