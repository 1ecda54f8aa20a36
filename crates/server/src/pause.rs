//! Holding clients' requests back for a while.
//!
//! During any pause the data stands still: nothing expires and nothing is evicted.

use std::mem;
use std::time::Instant;

use commands::Flags;

use crate::client::{ClientId, Kind};
use crate::server::Server;
use crate::waits::{self, Reason, Wait};

#[derive(Default)]
pub(crate) struct Pauses {
    active: Vec<Pause>,
    /// The widest scope of the active pauses.
    scope: Option<Scope>,
    postponed: Vec<ClientId>,
}

/// Pauses for different purposes begin and end independently.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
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
    /// A member of a quorum is a primary without a mandate.
    Fenced,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Scope {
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

impl Pauses {
    #[inline]
    pub fn is_paused(&self) -> bool {
        self.scope.is_some()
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
    }

    pub fn has(&self, purpose: Purpose) -> bool {
        self.active.iter().any(|pause| pause.purpose == purpose)
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.active.iter().filter_map(|pause| pause.until).min()
    }
}

/// Pauses writes for as long as a condition holds.
pub(crate) fn hold_writes_while(server: &mut Server, purpose: Purpose, condition: bool) {
    hold_while(server, purpose, Scope::Writes, condition);
}

pub(crate) fn hold_while(server: &mut Server, purpose: Purpose, scope: Scope, condition: bool) {
    match (server.pauses.has(purpose), condition) {
        (false, true) => server.pauses.begin(purpose, scope, None),
        (true, false) => end(server, purpose),
        _ => {}
    }
}

pub(crate) fn end(server: &mut Server, purpose: Purpose) {
    let pauses = &mut server.pauses;
    pauses.active.retain(|pause| pause.purpose != purpose);
    pauses.scope = pauses.active.iter().map(|pause| pause.scope).max();
    // Each offers its request again, and is postponed again if another pause holds it.
    for id in mem::take(&mut pauses.postponed) {
        if server.clients.get(id).is_some() {
            waits::resume(server, id);
        }
    }
}

pub(crate) fn poll(server: &mut Server) {
    let now = server.clock.now();
    let is_over = |pause: &&Pause| pause.until.is_some_and(|until| until <= now);
    while let Some(purpose) = server.pauses.active.iter().find(is_over).map(|pause| pause.purpose) {
        end(server, purpose);
    }
}

/// A load that replays a long script is not a short one.
pub(crate) fn poll_while_busy(server: &mut Server) {
    if server.pauses.has(Purpose::YoungLoad) {
        end(server, Purpose::YoungLoad);
    }
}

/// Makes the client wait for the end of the pause, unless it is exempt: a pause is usually waiting
/// for the replicas' acknowledgements.
#[cold]
pub(crate) fn postpone(server: &mut Server, id: ClientId) -> bool {
    if !matches!(server.clients[id].kind, Kind::Normal | Kind::Primary) {
        return false;
    }
    server.pauses.postponed.push(id);
    let give_up = |server: &mut Server, id| server.pauses.postponed.retain(|&other| other != id);
    waits::begin(server, id, Wait { reason: Reason::Pause, deadline: None, give_up });
    true
}
