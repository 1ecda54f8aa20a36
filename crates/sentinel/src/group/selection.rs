//! Which server should take over.

use std::cmp::Reverse;

use wire::{Info, Unfit, UpstreamLink};

use super::Group;
use super::failover::Kind;
use super::members::Server;
use super::servers::PRIMARY;
use crate::context::Context;
use crate::{Level, Time};

/// The grounds on which the servers are judged.
#[derive(Debug, Clone, Copy)]
pub(super) struct Premise {
    /// Older reports don't count.
    pub since: Time,
    pub kind: Kind,
    /// The primary is taken to have died just now, although it answers.
    pub supposes_loss: bool,
}

/// How strong a server's claim is, from the strongest down. Priority and data break ties.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Standing {
    /// An earlier leader or an operator promoted it, so it may already have taken writes.
    Promoted,
    /// It followed the stream until the primary went.
    Current,
    /// It has the group's data, but restarted or was never told to follow.
    Behind,
    /// It has the group's data, and has come back as a primary that nobody chose. It has missed
    /// whatever was written since it was replaced.
    Deposed,
    /// It lost its link long before the primary went. Only an operator may choose it.
    Outdated,
}

/// A replica whose link has been down for this many `down-after` periods longer than the primary
/// has missed too much. The peers draw the line at the same place.
const MAX_LINK_DOWN_PERIODS: u64 = 10;
/// How long a choice waits for a server that is connected but slow to answer.
const PATIENCE_MS: u64 = 500;
const COMPLAINT_INTERVAL_MS: u64 = 10_000;

impl Premise {
    pub fn actual(since: Time, kind: Kind) -> Self {
        Self { since, kind, supposes_loss: false }
    }
}

impl Group {
    /// Whether it is worth calling an election. If not, the log says why.
    pub(super) fn has_successor(&mut self, cx: &mut Context) -> bool {
        let since = cx.fresh_since(self.servers.primary().down_since.unwrap_or(cx.now()));
        let has_heard_all = self.has_heard_all(since, cx);
        if self.select_winner(since, Kind::Automatic, cx).is_some() {
            return true;
        }
        let is_early = cx.env.is_seated && !cx.reached(since + PATIENCE_MS);
        if has_heard_all && !is_early && cx.reached(self.next_complaint_at) {
            self.next_complaint_at = cx.now() + COMPLAINT_INTERVAL_MS;
            self.explain_no_successor(since, Kind::Automatic, cx);
        }
        false
    }

    /// Whether every server that is likely to answer has done so since `since`.
    pub(super) fn has_heard_all(&mut self, since: Time, cx: &mut Context) -> bool {
        self.servers.iter_mut().for_each(|server| server.info.need_since(since));
        // One that has only just dropped its clients, as a promoted one does, will be back at once.
        let is_awaited =
            |server: &Server| server.down_since.is_none() && server.info_since(since).is_none();
        // In a quorum, a primary that is unfit to lead still has a vote. One that has handed over to a
        // server which is now lost may have more than any other.
        let primary = self.servers.primary();
        let has_handed_over = primary.info().is_some_and(|info| !info.is_primary());
        let awaits_primary = (self.servers.has_quorum() || has_handed_over)
            && cx.links[primary.commands].health.silent_since.is_none()
            && primary.info_since(since).is_none();
        !(awaits_primary || self.servers.replicas().iter().any(is_awaited))
            || cx.reached(since + PATIENCE_MS)
    }

    /// The best server among those that have answered since `since`.
    pub(super) fn select(&self, since: Time, kind: Kind, cx: &Context) -> Option<usize> {
        let claim = |index: usize| {
            let info = self.servers[index].info()?;
            let others = self.servers.replicas().iter().filter_map(Server::info);
            let surpassed_by = others.filter(|other| other.has_more_than(info)).count();
            let server = &self.servers[index];
            let is_learner = server.membership().is_some() && !self.servers.is_voter(server);
            let offset = server.rank().map_or(info.offset, |(_, offset)| offset.0);
            Some((is_learner, surpassed_by, Reverse(offset), info.run_id.clone(), index))
        };
        let contenders = self.contenders(Premise::actual(since, kind), cx);
        contenders.into_iter().filter_map(claim).min().map(|(.., index)| index)
    }

    /// The same, or else a server that is to lead only until it can hand over.
    pub(super) fn select_winner(&self, since: Time, kind: Kind, cx: &Context) -> Option<usize> {
        let interim = self.servers.select_interim(since, kind, cx);
        let leading = interim.filter(|&index| self.is_leading(&self.servers[index]));
        leading.or_else(|| self.select(since, kind, cx)).or(interim)
    }

    /// The servers with the best standing and priority. Their data decides between them.
    pub(super) fn contenders(&self, premise: Premise, cx: &Context) -> Vec<usize> {
        let rank = |index: usize| {
            let standing = self.assess(index, premise, cx).ok()?;
            let priority =
                if standing == Standing::Promoted { 0 } else { self.servers[index].priority };
            Some((standing, priority))
        };
        let Some(best) = (0..self.servers.len()).filter_map(rank).min() else { return Vec::new() };
        (0..self.servers.len()).filter(|&index| rank(index) == Some(best)).collect()
    }

    /// The server with the most data, if it has all that the chosen one has and more.
    pub(super) fn fresher_than(&self, chosen: usize, since: Time, cx: &Context) -> Option<usize> {
        let standing = self.assess(chosen, Premise::actual(since, Kind::Forced), cx).ok()?;
        if standing == Standing::Promoted
            || self.servers.primary().down_since.is_none()
            || self.servers.has_quorum()
        {
            return None;
        }
        let mut best = (chosen, self.servers[chosen].info()?);
        for (index, server) in self.servers.iter().enumerate() {
            let answers = |info: &&Info| match index {
                PRIMARY => !info.is_primary() && cx.links[server.commands].is_open(),
                _ => server.is_reachable(cx),
            };
            let Some(info) = server.info_since(since).filter(answers) else { continue };
            let is_spoilt =
                info.has_drifted || (self.is_primary_stale() && self.has_copied_primary(info));
            let is_fit = !info.loading && !server.is_stranger && !is_spoilt;
            if is_fit && self.has_group_data(server, info) && info.has_more_than(best.1) {
                best = (index, info);
            }
        }
        Some(best.0).filter(|&index| index != chosen)
    }

    pub(super) fn explain_no_successor(&self, since: Time, kind: Kind, cx: &mut Context) {
        self.announce(Level::Warning, "-failover-abort-no-good-slave", PRIMARY, cx);
        if self.servers.len() == 1 {
            cx.env.log(Level::Warning, format!("No replica of {} is known", self.name));
        }
        if self.is_primary_stale() {
            let text = format!(
                "The primary of {} has restarted without its data, and no replica can replace it. Mend a replica, or run REPLICAOF NO ONE on {} to keep what it has",
                self.name,
                self.primary()
            );
            cx.env.log(Level::Warning, text);
        }
        for index in self.servers.replica_places() {
            if let Err(reason) = self.assess(index, Premise::actual(since, kind), cx) {
                let address = &self.servers[index].address;
                cx.env.log(
                    Level::Warning,
                    format!("Replica {address} of {} can't be promoted: {reason}", self.name),
                );
            }
        }
        if let Some(advice) = self.fresh_start_advice(cx) {
            cx.env.log(Level::Warning, advice);
        }
    }

    pub(super) fn assess(
        &self,
        index: usize,
        premise: Premise,
        cx: &Context,
    ) -> Result<Standing, &'static str> {
        let Premise { since, supposes_loss, .. } = premise;
        let server = &self.servers[index];
        let is_alive = if index == PRIMARY { !supposes_loss } else { server.down_since.is_none() };
        let link = &cx.links[server.commands];
        if !is_alive && link.is_open() && link.health.has_disk_failed() {
            return Err("its disk has failed, or is full");
        }
        let answers = is_alive && link.is_open();
        let info = server.info_since(since).filter(|_| answers).ok_or("it does not answer")?;
        if index == PRIMARY
            && info.is_primary()
            && !(self.servers.has_quorum() && server.down_since.is_some())
        {
            return Err("it is the primary");
        }
        if server.is_stranger || self.is_rival(server, cx) {
            return Err("it is in another group now");
        }

        if let Some(unfit) = Unfit::of(info, server.priority) {
            return Err(unfit.reason());
        }
        match self.servers.has_quorum() {
            true => self.assess_member(index, premise),
            false => self.assess_replica(index, info, premise, cx),
        }
    }

    /// With `durability quorum`.
    fn assess_member(&self, index: usize, premise: Premise) -> Result<Standing, &'static str> {
        let server = &self.servers[index];
        if index == PRIMARY && self.servers.is_leader(server) {
            return Err("it is the primary");
        }
        // A primary that has lost its majority may be the one that is cut off.
        if index == PRIMARY {
            return self.servers.check_electable(server, premise).and(Ok(Standing::Behind));
        }
        let is_primary_down = premise.supposes_loss || self.servers.primary().down_since.is_some();
        if is_primary_down && self.is_leading(server) {
            return Ok(Standing::Promoted);
        }
        // It was elected, and the others were never told to follow it.
        if is_primary_down && self.servers.is_leader(server) {
            return Ok(Standing::Behind);
        }
        // A handover lets it catch up first, and gives a learner a vote.
        let is_following = server.info().is_some_and(Info::is_linked) && server.is_intact();
        if !is_primary_down
            && is_following
            && self.servers.primary().has_role()
            && premise.kind != Kind::Forced
        {
            return Ok(Standing::Current);
        }
        self.servers.check_electable(server, premise).and(Ok(Standing::Current))
    }

    /// Without it.
    fn assess_replica(
        &self,
        index: usize,
        info: &Info,
        premise: Premise,
        cx: &Context,
    ) -> Result<Standing, &'static str> {
        let Premise { kind, supposes_loss, .. } = premise;
        let server = &self.servers[index];
        let is_primary_down = supposes_loss || self.servers.primary().down_since.is_some();
        if self.is_primary_to_be_replaced() && self.has_copied_primary(info) {
            return Err("it has copied the stale primary");
        }
        let standing = match info.upstream.as_ref().map(|upstream| upstream.link) {
            None if self.is_fresh_start(server, cx) => Standing::Promoted,
            _ if self.lacks_data(info) => return Err("it has no data: it has not finished a sync"),
            None if is_primary_down && self.is_promoted(server, info, cx) => Standing::Promoted,
            None if is_primary_down && self.has_group_data(server, info) => {
                if self.is_any_replica_loading(cx) {
                    return Err(
                        "it was a primary, and a replica that may have more is still loading",
                    );
                }
                Standing::Deposed
            }
            Some(UpstreamLink::NeverUp) if is_primary_down && self.has_group_data(server, info) => {
                // Being told to follow has brought it nothing yet.
                if server.was_left_over { Standing::Deposed } else { Standing::Behind }
            }
            None => return Err("it reports being a primary, and has none of this group's data"),
            Some(UpstreamLink::NeverUp) => return Err("it has not finished a sync"),
            Some(_)
                if index != PRIMARY
                    && !self.histories.is_empty()
                    && !self.is_related(server, info, cx) =>
            {
                return Err("it follows a primary of another group");
            }
            Some(UpstreamLink::Down { for_ms }) if for_ms > self.max_link_down_ms(cx) => {
                Standing::Outdated
            }
            Some(_) => Standing::Current,
        };
        if standing == Standing::Outdated && (kind == Kind::Automatic || !is_primary_down) {
            return Err(
                "its link was down long before the primary; SENTINEL FAILOVER promotes it anyway",
            );
        }
        Ok(standing)
    }

    /// A sync that failed halfway leaves a replica with neither keys nor a history.
    pub(super) fn lacks_data(&self, info: &Info) -> bool {
        !info.has_keys
            && info.offset <= 1
            && !info.is_linked()
            && self.servers.iter().filter_map(Server::info).any(|other| other.has_keys)
    }

    fn is_promoted(&self, server: &Server, info: &Info, cx: &Context) -> bool {
        let others = || self.servers.iter().filter(|other| other.id != server.id);
        let is_linked =
            |other: &Server| other.is_reachable(cx) && other.info().is_some_and(Info::is_linked);
        let was_primary = |other: &Server| {
            other.id == self.servers.primary().id && other.info().is_some_and(|it| !it.is_primary())
        };
        let has_run_throughout = !server.is_left_over && info.uptime_ms >= self.outage_ms(cx);
        // A primary may also follow it because both have restarted on old config files. A few writes
        // since then, if only of keys that have expired, do not make up for what it has missed.
        let has_missed = |other: &Info| {
            let lineages = info.lineage.as_ref().zip(other.lineage.as_ref());
            !other.is_primary()
                && self.shares_history(other)
                && lineages.is_some_and(|(own, other)| !own.includes(other))
        };
        // One that takes its stream seems to have more whenever it was asked a moment later.
        let has_more = |other: &Info| {
            other.has_more_than(info) && !(other.is_linked() && other.history == info.history)
        };
        let lacks_writes = others().filter_map(Server::info).any(has_more)
            || (!has_run_throughout
                && self.servers.replicas().iter().filter_map(Server::info).any(has_missed));
        if others().any(|other| {
            other.follows(server, cx)
                && ((was_primary(other) && !lacks_writes)
                    || (is_linked(other) && !server.is_left_over))
        }) {
            return true;
        }
        // It left the very history that the others are in, and not by restarting from an old file.
        let Some((history, fork_offset)) = &info.previous_history else { return false };
        let in_history = || {
            others()
                .filter_map(Server::info)
                .filter(|other| other.history.as_ref() == Some(history))
        };
        let has_everything = in_history()
            .all(|other| other.is_primary() || other.offset <= *fork_offset)
            && !lacks_writes;
        in_history().next().is_some() && (has_run_throughout || has_everything)
    }

    pub(super) fn has_group_data(&self, server: &Server, info: &Info) -> bool {
        if info.has_unplaced_keys() {
            return server.was_linked || (info.has_aof && !info.is_primary());
        }
        if let Some(lineage) = &info.lineage {
            let has_history = info.offset > 1 || lineage.latest().is_some();
            let is_known = self.histories.is_empty() || self.shares_history(info);
            return has_history && (is_known || (info.has_keys && self.has_lost_track()));
        }
        // Such a server names only two histories, and both may be later than this Sentinel's memory.
        let may_share = self.servers.primary().report.is_none() || self.shares_history(info);
        (info.offset > 1 && may_share) || (info.has_keys && server.was_linked)
    }

    fn is_any_replica_loading(&self, cx: &Context) -> bool {
        let is_loading = |info: &Info| info.loading && !info.is_primary();
        self.servers
            .iter()
            .any(|server| server.is_reachable(cx) && server.info().is_some_and(is_loading))
    }

    fn max_link_down_ms(&self, cx: &Context) -> u64 {
        self.outage_ms(cx).saturating_add(self.down_after_ms.saturating_mul(MAX_LINK_DOWN_PERIODS))
    }

    /// How long the primary has been gone. If that began before this Sentinel could see it, the
    /// replica that lost it last knows best.
    fn outage_ms(&self, cx: &Context) -> u64 {
        let primary = self.servers.primary();
        let Some(down_since) = primary.down_since else { return 0 };
        let seen_ms = cx.now().ms_since(down_since) + self.down_after_ms;
        let link_down_ms = |server: &Server| match server.info()?.upstream.as_ref()?.link {
            UpstreamLink::Down { for_ms } => Some(for_ms),
            _ => None,
        };
        match cx.links[primary.commands].health.last_ready_at {
            Some(_) if primary.info().is_some_and(Info::is_primary) && !self.is_primary_stale() => {
                seen_ms
            }
            _ => self.servers.iter().filter_map(link_down_ms).min().unwrap_or(0).max(seen_ms),
        }
    }
}
