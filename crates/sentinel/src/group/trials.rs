//! How often a member is tried for what a failover will need of it.

use crate::Time;
use crate::context::Context;

/// A member is tried when it is met, when someone asks, and now and then if it has refused nothing.
/// Each refusal leaves a mark in the member's `ACL LOG`, so no timer repeats one.
#[derive(Debug, Default)]
pub(super) struct Pace {
    started_at: Option<Time>,
    /// When the last trial that reached its end began.
    tried_at: Option<Time>,
    was_refused: bool,
    is_wanted: bool,
}

/// Rights seldom change, and whoever asks gets a fresh trial.
const PERIOD_MS: u64 = 60_000;
/// A client that asks in a loop causes no more trials than this allows.
const MIN_INTERVAL_MS: u64 = 100;
/// A refusal is believed for this long, however often anyone asks. A trial that came to no end is
/// repeated this late.
const RETRY_MS: u64 = 5_000;

impl Pace {
    /// Whether to begin a trial now. If so, it counts as begun.
    pub fn start(&mut self, cx: &mut Context) -> bool {
        let due_at = match self.started_at {
            None => Time::LONG_AGO,
            Some(at) if self.is_wanted => at + MIN_INTERVAL_MS,
            Some(at) if self.tried_at != Some(at) => at + RETRY_MS,
            Some(_) if self.was_refused => Time::NEVER,
            Some(at) => at + PERIOD_MS,
        };
        if !cx.reached(due_at) {
            return false;
        }
        self.started_at = Some(cx.now());
        self.is_wanted = false;
        true
    }

    pub fn finish(&mut self, started_at: Time, was_refused: bool) {
        self.tried_at = Some(started_at);
        self.was_refused = was_refused;
    }

    /// What the trials have shown no longer holds.
    pub fn start_over(&mut self) {
        *self = Self { started_at: self.started_at, is_wanted: true, ..Self::default() };
    }

    /// Has a trial begin soon, unless one has since `moment`, or what is known will do.
    pub fn need_since(&mut self, moment: Time) {
        self.is_wanted |= !self.has_tried_since(moment) && self.started_at < Some(moment);
    }

    /// Whether what is known will do for someone who asked at `moment`.
    pub fn has_tried_since(&self, moment: Time) -> bool {
        let life_ms = if self.was_refused { RETRY_MS } else { 0 };
        self.tried_at.is_some_and(|at| at + life_ms >= moment)
    }
}
