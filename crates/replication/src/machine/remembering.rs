//! With `durability quorum`: what a server stores, so that its next run knows where it stands.

use std::time::Instant;

use super::Replication;
use crate::consensus::Consensus;
use crate::{HardState, LogPosition, Position, Saved};

impl Replication {
    #[deprecated = "use `start_quorum`, which also learns of repairs and of a snapshot's mark"]
    pub fn require_quorum(
        &mut self,
        stored: Option<HardState>,
        saved: Option<Position>,
        noted: Option<LogPosition>,
    ) {
        self.start_quorum(
            stored,
            &Saved { position: saved, noted_mark: noted, ..Saved::default() },
        );
    }

    /// Turns `durability quorum` on. Call it just before [`Self::start_from`], with the same files'
    /// word and the last [`crate::Action::SaveMemory`].
    pub fn start_quorum(&mut self, stored: Option<HardState>, saved: &Saved) {
        let settings = self.consensus_settings();
        let id = self.history.draw_id();
        let consensus = Consensus::new(self.checked_at, settings, stored, id, saved);
        if let Some(offset) = consensus.unplaced_log_end(saved) {
            let id = self.history.draw_id();
            self.history.adopt(Position { id, offset, db: 0 });
        }
        self.consensus = Some(Box::new(consensus));
    }

    pub fn handle_memory_saved(&mut self, now: Instant, outcome: Result<(), String>) {
        if let Some(consensus) = &mut self.consensus {
            consensus.handle_saved(now, outcome);
        }
    }

    /// Changes whenever the AOF needs a new [`Self::mark_to_note`], and is `None` if it needs none.
    pub fn noted_progress(&self) -> Option<Position> {
        let offset = self.consensus.as_ref()?.noted_offset(&self.history)?;
        Some(Position { id: self.id(), offset, db: 0 })
    }

    /// That of an AOF which has had [`Self::log_tail`].
    pub fn mark_to_note(&self) -> Option<LogPosition> {
        self.consensus.as_ref()?.position_to_note(&self.history)
    }

    /// That of a snapshot taken now.
    pub fn snapshot_mark(&self) -> Option<LogPosition> {
        self.consensus.as_ref()?.snapshot_position(&self.history)
    }

    /// What to save as the process exits, once all of the data is saved. Nothing may be applied afterwards.
    pub fn sealed_memory(&self) -> Option<HardState> {
        self.consensus.as_ref()?.sealed_state(&self.history)
    }
}
