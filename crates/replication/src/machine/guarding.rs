//! The calls that concern Sentinels, and whether the data is fit to serve.

use std::time::Instant;

use log::warn;

use super::Replication;
use crate::downstream::SyncRequest;
use crate::guard::{Finding, Restart};
use crate::{
    Action, ConnectionId, Lineage, Offset, Provenance, Refusal, ReplId, Saved, Unavailable, Version,
};

impl Replication {
    /// Reports that a Regent Sentinel has connected.
    pub fn handle_sentinel(&mut self) {
        self.guard.has_sentinel = true;
    }

    /// Reports a message on the Sentinels' channel.
    pub fn handle_hello(&mut self, now: Instant, message: &[u8]) {
        self.watchers.handle_hello(now, message);
    }

    pub fn is_watched(&self, now: Instant) -> bool {
        self.watchers.current(now).next().is_some()
    }

    /// Reports, after the start, that the data cannot be stale, though its offset is unknown.
    #[deprecated = "give `start_from` the data's provenance"]
    pub fn trust_data(&mut self) {
        self.guard.restart = None;
    }

    /// Call it before [`Self::handle_link_data`].
    pub fn set_has_keys(&mut self, has_keys: bool) {
        self.guard.has_keys = has_keys;
    }

    /// Reports a count that rises with each change to the data. Call it each turn, and after each
    /// of replication's commands.
    pub fn handle_changes(&mut self, changes: u64) {
        self.history.count_changes(changes);
    }

    /// What to store with the data as it is now. `changes` is as for [`Self::handle_changes`].
    pub fn provenance(&self, changes: u64) -> Provenance {
        self.history.provenance_at(changes)
    }

    /// The head of that lineage, which is cheap enough to ask for each turn.
    pub fn latest_write(&self, changes: u64) -> Option<Version> {
        self.history.latest_write_at(changes)
    }

    /// Whether the data may be a backup that was put here on purpose, and has not been kept: this
    /// server was started on it as a primary, and made a replica before its trial had ended.
    pub fn may_hold_backup(&self) -> bool {
        self.guard.may_hold_backup
    }

    /// Whether the data may have been acknowledged, should the full sync that is under way lack some of
    /// it. The group has then gone on without proof, or on the vote of a folder that was rolled back.
    pub fn is_overruled(&self) -> bool {
        self.membership().is_some_and(|consensus| consensus.is_overruled(&self.history))
    }

    #[inline(always)]
    pub fn unavailability(&self) -> Option<Unavailable> {
        if self.guard.refuses_service(self.checked_at, self.config.guard) {
            return Some(Unavailable::Stale);
        }
        self.consensus.as_ref()?.unavailability(self.source(), &self.history)
    }

    /// Takes the files' word for the data's lineage. Returns what a primary would be judged by.
    pub(super) fn recall_lineage(&mut self, saved: &Saved, is_primary: bool) -> Restart {
        let position = saved.position.map(|at| Version { history: at.id, offset: at.offset });
        let mut provenance = saved.provenance.clone().unwrap_or_else(|| Provenance {
            lineage: position.map(Lineage::of).unwrap_or_default(),
            is_own: is_primary,
        });
        let noted = provenance.lineage.latest_placed().or(provenance.lineage.latest());
        if saved.has_more {
            // No other server can be known to have these, so they get a history of their own.
            let history = match saved.fingerprint {
                Some(seed) => ReplId::random(&mut fastrand::Rng::with_seed(seed)),
                None => self.history.draw_id(),
            };
            provenance.lineage.record(Version { history, offset: Offset(0) });
            provenance.is_own |= is_primary;
        }
        let noted = noted.or(provenance.lineage.latest());
        let restart = Restart::new(provenance.lineage.clone(), noted, position);
        self.history.set_provenance(provenance);
        restart
    }

    /// Decides whether a replica may be given this server's data, in place of its own.
    pub(super) fn vet_own_data(
        &mut self,
        now: Instant,
        connection: ConnectionId,
        request: SyncRequest,
    ) -> Result<(), Refusal> {
        let introduction = self.downstream.introduction(connection);
        // Release 0.1 names no lineage, only its position.
        let position = match request {
            SyncRequest::Resume(history, offset) if introduction.is_guarded => {
                Some(Version { history, offset: introduction.idle_since.unwrap_or(offset) })
            }
            _ => None,
        };
        let mut finding = Finding::Sound;
        if let Some(restart) = &mut self.guard.restart {
            let own = self.history.provenance().lineage;
            let leading = self.history.id();
            finding = match (&introduction.lineage, position) {
                (Some(lineage), _) => restart.examine(&own, leading, lineage),
                (None, Some(position)) => restart.examine_position(now, &own, leading, position),
                (None, None) => Finding::Sound,
            };
            if finding != Finding::Sound && introduction.is_guarded && restart.dispute(now, finding)
            {
                warn!("{}", Unavailable::Stale);
                self.guard.may_hold_backup = false;
                self.actions.extend([Action::SetFilesAside, Action::AlertSentinels]);
            }
        } else if let Some(lineage) = &introduction.lineage {
            let own = self.history.provenance().lineage;
            if self.guard.is_stale_relay(now, self.config.guard, &own, lineage) {
                finding = Finding::Stale;
            }
        }
        // A successor has checked that it has all of the old primary's writes.
        let is_asked =
            introduction.lineage.is_some() || position.is_some() || introduction.heir.is_some();
        introduction.is_vetted = is_asked && finding == Finding::Sound;
        match finding {
            _ if self.guard.refuses_service(now, self.config.guard) => Err(Refusal::StalePrimary),
            Finding::Stale => Err(Refusal::StalePrimary),
            Finding::Blank if introduction.lineage.is_some() => {
                Err(Refusal::BlankPrimary(self.history.id()))
            }
            Finding::Blank | Finding::Sound => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Config;
    use crate::guard::abbreviated;

    #[test]
    fn a_primary_that_lost_its_last_note_is_still_stale_after_a_second_restart() {
        let replica = abbreviated("a@900");
        let noted = Provenance { lineage: abbreviated("a@500"), is_own: true };
        let mut saved = Saved { provenance: Some(noted), has_more: true, ..Saved::default() };
        for start in 1..=2 {
            let mut primary = Replication::new(Instant::now(), Config::default(), start);
            let restart = primary.recall_lineage(&saved, true);
            let own = primary.provenance(0);
            let finding = restart.examine(&own.lineage, primary.id(), &replica);
            assert_eq!(finding, Finding::Stale, "at start {start}");
            saved = Saved { provenance: Some(own), ..Saved::default() };
        }
    }
}
