//! One replica, as the server that feeds it sees it.

use std::time::{Duration, Instant};

use super::Introduction;
use crate::consensus::Follower;
use crate::streak::Streak;
use crate::{Config, ConnectionId, Content, HostPort, Offset, ReplId, SnapshotPlan, Target};

#[derive(Debug)]
pub struct Replica {
    pub(super) connection: ConnectionId,
    pub(super) address: HostPort,
    pub(super) state: State,
    /// How much of the stream it has been sent, or will hold once it has its snapshot.
    /// `None` while it has no claim on the stream.
    pub(super) sent: Option<Offset>,
    pub(super) acknowledged: Option<Offset>,
    pub(super) fsynced: Option<Offset>,
    pub(super) held: Option<Offset>,
    /// Only Regent tells its primary this.
    pub(super) priority: Option<u32>,
    /// When it last acknowledged, or took some of its snapshot, or began to wait for one.
    pub(super) alive_at: Instant,
    /// When it attached, if it has yet to be told that it will not vote.
    pub(super) newcomer_since: Option<Instant>,
    /// The calls of another process that asks for the stream with its ID.
    pub(super) contested: Option<Streak>,
    /// It has not yet worked off the writes that piled up during its full sync.
    pub(super) is_catching_up: bool,
    pub(super) over_soft_limit_since: Option<Instant>,
    /// It asked with `PSYNC`. One that asked with `SYNC` gets no ID and need never acknowledge.
    pub(super) speaks_psync: bool,
    pub(super) introduction: Introduction,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    /// Waiting for a snapshot to start.
    Queued {
        since: Instant,
    },
    /// The running snapshot is for this replica.
    InSnapshot(Target),
    ReceivingFile,
    /// The stream is held back, so that the mark is the last thing that the replica reads.
    AwaitingFirstAck,
    Streaming,
}

impl Replica {
    /// Whether it waits for a snapshot to start.
    pub fn is_queued(&self) -> bool {
        matches!(self.state, State::Queued { .. })
    }

    pub fn connection(&self) -> ConnectionId {
        self.connection
    }

    /// Where it listens, as far as it has said.
    pub fn address(&self) -> &HostPort {
        &self.address
    }

    pub fn acknowledged(&self) -> Offset {
        self.acknowledged.unwrap_or_default()
    }

    /// Whether it has been sent all of its snapshot, or needed none.
    pub fn is_online(&self) -> bool {
        matches!(self.state, State::AwaitingFirstAck | State::Streaming)
    }

    /// Whether it has acknowledged the stream up to `offset`.
    pub fn holds(&self, offset: Offset) -> bool {
        self.is_real() && self.acknowledged >= Some(offset)
    }

    pub fn has_fsynced(&self, offset: Offset) -> bool {
        self.is_real() && self.fsynced >= Some(offset)
    }

    /// Whether it follows the stream and acknowledges it, unlike a tool that only listens in.
    pub fn is_real(&self) -> bool {
        self.is_online() && self.speaks_psync && self.introduction.content == Content::Everything
    }

    /// `None` for a tool that only takes a snapshot, or only listens in.
    pub fn software(&self) -> Option<super::Software> {
        let is_tool = !self.speaks_psync || self.introduction.wants_snapshot_only;
        (!is_tool).then(|| self.introduction.software())
    }

    /// Its ID, if it runs with `durability quorum`.
    pub(crate) fn member(&self) -> Option<ReplId> {
        Some(self.introduction.applicant.as_ref()?.id)
    }

    /// The same server as the consensus sees it, if it runs with `durability quorum`.
    pub(crate) fn as_follower(&self) -> Option<Follower<'_>> {
        let applicant = self.introduction.applicant.as_ref()?;
        Some(Follower {
            id: applicant.id,
            address: &self.address,
            dialled: &applicant.dialled,
            priority: self.priority.unwrap_or(0),
            level: self.introduction.level(),
            is_reader: self.introduction.is_reader,
            held: self.held,
            alive_at: self.alive_at,
            is_queued: self.is_queued(),
            newcomer_since: self.newcomer_since,
        })
    }

    /// Whether it is to take over only if an operator names it.
    pub(crate) fn is_reader(&self) -> bool {
        self.introduction.is_reader
    }

    pub(crate) fn node(&self) -> Option<ReplId> {
        self.introduction.node
    }

    pub(crate) fn priority(&self) -> Option<u32> {
        self.priority
    }

    /// Time since it last acknowledged, in the whole seconds that `INFO` shows.
    pub(crate) fn lag(&self, now: Instant) -> Duration {
        let lag = if self.is_online() { now - self.alive_at } else { Duration::ZERO };
        Duration::from_secs(lag.as_secs())
    }

    pub(crate) fn state_name(&self) -> &'static str {
        match self.state {
            State::Queued { .. } | State::InSnapshot(_) => "wait_bgsave",
            State::ReceivingFile => "send_bulk",
            State::AwaitingFirstAck | State::Streaming => "online",
        }
    }

    /// The snapshot that would suit it best.
    pub(super) fn wanted_snapshot(&self, config: &Config) -> SnapshotPlan {
        let Introduction { content, reads_marked_snapshots, .. } = self.introduction;
        // A partial snapshot must never replace the RDB file.
        let avoids_disk = config.diskless_sync || content != Content::Everything;
        let is_streamed = reads_marked_snapshots && avoids_disk;
        SnapshotPlan { target: if is_streamed { Target::Sockets } else { Target::Disk }, content }
    }

    /// Whether it is waiting with nothing on the wire, so that an empty line can be slipped in.
    pub(super) fn is_waiting(&self) -> bool {
        matches!(self.state, State::Queued { .. } | State::InSnapshot(Target::Disk))
    }

    /// When it will have been silent, or have taken nothing, for too long.
    pub(super) fn deadline(&self, config: &Config) -> Option<Instant> {
        let owes_nothing =
            self.is_waiting() || (self.state == State::Streaming && !self.speaks_psync);
        if owes_nothing { None } else { self.alive_at.checked_add(config.timeout) }
    }
}
