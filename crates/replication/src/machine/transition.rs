//! Passing states, which clients should see as no more than a pause or a closed connection.
//!
//! Libraries retry after a closed connection or `-LOADING`. They hand every other error to the
//! application, and job workers exit on it.

use std::time::{Duration, Instant};

use super::Replication;
use crate::guard::MAX_REFUSAL;
use crate::{Action, Unavailable};

/// Why requests should wait now, where they would otherwise be refused.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Transition {
    /// The data is [`Unavailable`], and has not been for long.
    Outage,
    /// This server has given up the primary's role, and clients may still be sent to it. Ends with
    /// [`Action::DismissWaitingClients`], unless the server takes the role back.
    Demotion,
}

/// A Sentinel's hellos are two seconds apart. One that has not heard by then may never.
const MAX_DEMOTION: Duration = Duration::from_secs(3);
/// Enough for several elections. After this long, a client is better off knowing why it waits.
const MAX_RECOVERY: Duration = Duration::from_secs(15);

impl Replication {
    /// As of the last [`Self::handle_timeout`].
    pub fn transition(&self) -> Option<Transition> {
        if self.demoted_at.is_some() {
            return Some(Transition::Demotion);
        }
        let cause = self.unavailability()?;
        let patience = match cause {
            Unavailable::Stale => MAX_REFUSAL,
            _ if self.is_recovering() => self.config.quorum_timeout.max(MAX_RECOVERY),
            _ => self.config.quorum_timeout,
        };
        (self.checked_at < self.outage_start(cause) + patience).then_some(Transition::Outage)
    }

    /// Whether the data is unavailable although a majority is there: it has yet to hold an election
    /// or a handover, or a voter is in a full sync.
    pub fn is_recovering(&self) -> bool {
        let Some(consensus) = self.consensus.as_ref().filter(|_| self.is_primary()) else {
            return false;
        };
        let waiting = self.turned_away.current(self.checked_at).count();
        consensus.is_recovering(waiting, self.turned_away.count_intact(self.checked_at))
    }

    /// Reports that the `REPLICAOF` which has just made this primary a replica was a Sentinel's.
    pub fn handle_demotion(&mut self, now: Instant) {
        self.demoted_at = Some(now);
    }

    /// Ends a demotion once clients who reconnect will be sent to the new primary.
    pub(super) fn tend_demotion(&mut self, now: Instant) {
        let (Some(since), Some(primary)) = (self.demoted_at, self.primary()) else { return };
        let is_known = self.watchers.current(now).all(|watcher| watcher.names(primary));
        if !self.is_failing_over() && (is_known || now >= since + MAX_DEMOTION) {
            self.demoted_at = None;
            let connected_before = self.is_watched(now).then_some(since);
            self.actions.push_back(Action::DismissWaitingClients { connected_before });
        }
    }

    fn outage_start(&self, cause: Unavailable) -> Instant {
        let since = match cause {
            Unavailable::Stale => self.guard.stale_since(),
            Unavailable::Unconfirmed => self.link.as_ref().and_then(|link| link.down_since),
            _ => self.consensus.as_ref().and_then(|it| it.unavailable_since()),
        };
        since.unwrap_or(self.guard.started_at)
    }
}
