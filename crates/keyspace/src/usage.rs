//! How recently or how often a key is used, in the 24 bits that its entry has for that.

use fastrand::Rng;

use crate::UnixMs;

/// Under [`UsagePolicy::Recency`], the second of the last use. Under [`UsagePolicy::Frequency`],
/// the minute of the last use above an 8-bit logarithmic counter. Both clocks wrap.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Usage(u32);

/// What a key's [`Usage`] records. After a switch, old records mean nothing until keys are used.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum UsagePolicy {
    #[default]
    Recency,
    Frequency {
        /// The larger, the more uses each step of the counter takes.
        log_factor: u32,
        /// The counter loses one for each such period without a use; never, if this is 0.
        decay_minutes: u32,
    },
}

const SECONDS_MASK: u32 = (1 << 24) - 1;
/// A new key starts above zero, so that it is not evicted before it has had a chance to be used.
const INITIAL_FREQUENCY: u8 = 5;

impl Usage {
    /// The recency of a key that was last used `idle_secs` ago.
    #[inline]
    pub fn idle_for(idle_secs: u64, now: UnixMs) -> Self {
        let idle_secs = idle_secs.min(SECONDS_MASK.into()) as u32;
        Self((now.as_secs() as u32).wrapping_sub(idle_secs) & SECONDS_MASK)
    }

    pub fn with_frequency(counter: u8, now: UnixMs) -> Self {
        Self((u32::from(minute(now)) << 8) | u32::from(counter))
    }

    pub fn idle_secs(self, now: UnixMs) -> u64 {
        ((now.as_secs() as u32).wrapping_sub(self.0) & SECONDS_MASK).into()
    }

    /// The counter, less its decay since the last use.
    pub fn frequency(self, decay_minutes: u32, now: UnixMs) -> u8 {
        let idle_minutes = minute(now).wrapping_sub((self.0 >> 8) as u16);
        let periods = u32::from(idle_minutes).checked_div(decay_minutes).unwrap_or(0);
        (self.0 as u8).saturating_sub(periods.try_into().unwrap_or(u8::MAX))
    }

    #[inline]
    pub(crate) fn from_bytes([low, middle, high]: [u8; 3]) -> Self {
        Self(u32::from_le_bytes([low, middle, high, 0]))
    }

    #[inline]
    pub(crate) fn to_bytes(self) -> [u8; 3] {
        let [low, middle, high, _] = self.0.to_le_bytes();
        [low, middle, high]
    }
}

impl UsagePolicy {
    /// The record of a key that has just been created.
    #[inline]
    pub fn initial(self, now: UnixMs) -> Usage {
        match self {
            Self::Recency => Usage::idle_for(0, now),
            Self::Frequency { .. } => Usage::with_frequency(INITIAL_FREQUENCY, now),
        }
    }

    /// The record after one more use.
    #[inline]
    pub fn after_use(self, usage: Usage, now: UnixMs, rng: &mut Rng) -> Usage {
        let Self::Frequency { log_factor, decay_minutes } = self else {
            return Usage::idle_for(0, now);
        };
        let counter = usage.frequency(decay_minutes, now);
        let odds = u64::from(counter.saturating_sub(INITIAL_FREQUENCY)) * u64::from(log_factor);
        let step = u8::from(rng.u64(..=odds) == 0);
        Usage::with_frequency(counter.saturating_add(step), now)
    }
}

fn minute(now: UnixMs) -> u16 {
    (now.as_secs() / 60) as u16
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn idle_time_survives_the_wrap_of_its_clock() {
        let now = UnixMs((i64::from(SECONDS_MASK) + 5) * 1000);
        assert_eq!(Usage::idle_for(100, now).idle_secs(UnixMs(now.0 + 7000)), 107);
    }

    #[test]
    fn frequency_grows_slowly_and_decays_by_the_minute() {
        let policy = UsagePolicy::Frequency { log_factor: 10, decay_minutes: 2 };
        let now = UnixMs(0);
        let mut rng = Rng::with_seed(1);
        let usage = (0..1000).fold(policy.initial(now), |u, _| policy.after_use(u, now, &mut rng));
        let counter = usage.frequency(2, now);
        assert!((12..28).contains(&counter), "{counter}");
        assert_eq!(usage.frequency(2, UnixMs(7 * 60_000)), counter - 3);
    }
}
