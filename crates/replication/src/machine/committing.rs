//! With `durability quorum`: finding out what is committed, and releasing the replies that wait for it.

use std::time::{Duration, Instant};

use super::Replication;
use crate::quorum::{Note, Quorum, Voter};
use crate::{Offset, Replica};

/// An idle primary probes this often, so that it notices a lost majority before a client does, and
/// so that a replica that has just attached learns what is committed.
pub(super) const PROBE_PERIOD: Duration = Duration::from_millis(250);

impl Replication {
    /// The round that a reply must join if it shows the data, unless replies need not wait.
    pub fn round(&self) -> Option<u64> {
        Some(self.membership()?.rounds.current)
    }

    /// Reports that a reply has joined the [`Self::round`].
    pub fn handle_round_used(&mut self) {
        if let Some(quorum) = &mut self.quorum {
            quorum.rounds.is_used = true;
        }
    }

    /// The voters that hold nothing beyond the last commit, each by its address if it has one.
    pub fn awaited_voters(&self) -> Vec<String> {
        let Some(quorum) = self.membership() else { return Vec::new() };
        let is_awaited = |voter: &&Voter| self.held_by(voter) <= Some(quorum.committed);
        quorum.voters().iter().filter(is_awaited).map(Voter::name).collect()
    }

    #[inline]
    pub(crate) fn membership(&self) -> Option<&Quorum> {
        self.quorum.as_deref().filter(|quorum| quorum.is_member())
    }

    /// How far this server holds the stream, in the sense that a commit needs.
    pub(super) fn held_offset(&self) -> Option<Offset> {
        self.membership().filter(|quorum| quorum.is_saved())?;
        if !self.holds_on_disk() {
            return Some(self.log_end());
        }
        // Probes need no place in the AOF.
        let synced = self.fsynced_offset()?;
        Some(if synced >= self.log_idle_since() { self.log_end() } else { synced })
    }

    pub(super) fn holds_on_disk(&self) -> bool {
        self.config.syncs_every_write && self.quorum.as_ref().is_some_and(|it| !it.is_aof_starting)
    }

    /// `previous` is when this was last called.
    pub(super) fn tend_quorum(&mut self, now: Instant, previous: Instant) {
        if self.quorum.is_none() {
            return;
        }
        self.excuse_own_delay(now, previous);
        self.tend_memory(now);
        let needs =
            if self.leads() { self.lead_stream(now, previous) } else { self.offset_to_confirm() };
        let held = self.held_offset();
        let Some(quorum) = &mut self.quorum else { return };
        quorum.rounds.close(now, needs);
        quorum.rounds.settle(now, quorum.committed, self.config.quorum_timeout, &mut self.actions);
        quorum.tail.shrink();
        if std::mem::replace(&mut quorum.reported, held) != held {
            self.handle_getack();
        }
    }

    pub(super) fn quorum_deadline(&self) -> Option<Instant> {
        let quorum = self.quorum.as_ref()?;
        let timeout = self.config.quorum_timeout;
        let stall = self.stall_deadline().filter(|&at| at > self.checked_at);
        let wait = stall.into_iter().chain(quorum.rounds.deadline(timeout)).min();
        let next_look = wait.map(|at| at.min(self.checked_at + self.attention()));
        let is_idle = quorum.waiting_since.is_none() && !self.is_failing_over();
        let probe =
            quorum.mandate.as_ref().filter(|_| is_idle).map(|it| it.probed_at + PROBE_PERIOD);
        [next_look, probe, quorum.save_deadline()].into_iter().flatten().min()
    }

    /// How long a primary has gone without the commit, or the mandate, that it needs. A voter's full
    /// sync does not count, and neither does a command that has just held this server up.
    pub(crate) fn quorum_wait(&self, now: Instant) -> Duration {
        let Some(quorum) = &self.quorum else { return Duration::ZERO };
        let Some(since) = quorum.waiting_since else { return Duration::ZERO };
        match &quorum.mandate {
            Some(mandate) => {
                now.min(self.checked_at + self.attention()) - since.max(mandate.excused_at)
            }
            None => now - since,
        }
    }

    pub(super) fn write_note(&mut self, note: &Note) {
        self.history.write(None, &note.encode());
    }

    fn stall_deadline(&self) -> Option<Instant> {
        let quorum = self.quorum.as_ref().filter(|quorum| quorum.mandate.is_some())?;
        Some(quorum.waiting_since? + self.config.quorum_timeout)
    }

    /// While anything waits for the quorum, this server looks at least this often.
    fn attention(&self) -> Duration {
        (self.config.quorum_timeout / 4).min(Duration::from_millis(100))
    }

    /// If it has looked less often, it was busy or stopped, and the answers may be lying unread.
    fn excuse_own_delay(&mut self, now: Instant, previous: Instant) {
        let delay = (now - previous).saturating_sub(self.attention());
        let was_in_time = self.stall_deadline().is_some_and(|at| previous < at);
        let Some(quorum) = self.quorum.as_mut().filter(|_| !delay.is_zero()) else { return };
        quorum.rounds.extend(delay);
        if let Some(since) = quorum.waiting_since.as_mut().filter(|_| was_in_time) {
            *since = now.min(*since + delay);
        }
    }

    /// Returns the offset that this turn's replies wait for.
    fn lead_stream(&mut self, now: Instant, previous: Instant) -> Offset {
        self.tend_members(now, previous);
        self.probe_if_due(now);
        let needs = self.offset();
        self.count_copies(now, previous);
        self.announce_commit(now);
        needs
    }

    /// A probe follows a turn's reads too: whoever acknowledges it was not yet fenced when they ran.
    fn probe_if_due(&mut self, now: Instant) {
        let Some(Quorum { mandate: Some(mandate), rounds, waiting_since, .. }) =
            self.quorum.as_deref()
        else {
            return;
        };
        let is_idle = waiting_since.is_none() && now >= mandate.probed_at + PROBE_PERIOD;
        if rounds.is_used || (is_idle && !self.is_failing_over()) {
            self.probe(now);
        }
    }

    /// Replicas apply a write only once they hear. Under load, the next turn's probe tells them.
    fn announce_commit(&mut self, now: Instant) {
        let Some(Quorum { mandate: Some(mandate), committed, .. }) = self.quorum.as_deref() else {
            return;
        };
        let is_news =
            mandate.announced < *committed && mandate.announced < self.history.idle_since();
        if is_news && mandate.probed_at != now {
            self.probe(now);
        }
    }

    fn probe(&mut self, now: Instant) {
        let Some(Quorum { mandate: Some(mandate), committed, waiting_since, .. }) =
            self.quorum.as_deref_mut()
        else {
            return;
        };
        mandate.announced = *committed;
        mandate.probed_at = now;
        waiting_since.get_or_insert(now);
        let probe = Note::Probe(*committed);
        self.write_note(&probe);
    }

    fn held_by(&self, voter: &Voter) -> Option<Offset> {
        if self.membership()?.memory.id == voter.id {
            return self.held_offset();
        }
        let attached = self.replicas().iter().filter(|it| it.member() == Some(voter.id));
        attached.filter_map(Replica::held).max()
    }

    fn count_copies(&mut self, now: Instant, read_until: Instant) {
        let Some(voters) = self.membership().map(Quorum::voters) else { return };
        let mut held: Vec<_> = voters.iter().map(|voter| self.held_by(voter)).collect();
        held.sort_unstable();
        let by_majority = held[held.len() - voters.majority()];
        let is_live_voter = |it: &&Replica| {
            !it.is_silent(read_until) && it.member().is_some_and(|id| voters.has(id))
        };
        let live = || self.replicas().iter().filter(is_live_voter);
        let is_excused =
            live().any(|it| it.held().is_none()) && live().count() + 1 >= voters.majority();

        let Some(Quorum { mandate: Some(mandate), committed, waiting_since, .. }) =
            self.quorum.as_deref_mut()
        else {
            return;
        };
        if let Some(offset) = by_majority.filter(|&it| it >= mandate.began && it > *committed) {
            *committed = offset;
            *waiting_since = None;
        }
        if *committed < self.history.offset() {
            waiting_since.get_or_insert(now);
        }
        if is_excused {
            mandate.excused_at = now;
        }
    }
}
