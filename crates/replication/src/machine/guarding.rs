//! The calls that concern Sentinels, and whether the data is fit to serve.

use std::time::Instant;

use log::warn;

use super::Replication;
use crate::downstream::SyncRequest;
use crate::history::Claim;
use crate::{Action, ConnectionId, Refusal, SyncGuard};

/// Why commands must not touch the data now. It displays as the text of an error, without a code.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Unavailable {
    #[error(
        "This primary restarted without the data that a replica has, and waits to be replaced. To keep it and wipe the replicas, run REPLICAOF NO ONE here."
    )]
    Stale,
    #[error("With durability quorum, a new primary waits for its first replica.")]
    Unjoined,
    #[error("This server no longer leads its group, and waits for an election.")]
    Fenced,
    #[error("No majority of the group's voters is answering.")]
    Stalled,
    #[error("This replica has lost its primary, and holds writes that may not be committed.")]
    Unconfirmed,
}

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

    /// Call it before [`Self::handle_link_data`].
    pub fn set_has_keys(&mut self, has_keys: bool) {
        self.guard.has_keys = has_keys;
    }

    /// Reports, after [`Self::start`], that the data came from a log of every write, so that it is
    /// not stale even though its offset is unknown.
    pub fn trust_data(&mut self) {
        self.guard.restart = None;
    }

    #[inline]
    pub fn unavailability(&self) -> Option<Unavailable> {
        if self.guard.is_stale() {
            return Some(Unavailable::Stale);
        }
        let quorum = self.quorum.as_ref()?;
        if let Some(link) = &self.link {
            let is_unconfirmed = quorum.is_member() && quorum.committed < self.history.idle_since();
            return (is_unconfirmed && !link.is_up()).then_some(Unavailable::Unconfirmed);
        }
        let is_overdue = |since| self.checked_at >= since + self.config.quorum_timeout;
        match quorum.mandate {
            Some(_) => quorum.waiting_since.is_some_and(is_overdue).then_some(Unavailable::Stalled),
            None if quorum.is_member() => Some(Unavailable::Fenced),
            None => Some(Unavailable::Unjoined),
        }
    }

    /// A primary that knows that it is stale gives its data to nobody.
    pub(super) fn vet_own_data(
        &mut self,
        connection: ConnectionId,
        request: SyncRequest,
    ) -> Result<(), Refusal> {
        let introduction = self.downstream.introduction(connection);
        if let SyncRequest::Resume(id, offset) = request
            && introduction.is_guarded
            && id != self.history.id()
            && self.config.guard != SyncGuard::Never
            && self.guard.weigh(Claim {
                id,
                offset,
                idle_since: introduction.idle_since.unwrap_or(offset),
            })
        {
            warn!("{}", Unavailable::Stale);
            self.actions.push_back(Action::AlertSentinels);
        }
        if self.guard.is_stale() { Err(Refusal::StalePrimary) } else { Ok(()) }
    }
}
