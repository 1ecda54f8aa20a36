//! How far the walk may run ahead of the writer, and when clients' writes wait for the encoder.

use std::time::{Duration, Instant};

pub(super) struct Pace {
    /// The unit of every bound. It follows the size of the data.
    allowance_bytes: usize,
    least_window_bytes: usize,
    share: Duration,
    /// The least memory that the server has used since the snapshot began.
    least_used_bytes: usize,
    /// When the encoder was last seen idle or finishing a slice, and how many it had finished.
    progress: (Instant, usize),
    /// What piled up while waiting would not have helped. Writes only keep it from growing.
    tolerated_bytes: usize,
    held_since: Option<Instant>,
}

/// What the encoder has yet to finish, at one moment.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Sample {
    pub bytes: usize,
    pub large_shared_bytes: usize,
    pub finished_slices: usize,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Verdict {
    /// The encoder must get rid of what it holds, whether or not the writer takes it.
    pub must_drain: bool,
    pub holds_writes_until: Option<Instant>,
}

/// The allowance is this fraction of the memory in use. Three allowances are a tenth of it.
const ALLOWANCE_DIVISOR: usize = 32;
/// Keeps the workers busy through a turn of several milliseconds.
const MIN_ALLOWANCE_BYTES: usize = 4 << 20;
/// About a second of the encoder's time.
const MAX_ALLOWANCE_BYTES: usize = 256 << 20;
/// A slice, and some room to begin the next.
const MIN_WINDOW_BYTES: usize = 256 * 1024;
/// About what the loop walks in a microsecond, and so what the window grows by with the share.
const WINDOW_BYTES_PER_US: usize = 1024;
/// An encoder that finishes no slice in this time is on one huge value, or its disk has stalled.
const PATIENCE: Duration = Duration::from_millis(250);
/// Enough to encode what fifty clients can displace in one turn.
const LONGEST_HOLD: Duration = Duration::from_millis(500);

impl Pace {
    pub fn new(used_bytes: usize, now: Instant) -> Self {
        let fraction_bytes = used_bytes / ALLOWANCE_DIVISOR;
        Self {
            allowance_bytes: fraction_bytes.clamp(MIN_ALLOWANCE_BYTES, MAX_ALLOWANCE_BYTES),
            least_window_bytes: fraction_bytes.clamp(MIN_WINDOW_BYTES, MIN_ALLOWANCE_BYTES),
            share: Duration::ZERO,
            least_used_bytes: used_bytes,
            progress: (now, 0),
            tolerated_bytes: 0,
            held_since: None,
        }
    }

    pub fn allowance_bytes(&self) -> usize {
        self.allowance_bytes
    }

    pub fn share(&self) -> Duration {
        self.share
    }

    pub fn set_share(&mut self, share: Duration) {
        self.share = share;
    }

    /// The walk pauses while this much is on its way. After a long turn it may run further ahead,
    /// so that the workers have enough to do through the next one.
    pub fn window_bytes(&self) -> usize {
        let wanted_bytes = (self.share.as_micros() as usize).saturating_mul(WINDOW_BYTES_PER_US);
        wanted_bytes.clamp(self.least_window_bytes, self.allowance_bytes)
    }

    pub fn note_progress(&mut self, now: Instant, unencoded: Sample) {
        if unencoded.bytes == 0 || unencoded.finished_slices != self.progress.1 {
            self.progress = (now, unencoded.finished_slices);
        }
    }

    pub fn judge(&mut self, now: Instant, used_bytes: usize, unencoded: Sample) -> Verdict {
        self.least_used_bytes = self.least_used_bytes.min(used_bytes);
        let growth_bytes = used_bytes - self.least_used_bytes;
        // The walk sends one large value at a time, and writers can't fill a large collection
        // faster than the encoder gets through one.
        let small_bytes = unencoded.bytes.saturating_sub(unencoded.large_shared_bytes);
        // What the keyspace still shares, or has deleted and not replaced, has added no memory.
        let pressure_bytes = small_bytes.min(growth_bytes);
        let limit_bytes = 2 * self.allowance_bytes;

        let until = (self.progress.0 + PATIENCE).min(self.held_since.unwrap_or(now) + LONGEST_HOLD);
        if now >= until || pressure_bytes < self.tolerated_bytes {
            self.tolerated_bytes = pressure_bytes;
        }
        let holds = pressure_bytes > limit_bytes.max(self.tolerated_bytes);
        self.held_since = holds.then(|| self.held_since.unwrap_or(now));
        Verdict {
            must_drain: growth_bytes.max(small_bytes) > limit_bytes,
            holds_writes_until: holds.then_some(until),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MB: usize = 1 << 20;
    /// Its allowance is the least, so writes wait beyond 8 MB.
    const USED_MB: usize = 100;

    struct Rig {
        pace: Pace,
        now: Instant,
        unencoded: Sample,
    }

    impl Rig {
        fn new() -> Self {
            let now = Instant::now();
            Self { pace: Pace::new(USED_MB * MB, now), now, unencoded: Sample::default() }
        }

        fn judge(&mut self, unencoded_mb: usize, growth_mb: usize) -> Verdict {
            self.unencoded.bytes = unencoded_mb * MB;
            self.pace.note_progress(self.now, self.unencoded);
            self.pace.judge(self.now, (USED_MB + growth_mb) * MB, self.unencoded)
        }

        fn holds(&mut self, unencoded_mb: usize) -> bool {
            self.judge(unencoded_mb, unencoded_mb).holds_writes_until.is_some()
        }

        fn finish_a_slice_in(&mut self, time: Duration) {
            self.now += time;
            self.unencoded.finished_slices += 1;
        }
    }

    #[test]
    fn writes_wait_only_while_old_values_pass_the_limit() {
        let mut rig = Rig::new();
        assert_eq!(rig.judge(8, 8), Verdict { must_drain: false, holds_writes_until: None });
        assert!(rig.holds(9));
        assert!(!rig.holds(8));
    }

    #[test]
    fn what_is_only_shared_is_drained_and_holds_nobody() {
        let drains = Verdict { must_drain: true, holds_writes_until: None };
        assert_eq!(Rig::new().judge(50, 1), drains);

        let mut rig = Rig::new();
        rig.unencoded.large_shared_bytes = 50 * MB;
        assert_eq!(rig.judge(51, 1), Verdict { must_drain: false, holds_writes_until: None });
        assert_eq!(rig.judge(51, 20), drains);
    }

    #[test]
    fn a_stuck_encoder_lets_writes_go_and_they_do_not_pay_for_it_later() {
        let mut rig = Rig::new();
        assert_eq!(rig.judge(9, 9).holds_writes_until, Some(rig.now + PATIENCE));
        rig.now += PATIENCE;
        assert!(!rig.holds(9) && !rig.holds(60));

        rig.finish_a_slice_in(PATIENCE);
        assert!(!rig.holds(59));
        assert!(rig.holds(60));
        assert!(!rig.holds(5) && rig.holds(9));
    }

    #[test]
    fn an_encoder_that_crawls_holds_writes_for_a_bounded_time() {
        let mut rig = Rig::new();
        let started = rig.now;
        while rig.holds(50) {
            rig.finish_a_slice_in(Duration::from_millis(100));
            assert!(rig.now - started <= LONGEST_HOLD);
        }
        assert_eq!(rig.now - started, LONGEST_HOLD);
    }

    #[test]
    fn the_window_follows_the_share_up_to_the_allowance() {
        let mut pace = Pace::new(3200 * MB, Instant::now());
        let mut window_after = |millis| {
            pace.set_share(Duration::from_millis(millis));
            pace.window_bytes()
        };
        assert_eq!(window_after(0), 4 * MB);
        assert_eq!(window_after(1), 4 * MB);
        assert!((20 * MB..30 * MB).contains(&window_after(25)));
        assert_eq!(window_after(1000), 100 * MB);
    }
}
