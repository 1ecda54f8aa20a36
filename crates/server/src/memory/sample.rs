//! The allocator's and the system's figures, which take longer to read than the rest of `INFO`.

use super::gauge::{self, AllocatorBytes};

/// In bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Sample {
    pub resident: usize,
    pub allocator: AllocatorBytes,
    /// The server's own count at that moment.
    used: usize,
}

/// Keeps a recent sample for as long as somebody asks for them.
#[derive(Default)]
pub(crate) struct Sampler {
    latest: Option<Sample>,
    ticks_since_taken: u32,
    ticks_since_read: u32,
}

/// As often as the peers take theirs.
const SAMPLES_PER_SEC: u32 = 10;
/// Longer than the usual interval of a Sentinel or an exporter.
const MAX_UNREAD_SECS: u32 = 60;

impl Sampler {
    /// A sample that fits `used_bytes`, so that a ratio of the two means something.
    pub fn read(&mut self, used_bytes: usize) -> Sample {
        /// Buffers alone move the count by about this much.
        const MIN_DRIFT_BYTES: usize = 64 * 1024;
        let max_drift_bytes = MIN_DRIFT_BYTES.max(used_bytes / 100);
        self.ticks_since_read = 0;
        let fitting =
            self.latest.filter(|sample| sample.used.abs_diff(used_bytes) <= max_drift_bytes);
        fitting.unwrap_or_else(|| self.take(used_bytes))
    }

    pub fn forget(&mut self) {
        self.latest = None;
    }

    pub(super) fn tick(&mut self, hz: u32, used_bytes: usize) {
        if self.latest.is_none() {
            return;
        }
        self.ticks_since_read += 1;
        self.ticks_since_taken += 1;
        if self.ticks_since_read > MAX_UNREAD_SECS * hz {
            self.forget();
        } else if self.ticks_since_taken >= hz / SAMPLES_PER_SEC {
            self.take(used_bytes);
        }
    }

    fn take(&mut self, used: usize) -> Sample {
        self.ticks_since_taken = 0;
        let allocator = gauge::allocator_bytes();
        *self.latest.insert(Sample { resident: gauge::resident_bytes(), allocator, used })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sample_serves_until_the_next_tick_or_until_the_count_moves() {
        let mut sampler = Sampler::default();
        let first = sampler.read(1_000_000);
        assert_eq!(sampler.read(1_000_100), first);
        sampler.tick(10, 1_000_200);
        assert_eq!(sampler.read(1_000_300).used, 1_000_200);
        assert_eq!(sampler.read(2_000_000).used, 2_000_000);
    }

    #[test]
    fn sampling_stops_when_nobody_reads() {
        let mut sampler = Sampler::default();
        sampler.read(0);
        (0..=MAX_UNREAD_SECS).for_each(|_| sampler.tick(1, 0));
        assert_eq!(sampler.latest, None);
    }
}
