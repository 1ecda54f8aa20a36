//! Finding out what is committed, and releasing the replies that wait for it.

use std::time::{Duration, Instant};

use wire::quorum::{Note, Voter};
use wire::{HostPort, Offset, ReplId};

use super::{Consensus, Follower, Source, log};
use crate::action::Actions;
use crate::history::History;

/// What [`Consensus::handle_timeout`] is shown.
pub(crate) struct Turn<'a> {
    pub now: Instant,
    pub source: Source,
    pub history: &'a mut History,
    /// Only a leader looks at them.
    pub followers: &'a [Follower<'a>],
    pub handover: Option<Handover<'a>>,
    pub actions: &'a mut Actions,
}

/// A `FAILOVER` that is under way.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Handover<'a> {
    /// The successor that it waits for, if it has named one.
    pub target: Option<&'a HostPort>,
}

/// What the caller is to do after a turn.
#[derive(Debug, Default)]
pub(crate) struct Tasks {
    /// This server holds more, so its leader should hear.
    pub wants_ack: bool,
    /// This newcomer has been told that it will not vote.
    pub welcomed: Option<ReplId>,
    /// An interim leader is to hand over to this server.
    pub successor: Option<HostPort>,
}

/// An idle leader probes this often, so that it notices a lost majority before a client does, and
/// so that a follower that has just attached learns what is committed.
pub(super) const PROBE_PERIOD: Duration = Duration::from_millis(250);

impl Consensus {
    /// The round that a reply must join if it shows the data.
    pub fn round(&self) -> u64 {
        self.rounds.current
    }

    pub fn handle_round_used(&mut self) {
        self.rounds.is_used = true;
    }

    /// Does whatever is due.
    pub fn handle_timeout(&mut self, mut turn: Turn<'_>) -> Tasks {
        let now = turn.now;
        // The followers' answers have been read up to then, and perhaps no further.
        let read_until = std::mem::replace(&mut self.checked_at, now);
        self.excuse_own_delay(now, read_until);
        self.tend_hard_state(now, turn.source, turn.history, turn.actions);
        let mut tasks = Tasks::default();
        let needs = if self.is_leader() {
            self.tend_members(&mut turn, read_until, &mut tasks);
            let is_handing_over = turn.handover.is_some() || tasks.successor.is_some();
            self.replicate(&mut turn, read_until, is_handing_over)
        } else {
            log::to_confirm(turn.history)
        };
        self.rounds.close(now, needs);
        self.rounds.settle(now, self.committed, self.settings.timeout, turn.actions);
        self.tail.shrink();
        let held = self.held_offset(turn.history);
        tasks.wants_ack = std::mem::replace(&mut self.acknowledged, held) != held;
        tasks
    }

    pub fn poll_timeout(&self, is_handing_over: bool) -> Option<Instant> {
        let stall = self.stall_deadline().filter(|&at| at > self.checked_at);
        let wait = stall.into_iter().chain(self.rounds.deadline(self.settings.timeout)).min();
        let next_look = wait.map(|at| at.min(self.checked_at + self.max_check_interval()));
        let is_idle = self.waiting_since.is_none() && !is_handing_over;
        let probe =
            self.leadership.as_ref().filter(|_| is_idle).map(|it| it.probed_at + PROBE_PERIOD);
        [next_look, probe, self.storage.deadline()].into_iter().flatten().min()
    }

    /// How far this server holds the log, in the sense that a commit needs.
    pub fn held_offset(&self, history: &History) -> Option<Offset> {
        if !self.is_member() || !self.is_saved() {
            return None;
        }
        if !self.holds_on_disk() {
            return Some(self.log_end(history));
        }
        // Probes need no place in the AOF.
        let synced = history.fsynced_offset()?;
        Some(if synced >= self.log_idle_since(history) { self.log_end(history) } else { synced })
    }

    /// The voters that hold nothing beyond the last commit, each by its address if it has one.
    pub fn awaited_voters(&self, history: &History, followers: &[Follower<'_>]) -> Vec<String> {
        let is_awaited =
            |voter: &&Voter| self.held_by(voter, history, followers) <= Some(self.committed);
        self.voters().iter().filter(is_awaited).map(Voter::name).collect()
    }

    pub(super) fn holds_on_disk(&self) -> bool {
        self.settings.syncs_every_write && !self.is_aof_starting
    }

    /// How long a primary has gone without the commit, or the election, that it needs. A voter's full
    /// sync does not count, and neither does a command that has just held this server up.
    pub(super) fn waited(&self, now: Instant) -> Duration {
        let Some(since) = self.waiting_since else { return Duration::ZERO };
        match &self.leadership {
            Some(leadership) => {
                now.min(self.checked_at + self.max_check_interval())
                    - since.max(leadership.excused_at)
            }
            None => now - since,
        }
    }

    fn stall_deadline(&self) -> Option<Instant> {
        let since = self.waiting_since.filter(|_| self.is_leader())?;
        Some(since + self.settings.timeout)
    }

    /// While anything waits for the quorum, this server looks at least this often.
    fn max_check_interval(&self) -> Duration {
        (self.settings.timeout / 4).min(Duration::from_millis(100))
    }

    /// If it has looked less often, it was busy or stopped, and the answers may be lying unread.
    fn excuse_own_delay(&mut self, now: Instant, previous: Instant) {
        let delay = (now - previous).saturating_sub(self.max_check_interval());
        if delay.is_zero() {
            return;
        }
        let was_in_time = self.stall_deadline().is_some_and(|at| previous < at);
        self.rounds.extend(delay);
        if let Some(since) = self.waiting_since.as_mut().filter(|_| was_in_time) {
            *since = now.min(*since + delay);
        }
    }

    /// Returns the offset that this turn's replies wait for.
    fn replicate(
        &mut self,
        turn: &mut Turn<'_>,
        read_until: Instant,
        is_handing_over: bool,
    ) -> Offset {
        // A probe follows a turn's reads too: whoever acknowledges it had not voted when they ran.
        if self.rounds.is_used || (self.is_heartbeat_due(turn.now) && !is_handing_over) {
            self.probe(turn);
        }
        let needs = turn.history.offset();
        self.advance_commit(turn, read_until);
        // Followers apply a write only once they hear. Under load, the next turn's probe tells them.
        if self.has_unannounced_commit(turn) {
            self.probe(turn);
        }
        needs
    }

    fn is_heartbeat_due(&self, now: Instant) -> bool {
        self.waiting_since.is_none()
            && self.leadership.as_ref().is_some_and(|it| now >= it.probed_at + PROBE_PERIOD)
    }

    fn has_unannounced_commit(&self, turn: &Turn<'_>) -> bool {
        self.leadership.as_ref().is_some_and(|leadership| {
            leadership.announced < self.committed.min(turn.history.idle_since())
                && leadership.probed_at != turn.now
        })
    }

    fn probe(&mut self, turn: &mut Turn<'_>) {
        let Some(leadership) = &mut self.leadership else { return };
        leadership.announced = self.committed;
        leadership.probed_at = turn.now;
        self.waiting_since.get_or_insert(turn.now);
        turn.history.write(None, &Note::Probe(self.committed).encode());
    }

    fn held_by(
        &self,
        voter: &Voter,
        history: &History,
        followers: &[Follower<'_>],
    ) -> Option<Offset> {
        if voter.id == self.id() {
            return self.held_offset(history);
        }
        followers.iter().filter(|it| it.id == voter.id).filter_map(|it| it.held).max()
    }

    fn advance_commit(&mut self, turn: &Turn<'_>, read_until: Instant) {
        let by_majority = self.held_by_majority(turn);
        let awaits_full_sync = self.awaits_full_sync(turn.followers, read_until);
        let Some(leadership) = &mut self.leadership else { return };
        if let Some(offset) = by_majority
            && offset >= leadership.began
            && offset > self.committed
        {
            self.committed = offset;
            self.waiting_since = None;
        }
        if self.committed < turn.history.offset() {
            self.waiting_since.get_or_insert(turn.now);
        }
        if awaits_full_sync {
            leadership.excused_at = turn.now;
        }
    }

    /// The highest offset that a majority of the voters hold.
    fn held_by_majority(&self, turn: &Turn<'_>) -> Option<Offset> {
        let voters = self.voters();
        let mut held: Vec<_> =
            voters.iter().map(|voter| self.held_by(voter, turn.history, turn.followers)).collect();
        held.sort_unstable();
        held[held.len() - voters.majority()]
    }

    /// Whether a majority is alive, with this server, and some voter among them holds nothing yet.
    fn awaits_full_sync(&self, followers: &[Follower<'_>], read_until: Instant) -> bool {
        let voters = self.voters();
        let live = || followers.iter().filter(|it| !it.is_silent(read_until) && voters.has(it.id));
        live().any(|it| it.held.is_none()) && voters.is_majority(live().count() + 1)
    }
}
