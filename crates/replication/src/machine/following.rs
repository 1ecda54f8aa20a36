//! The calls that concern the link to this server's primary.

use std::time::Instant;

use log::{info, warn};
use wire::printable;

use super::{Asker, Replication, Role};
use crate::failover::Failover;
use crate::guard::Caution;
use crate::history::{begins_with_select, leaves_data_alone};
use crate::link::{Link, LocalServer, Order, Outcome};
use crate::{Action, HostPort, Lineage, LinkState, Offset, Position, Provenance, ReplId, Version};

impl Replication {
    /// `None` on a primary.
    pub fn primary(&self) -> Option<&HostPort> {
        self.link.as_ref().map(|link| &link.primary)
    }

    /// `None` on a primary.
    pub fn link_state(&self) -> Option<LinkState> {
        self.link.as_ref().map(Link::state)
    }

    /// Whether the whole snapshot has arrived and is still loading. Whatever is read from the link
    /// meanwhile only piles up in memory.
    pub fn is_loading(&self) -> bool {
        self.link.as_ref().is_some_and(Link::is_loading)
    }

    pub fn handle_link_connected(&mut self, now: Instant) {
        if let Some(link) = &mut self.link {
            link.handle_connected(now, &mut self.actions);
        }
    }

    /// Takes what arrives on the link until [`crate::Action::ApplyStream`].
    pub fn handle_link_data(&mut self, now: Instant, data: &[u8]) {
        let Some(link) = &mut self.link else { return };
        link.receive(now, data);
        while let Some(outcome) = self.process_link(now) {
            self.conclude_handshake(now, outcome);
        }
    }

    /// Reports that some of the stream has arrived, or that the caller is the one holding it up.
    pub fn handle_link_alive(&mut self, now: Instant) {
        if let Some(link) = &mut self.link {
            link.heard_at = now;
        }
    }

    pub fn handle_link_closed(&mut self, now: Instant, cause: &str) {
        if let Some(link) = &mut self.link {
            link.handle_closed(now, cause, &mut self.actions);
        }
    }

    /// Reports whole commands from the primary, exactly as they came, once they have taken effect.
    /// So a transaction is reported only after its `EXEC`. `db` is the database that they left
    /// selected.
    #[inline]
    pub fn handle_applied(&mut self, db: usize, commands: &[u8]) {
        if self.lacks_stream_db {
            self.check_selection(commands);
        }
        let was_held = self.consensus.as_mut().is_some_and(|it| it.handle_applied(commands.len()));
        if was_held || self.link.as_ref().is_some_and(Link::is_up) {
            self.history.relay(db, commands);
        }
    }

    /// A primary selects a database before a new replica's first write, but one that relays cannot.
    #[cold]
    fn check_selection(&mut self, commands: &[u8]) {
        if begins_with_select(commands) {
            self.lacks_stream_db = false;
        } else if !leaves_data_alone(commands) {
            self.handle_unapplied(self.checked_at, "it is for a database beyond 'databases'");
        }
    }

    /// While it cannot log what it applies, a replica stays away from its primary.
    pub fn set_can_log(&mut self, can_log: bool) {
        self.cannot_log = !can_log;
    }

    /// Has this server ask any primary that it follows for the times of its writes.
    pub fn set_wants_times(&mut self, wants_times: bool) {
        if std::mem::replace(&mut self.wants_times, wants_times) != wants_times {
            self.handle_getack();
        }
    }

    /// Notes that a command has named the present primary, and how far that overrides the guard.
    pub(super) fn note_order(&mut self, order: Order) {
        if let Some(link) = &mut self.link {
            link.order = Some(order);
        }
    }

    /// A handover must still be completed.
    pub(super) fn is_link_suspended(&self) -> bool {
        self.cannot_log && !self.is_failing_over()
    }

    /// Reports `REPLCONF GETACK` in the stream. One acknowledgement will cover the whole batch.
    pub fn handle_getack(&mut self) {
        if let Some(link) = &mut self.link {
            link.request_ack();
        }
    }

    /// Reports that the data was thrown away to make room for a snapshot. Until then a failed sync
    /// costs nothing: the server can still resume its old stream, and its replicas stay attached.
    pub fn handle_data_discarded(&mut self) {
        self.history.erase();
        self.guard.may_hold_backup = false;
        if let Some(consensus) = &mut self.consensus {
            consensus.handle_data_discarded(&mut self.actions);
        }
        self.downstream.drop_all(&mut self.actions);
    }

    /// The lineage of the snapshot that is being loaded, given the one that it states.
    pub fn incoming_lineage(&self, stated: Option<Lineage>) -> Option<Lineage> {
        let (history, offset) = self.link.as_ref()?.incoming()?;
        Some(stated.unwrap_or(Lineage::of(Version { history, offset })))
    }

    #[deprecated = "use `handle_snapshot_loaded`, which also takes the snapshot's lineage"]
    pub fn handle_loaded(&mut self, now: Instant, db: usize) {
        self.handle_snapshot_loaded(now, Some(db), None);
    }

    /// Reports that the primary's snapshot has replaced the data. The stream's database and the
    /// lineage are as the snapshot states them. `db` is `None` if this server has no such database.
    pub fn handle_snapshot_loaded(
        &mut self,
        now: Instant,
        db: Option<usize>,
        stated: Option<Lineage>,
    ) {
        let Some(lineage) = self.incoming_lineage(stated) else { return };
        let Some(link) = self.link.as_ref().filter(|link| link.is_loading()) else { return };
        let Some((id, offset)) = link.incoming() else { return };
        info!("MASTER <-> REPLICA sync: Finished with success");
        self.downstream.drop_all(&mut self.actions);
        self.lacks_stream_db = db.is_none();
        let db = db.unwrap_or(0);
        self.history.adopt(Position { id, offset, db });
        self.history.set_provenance(Provenance { lineage, is_own: false });
        self.unapplied = None;
        if let Some(consensus) = &mut self.consensus {
            consensus.handle_snapshot_loaded(&mut self.actions);
        }
        self.start_stream(now, offset);
    }

    pub fn handle_load_failed(&mut self, now: Instant, cause: &str) {
        if let Some(link) = self.link.as_mut().filter(|link| link.state() == LinkState::Sync) {
            let wait = link.back_off(now, &mut self.actions);
            warn!(
                "Failed trying to load the MASTER synchronization DB: {cause}. Asking again in {} s",
                wait.as_secs()
            );
            link.load_failure = Some(printable(cause.as_bytes()));
        }
    }

    /// Reports that a command from the primary has failed, in place of [`Self::handle_applied`].
    /// The data is no longer any state of the stream, so only a full sync can follow.
    pub fn handle_unapplied(&mut self, now: Instant, cause: &str) {
        if !self.give_up_stream(now, cause) {
            return;
        }
        self.history.stop_recording();
        if let Some(consensus) = &mut self.consensus {
            consensus.handle_unapplied(&mut self.actions);
        }
        self.downstream.drop_all(&mut self.actions);
    }

    /// Asks for nothing but a full sync from now on, and not at once. Returns whether there was a stream.
    pub(super) fn give_up_stream(&mut self, now: Instant, cause: &str) -> bool {
        let has_tail = self.has_tail();
        let Some(link) = self.link.as_mut().filter(|link| link.is_up() || has_tail) else {
            return false;
        };
        let wait = link.back_off(now, &mut self.actions);
        warn!(
            "This replica could not apply a write, so it acknowledges no more and will not be \
             promoted. It asks for a full sync in {} s. If this recurs, give it the primary's \
             version and settings",
            wait.as_secs()
        );
        self.unapplied = Some(printable(cause.as_bytes()));
        self.actions.push_back(Action::AlertSentinels);
        true
    }

    fn process_link(&mut self, now: Instant) -> Option<Outcome> {
        let heir = match self.failover {
            Some(Failover::InProgress { heir }) => heir,
            _ => None,
        };
        let link = self.link.as_ref()?;
        // A quorum has rules of its own, which are stricter.
        let is_unguarded = link.order == Some(Order::Binding)
            || self.is_failing_over()
            || self.membership().is_some();
        let held_since = link.holdout.map(|holdout| holdout.since);
        let local = LocalServer {
            heir,
            caution: if is_unguarded {
                Caution::None
            } else {
                self.guard.caution(now, self.config.guard, held_since)
            },
            is_new_primary: link.order.is_some(),
            lineage: self.history.provenance().lineage,
            consensus: self.consensus.as_deref().map(|it| (it, it.profile(&link.primary))),
            config: &self.config,
            node: self.node,
            claim: self.log_claim().filter(|_| self.unapplied.is_none()),
            is_reader: self.participation.is_reader,
            hands_over: matches!(self.failover, Some(Failover::InProgress { .. })),
        };
        self.link.as_mut()?.process(now, &local, &mut self.actions)
    }

    fn conclude_handshake(&mut self, now: Instant, outcome: Outcome) {
        match outcome {
            Outcome::Refused | Outcome::ReachedItself | Outcome::HoldingOut | Outcome::Cloned
                if self.is_failing_over() =>
            {
                return self.abort_failover(now, "Failover target rejected psync request");
            }
            Outcome::Refused => return,
            Outcome::Cloned => return self.take_new_id("Another running server has this one's ID"),
            Outcome::ReachedItself => return self.fall_back(now),
            Outcome::HoldingOut => return self.actions.push_back(Action::AlertSentinels),
            Outcome::FullSync(offer) => {
                if let Some(consensus) = &mut self.consensus {
                    consensus.handle_full_sync(offer.map(|offer| *offer));
                }
            }
            Outcome::Continue { id, offset, offer, last_inherited } => {
                if let Some((consensus, offer)) = self.consensus.as_mut().zip(offer) {
                    consensus.handle_resumed(*offer, offset);
                }
                self.resume(now, id, offset);
                if let Some(last) = last_inherited {
                    self.history.expect_writes_until(last);
                }
            }
        }
        if self.failover.take().is_some() && self.failover_asker == Asker::Operator {
            self.actions.push_back(Action::AlertSentinels);
        }
        self.fallback = None;
    }

    fn resume(&mut self, now: Instant, id: ReplId, offset: Offset) {
        info!("Successful partial resynchronization with master.");
        if offset != self.log_end() {
            info!("Going back to offset {offset}, where the primary took over; no write is undone");
            let withheld = self.log_end().since(self.offset());
            self.history.rewind(offset.min(self.offset()), withheld);
        }
        if id != self.id() {
            info!("Master replication ID changed to {id}");
            self.history.rename(id);
            self.downstream.drop_all(&mut self.actions);
        }
        info!("MASTER <-> REPLICA sync: Master accepted a Partial Resynchronization.");
        self.start_stream(now, offset);
    }

    /// The primary's next byte follows `offset`.
    fn start_stream(&mut self, now: Instant, offset: Offset) {
        if let Some(consensus) = &mut self.consensus {
            consensus.handle_stream_started(now, offset, &self.history);
        }
        if let Some(link) = &mut self.link {
            link.start_stream(now, self.history.db(), &mut self.actions);
        }
    }

    /// Undoes a `REPLICAOF` that named this very server. A name that comes to mean this server only
    /// later promotes nobody: the link just keeps trying.
    fn fall_back(&mut self, now: Instant) {
        match self.fallback.take() {
            Some(Role::Primary) => {
                self.promote(now);
                warn!("MASTER MODE enabled (REPLICAOF named this very server, and is undone)");
            }
            Some(Role::ReplicaOf(primary)) => {
                warn!("REPLICAOF named this very server, and is undone: following {primary} again");
                self.follow(now, primary);
            }
            None => {}
        }
    }
}
