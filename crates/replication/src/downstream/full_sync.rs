//! Full syncs: gathering replicas so that one snapshot serves them all.

use std::time::Instant;

use log::info;
use wire::quorum::Offer;

use super::{Downstream, Replica, State};
use crate::action::Actions;
use crate::history::History;
use crate::{Action, Config, ConnectionId, Content, Offset, ReplId, SnapshotPlan, Target};

/// The snapshot that is being made for replicas.
#[derive(Debug)]
pub(super) struct Snapshot {
    plan: SnapshotPlan,
    id: ReplId,
    offset: Offset,
    /// Ends a snapshot that goes straight to sockets. Random, so that no data can imitate it.
    mark: ReplId,
    offer: Option<Offer>,
}

impl Downstream {
    /// When the next snapshot should start, and of what kind. The longest-waiting replica decides.
    pub(crate) fn next_snapshot(&self, config: &Config) -> Option<(Instant, SnapshotPlan)> {
        if self.snapshot.is_some() {
            return None;
        }
        let (first, since) = self.replicas.iter().find_map(|replica| match replica.state {
            State::Queued { since } => Some((replica, since)),
            _ => None,
        })?;
        let mut plan = first.wanted_snapshot(config);
        let group = || self.replicas.iter().filter(move |replica| replica.awaits(plan.content));
        if group().any(|replica| replica.wanted_snapshot(config).target == Target::Disk) {
            // Latecomers can share a file, so there is nothing to wait for.
            plan.target = Target::Disk;
            return Some((since, plan));
        }
        let is_full = (1..=group().count()).contains(&config.sync_max_replicas);
        Some((if is_full { since } else { since.checked_add(config.sync_delay)? }, plan))
    }

    pub(crate) fn start_snapshot(
        &mut self,
        now: Instant,
        plan: SnapshotPlan,
        history: &mut History,
        actions: &mut Actions,
    ) {
        let target = if plan.target == Target::Disk { "disk" } else { "replicas sockets" };
        info!("Starting BGSAVE for SYNC with target: {target}");
        history.forget_selection();
        let snapshot = Snapshot {
            plan,
            id: history.id(),
            offset: history.offset(),
            mark: history.draw_id(),
            offer: self.offer.clone(),
        };
        for replica in self.replicas.iter_mut().filter(|replica| replica.awaits(plan.content)) {
            replica.join(now, &snapshot, actions);
        }
        self.snapshot = Some(snapshot);
    }

    pub(crate) fn snapshot_receivers(&self) -> impl Iterator<Item = ConnectionId> {
        let receivers = self.replicas.iter().filter(|r| matches!(r.state, State::InSnapshot(_)));
        receivers.map(Replica::connection)
    }

    pub(crate) fn finish_snapshot(&mut self, now: Instant, actions: &mut Actions) {
        let Some(snapshot) = self.snapshot.take() else { return };
        for connection in self.snapshot_receivers().collect::<Vec<_>>() {
            if snapshot.plan.target == Target::Sockets {
                actions
                    .push_back(Action::SendToReplica(connection, snapshot.mark.as_bytes().into()));
                self.finish_transfer(now, connection, State::AwaitingFirstAck, actions);
            } else if let Some(replica) = self.get_mut(connection) {
                replica.state = State::ReceivingFile;
                replica.alive_at = now;
                actions.push_back(Action::SendFile(connection));
            }
        }
    }

    pub(crate) fn fail_snapshot(&mut self, actions: &mut Actions) {
        self.snapshot = None;
        self.drop_where(actions, |replica| {
            matches!(replica.state, State::InSnapshot(_)).then(|| "its snapshot failed".to_owned())
        });
    }

    pub(crate) fn handle_file_sent(
        &mut self,
        now: Instant,
        connection: ConnectionId,
        actions: &mut Actions,
    ) {
        if self.get(connection).is_some_and(|replica| replica.state == State::ReceivingFile) {
            self.finish_transfer(now, connection, State::Streaming, actions);
        }
    }

    /// Lets a latecomer share the file that is being saved, if the writes since then are still kept
    /// for another replica. A member of a quorum may have acknowledged some of those already, and
    /// would take itself for whole without them.
    pub(super) fn join_running_snapshot(
        &self,
        now: Instant,
        latecomer: &mut Replica,
        actions: &mut Actions,
    ) {
        let Some(snapshot) = self.snapshot.as_ref().filter(|_| latecomer.member().is_none()) else {
            return;
        };
        let keeps_stream = |replica: &Replica| {
            replica.state == State::InSnapshot(Target::Disk) && replica.sent.is_some()
        };
        if latecomer.awaits(snapshot.plan.content) && self.replicas.iter().any(keeps_stream) {
            info!("Replica {} will share the snapshot that is being saved", latecomer.address);
            latecomer.join(now, snapshot, actions);
        }
    }

    pub(super) fn cancel_unwanted_snapshot(&mut self, actions: &mut Actions) {
        if self.snapshot.is_some() && self.snapshot_receivers().next().is_none() {
            self.snapshot = None;
            actions.push_back(Action::CancelSnapshot);
        }
    }

    fn finish_transfer(
        &mut self,
        now: Instant,
        connection: ConnectionId,
        next: State,
        actions: &mut Actions,
    ) {
        let Some(replica) = self.get_mut(connection) else { return };
        info!("Synchronization with replica {} succeeded", replica.address);
        replica.state = next;
        replica.alive_at = now;
        if replica.introduction.wants_snapshot_only {
            self.replicas.retain(|replica| replica.connection != connection);
            actions.push_back(Action::ReleaseReplica(connection));
        }
    }
}

impl Replica {
    fn awaits(&self, content: Content) -> bool {
        self.is_queued() && self.introduction.content == content
    }

    fn join(&mut self, now: Instant, snapshot: &Snapshot, actions: &mut Actions) {
        let Snapshot { plan, id, offset, mark, .. } = *snapshot;
        let postscript = self.introduction.postscript(snapshot.offer.as_ref());
        self.state = State::InSnapshot(plan.target);
        self.sent = (!self.introduction.wants_snapshot_only).then_some(offset);
        self.is_catching_up = true;
        self.alive_at = now;
        let mut send = |line: String| {
            actions.push_back(Action::SendToReplica(self.connection, line.into_bytes()));
        };
        if self.speaks_psync {
            send(format!("+FULLRESYNC {id} {offset}{postscript}\r\n"));
        }
        if plan.target == Target::Sockets {
            send(format!("$EOF:{mark}\r\n"));
        }
    }
}
