//! The wall clock, as keys see it.

/// Milliseconds since 1970. Only expiry and reported timestamps use this clock, since it can step.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct UnixMs(pub i64);

impl UnixMs {
    pub const MIN: Self = Self(i64::MIN);
    pub const MAX: Self = Self(i64::MAX);

    pub fn as_secs(self) -> i64 {
        self.0 / 1000
    }
}
