//! The state machine as its caller sees it.

mod commands;
mod feeding;
mod following;
mod group;
mod guarding;
mod info;
mod quorum;
mod receiving;
mod remembering;
mod transition;

use std::time::Instant;

use log::{info, warn};

use crate::acknowledgement::Acknowledgement;
use crate::action::Actions;
use crate::consensus::{Consensus, Tail};
use crate::downstream::Downstream;
use crate::failover::{Decision, Failover};
use crate::guard::Guard;
use crate::history::History;
use crate::link::Link;
use crate::watchers::{TurnedAway, Watchers};
use crate::{
    Action, Config, HostPort, Offset, Participation, Position, QuorumConfig, ReplId, Replica,
    Saved, SyncCounts,
};
pub use commands::{Answer, Asker};
pub use info::Advertised;
pub use transition::Transition;

const PING: &[u8] = b"*1\r\n$4\r\nping\r\n";
const GETACK: &[u8] = b"*3\r\n$8\r\nREPLCONF\r\n$6\r\nGETACK\r\n$1\r\n*\r\n";

/// One server's part in replication. It starts as a primary.
///
/// Report what happens through the `handle_*` methods. After each batch of those, and never in the
/// middle of a transaction or a script:
///
/// 1. call [`Self::handle_timeout`], as also when [`Self::poll_timeout`] comes;
/// 2. if a snapshot could start at once, call [`Self::poll_snapshot`];
/// 3. carry out each [`Self::poll_action`];
/// 4. send each replica what is [`Self::unsent`], and report it with [`Self::handle_sent`].
///
/// `now` must never go back. Calls that do not fit the present state are ignored, since an event
/// may have been on its way when the state changed.
#[derive(Debug)]
pub struct Replication {
    config: Config,
    history: History,
    downstream: Downstream,
    /// `None` on a primary.
    link: Option<Link>,
    failover: Option<Failover>,
    failover_asker: Asker,
    /// When a [`Transition::Demotion`] began, while it lasts.
    demoted_at: Option<Instant>,
    /// `None` unless the server runs with `durability quorum`.
    consensus: Option<Box<Consensus>>,
    quorum_config: QuorumConfig,
    participation: Participation,
    /// The last history in which this server, while no member, has seen the notes of a quorum.
    quorum_history: Option<ReplId>,

    guard: Guard,
    watchers: Watchers,
    turned_away: TurnedAway,
    /// Why the data has left the primary's stream, until a full sync mends it.
    unapplied: Option<String>,
    /// The stream is in a database that this server does not have.
    lacks_stream_db: bool,
    /// The role to go back to, should the new primary turn out to be this very server.
    fallback: Option<Role>,
    node: ReplId,
    actions: Actions,

    /// The [`Self::progress`] up to which the AOF has been written, while the stream is to wait for that.
    logged_progress: Option<u64>,
    /// The AOF is failing, so a replica must take nothing from its primary.
    cannot_log: bool,
    wants_acks: bool,
    wants_times: bool,
    pinged_at: Instant,
    /// When this server last had a primary or a replica.
    accompanied_at: Instant,
    /// The time of the last [`Self::handle_timeout`].
    checked_at: Instant,
}

#[derive(Debug)]
enum Role {
    Primary,
    ReplicaOf(HostPort),
}

impl Replication {
    /// IDs are drawn from `seed`, so it must differ between servers and between runs.
    pub fn new(now: Instant, config: Config, seed: u64) -> Replication {
        let mut history = History::new(fastrand::Rng::with_seed(seed));
        Replication {
            config,
            node: history.draw_id(),
            history,
            downstream: Downstream::default(),
            link: None,
            failover: None,
            failover_asker: Asker::Operator,
            demoted_at: None,
            consensus: None,
            quorum_config: QuorumConfig::default(),
            participation: Participation::default(),

            guard: Guard::new(now),
            watchers: Watchers::default(),
            turned_away: TurnedAway::default(),
            unapplied: None,
            quorum_history: None,
            lacks_stream_db: false,
            fallback: None,
            actions: Actions::new(),

            logged_progress: None,
            cannot_log: false,
            wants_acks: false,
            wants_times: false,
            pinged_at: now,
            accompanied_at: now,
            checked_at: now,
        }
    }

    #[deprecated = "use `start_from`, which also takes the data's lineage"]
    pub fn start(&mut self, now: Instant, saved: Option<Position>, primary: Option<HostPort>) {
        self.start_from(now, &Saved { position: saved, ..Saved::default() }, primary);
    }

    /// Takes up the role that the server is configured with, once its saved data is loaded.
    /// Writes that were counted before this belong to that data.
    pub fn start_from(&mut self, now: Instant, saved: &Saved, primary: Option<HostPort>) {
        self.accompanied_at = now;
        if let Some(position) = saved.position {
            self.history.adopt(position);
        }
        let restart = self.recall_lineage(saved, primary.is_none());
        self.guard.started_at = now;
        if let Some(primary) = primary {
            self.follow(now, primary);
            self.guard.follows_by_file = true;
            return;
        }
        if let Some(consensus) = self.consensus.as_mut().filter(|it| it.is_member()) {
            return consensus.await_election(now);
        }
        self.guard.restart = Some(restart);
        self.guard.may_hold_backup = self.history.latest_write().is_some();
        // The last run may have written more than it saved.
        if saved.position.is_some() {
            self.history.branch();
        }
    }

    pub fn set_config(&mut self, config: Config) {
        self.config = config;
        self.configure_consensus();
    }

    pub fn set_quorum_config(&mut self, config: QuorumConfig) {
        self.quorum_config = config;
        self.configure_consensus();
    }

    pub fn is_primary(&self) -> bool {
        self.link.is_none()
    }

    /// Writes must be paused for as long as this holds, expiry and eviction included.
    pub fn is_failing_over(&self) -> bool {
        self.failover.is_some()
    }

    pub fn id(&self) -> ReplId {
        self.history.id()
    }

    pub fn offset(&self) -> Offset {
        self.history.offset()
    }

    /// What to store with a snapshot taken now, if anything, so that its reader can resume.
    pub fn position(&self) -> Option<Position> {
        self.history.position()
    }

    /// Rises whenever the offset moves, even when it moves back. See [`Self::handle_fsynced`].
    pub fn progress(&self) -> u64 {
        self.history.progress() + self.tail().map_or(0, Tail::logged_len)
    }

    /// The offset up to which this server's own AOF is safely on disk.
    pub fn fsynced_offset(&self) -> Option<Offset> {
        self.history.fsynced_offset()
    }

    pub fn counts(&self) -> SyncCounts {
        self.downstream.counts
    }

    pub fn reset_counts(&mut self) {
        self.downstream.counts = SyncCounts::default();
    }

    /// Reports that the AOF is on disk up to an earlier [`Self::progress`], or that there is none.
    pub fn handle_fsynced(&mut self, progress: Option<u64>) {
        if self.history.set_fsynced(progress) {
            self.handle_getack();
        }
    }

    /// Takes a new ID and forgets the old ones, so that no replica can resume.
    pub fn disown_history(&mut self) {
        self.history.disown();
    }

    /// Does whatever is due. It is cheap, and may be called early.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.checked_at = now;
        self.guard.handle_timeout(now, self.config.guard, self.history.latest_write());
        self.tend_consensus(now);
        self.advance_failover(now);
        self.tend_demotion(now);
        let acknowledgement = Acknowledgement {
            applied: self.offset(),
            fsynced: self.fsynced_offset(),
            held: self.consensus.as_ref().and_then(|it| it.held_offset(&self.history)),
            priority: Some(self.config.priority),
            wants_times: self.wants_times,
        };
        let is_suspended = self.is_link_suspended();
        match &mut self.link {
            Some(link) if is_suspended => link.close(now, &mut self.actions),
            Some(link) => {
                link.handle_timeout(now, &self.config, acknowledgement, &mut self.actions);
                self.accompanied_at = now;
            }
            None => self.tend_stream(now),
        }
        self.downstream.handle_timeout(now, &self.config, &mut self.actions);
        self.downstream.enforce_limits(now, &self.config, &mut self.history, &mut self.actions);
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let own = match &self.link {
            Some(_) if self.is_link_suspended() => None,
            Some(link) => link.poll_timeout(&self.config),
            None if self.replicas().is_empty() => self.backlog_deadline(),
            None => self.ping_deadline(),
        };
        let failover = match &self.failover {
            Some(Failover::WaitingForSync(request)) => request.deadline,
            _ => None,
        };
        let downstream = self.downstream.poll_timeout(self.checked_at, &self.config);
        let consensus =
            self.consensus.as_ref().and_then(|it| it.poll_timeout(self.is_failing_over()));
        [own, failover, downstream, consensus].into_iter().flatten().min()
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// A primary's own additions to the stream, and the end of a stream that nobody reads.
    fn tend_stream(&mut self, now: Instant) {
        let wants_acks = std::mem::take(&mut self.wants_acks);
        if self.replicas().is_empty() {
            self.pinged_at = now;
            if self.backlog_deadline().is_some_and(|deadline| now >= deadline) {
                info!("Replication backlog freed: no replica has connected for repl-backlog-ttl");
                self.history.stop_recording();
            }
            return;
        }
        self.accompanied_at = now;
        if wants_acks {
            self.history.write(None, GETACK);
        }
        if self.ping_deadline().is_some_and(|deadline| now >= deadline) {
            self.history.write(None, PING);
            self.pinged_at = now;
        }
    }

    fn ping_deadline(&self) -> Option<Instant> {
        self.pinged_at.checked_add(self.config.ping_period)
    }

    fn backlog_deadline(&self) -> Option<Instant> {
        self.history.backlog().filter(|_| self.membership().is_none())?;
        self.accompanied_at.checked_add(self.config.backlog_ttl?)
    }

    fn advance_failover(&mut self, now: Instant) {
        let Some(Failover::WaitingForSync(request)) = &self.failover else { return };
        // The address that is dialled may be that of any replica which announces it.
        let all_at_its_address_hold = |replica: &Replica| {
            let mut all =
                self.replicas().iter().filter(|it| it.address().is_same(replica.address()));
            all.all(|it| it.holds(self.offset()))
        };
        let is_ready = |replica: &Replica| {
            all_at_its_address_hold(replica)
                && self.may_inherit(replica)
                && self.membership().is_none_or(|it| it.committed() == self.offset())
        };
        match request.decide(now, self.replicas(), is_ready) {
            Decision::Wait => {}
            Decision::GiveUp => self.abort_failover(now, "Replica never caught up before timeout"),
            Decision::HandOverTo(successor, heir) => {
                self.failover = Some(Failover::InProgress { heir });
                self.follow(now, successor);
                self.handle_demotion(now);
            }
        }
    }

    fn may_inherit(&self, replica: &Replica) -> bool {
        self.membership().is_none_or(|it| replica.member().is_some_and(|id| it.voters().has(id)))
    }

    fn abort_failover(&mut self, now: Instant, reason: &str) {
        warn!("FAILOVER aborted: {reason}");
        if matches!(self.failover.take(), Some(Failover::InProgress { .. })) {
            self.promote(now);
            if let Some(consensus) = self.consensus.as_mut().filter(|it| it.is_member()) {
                consensus.await_election(now);
            }
        }
    }

    /// This server's own replicas stay attached, for the new primary may share its history.
    fn follow(&mut self, now: Instant, primary: HostPort) {
        self.step_down(now);
        self.guard.restart = None;
        self.guard.follows_by_file = false;
        let down_since = self.close_link(now);
        self.actions.push_back(Action::RoleChanged);
        let link = self.link.insert(Link::open(now, primary, &mut self.actions));
        link.down_since = down_since;
    }

    /// A member of a quorum gets the role from this, but neither the lead nor a stream of its own.
    fn promote(&mut self, now: Instant) {
        self.close_link(now);
        self.guard.restart = None;
        self.guard.follows_by_file = false;
        self.demoted_at = None;
        self.unapplied = None;
        self.lacks_stream_db = false;
        if self.membership().is_none() {
            self.history.branch();
        }
        self.downstream.drop_all(&mut self.actions);
        self.accompanied_at = now;
        self.pinged_at = now;
        self.actions.push_back(Action::RoleChanged);
    }

    /// Returns when the stream last stopped flowing.
    fn close_link(&mut self, now: Instant) -> Option<Instant> {
        self.fallback = None;
        let mut link = self.link.take()?;
        link.close(now, &mut self.actions);
        link.down_since
    }
}
