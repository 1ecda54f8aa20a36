//! With `durability quorum`: what a server stores, so that its next run knows where it stands.

use std::time::Instant;

use super::{Replication, Saved};
use crate::quorum::{Quorum, Recall};
use crate::{Mark, Memory, Position};

impl Replication {
    #[deprecated = "use `start_quorum`, which also learns of repairs and of a snapshot's mark"]
    pub fn require_quorum(
        &mut self,
        memory: Option<Memory>,
        saved: Option<Position>,
        noted: Option<Mark>,
    ) {
        self.start_quorum(
            memory,
            &Saved { position: saved, noted_mark: noted, ..Saved::default() },
        );
    }

    /// Turns `durability quorum` on. Call it just before [`Self::start_from`], with the same files'
    /// word and the last [`crate::Action::SaveMemory`].
    pub fn start_quorum(&mut self, memory: Option<Memory>, saved: &Saved) {
        let quorum = Quorum::new(memory, self.history.draw_id(), saved);
        // The AOF goes on past its last note. That is more of the same stream, at an unknown offset.
        if saved.position.is_none() && quorum.record.is_known() {
            let latest_write = saved.provenance.as_ref().and_then(|it| it.lineage.latest());
            let offset = match latest_write {
                Some(write) if !quorum.vouches() => write.offset.max(quorum.record.offset),
                _ => quorum.record.offset,
            };
            let id = self.history.draw_id();
            self.history.adopt(Position { id, offset, db: 0 });
        }
        self.quorum = Some(Box::new(quorum));
    }

    pub fn handle_memory_saved(&mut self, now: Instant, outcome: Result<(), String>) {
        if let Some(quorum) = &mut self.quorum {
            quorum.handle_saved(now, outcome);
        }
    }

    /// Changes whenever the AOF needs a new [`Self::mark_to_note`], and is `None` if it needs none.
    pub fn noted_progress(&self) -> Option<Position> {
        let quorum = self.notable()?;
        // Only a mark that can prove the data whole must follow every write.
        let proves = quorum.vouches() && self.config.syncs_every_write;
        let offset = if proves { self.log_idle_since() } else { quorum.record.offset };
        Some(Position { id: self.id(), offset, db: 0 })
    }

    /// That of an AOF which has had [`Self::log_tail`].
    pub fn mark_to_note(&self) -> Option<Mark> {
        Some(self.notable()?.record.at(self.log_end()))
    }

    /// That of a snapshot taken now.
    pub fn snapshot_mark(&self) -> Option<Mark> {
        Some(self.notable()?.applied_record.at(self.offset())).filter(Mark::is_known)
    }

    /// What to save as the process exits, once all of the data is saved. Nothing may be applied afterwards.
    pub fn sealed_memory(&self) -> Option<Memory> {
        let quorum = self.membership().filter(|it| it.vouches() && it.tail.is_empty())?;
        let recall = Recall::Sealed { history: self.id(), mark: quorum.record.at(self.offset()) };
        Some(Memory { recall, ..quorum.memory.clone() })
    }

    pub(super) fn tend_memory(&mut self, now: Instant) {
        let log_end = self.log_end();
        let changed = self.log_idle_since();
        let synced = self.fsynced_offset();
        self.quorum.iter_mut().for_each(|quorum| quorum.is_aof_starting &= synced.is_none());
        let holds_on_disk = self.holds_on_disk();
        let counts = self.held_offset().is_some();
        let is_linked = self.link.as_ref().is_some_and(|link| link.is_up());
        let Some(quorum) = &mut self.quorum else { return };
        quorum.handle_progress(log_end);
        if counts && quorum.vouches() && quorum.is_voter() {
            quorum.memory.is_newcomer = false;
        }
        quorum.has_followed_outsider |= is_linked && !quorum.is_member();
        quorum.update_recall(now, holds_on_disk, changed, synced);
        quorum.save_if_due(now, &mut self.actions);
    }

    /// A note must not make the next run believe a file that this one has found wanting.
    fn notable(&self) -> Option<&Quorum> {
        self.membership().filter(|it| it.record.is_known() && (it.vouches() || it.is_saved()))
    }
}
