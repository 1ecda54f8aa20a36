//! The calls that concern this server's own replicas.

use std::time::Instant;

use wire::quorum::{OWN_LEVEL, Offer};

use super::Replication;
use crate::backlog::Backlog;
use crate::{ConnectionId, Offset, Replica, SnapshotPlan, Software, Unsent};

impl Replication {
    pub fn replicas(&self) -> &[Replica] {
        self.downstream.replicas()
    }

    /// What a connection runs that is about to ask for the stream.
    pub fn software_of(&mut self, connection: ConnectionId) -> Software {
        self.downstream.introduction(connection).software()
    }

    /// Has the next `PSYNC` of this connection answered with a full sync.
    pub fn forbid_resuming(&mut self, connection: ConnectionId) {
        self.downstream.introduction(connection).may_not_resume = true;
    }

    /// Whether some voter of the quorum may run release 0.1, which acknowledges what it cannot apply.
    pub fn may_have_old_voters(&self) -> bool {
        let is_current = |id| {
            let mut followers = self.replicas().iter().filter_map(Replica::as_follower);
            followers.any(|follower| follower.id == id && follower.level >= OWN_LEVEL)
        };
        self.membership().is_some_and(|it| it.unproven_voters().any(|id| !is_current(id)))
    }

    /// Whether [`Self::handle_write`] has any use for a command's bytes.
    #[inline]
    pub fn is_recording(&self) -> bool {
        self.is_primary() && self.history.backlog().is_some() && !self.is_fenced()
    }

    /// Reports whole commands, in wire form, that this server ran for its own clients. `db` is
    /// `None` if they mean the same in every database. A replica's own writes go no further.
    #[inline]
    pub fn handle_write(&mut self, db: Option<usize>, commands: &[u8]) {
        if self.is_recording() {
            self.history.write(db, commands);
        }
    }

    /// Moves a primary's offset for a write that is not being recorded, so that a client can wait
    /// for that write to reach the AOF.
    pub fn handle_unrecorded_write(&mut self) {
        if self.is_primary() && self.history.backlog().is_none() {
            self.history.skip_write();
        }
    }

    /// Has every replica acknowledge at once. Many calls in one batch make one request.
    pub fn request_acks(&mut self) {
        self.wants_acks = true;
    }

    /// How many replicas hold the stream up to `offset`.
    pub fn count_holding(&self, offset: Offset) -> usize {
        self.replicas().iter().filter(|replica| replica.holds(offset)).count()
    }

    /// How many replicas have the stream up to `offset` safely in their AOF.
    pub fn count_fsynced(&self, offset: Offset) -> usize {
        self.replicas().iter().filter(|replica| replica.has_fsynced(offset)).count()
    }

    /// Whether `min-replicas-to-write` forbids writes now.
    #[inline]
    pub fn lacks_replicas(&self, now: Instant) -> bool {
        self.is_primary()
            && self.count_good_replicas(now).is_some_and(|good| good < self.config.min_replicas)
    }

    /// `None` unless `min-replicas-to-write` is in force.
    #[inline]
    pub(crate) fn count_good_replicas(&self, now: Instant) -> Option<usize> {
        let max_lag = self.config.min_replicas_max_lag;
        if self.config.min_replicas == 0 || max_lag.is_zero() {
            return None;
        }
        Some(self.replicas().iter().filter(|r| r.is_real() && r.lag(now) <= max_lag).count())
    }

    /// The memory that the stream takes: in all, and beyond the backlog's size, on its way to replicas
    /// or to this server's own data.
    pub fn memory_bytes(&self) -> (u64, u64) {
        let backlog = self.history.backlog();
        let total = backlog.map_or(0, Backlog::memory_bytes);
        let is_stretched = backlog.is_some_and(|backlog| backlog.len() > self.config.backlog_bytes);
        let excess = if is_stretched { total - self.config.backlog_bytes } else { 0 };
        let tail = self.consensus.as_ref().map_or(0, |it| it.tail().memory_bytes());
        (total + tail, excess + tail)
    }

    pub fn unsent(&self, replica: ConnectionId) -> Unsent<'_> {
        let unsent = self.downstream.unsent(replica, &self.history);
        let logged = self.logged_progress.and_then(|progress| self.history.offset_at(progress));
        match (unsent, logged) {
            (Unsent::Memory(slices), Some(logged)) if logged < self.history.idle_since() => {
                slices.until(logged).map_or(Unsent::Nothing, Unsent::Memory)
            }
            (unsent, _) => unsent,
        }
    }

    /// Reports that the AOF has been written up to an earlier [`Self::progress`], and keeps later
    /// writes from the replicas, unless it is `None`. A primary that is killed then finds all
    /// that its replicas have in its AOF, and is not taken for stale.
    pub fn handle_logged(&mut self, progress: Option<u64>) {
        self.logged_progress = progress.filter(|_| self.is_primary() && self.consensus.is_none());
    }

    /// Reports that the first `len` bytes of what was [`Self::unsent`] are on their way.
    pub fn handle_sent(&mut self, replica: ConnectionId, len: u64) {
        self.downstream.handle_sent(replica, len);
    }

    /// Reports a sign of life from a replica: it sent something, or it is keeping up with its
    /// snapshot.
    pub fn handle_replica_alive(&mut self, now: Instant, replica: ConnectionId) {
        self.downstream.handle_heard(now, replica);
    }

    /// Reports the end of any connection that has sent `REPLCONF`, `SYNC` or `PSYNC`.
    pub fn handle_connection_closed(&mut self, connection: ConnectionId) {
        self.downstream.handle_closed(connection, &mut self.actions);
    }

    /// If this returns a plan, the caller must fix the snapshot's point in time before any other
    /// write, and later call [`Self::handle_snapshot_finished`] or [`Self::handle_snapshot_failed`].
    pub fn poll_snapshot(&mut self, now: Instant) -> Option<SnapshotPlan> {
        let (_, plan) = self.downstream.next_snapshot(&self.config).filter(|&(at, _)| now >= at)?;
        self.downstream.offer = self.offer();
        self.downstream.start_snapshot(now, plan, &mut self.history, &mut self.actions);
        Some(plan)
    }

    pub(super) fn offer(&self) -> Option<Offer> {
        self.consensus.as_ref()?.offer(&self.history)
    }

    /// The replicas that the running snapshot is for.
    pub fn snapshot_receivers(&self) -> impl Iterator<Item = ConnectionId> {
        self.downstream.snapshot_receivers()
    }

    /// Reports that the file is saved, or that the last bytes were handed to the sockets.
    pub fn handle_snapshot_finished(&mut self, now: Instant) {
        self.downstream.finish_snapshot(now, &mut self.actions);
    }

    pub fn handle_snapshot_failed(&mut self) {
        self.downstream.fail_snapshot(&mut self.actions);
    }

    pub fn handle_file_sent(&mut self, now: Instant, replica: ConnectionId) {
        self.downstream.handle_file_sent(now, replica, &mut self.actions);
    }

    /// Reports that the oldest unanswered write, of `len` bytes, can now be read back.
    pub fn handle_overflow_written(&mut self, len: u64) {
        self.downstream.handle_overflow_written(len);
    }

    pub fn handle_overflow_failed(&mut self, cause: &str) {
        self.downstream.handle_overflow_failed(cause, &mut self.actions);
    }
}
