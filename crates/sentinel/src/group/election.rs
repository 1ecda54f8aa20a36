//! Agreeing that the primary is down, and on which Sentinel replaces it.
//!
//! Sentinels stand in the order of their IDs, a moment apart, so the first usually runs unopposed.
//! Whoever has voted then keeps out of later elections for as long as that one may still be bearing
//! fruit, since two leaders at once could promote two replicas.

use std::collections::BTreeMap;

use resp_codec::Frame;

use super::Group;
use super::canvass::VOTE_COMMAND;
use super::failover::Kind;
use super::members::{Opinion, OtherSentinel};
use super::servers::PRIMARY;
use crate::context::Context;
use crate::ids::{LinkId, NodeId};
use crate::link::Refusal;
use crate::request::{Query, Request};
use crate::storage::Revision;
use crate::vote::Vote;
use crate::{Epoch, Level, RunId, Time};

/// Longer than a request for votes takes to arrive, even across a continent.
const STAGGER_MS: u64 = 100;
/// A leader promotes within a few round trips. After this long, an election whose winner is
/// unknown or gone has either left a promoted replica to adopt, or nothing.
pub(super) const SETTLE_MS: u64 = 1_000;
/// The others usually see the same failure within milliseconds, so the first questions come fast.
const MIN_ASK_PERIOD_MS: u64 = 5;

/// An opinion counts until this many questions have gone unanswered.
const OPINION_LIFETIME_PERIODS: u64 = 5;

/// The votes in one epoch, as far as this Sentinel knows them.
struct Tally<'a> {
    votes: BTreeMap<&'a RunId, usize>,
    unknown: usize,
}

impl Group {
    /// Whether this Sentinel would tell another that the primary is down.
    pub fn reports_down(&self, cx: &Context) -> bool {
        self.servers.primary().down_since.is_some() && cx.tilted_since.is_none()
    }

    /// The latest vote, and the save that must succeed before anyone may hear of it.
    pub fn vote(&self) -> (&Vote, Revision) {
        (&self.vote, self.cast.1)
    }

    /// Votes for the candidate, unless this Sentinel's vote is spent or bound, or cannot be saved.
    pub fn handle_vote_request(&mut self, candidate: RunId, epoch: Epoch, cx: &mut Context) {
        self.raise_epoch(epoch, cx);
        if epoch <= self.vote.epoch.max(self.config_epoch)
            || candidate == cx.id
            || self.is_elected()
            || cx.storage.is_failing()
        {
            return;
        }
        let is_own_choice =
            self.vote.leader.as_ref().is_none_or(|leader| *leader == candidate || *leader == cx.id);
        if is_own_choice || cx.now() >= self.bound_until(cx) {
            self.yield_failover(epoch);
            self.cast_vote(candidate, epoch, cx);
            self.wake(cx);
        }
    }

    /// The Sentinel that would stand first.
    pub fn favourite<'a>(&'a self, cx: &'a Context) -> Option<&'a RunId> {
        let others = self
            .sentinels
            .iter()
            .filter(|sentinel| sentinel.down_since.is_none())
            .map(|sentinel| &sentinel.run_id);
        others.chain(self.options.can_failover().then_some(&cx.id)).min()
    }

    pub(super) fn judge_quorum(&mut self, cx: &mut Context) {
        let count = self.count_reporting_down(cx);
        let quorum = self.options.quorum;
        match (self.objectively_down_since, count >= quorum) {
            (None, true) => {
                self.objectively_down_since = Some(cx.now());
                let tally = format!("#quorum {count}/{quorum}");
                self.announce_with(Level::Warning, "+odown", PRIMARY, &tally, cx);
            }
            (Some(_), false) => {
                self.objectively_down_since = None;
                self.announce(Level::Warning, "-odown", PRIMARY, cx);
            }
            _ => {}
        }
    }

    /// How many Sentinels take the primary for down, with this one. None do unless this one does.
    fn count_reporting_down(&self, cx: &mut Context) -> usize {
        let down_since = self.servers.primary().down_since.filter(|_| self.reports_down(cx));
        let Some(down_since) = down_since else { return 0 };
        let since = cx.fresh_since(down_since.max(self.configured_at));
        let life_ms = cx.env.timing.ask_ms.saturating_mul(OPINION_LIFETIME_PERIODS);
        let opinions = self.sentinels.iter().filter_map(|sentinel| sentinel.opinion.as_ref());
        let agreeing = opinions
            .filter(|it| it.is_down && it.asked_at >= since && !cx.reached(it.asked_at + life_ms));
        1 + agreeing.count()
    }

    pub(super) fn stand_if_due(&mut self, cx: &mut Context) {
        let Some(down_since) = self.objectively_down_since else { return };
        if self.failover.is_some() || !self.may_stand(cx) || !self.could_win(cx) {
            return;
        }
        if self.awaits_successor(cx) {
            return;
        }
        let Some(down_since) = self.turns_begin_at(down_since, cx) else { return };
        let is_ahead = |sentinel: &&OtherSentinel| {
            sentinel.run_id < cx.id
                && sentinel.is_reachable(cx)
                && self.can_be_promoted_by(sentinel)
        };
        let place = self.sentinels.iter().filter(is_ahead).count() as u64;
        let delay_ms = STAGGER_MS * place + self.handicap_ms(cx);
        let free_at = down_since.max(self.bound_until(cx)).max(self.rest_until);
        if cx.reached(free_at + delay_ms) && self.has_successor(cx) {
            self.begin_failover(Kind::Automatic, cx);
        }
    }

    pub(super) fn may_stand(&self, cx: &Context) -> bool {
        self.options.can_failover() && !cx.storage.is_failing()
    }

    pub(super) fn cast_vote(&mut self, leader: RunId, epoch: Epoch, cx: &mut Context) {
        self.event(Level::Warning, "+vote-for-leader", format!("{leader} {epoch}"), cx);
        self.vote = Vote { epoch, leader: Some(leader) };
        self.cast = (cx.now(), cx.save());
        self.sentinels.iter_mut().for_each(|sentinel| sentinel.ask_opinion.hurry());
    }

    /// Whether this Sentinel has won the epoch of its own vote. `None` while it still may.
    pub(super) fn outcome(&self, cx: &Context) -> Option<bool> {
        let (_, revision) = self.cast;
        if !cx.storage.was_attempted(revision) {
            return None;
        }
        if !cx.storage.is_saved(revision) {
            return Some(false);
        }
        let is_own = |vote: &Vote| vote.is_for(&cx.id, self.vote.epoch);
        let has_voted =
            |it: &&OtherSentinel| it.opinion.as_ref().is_some_and(|opinion| is_own(&opinion.vote));
        let mut backers: Vec<_> =
            self.sentinels.iter().filter(has_voted).map(|it| &it.run_id).collect();
        backers.extend(is_own(&self.vote).then_some(&cx.id));
        let may_yet_vote = |sentinel: &&OtherSentinel| {
            sentinel.down_since.is_none()
                && sentinel.opinion.as_ref().is_none_or(|it| it.vote.epoch < self.vote.epoch)
        };
        let are_enough =
            |ids: &[&RunId]| ids.len() >= self.votes_needed() && self.are_seats_enough(ids);
        if are_enough(&backers) {
            return Some(true);
        }
        backers.extend(self.sentinels.iter().filter(may_yet_vote).map(|it| &it.run_id));
        (!are_enough(&backers)).then_some(false)
    }

    pub(super) fn ask_sentinels(&mut self, cx: &mut Context) {
        let (voted_at, _) = self.cast;
        let is_bound = self.vote.leader.is_some() && !cx.reached(self.bound_until(cx));
        let Some(since) = self.servers.primary().down_since.or(is_bound.then_some(voted_at)) else {
            return;
        };
        let age_ms = cx.now().ms_since(since.max(voted_at));
        let period_ms = (age_ms / 4).max(MIN_ASK_PERIOD_MS).min(cx.env.timing.ask_ms);
        for index in 0..self.sentinels.len() {
            self.sentinels[index].ask_opinion.need_since(cx.fresh_since(since));
            self.ask_opinion(index, period_ms, cx);
        }
    }

    pub(super) fn ask_opinion(&mut self, index: usize, period_ms: u64, cx: &mut Context) {
        let epoch = if self.is_campaigning() { self.vote.epoch } else { Epoch(0) };
        let sentinel = &mut self.sentinels[index];
        let link = sentinel.link;
        let request = Request::Group(self.id, Query::Opinion(sentinel.id));
        if sentinel.ask_opinion.start(link, period_ms, cx) {
            self.send_vote_request(link, request, epoch, cx);
        }
    }

    /// Epoch 0 can win no vote, so asking in it only reads the vote that has been cast.
    pub(super) fn send_vote_request(
        &self,
        link: LinkId,
        request: Request,
        epoch: Epoch,
        cx: &mut Context,
    ) {
        let primary = cx.announced(&self.servers.primary().address);
        let words = [
            primary.host.to_string(),
            primary.port.to_string(),
            epoch.to_string(),
            cx.id.to_string(),
        ];
        let [host, port, epoch, id] = words.each_ref().map(String::as_bytes);
        cx.send(link, request, &[b"SENTINEL", b"is-master-down-by-addr", host, port, epoch, id]);
    }

    pub(super) fn handle_opinion(
        &mut self,
        id: NodeId,
        asked_at: Time,
        reply: &Frame,
        cx: &mut Context,
    ) {
        let Some(sentinel) = self.sentinels.iter_mut().find(|sentinel| sentinel.id == id) else {
            return;
        };
        sentinel.ask_opinion.finish();
        sentinel.canvass.vote_refusal = Refusal::of(VOTE_COMMAND, reply);
        if sentinel.is_impersonated(cx) {
            return;
        }
        let Some([Frame::Integer(is_down), leader, Frame::Integer(epoch @ 0..)]) = reply.as_array()
        else {
            return;
        };
        let vote =
            Vote { epoch: Epoch(*epoch as u64), leader: leader.as_bytes().and_then(RunId::parse) };
        let epoch = vote.epoch;
        sentinel.opinion = Some(Opinion { asked_at, is_down: *is_down == 1, vote });
        self.raise_epoch(epoch, cx);
    }

    pub(super) fn votes_needed(&self) -> usize {
        self.majority().max(self.options.quorum)
    }

    /// A Sentinel whose orders would be refused must not win every election, and so keep the others
    /// from acting. It stands after them all, and if it has tried, after their votes for it lapse.
    fn handicap_ms(&self, cx: &Context) -> u64 {
        let choice =
            self.select(Time::LONG_AGO, Kind::Automatic, cx).map(|index| &self.servers[index]);
        if self.sentinels.is_empty()
            || choice.is_none_or(|it| it.rehearsals.fatal_refusal().is_none())
        {
            return 0;
        }
        let has_tried =
            self.vote.epoch > self.config_epoch && self.vote.leader.as_ref() == Some(&cx.id);
        let lapse_ms = if has_tried { cx.env.timing.election_timeout_ms } else { 0 };
        lapse_ms.saturating_add(2 * STAGGER_MS * self.sentinels.len() as u64)
    }

    fn tally(&self) -> Tally<'_> {
        let mut tally = Tally { votes: BTreeMap::new(), unknown: 0 };
        let others = self
            .sentinels
            .iter()
            .map(|sentinel| sentinel.opinion.as_ref().map(|opinion| &opinion.vote));
        for vote in others.chain([Some(&self.vote)]) {
            let in_epoch = vote.filter(|vote| vote.epoch == self.vote.epoch);
            match in_epoch.and_then(|vote| vote.leader.as_ref()) {
                Some(leader) => *tally.votes.entry(leader).or_default() += 1,
                None => tally.unknown += 1,
            }
        }
        tally
    }

    /// Until when the election of this Sentinel's last vote may still have a leader at work.
    fn bound_until(&self, cx: &Context) -> Time {
        let epoch = self.vote.epoch;
        let (voted_at, _) = self.cast;
        if epoch <= self.config_epoch {
            return Time::LONG_AGO;
        }
        // This Sentinel knows best whether it leads, so only the others' chances count.
        let Tally { votes, unknown } = self.tally();
        let rivals = || votes.iter().filter(|(leader, _)| ***leader != cx.id);
        if rivals().map(|(_, &count)| count).max().unwrap_or(0) + unknown < self.majority() {
            return voted_at;
        }
        let is_at_work = |winner: &RunId| {
            self.sentinels.iter().any(|sentinel| {
                let remembers =
                    sentinel.opinion.as_ref().is_some_and(|it| it.vote.is_for(winner, epoch));
                sentinel.run_id == *winner
                    && remembers
                    && self.can_be_promoted_by(sentinel)
                    && sentinel.down_since.is_none()
                    && cx.links[sentinel.link].is_working()
            })
        };
        let has_leader =
            rivals().any(|(winner, &count)| count >= self.votes_needed() && is_at_work(winner));
        voted_at + if has_leader { cx.env.timing.election_timeout_ms } else { SETTLE_MS }
    }
}
