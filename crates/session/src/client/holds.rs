//! The one owner that releases what clients are sent.
//!
//! Output that may show the data enters with the rounds that it depends on: one of the quorum's, and
//! one of the AOF's. It leaves when both have passed. Replication and persistence each close their
//! open round once a turn, and say when it has passed or never will.

use std::mem;

use commands::Flags;
use log::debug;

use super::output::Barrier;
use super::{Client, ClientId, Clients, Closing, Kind};

/// The open rounds, and the clients whose output waits for earlier ones.
#[derive(Default)]
pub struct Holds {
    /// The quorum's open round. With `None`, nothing waits for a quorum.
    pub quorum_round: Option<u64>,
    /// Something has joined it since replication was last told.
    pub is_quorum_round_used: bool,
    /// The same two for the AOF.
    pub disk_round: Option<u64>,
    pub is_disk_round_used: bool,
    /// What the reply of the running unit depends on so far.
    pub unit: Option<Dependence>,
    /// The client whose next request hands data to another server, once nothing holds its output.
    pub exporter: Option<ClientId>,
    /// For each [`Barrier`], the clients that it holds.
    held: [Vec<ClientId>; Barrier::COUNT],
    /// For each, the last round that has been released or given up.
    passed: [Option<u64>; Barrier::COUNT],
}

#[derive(Debug, Clone, Copy)]
pub struct Dependence {
    /// The quorum's open round, when the unit first met the data.
    round: Option<u64>,
    pub has_written: bool,
    /// The AOF's round of the last unlogged write that it has seen.
    pub seen_disk_round: Option<u64>,
}

impl Holds {
    #[inline]
    pub fn is_active(&self) -> bool {
        self.quorum_round.is_some() || self.disk_round.is_some()
    }

    pub fn passed(&self, barrier: Barrier) -> Option<u64> {
        self.passed[barrier as usize]
    }

    pub fn has_clients_at(&self, barrier: Barrier) -> bool {
        !self.held[barrier as usize].is_empty()
    }

    /// Makes the running unit's reply wait for the quorum. The caller adds what it needs of the AOF.
    #[inline]
    pub fn depend(&mut self) -> &mut Dependence {
        let round = self.quorum_round;
        self.unit.get_or_insert(Dependence { round, has_written: false, seen_disk_round: None })
    }

    /// Makes the running unit's reply wait for every write so far.
    pub fn depend_on_everything(&mut self) {
        self.is_disk_round_used |= self.disk_round.is_some();
        self.depend().seen_disk_round = self.disk_round;
    }
}

impl Clients {
    /// Whether the running command's reply, if it only reads, is the next thing that this client is to
    /// be sent, and need wait for nothing.
    #[inline]
    pub fn may_reply_at_once(&self, id: ClientId) -> bool {
        let client = &self[id];
        client.output.end() == 0
            && client.kind == Kind::Normal
            && client.closing == Closing::No
            && self.holds.quorum_round.is_none()
            && self.holds.unit.is_none_or(|unit| unit.seen_disk_round.is_none())
            && !client.is_silenced()
            && !client.has_output()
            && !client.output.is_held()
            && !client.output.has_gaps()
            && client.socket.as_ref().is_some_and(|socket| socket.relayed.is_none())
    }

    /// Holds back the reply of a unit that has ended, which starts at offset `from`.
    #[inline]
    pub fn hold_reply(&mut self, id: ClientId, from: usize) {
        if let Some(unit) = self.holds.unit.take() {
            self.hold_unit(id, unit, from);
        }
    }

    fn hold_unit(&mut self, id: ClientId, unit: Dependence, from: usize) {
        if self[id].kind != Kind::Normal {
            return;
        }
        if unit.round.is_some() && unit.round != self.holds.quorum_round {
            // The unit itself has changed the server's role, which gave its round up.
            return self.close_unanswered(id);
        }
        self.hold_for_quorum(id, from);
        if unit.has_written {
            self.hold_for_disk(id, Barrier::Logged, from);
        } else if let Some(round) = unit.seen_disk_round.filter(|_| self.holds.disk_round.is_some())
        {
            self.hold(id, Barrier::Shown, round, from);
        }
    }

    /// Holds back whatever the client is sent next, until every write so far is safe.
    #[inline]
    pub fn hold_next(&mut self, id: ClientId) {
        if self.holds.is_active() && self[id].kind == Kind::Normal {
            let from = self[id].output.end();
            self.hold_for_quorum(id, from);
            self.hold_for_disk(id, Barrier::Shown, from);
        }
    }

    /// Holds a client's output back from offset `from` on, if there is a quorum.
    #[inline]
    pub fn hold_for_quorum(&mut self, id: ClientId, from: usize) {
        if let Some(round) = self.holds.quorum_round {
            self.holds.is_quorum_round_used = true;
            self.hold(id, Barrier::Quorum, round, from);
        }
    }

    /// Holds a client's output back from offset `from` on, if there is an AOF.
    #[inline]
    pub fn hold_for_disk(&mut self, id: ClientId, barrier: Barrier, from: usize) {
        if let Some(round) = self.holds.disk_round {
            self.holds.is_disk_round_used = true;
            self.hold(id, barrier, round, from);
        }
    }

    /// Sends an encoded message that answers no request, once every write so far is safe.
    #[inline(always)]
    pub fn notify(&mut self, id: ClientId, encoded: &[u8]) {
        if self.holds.is_active() {
            if self[id].is_executing {
                self[id].output.has_deferred_data = true;
            } else {
                self.hold_next(id);
            }
        }
        self.push(id, encoded);
    }

    /// Ends a request: the messages that came while it ran follow its reply.
    #[inline]
    pub fn append_deferred_pushes(&mut self, id: ClientId) {
        if self[id].output.has_deferred_pushes() {
            self.append_pushes(id);
        }
    }

    #[cold]
    fn append_pushes(&mut self, id: ClientId) {
        if mem::take(&mut self[id].output.has_deferred_data) {
            self.hold_next(id);
        }
        self[id].output.append_deferred_pushes();
    }

    /// Whether the exporter has nothing more to wait for, or has gone.
    pub fn is_export_due(&self) -> bool {
        let is_due = |id| self.get(id).is_none_or(|client| !client.output.is_held());
        self.holds.exporter.is_some_and(is_due)
    }

    pub fn release_rounds(&mut self, through: u64) {
        self.release(Barrier::Quorum, through);
    }

    /// A subscriber waits on, since its messages may have been counted for a publisher whose own
    /// round is still in time. Its output limit bounds the wait.
    pub fn expire_rounds(&mut self, through: u64) {
        let only_listens = |client: &Client| {
            client.is_subscriber
                && client.last_command.is_some_and(|row| row.has(Flags::WHILE_SUBSCRIBED))
        };
        self.close_held(Barrier::Quorum, through, |client| !only_listens(client));
    }

    pub fn abandon_rounds(&mut self, through: u64) {
        self.abandon(Barrier::Quorum, through);
    }

    /// Lets go of what waits for the rounds up to and including `through`.
    pub fn release(&mut self, barrier: Barrier, through: u64) {
        self.holds.passed[barrier as usize] = Some(through);
        let mut held = mem::take(&mut self.holds.held[barrier as usize]);
        held.retain(|&id| {
            let Some(client) = self.get_mut(id) else { return false };
            if !client.output.awaits(barrier, through) {
                return true;
            }
            let is_free = client.output.release(barrier, through);
            self.schedule_write(id);
            !is_free
        });
        self.holds.held[barrier as usize] = held;
    }

    /// Closes the clients that wait for the rounds up to and including `through`.
    pub fn abandon(&mut self, barrier: Barrier, through: u64) {
        self.close_held(barrier, through, |_| true);
    }

    fn close_held(&mut self, barrier: Barrier, through: u64, is_meant: impl Fn(&Client) -> bool) {
        self.holds.passed[barrier as usize] = Some(through);
        let mut held = mem::take(&mut self.holds.held[barrier as usize]);
        held.retain(|&id| {
            if self.get(id).is_some_and(|it| it.output.awaits(barrier, through) && is_meant(it)) {
                self.close_unanswered(id);
            }
            self.get(id).is_some()
        });
        self.holds.held[barrier as usize] = held;
    }

    #[inline]
    fn hold(&mut self, id: ClientId, barrier: Barrier, round: u64, from: usize) {
        if self[id].output.hold(barrier, round, from) {
            self.list_held(id, barrier);
        }
    }

    /// While nothing passes, clients that come and go must not make the list grow without bound.
    fn list_held(&mut self, id: ClientId, barrier: Barrier) {
        let mut held = mem::take(&mut self.holds.held[barrier as usize]);
        if held.len() > 2 * self.connected() {
            held.retain(|&other| self.get(other).is_some());
        }
        held.push(id);
        self.holds.held[barrier as usize] = held;
    }

    /// The writes may yet survive, so the client must not be told that they failed.
    #[cold]
    fn close_unanswered(&mut self, id: ClientId) {
        debug!("Closing client {}, whose reply can't be confirmed", self[id].describe());
        self.close(id);
    }
}
