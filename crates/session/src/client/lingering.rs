//! Clients that have stopped sending, and wait for the disk, the quorum or a pause.
//!
//! One that has gone looks the same as one that still listens for its reply. So they are kept, but
//! not for ever, and not at the cost of a new connection.
//!
//! A client whose reply waits for a disk that has failed is not kept for ever either. That takes an
//! operator to mend, and the client may have a new primary to turn to.

use std::time::{Duration, Instant};

use log::debug;

use super::{Client, Clients, Closing, Kind, Reason};

/// How long a reply is kept for such a client.
const REPLY_PATIENCE: Duration = Duration::from_secs(5);
/// One long command can fill the time between two checks, with no fault of the disk's.
const MIN_CHECKS: u32 = 4;
/// A healthy disk or quorum answers within this, so no client gives its place up sooner.
const MIN_WAIT: Duration = Duration::from_millis(100);
/// A storm of connections at `maxclients` must not have every client looked at for each.
const SEARCH_INTERVAL: Duration = Duration::from_millis(10);

/// Since when, and at how many checks, a client has had only a held reply left.
#[derive(Debug, Clone, Copy)]
pub(super) struct Lingering {
    since: Instant,
    checks: u32,
}

impl Client {
    /// Counts one of the periodic checks, and returns whether its reply is to be given up.
    pub fn has_lingered_too_long(&mut self, now: Instant, has_disk_failed: bool) -> bool {
        let has_finished = self.is_lingering() && self.closing == Closing::AfterReply;
        if !(has_finished || (has_disk_failed && self.awaits_held_reply())) {
            self.lingering = None;
            return false;
        }
        let lingering = self.lingering.get_or_insert(Lingering { since: now, checks: 0 });
        lingering.checks += 1;
        lingering.checks >= MIN_CHECKS && now - lingering.since > REPLY_PATIENCE
    }

    fn awaits_held_reply(&self) -> bool {
        self.kind == Kind::Normal && !self.is_subscriber && self.output.is_held()
    }

    fn is_lingering(&self) -> bool {
        let is_paused = self.wait.is_some_and(|wait| wait.reason == Reason::Pause);
        self.input.is_ended
            && self.kind == Kind::Normal
            && !self.is_executing
            && (is_paused || self.output.is_held())
    }
}

impl Clients {
    /// Closes a lingering client for the sake of a new one, and returns whether there was any.
    /// Those whose requests have all run go first.
    pub fn make_room(&mut self, now: Instant) -> bool {
        if self.searched_in_vain.is_some_and(|at| now - at < SEARCH_INTERVAL) {
            return false;
        }
        let found = self
            .iter()
            .filter(|client| client.is_lingering() && now - client.last_active >= MIN_WAIT)
            .min_by_key(|client| (client.closing != Closing::AfterReply, client.id));
        let Some(id) = found.map(|client| client.id) else {
            self.searched_in_vain = Some(now);
            return false;
        };
        debug!("Closing client {}, which has stopped sending, to make room", self[id].describe());
        self.close(id);
        true
    }
}
