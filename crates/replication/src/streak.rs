//! Something that keeps happening, such as the calls of a replica that is refused.

use std::time::Instant;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Streak {
    pub(crate) since: Instant,
    pub(crate) last_at: Instant,
}

impl Streak {
    /// Adds this moment to a streak, or begins one with it.
    pub(crate) fn extend(earlier: Option<Self>, now: Instant) -> Self {
        Self { since: earlier.map_or(now, |earlier| earlier.since), last_at: now }
    }
}
