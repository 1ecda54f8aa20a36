//! What a server stores, so that its next run knows whether its log is intact.

use std::time::{Duration, Instant};

use log::warn;
use wire::quorum::LogPosition;
use wire::{Offset, ReplId};

use super::{Consensus, Founding, Rounds, Settings, Source, Storage, Tail};
use crate::action::Actions;
use crate::hard_state::{HardState, Proof};
use crate::history::History;
use crate::saved::Saved;

/// An AOF that is cut by more than twice this is noticed, whatever cut it. Each period costs one
/// small synced write, off the loop.
const PROOF_PERIOD: Duration = Duration::from_secs(1);

impl Consensus {
    /// Takes up what the last run has left. `new_id` is for a server that has none.
    pub fn new(
        now: Instant,
        settings: Settings,
        stored: Option<HardState>,
        new_id: ReplId,
        saved: &Saved,
    ) -> Self {
        let mut hard_state = stored.clone().unwrap_or(HardState::blank(new_id));
        let proven = hard_state.proof.check(saved.position, saved.noted_mark.clone());
        let proven = proven.filter(|_| !saved.is_repaired);
        let is_intact = proven.is_some();
        if hard_state.group.is_some() && !is_intact {
            warn!(
                "This server may have lost writes that it acknowledged, and has no vote until it catches up"
            );
            hard_state.is_altered |= saved.is_repaired || hard_state.proof != Proof::Nothing;
            hard_state.proof = Proof::Nothing;
        }
        let record = proven.or(saved.noted_mark.clone()).or(saved.snapshot_mark.clone());
        let record = record.unwrap_or_default();
        if is_intact {
            hard_state.remember(&record);
        }
        Self {
            settings,
            checked_at: now,
            hard_state,
            storage: Storage::new(stored),
            voted_for: None,
            next_proof: None,
            is_aof_starting: false,
            applied_record: record.clone(),
            record,
            tail: Tail::default(),
            is_intact,
            committed: Offset(0),
            rounds: Rounds::default(),
            goal: None,
            incoming: None,
            progress_at: None,
            acknowledged: None,
            has_followed_outsider: false,
            leadership: None,
            waiting_since: None,
            can_serve: true,
            founding: Founding::default(),
        }
    }

    /// Where the log that was loaded ends, if the AOF goes on past its last position. That is more
    /// of the same stream.
    pub fn unplaced_log_end(&self, saved: &Saved) -> Option<Offset> {
        if saved.position.is_some() || !self.record.is_known() {
            return None;
        }
        Some(match saved.provenance.as_ref().and_then(|it| it.lineage.latest()) {
            Some(write) if !self.is_intact => write.offset.max(self.record.offset),
            _ => self.record.offset,
        })
    }

    pub fn handle_saved(&mut self, now: Instant, outcome: Result<(), String>) {
        self.storage.handle_saved(now, outcome);
    }

    /// Changes whenever the AOF needs a new [`Self::position_to_note`], and is `None` if it needs none.
    pub fn noted_offset(&self, history: &History) -> Option<Offset> {
        // Only a position that can prove the log intact must follow every write.
        let proves = self.is_intact && self.settings.syncs_every_write;
        let offset = if proves { self.log_idle_since(history) } else { self.record.offset };
        self.may_note().then_some(offset)
    }

    /// That of an AOF which has been given the tail.
    pub fn position_to_note(&self, history: &History) -> Option<LogPosition> {
        self.may_note().then(|| self.record.at(self.log_end(history)))
    }

    /// That of a snapshot taken now.
    pub fn snapshot_position(&self, history: &History) -> Option<LogPosition> {
        let is_known = self.may_note() && self.applied_record.is_known();
        is_known.then(|| self.applied_record.at(history.offset()))
    }

    /// What to save as the process exits, once all of the data is saved.
    pub fn sealed_state(&self, history: &History) -> Option<HardState> {
        if !(self.is_member() && self.is_intact && self.tail.is_empty()) {
            return None;
        }
        let position = self.record.at(history.offset());
        let proof = Proof::Sealed { history: history.id(), position };
        Some(HardState { proof, ..self.hard_state.clone() })
    }

    pub(super) fn is_saved(&self) -> bool {
        self.storage.holds(&self.hard_state)
    }

    pub(super) fn tend_hard_state(
        &mut self,
        now: Instant,
        source: Source,
        history: &History,
        actions: &mut Actions,
    ) {
        self.is_aof_starting &= history.fsynced_offset().is_none();
        let counts = self.held_offset(history).is_some();
        self.handle_progress(self.log_end(history));
        if counts && self.is_intact && self.is_voter() {
            self.hard_state.is_newcomer = false;
        }
        self.has_followed_outsider |= source == Source::Streaming && !self.is_member();
        self.update_proof(now, history);
        self.storage.save_if_due(now, &self.hard_state, actions);
    }

    /// Keeps the file true to how a restart could tell that the log is intact.
    fn update_proof(&mut self, now: Instant, history: &History) {
        let holds_on_disk = self.holds_on_disk();
        let rank = (self.last_term(), self.log_idle_since(history));
        let synced = history.fsynced_offset();
        match &mut self.hard_state.proof {
            proof if !holds_on_disk => *proof = Proof::Nothing,
            // Through a full sync, the old AOF stays until one with a later position replaces it.
            Proof::Aof { .. } if !self.is_intact => self.next_proof = None,
            Proof::Aof { at_least } => {
                let (next, chosen_at) = *self.next_proof.get_or_insert((rank, now));
                let (_, next_offset) = next;
                if now >= chosen_at + PROOF_PERIOD && synced >= Some(next_offset) {
                    *at_least = next.max(*at_least);
                    self.next_proof = None;
                }
            }
            // Until there is an AOF, nothing is acknowledged.
            _ if synced.is_none() => {}
            proof if self.is_intact => *proof = Proof::Aof { at_least: rank },
            proof => *proof = Proof::Nothing,
        }
    }

    /// A note must not make the next run believe a file that this one has found wanting.
    fn may_note(&self) -> bool {
        self.is_member() && self.record.is_known() && (self.is_intact || self.is_saved())
    }
}
