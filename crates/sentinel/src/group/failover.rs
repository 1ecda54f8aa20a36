//! The leader's steps: win, select, promote, announce, and repoint the other replicas.

use wire::Info;

use super::Group;
use super::ballot::Ballot;
use super::draining::Drain;
use super::election::SETTLE_MS;
use super::handover::Response;
use super::joining::MAX_WAIT_MS;
use super::servers::PRIMARY;
use crate::context::Context;
use crate::ids::NodeId;
use crate::{Epoch, Level, Time};

#[derive(Debug)]
pub(super) struct Failover {
    epoch: Epoch,
    pub kind: Kind,
    /// The old primary has been told to pause its writes.
    pub has_paused: bool,
    /// A server with a better priority could not win the election, and may take over afterwards.
    pub has_passed_over: bool,
    /// If only that pause keeps it from taking writes, the time by which a promotion must be confirmed.
    pub pause_holds_until: Option<Time>,
    /// The most that the old primary has credited to the address of the replica that it was to hand over to.
    pub credited: Option<(NodeId, u64)>,
    started_at: Time,
    pub stage: Stage,
}

/// All but the first are an operator's, and need neither a quorum nor votes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Automatic,
    /// The primary is asked to hand over. If it does not, this becomes `Forced`.
    Planned,
    /// The same, but it then gives up.
    Coordinated,
    Forced,
}

#[derive(Debug)]
pub(super) enum Stage {
    Campaigning,
    /// From what the servers have said since then.
    Selecting {
        since: Time,
    },
    HandingOver {
        server: NodeId,
        since: Time,
        response: Option<Response>,
    },
    Draining(Drain),
    CatchingUp {
        server: NodeId,
        donor: NodeId,
        offset: u64,
        since: Time,
    },
    Balloting(Ballot),
    /// A server that must not be named has been elected, and is to hand over.
    Interim {
        server: NodeId,
        since: Time,
    },
    Promoting {
        server: NodeId,
        since: Time,
    },
    /// The new primary is announced. Each replica is listed once it has been told.
    Repointing {
        since: Time,
        told: Vec<(NodeId, Progress)>,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Progress {
    Sent,
    Syncing,
    Done,
}

/// Under the time for which the voters wait for a leader, so that none acts after they gave up.
pub(super) const MAX_TERM_MS: u64 = 5_000;

impl Failover {
    pub fn is_manual(&self) -> bool {
        self.kind != Kind::Automatic
    }

    /// Since when it has waited for servers to do as they were told, if it does.
    pub fn awaits_servers_since(&self) -> Option<Time> {
        match self.stage {
            Stage::HandingOver { since, .. }
            | Stage::CatchingUp { since, .. }
            | Stage::Interim { since, .. } => Some(since),
            Stage::Balloting(ballot) => Some(ballot.since),
            Stage::Draining(drain) => Some(drain.since),
            _ => None,
        }
    }
}

impl Group {
    /// `SENTINEL FAILOVER`.
    pub fn force_failover(
        &mut self,
        is_coordinated: bool,
        cx: &mut Context,
    ) -> Result<(), &'static str> {
        if self.failover.is_some() || self.is_primary_handing_over(cx) {
            return Err("INPROG Failover already in progress");
        }
        if self.select(Time::LONG_AGO, Kind::Planned, cx).is_none() {
            self.servers.iter_mut().for_each(|server| server.info.hurry());
            self.wake(cx);
            return Err("NOGOODSLAVE No suitable replica to promote");
        }
        if is_coordinated && !self.can_hand_over(cx) {
            return Err("NOGOODPRIMARY The primary is not fit to hand over");
        }
        cx.env.log(Level::Warning, format!("Executing user requested FAILOVER of '{}'", self.name));
        self.begin_failover(if is_coordinated { Kind::Coordinated } else { Kind::Planned }, cx);
        self.wake(cx);
        Ok(())
    }

    pub(super) fn is_campaigning(&self) -> bool {
        matches!(
            self.failover,
            Some(Failover { stage: Stage::Campaigning, kind: Kind::Automatic, .. })
        )
    }

    pub(super) fn is_elected(&self) -> bool {
        self.failover
            .as_ref()
            .is_some_and(|it| !matches!(it.stage, Stage::Campaigning | Stage::Repointing { .. }))
    }

    pub(super) fn has_paused_primary(&self) -> bool {
        self.failover.as_ref().is_some_and(|it| it.has_paused) && self.is_elected()
    }

    pub(super) fn begin_failover(&mut self, kind: Kind, cx: &mut Context) {
        let epoch = cx.current_epoch.next();
        self.raise_epoch(epoch, cx);
        self.announce(Level::Warning, "+try-failover", PRIMARY, cx);
        self.cast_vote(cx.id.clone(), epoch, cx);
        self.failover = Some(Failover {
            epoch,
            kind,
            has_paused: false,
            has_passed_over: false,
            pause_holds_until: None,
            credited: None,
            started_at: cx.now(),
            stage: Stage::Campaigning,
        });
    }

    /// Another leader has made, or is about to make, a configuration in `epoch`. Only a promotion
    /// that is already under way, in a later epoch, goes on.
    pub(super) fn yield_failover(&mut self, epoch: Epoch) {
        self.failover.take_if(|own| {
            own.epoch <= epoch
                || !matches!(own.stage, Stage::Promoting { .. } | Stage::HandingOver { .. })
        });
    }

    pub(super) fn advance_failover(&mut self, cx: &mut Context) {
        let Some(mut failover) = self.failover.take() else { return };
        let step = match &mut failover.stage {
            Stage::Campaigning => self.campaign(&failover, cx),
            &mut Stage::Selecting { since } => self.choose(since, &mut failover, cx),
            Stage::HandingOver { .. } => self.await_handover(&mut failover, cx),
            Stage::Draining(_)
            | Stage::CatchingUp { .. }
            | Stage::Balloting(_)
            | Stage::Interim { .. }
                if cx.env.clock.awake_since > failover.started_at =>
            {
                self.lapse(cx)
            }
            &mut Stage::Draining(drain) => self.await_drain(drain, &mut failover, cx),
            &mut Stage::CatchingUp { server, donor, offset, since } => {
                self.await_catch_up([server, donor], offset, since, cx)
            }
            &mut Stage::Balloting(ballot) => self.await_ballot(ballot, cx),
            &mut Stage::Interim { server, since } => self.await_interim(server, since, cx),
            &mut Stage::Promoting { server, since } => self.confirm(server, since, &failover, cx),
            Stage::Repointing { since, told } => self.repoint(*since, told, cx),
        };
        match step {
            Step::Wait => return self.failover = Some(failover),
            Step::Enter(stage) => self.failover = Some(Failover { stage, ..failover }),
            Step::End { .. } if self.owes_handover(&failover, cx) => {
                self.begin_failover(Kind::Coordinated, cx);
            }
            Step::End { rest_ms } => self.rest_until = cx.now() + rest_ms,
        }
        cx.env.clock.run_again();
    }

    fn owes_handover(&self, ended: &Failover, cx: &Context) -> bool {
        ended.has_passed_over
            && matches!(ended.stage, Stage::Repointing { .. })
            && self.has_preferred_replica(cx)
    }

    fn campaign(&mut self, failover: &Failover, cx: &mut Context) -> Step {
        self.has_heard_all(failover.started_at, cx);
        let outcome = match failover.is_manual() {
            true => cx.storage.was_attempted(self.cast.1).then(|| cx.storage.is_saved(self.cast.1)),
            false => self.outcome(cx),
        };
        if outcome == Some(false) || self.has_lapsed(failover, cx) {
            self.announce(Level::Warning, "-failover-abort-not-elected", PRIMARY, cx);
            // Without a majority in reach, standing again soon would only use up epochs.
            let reachable =
                1 + self.sentinels.iter().filter(|sentinel| sentinel.down_since.is_none()).count();
            let lacks_voters = reachable < self.majority().max(self.options.quorum);
            return Step::End {
                rest_ms: if lacks_voters { 2 * SETTLE_MS } else { cx.rng.u64(..50) },
            };
        }
        if outcome.is_none() {
            return Step::Wait;
        }
        self.announce(Level::Warning, "+elected-leader", PRIMARY, cx);
        if cx.crash_points.after_election {
            cx.crash_points.reached = Some(cx.save());
            return Step::End { rest_ms: u64::MAX };
        }
        self.announce(Level::Warning, "+failover-state-select-slave", PRIMARY, cx);
        Step::Enter(Stage::Selecting { since: failover.started_at })
    }

    fn lapse(&self, cx: &mut Context) -> Step {
        self.announce(Level::Warning, "-failover-abort-lapsed", PRIMARY, cx);
        Step::End { rest_ms: 0 }
    }

    pub(super) fn can_hand_over(&self, cx: &Context) -> bool {
        self.servers.primary().is_reachable(cx) && self.servers.primary().is_live_primary()
    }

    fn choose(&mut self, since: Time, failover: &mut Failover, cx: &mut Context) -> Step {
        if self.has_lapsed(failover, cx) {
            return self.lapse(cx);
        }
        let since = cx.fresh_since(since);
        let has_heard_all = self.has_heard_all(since, cx);
        if failover.is_manual()
            && let Some(step) = self.give_way(since, failover.kind, cx)
        {
            return step;
        }
        if !has_heard_all {
            return Step::Wait;
        }
        let Some(index) = self.select_winner(since, failover.kind, cx) else {
            self.explain_no_successor(since, failover.kind, cx);
            return Step::End { rest_ms: SETTLE_MS };
        };
        if self.servers[index].info_on_connection(cx).is_none() {
            return Step::Wait;
        }
        let is_orderly =
            matches!(failover.kind, Kind::Planned | Kind::Coordinated) && self.can_hand_over(cx);
        if is_orderly && self.awaits_repointing(index, cx) {
            return Step::Wait;
        }
        self.announce(Level::Warning, "+selected-slave", index, cx);
        if self.is_address_shared(index, failover, cx) {
            return self.refuse_shared_address(index, failover, cx);
        }
        if is_orderly {
            failover.has_paused = true;
            return match self.should_drain(failover.kind) {
                true => self.begin_drain(index, cx),
                false => self.begin_handover(index, cx),
            };
        }
        if failover.kind == Kind::Coordinated {
            self.announce(Level::Warning, "-failover-abort-handover", PRIMARY, cx);
            return Step::End { rest_ms: 0 };
        }
        if self.servers.has_quorum() && !self.servers.is_leader(&self.servers[index]) {
            return self.begin_ballot(index, since, failover, cx);
        }
        if self.servers[index].is_interim() {
            return self.begin_interim(index, cx);
        }
        match self.fresher_than(index, since, cx) {
            // Clients are still sent to that one, so it cannot be a primary for only a moment.
            Some(PRIMARY) => self.promote(PRIMARY, cx),
            Some(donor) => self.begin_catch_up(index, donor, cx),
            None => self.promote(index, cx),
        }
    }

    /// One that is a primary already must still save that, and drop the clients that it had as a replica.
    pub(super) fn promote(&mut self, index: usize, cx: &mut Context) -> Step {
        self.announce(Level::Notice, "+failover-state-send-slaveof-noone", index, cx);
        self.order(index, None, cx);
        self.announce(Level::Notice, "+failover-state-wait-promotion", index, cx);
        Step::Enter(Stage::Promoting { server: self.servers[index].id, since: cx.now() })
    }

    /// A server that has restarted may come back with the role, and without the data that won it.
    pub(super) fn abandon_promotion(&mut self, index: usize, cx: &mut Context) {
        let id = self.servers[index].id;
        let is_its =
            |it: &mut Failover| matches!(it.stage, Stage::Promoting { server, .. } if server == id);
        if self.failover.take_if(is_its).is_some() {
            self.announce(Level::Warning, "-failover-abort-slave-timeout", PRIMARY, cx);
        }
    }

    fn confirm(
        &mut self,
        server: NodeId,
        since: Time,
        failover: &Failover,
        cx: &mut Context,
    ) -> Step {
        let Some(index) = self.servers.index_of(server) else { return Step::End { rest_ms: 0 } };
        if failover.pause_holds_until.is_some_and(|deadline| cx.reached(deadline)) {
            return self.lapse(cx);
        }
        let is_current = !self.servers.has_quorum()
            || self.servers.is_leader(&self.servers[index])
                && self.servers[index].info_since(since).is_some();
        if !(self.servers[index].has_role() && is_current) {
            let has_failed = index != PRIMARY && self.servers[index].down_since.is_some();
            if has_failed || cx.reached(since + self.failover_timeout_ms.min(MAX_TERM_MS)) {
                self.announce(Level::Warning, "-failover-abort-slave-timeout", PRIMARY, cx);
                return Step::End { rest_ms: 0 };
            }
            return self.await_promotion(index, failover, cx);
        }
        self.announce(Level::Warning, "+promoted-slave", index, cx);
        self.announce(Level::Warning, "+failover-state-reconf-slaves", PRIMARY, cx);
        self.configure(index, failover.epoch, "leader", cx);
        if failover.has_paused && index != PRIMARY {
            self.release_old_primary(index, cx);
        }
        if cx.crash_points.after_promotion {
            cx.crash_points.reached = Some(cx.save());
        }
        Step::Enter(Stage::Repointing { since: cx.now(), told: Vec::new() })
    }

    /// An order that was lost is given again, while the grounds for it hold.
    fn await_promotion(&mut self, index: usize, failover: &Failover, cx: &mut Context) -> Step {
        if !self.servers[index].has_missed_order(cx) || self.has_lapsed(failover, cx) {
            return Step::Wait;
        }
        // Its `QUORUM LEAD` went the same way, and the grants may be out of date.
        if self.servers.has_quorum() {
            return Step::Enter(Stage::Selecting { since: cx.now() });
        }
        self.repeat_missed_order(index, cx);
        Step::Wait
    }

    /// A server that reports being a primary is left to `repair`, which asks the others first.
    fn repoint(
        &mut self,
        since: Time,
        told: &mut Vec<(NodeId, Progress)>,
        cx: &mut Context,
    ) -> Step {
        if self.servers.primary().down_since.is_some() || cx.env.clock.awake_since > since {
            return Step::End { rest_ms: 0 };
        }
        told.retain_mut(|(server, progress)| self.track(*server, progress, cx));
        let is_late = cx.reached(since + self.failover_timeout_ms);
        let mut syncing = told.iter().filter(|(_, progress)| *progress != Progress::Done).count();
        let mut is_anyone_left = false;
        for index in self.servers.replica_places() {
            let server = &self.servers[index];
            let is_untold =
                server.down_since.is_none() && told.iter().all(|(id, _)| *id != server.id);
            if !is_untold
                || server.info().is_none()
                || server.has_role()
                || !self.is_vetted(index, cx)
            {
                continue;
            }
            // An older report may be from before a later leader promoted it.
            let is_fresh = server.info_since(cx.now().minus_ms(SETTLE_MS)).is_some();
            if is_fresh
                && server.is_reachable(cx)
                && (is_late
                    || self.servers.is_voter(server)
                    || syncing < self.options.parallel_syncs())
            {
                told.push((server.id, Progress::Sent));
                syncing += 1;
                self.order(index, Some(cx.announced(self.primary())), cx);
                self.announce(Level::Notice, "+slave-reconf-sent", index, cx);
            } else {
                is_anyone_left = true;
            }
        }
        if is_late {
            self.announce(Level::Warning, "+failover-end-for-timeout", PRIMARY, cx);
        } else if is_anyone_left || syncing > 0 {
            return Step::Wait;
        }
        self.announce(Level::Warning, "+failover-end", PRIMARY, cx);
        Step::End { rest_ms: 0 }
    }

    /// Follows a replica that has been told. Returns false if it is to be told again, or has gone.
    fn track(&self, server: NodeId, progress: &mut Progress, cx: &mut Context) -> bool {
        let Some(index) = self.servers.index_of(server) else { return false };
        let server = &self.servers[index];
        if *progress == Progress::Sent && server.follows(self.servers.primary(), cx) {
            *progress = Progress::Syncing;
            self.announce(Level::Notice, "+slave-reconf-inprog", index, cx);
        }
        if *progress == Progress::Syncing && server.info().is_some_and(Info::is_linked) {
            *progress = Progress::Done;
            self.announce(Level::Notice, "+slave-reconf-done", index, cx);
        }
        if *progress == Progress::Sent && server.has_missed_order(cx) {
            return false;
        }
        let ordered_at = server.order.as_ref().map_or(Time::LONG_AGO, |(at, _)| *at);
        if *progress == Progress::Sent
            && cx.reached(ordered_at + cx.env.timing.replica_reconf_timeout_ms)
        {
            *progress = Progress::Done;
            self.announce(Level::Notice, "-slave-reconf-sent-timeout", index, cx);
        }
        *progress == Progress::Done || server.down_since.is_none()
    }

    /// Whether the grounds for a failover that has not promoted anyone yet are gone or too old.
    fn has_lapsed(&self, failover: &Failover, cx: &mut Context) -> bool {
        let has_recovered = !failover.is_manual() && self.objectively_down_since.is_none();
        let term_ms = MAX_TERM_MS.min(cx.env.timing.election_timeout_ms / 2);
        let wait_ms = if failover.is_manual() { MAX_WAIT_MS } else { 0 };
        has_recovered
            || cx.env.clock.awake_since > failover.started_at
            || cx.reached(failover.started_at + term_ms + wait_ms)
    }
}

pub(super) enum Step {
    Wait,
    Enter(Stage),
    /// No election is called for this long.
    End {
        rest_ms: u64,
    },
}
