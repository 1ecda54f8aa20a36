//! Holding clients' requests back for a while.
//!
//! During a pause the data stands still: nothing expires and nothing is evicted. The exception is
//! back-pressure, which only keeps writers from outrunning another thread.

use std::mem;
use std::time::Instant;

use commands::Flags;

use crate::{Client, ClientId, Clients, Kind, Reason};

#[derive(Default)]
pub struct Pauses {
    active: Vec<Pause>,
    /// The widest scope of the active pauses.
    scope: Option<Scope>,
    /// Some active pause is not back-pressure.
    stills_data: bool,
    postponed: Vec<ClientId>,
    /// Those that were let go since this turn began to serve clients.
    resumed: Vec<ClientId>,
}

/// Pauses for different purposes begin and end independently.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// `CLIENT PAUSE`.
    Operator,
    Shutdown,
    Failover,
    /// The data is being loaded again, under a replica's stream.
    Reload,
    /// A load has just begun. Requests that would be refused wait, in case it is a short one.
    YoungLoad,
    /// Too many writes are waiting for the AOF.
    SlowDisk,
    /// Too many old values are waiting for a snapshot's encoder.
    SlowSnapshot,
    /// `MIGRATE` waits until the writes before it are safe.
    Export,
    /// A member of a quorum is a primary without a mandate.
    Fenced,
    /// A handover, an election or a restart. Requests that would be refused wait for its end.
    Transition,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    /// No request waits.
    Upkeep,
    Writes,
    /// Reads too, which with `durability quorum` add probes to the stream.
    Data,
    All,
}

struct Pause {
    purpose: Purpose,
    scope: Scope,
    /// `None` lasts until it is ended.
    until: Option<Instant>,
}

impl Purpose {
    fn is_back_pressure(self) -> bool {
        matches!(self, Self::SlowDisk | Self::SlowSnapshot)
    }
}

impl Pauses {
    /// Whether the data must stand still.
    #[inline]
    pub fn is_paused(&self) -> bool {
        self.stills_data
    }

    /// Whether what the client sends next must stay in its socket. Back-pressure that read on would
    /// only move the pile to the client's input, which counts towards `maxmemory`.
    #[inline]
    pub fn holds_input(&self, client: &Client) -> bool {
        client.wait.is_some_and(|wait| wait.reason == Reason::Pause)
            && self.active.iter().any(|pause| pause.purpose.is_back_pressure())
    }

    /// Whether a waiting client stays although it has stopped sending. Its requests must still run
    /// if it waits only for the server's own work, which the peers do without a wait.
    /// A failover is such work to a client of `primary-port`.
    pub fn outlasts_input(&self, client: &Client) -> bool {
        let is_operators_pause = self.has(Purpose::Operator) || self.has(Purpose::Shutdown);
        let is_failover = self.has(Purpose::Failover) || self.has(Purpose::Transition);
        let is_own_work = !is_operators_pause && (client.is_portable || !is_failover);
        match client.wait.map(|wait| wait.reason) {
            // What is popped for a client that has already gone would be lost.
            _ if client.kind != Kind::Normal || client.was_blocked => false,
            Some(Reason::Handover) => true,
            Some(Reason::Pause | Reason::Server) => is_own_work,
            _ => false,
        }
    }

    /// Whether a request with these flags must wait.
    #[inline]
    pub fn holds(&self, flags: Flags) -> bool {
        match self.scope {
            None | Some(Scope::Upkeep) => false,
            Some(Scope::Data) => {
                flags.intersects(Flags::READONLY | Flags::WRITE | Flags::MAY_REPLICATE)
            }
            Some(Scope::Writes) => flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE),
            Some(Scope::All) => true,
        }
    }

    /// A second pause for the same purpose can widen and lengthen the first, and never the reverse.
    pub fn begin(&mut self, purpose: Purpose, scope: Scope, until: Option<Instant>) {
        match self.active.iter_mut().find(|pause| pause.purpose == purpose) {
            Some(pause) => {
                pause.scope = pause.scope.max(scope);
                pause.until = pause.until.zip(until).map(|(old, new)| old.max(new));
            }
            None => self.active.push(Pause { purpose, scope, until }),
        }
        self.scope = self.scope.max(Some(scope));
        self.stills_data |= !purpose.is_back_pressure();
    }

    /// Pauses for as long as a condition holds.
    pub fn hold_while(
        &mut self,
        condition: bool,
        purpose: Purpose,
        scope: Scope,
        clients: &mut Clients,
        now: Instant,
    ) {
        match (self.has(purpose), condition) {
            (false, true) => self.begin(purpose, scope, None),
            (true, false) => self.end(purpose, clients, now),
            _ => {}
        }
    }

    pub fn end(&mut self, purpose: Purpose, clients: &mut Clients, now: Instant) {
        self.active.retain(|pause| pause.purpose != purpose);
        self.scope = self.active.iter().map(|pause| pause.scope).max();
        self.stills_data = self.active.iter().any(|pause| !pause.purpose.is_back_pressure());
        // Each offers its request again, and is postponed again if another pause holds it.
        for id in mem::take(&mut self.postponed) {
            if clients.get(id).is_some() {
                clients.resume(id, now);
                self.resumed.push(id);
            }
        }
    }

    /// The clients whose requests a pause holds, or which may have yet to offer them again.
    pub fn held_clients(&self) -> impl Iterator<Item = ClientId> {
        self.postponed.iter().chain(&self.resumed).copied()
    }

    /// Ends the pauses whose time is up. The clients must be served next.
    pub fn poll(&mut self, clients: &mut Clients, now: Instant) {
        let is_over = |pause: &&Pause| pause.until.is_some_and(|until| until <= now);
        while let Some(purpose) = self.active.iter().find(is_over).map(|pause| pause.purpose) {
            self.end(purpose, clients, now);
        }
        self.resumed.clear();
    }

    /// Makes the client wait for the end of the pause, unless it is exempt: a pause is usually
    /// waiting for the replicas' acknowledgements.
    #[cold]
    pub fn postpone(&mut self, clients: &mut Clients, id: ClientId) -> bool {
        if !matches!(clients[id].kind, Kind::Normal | Kind::Primary) || clients[id].socket.is_none()
        {
            return false;
        }
        self.postponed.push(id);
        clients.begin_wait(id, Reason::Pause, None);
        true
    }

    pub fn forget(&mut self, id: ClientId) {
        self.postponed.retain(|&other| other != id);
    }

    pub fn has(&self, purpose: Purpose) -> bool {
        self.active.iter().any(|pause| pause.purpose == purpose)
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.active.iter().filter_map(|pause| pause.until).min()
    }
}
