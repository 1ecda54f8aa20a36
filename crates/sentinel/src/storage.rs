//! Tracks which changes have reached the disk.

use crate::Time;
use crate::time::Clock;

/// A full disk is retried often enough to vote soon after it is mended, without flooding the log.
const RETRY_MS: u64 = 1_000;

/// Counts changes to the saved state.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Revision(u64);

/// Changes made while a save runs are gathered into the next one.
#[derive(Debug, Default)]
pub(crate) struct Storage {
    latest: Revision,
    /// The last revision whose save has ended, well or badly.
    attempted: Revision,
    saved: Revision,
    running: Option<Revision>,
    retry_at: Time,
}

impl Storage {
    pub fn note_change(&mut self) -> Revision {
        self.latest.0 += 1;
        self.latest
    }

    pub fn is_saved(&self, revision: Revision) -> bool {
        revision <= self.saved
    }

    pub fn was_attempted(&self, revision: Revision) -> bool {
        revision <= self.attempted
    }

    /// Whether the last save failed. Until one succeeds, this Sentinel neither votes nor stands,
    /// and `INFO` says `sentinel_last_save_status:err`.
    pub fn is_failing(&self) -> bool {
        self.attempted > self.saved
    }

    pub fn has_unsaved_changes(&self) -> bool {
        self.latest > self.saved
    }

    /// Whether to save now. If so, the save counts as started.
    pub fn start_save(&mut self, clock: &mut Clock) -> bool {
        if self.running.is_some() || !self.has_unsaved_changes() {
            return false;
        }
        if self.latest == self.attempted && !clock.reached(self.retry_at) {
            return false;
        }
        self.running = Some(self.latest);
        true
    }

    pub fn finish_save(&mut self, succeeded: bool, now: Time) {
        let Some(revision) = self.running.take() else { return };
        self.attempted = revision;
        if succeeded {
            self.saved = revision;
        }
        self.retry_at = now + RETRY_MS;
    }
}
