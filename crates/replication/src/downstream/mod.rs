//! The replicas that this server feeds, whether it is a primary or itself a replica.

mod full_sync;
mod introduction;
mod members;
mod replica;
mod retention;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use log::{info, warn};
use wire::quorum::Offer;

use crate::acknowledgement::Acknowledgement;
use crate::action::Actions;
use crate::history::{Claim, History};
use crate::{Action, Config, ConnectionId, Content, Lineage, Offset, Refusal, ReplId, capability};
use full_sync::Snapshot;
use introduction::Introduction;
pub use introduction::Software;
pub use replica::Replica;
use replica::State;
use retention::Overflow;

/// How often a replica that waits for its snapshot is sent an empty line.
const KEEPALIVE: Duration = Duration::from_secs(1);

/// How requests to sync were answered.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct SyncCounts {
    pub full: u64,
    pub partial: u64,
    pub partial_refused: u64,
    /// Replicas dropped for lagging too far.
    pub over_limit: u64,
}

/// A request to sync.
#[derive(Debug, Clone, Copy)]
pub(crate) enum SyncRequest {
    /// `SYNC`
    Legacy,
    /// `PSYNC ? -1`
    Fresh,
    /// `PSYNC` with an ID or an offset that no server could hold.
    Unusable,
    Resume(ReplId, Offset),
}

#[derive(Debug, Default)]
pub(crate) struct Downstream {
    /// In order of arrival.
    replicas: Vec<Replica>,
    introductions: BTreeMap<ConnectionId, Introduction>,
    snapshot: Option<Snapshot>,
    overflow: Option<Overflow>,
    keepalive_at: Option<Instant>,
    pub(crate) counts: SyncCounts,
    /// It must be current when a replica attaches, and when a snapshot starts.
    pub(crate) offer: Option<Offer>,
}

impl Downstream {
    pub(crate) fn replicas(&self) -> &[Replica] {
        &self.replicas
    }

    pub(crate) fn get(&self, connection: ConnectionId) -> Option<&Replica> {
        self.replicas.iter().find(|replica| replica.connection == connection)
    }

    pub(crate) fn introduction(&mut self, connection: ConnectionId) -> &mut Introduction {
        self.introductions.entry(connection).or_default()
    }

    pub(crate) fn names_heir(&self, connection: ConnectionId) -> bool {
        self.introductions.get(&connection).is_some_and(|it| it.heir.is_some())
    }

    /// Makes the connection a replica, resuming its stream if that can be done.
    pub(crate) fn attach(
        &mut self,
        now: Instant,
        (connection, remote_host): (ConnectionId, &str),
        request: SyncRequest,
        config: &Config,
        history: &mut History,
        actions: &mut Actions,
    ) -> Result<(), Refusal> {
        let introduction = self.introductions.remove(&connection).unwrap_or_default();
        if introduction.content != Content::Everything && !introduction.reads_marked_snapshots {
            return Err(Refusal::FilterNeedsEof);
        }

        // One process must never count as two replicas.
        self.drop_where(actions, |earlier| {
            let is_same = introduction.node.is_some() && earlier.node() == introduction.node;
            is_same.then(|| "it has connected again".to_owned())
        });

        let mut replica = Replica {
            connection,
            address: introduction.address(remote_host),
            held: None,
            priority: None,
            state: State::Queued { since: now },
            sent: None,
            acknowledged: None,
            fsynced: None,
            alive_at: now,
            newcomer_since: introduction.is_newcomer.then_some(now),
            contested: None,
            is_catching_up: false,
            over_soft_limit_since: None,
            speaks_psync: !matches!(request, SyncRequest::Legacy),
            introduction,
        };
        info!("Replica {} asks for synchronization", replica.address);
        if let SyncRequest::Resume(id, offset) = request
            && !replica.introduction.may_not_resume
            && replica.try_resume(id, offset, self.offer.as_ref(), config, history, actions)
        {
            self.counts.partial += 1;
        } else {
            let had_hoped = matches!(request, SyncRequest::Resume(..) | SyncRequest::Unusable);
            self.counts.partial_refused += u64::from(had_hoped);
            self.counts.full += 1;
            if !replica.introduction.wants_snapshot_only {
                history.start_recording();
            }
            self.join_running_snapshot(now, &mut replica, actions);
        }
        self.replicas.push(replica);
        Ok(())
    }

    pub(crate) fn handle_ack(
        &mut self,
        now: Instant,
        connection: ConnectionId,
        Acknowledgement { applied, fsynced, held, priority, .. }: Acknowledgement,
    ) {
        let Some(replica) = self.get_mut(connection).filter(|r| r.is_online()) else { return };
        replica.state = State::Streaming;
        replica.alive_at = now;
        // It cannot hold what it was never sent.
        replica.acknowledged = replica.acknowledged.max(Some(applied).min(replica.sent));
        replica.fsynced = replica.fsynced.max(fsynced.min(replica.sent));
        replica.held = replica.held.max(held.min(replica.sent));
        replica.priority = priority;
    }

    pub(crate) fn handle_sent(&mut self, connection: ConnectionId, len: u64) {
        if let Some(Replica { sent: Some(sent), .. }) = self.get_mut(connection) {
            *sent += len;
        }
    }

    /// A replica that is loading cannot acknowledge, and sends empty lines instead.
    pub(crate) fn handle_heard(&mut self, now: Instant, connection: ConnectionId) {
        if let Some(replica) = self.get_mut(connection) {
            replica.alive_at = now;
        }
    }

    pub(crate) fn handle_closed(&mut self, connection: ConnectionId, actions: &mut Actions) {
        self.introductions.remove(&connection);
        if let Some(index) = self.replicas.iter().position(|r| r.connection == connection) {
            info!("Connection with replica {} lost.", self.replicas.remove(index).address);
            self.release_unwanted(actions);
        }
    }

    /// Has every replica reconnect, and so learn that the history changed.
    pub(crate) fn drop_all(&mut self, actions: &mut Actions) {
        for replica in self.replicas.drain(..) {
            info!("Disconnecting replica {}, so that it learns the new history", replica.address);
            actions.push_back(Action::DropReplica(replica.connection));
        }
        self.release_unwanted(actions);
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant, config: &Config, actions: &mut Actions) {
        self.replicas.retain(|replica| {
            let is_late = replica.deadline(config).is_some_and(|deadline| now >= deadline);
            if is_late {
                let stage = if replica.is_online() { "streaming sync" } else { "full sync" };
                warn!("Disconnecting timedout replica ({stage}): {}", replica.address);
                actions.push_back(Action::DropReplica(replica.connection));
            }
            !is_late
        });
        self.release_unwanted(actions);

        let mut waiting = self.replicas.iter().filter(|replica| replica.is_waiting()).peekable();
        if waiting.peek().is_none() {
            self.keepalive_at = None;
        } else if now >= *self.keepalive_at.get_or_insert(now + KEEPALIVE) {
            actions.extend(waiting.map(|r| Action::SendToReplica(r.connection, b"\n".to_vec())));
            self.keepalive_at = Some(now + KEEPALIVE);
        }
    }

    /// `now` tells a snapshot that is still to come from one that only waits for the caller.
    pub(crate) fn poll_timeout(&self, now: Instant, config: &Config) -> Option<Instant> {
        let snapshot = self.next_snapshot(config).map(|(at, _)| at).filter(|&at| at > now);
        let deadlines = self.replicas.iter().filter_map(|replica| replica.deadline(config));
        deadlines.chain(self.keepalive_at).chain(snapshot).min()
    }

    fn get_mut(&mut self, connection: ConnectionId) -> Option<&mut Replica> {
        self.replicas.iter_mut().find(|replica| replica.connection == connection)
    }

    /// Drops each replica for which `reason` gives one, and returns how many that was.
    fn drop_where(
        &mut self,
        actions: &mut Actions,
        mut reason: impl FnMut(&mut Replica) -> Option<String>,
    ) -> usize {
        let count_before = self.replicas.len();
        self.replicas.retain_mut(|replica| {
            let Some(reason) = reason(replica) else { return true };
            warn!("Disconnecting replica {}: {reason}", replica.address);
            actions.push_back(Action::DropReplica(replica.connection));
            false
        });
        self.release_unwanted(actions);
        count_before - self.replicas.len()
    }

    fn release_unwanted(&mut self, actions: &mut Actions) {
        self.cancel_unwanted_snapshot(actions);
        self.delete_unwanted_overflow(actions);
    }
}

impl Replica {
    fn try_resume(
        &mut self,
        id: ReplId,
        offset: Offset,
        offer: Option<&Offer>,
        config: &Config,
        history: &History,
        actions: &mut Actions,
    ) -> bool {
        let idle_since = self.introduction.idle_since.map_or(offset, |since| since.min(offset));
        let from = match history.resume_point(Claim { id, offset, idle_since }) {
            Ok(from) => from,
            Err(gap) => {
                info!("Partial resynchronization not accepted: {gap}");
                return false;
            }
        };
        let missing = history.offset().since(from);
        if config.hard_limit_bytes().is_some_and(|limit| missing > limit) {
            info!("Partial resynchronization not accepted: {missing} bytes pass the output limit");
            return false;
        }
        info!(
            "Partial resynchronization request from {} accepted. \
             Sending {missing} bytes of backlog starting from offset {}.",
            self.address,
            from + 1
        );
        let inherited = history.provenance().lineage.last_write_in(id);
        let postscript = match inherited.filter(|_| self.introduction.reads_forks) {
            Some(last) if id != history.id() && last.offset > from => {
                format!(" {}{}", capability::AFTER, Lineage::of(last))
            }
            _ => self.introduction.postscript(offer),
        };
        let reply = if from != offset || !postscript.is_empty() {
            format!("+CONTINUE {} {from}{postscript}\r\n", history.id())
        } else if self.introduction.follows_renames {
            format!("+CONTINUE {}\r\n", history.id())
        } else {
            "+CONTINUE\r\n".to_owned()
        };
        actions.push_back(Action::SendToReplica(self.connection, reply.into_bytes()));
        self.state = State::Streaming;
        self.sent = Some(from);
        true
    }
}
