//! Carrying an election between servers that have `durability quorum`.
//!
//! The servers check every rule themselves, as `docs/durability.md` describes. A mistake here can
//! delay a failover, and cannot lose a write.

use resp_codec::Frame;
use wire::quorum::{self, MemberInfo, Term, Vote};
use wire::{ReplId, wins_election};

use super::Group;
use super::election::SETTLE_MS;
use super::electorate::Basis;
use super::failover::{Failover, Kind, MAX_TERM_MS, Stage, Step};
use super::members::Server;
use super::selection::Premise;
use super::servers::PRIMARY;
use crate::context::Context;
use crate::ids::NodeId;
use crate::request::{Query, Request};
use crate::{Level, Time};

#[derive(Debug, Clone, Copy)]
pub(super) struct Ballot {
    server: NodeId,
    term: Term,
    basis: Basis,
    /// An operator wants it, so the voters are to grant it whatever they hear of their primary.
    is_asked: bool,
    pub since: Time,
}

/// A grant takes a round trip and one write to disk.
const BALLOT_MS: u64 = 1_500;
/// How a server refuses a grant that it would give once its primary has gone.
const HEARS_PRIMARY: &[u8] = b"ERR This server still hears";

impl Group {
    pub(super) fn begin_ballot(
        &mut self,
        index: usize,
        since: Time,
        failover: &mut Failover,
        cx: &mut Context,
    ) -> Step {
        let server = &self.servers[index];
        let basis = self.servers.check_electable(server, Premise::actual(since, Kind::Forced));
        let (Some(candidate), Ok(basis)) = (server.membership(), basis) else {
            return Step::End { rest_ms: 0 };
        };
        let ballot = Ballot {
            server: server.id,
            term: Term::of_ballot(self.servers.latest_term(candidate).ballot.saturating_add(1)),
            basis,
            is_asked: failover.is_manual(),
            since: cx.now(),
        };
        // A learner's promise would count for nothing, and could depose the primary.
        let is_concerned = |voter: &&Server| {
            let has_say = |it: &MemberInfo| it.is_leader() || candidate.voters.has(it.id);
            basis == Basis::Recovery
                || voter.id == server.id
                || voter.membership().is_some_and(has_say)
        };
        for voter in self.servers.fellows(candidate).filter(is_concerned) {
            self.ask_for_grant(voter, candidate.id, ballot, cx);
        }
        failover.has_passed_over = self
            .servers
            .iter()
            .any(|other| other.is_preferred_to(server) && other.is_reachable(cx));
        self.announce(Level::Notice, "+failover-state-ballot", index, cx);
        self.servers.iter_mut().for_each(|server| server.has_withheld_grant = false);
        Step::Enter(Stage::Balloting(ballot))
    }

    pub(super) fn handle_ballot_reply(&mut self, id: NodeId, reply: &Frame, cx: &mut Context) {
        let (Some(index), Some(error)) = (self.servers.index_of(id), reply.as_error()) else {
            return;
        };
        if error.starts_with(HEARS_PRIMARY) {
            self.servers[index].has_withheld_grant = true;
            return;
        }
        let text =
            format!("{} refused QUORUM: {}", self.servers[index].address, error.escape_ascii());
        cx.env.log(Level::Warning, text);
    }

    pub(super) fn await_ballot(&mut self, ballot: Ballot, cx: &mut Context) -> Step {
        let Some(index) = self.servers.index_of(ballot.server) else {
            return Step::End { rest_ms: 0 };
        };
        let Some(id) = self.servers[index].membership().map(|candidate| candidate.id) else {
            return Step::End { rest_ms: 0 };
        };
        self.ask_again(id, ballot, cx);
        let server = &self.servers[index];
        let has_granted = |voter: &Server| {
            voter
                .membership()
                .is_some_and(|it| it.current_term == ballot.term && it.voted_for == Some(id))
        };
        if let Some(order) = self.order_to_lead(server, ballot, has_granted) {
            send(server, Request::Group(self.id, Query::Ballot(server.id)), &order, cx);
            if ballot.basis == Basis::Recovery {
                self.announce(Level::Warning, "+quorum-recovery", index, cx);
            }
            return if server.priority == 0 {
                self.begin_interim(index, cx)
            } else {
                self.promote(index, cx)
            };
        }
        // The fence has stopped the streams, so a second choice is made on figures that hold.
        let mut voters =
            self.servers.iter().filter(|it| it.is_reachable(cx) && self.servers.is_voter(it));
        let is_beaten = voters.all(has_granted)
            && self
                .servers
                .check_electable(server, Premise::actual(ballot.since, Kind::Forced))
                .is_err()
            && self.select_winner(ballot.since, Kind::Forced, cx).is_some();
        if is_beaten || cx.reached(ballot.since + BALLOT_MS) {
            return Step::Enter(Stage::Selecting { since: cx.now() });
        }
        Step::Wait
    }

    /// No client is told of it. It hands over by itself, once a server that is wanted has caught up.
    pub(super) fn begin_interim(&self, index: usize, cx: &mut Context) -> Step {
        self.announce(Level::Notice, "+failover-state-interim", index, cx);
        Step::Enter(Stage::Interim { server: self.servers[index].id, since: cx.now() })
    }

    pub(super) fn await_interim(&mut self, id: NodeId, since: Time, cx: &mut Context) -> Step {
        let Some(interim) = self.servers.index_of(id) else { return Step::End { rest_ms: 0 } };
        let leads =
            |server: &Server| server.info_since(since).is_some() && self.servers.is_leader(server);
        if let Some(index) =
            self.servers.iter().position(|server| leads(server) && !server.is_interim())
        {
            return self.promote(index, cx);
        }
        if cx.reached(since + MAX_TERM_MS) {
            self.announce(Level::Warning, "-failover-abort-slave-timeout", PRIMARY, cx);
            return Step::End { rest_ms: 0 };
        }
        if !leads(&self.servers[interim]) {
            return Step::Wait;
        }
        let address = cx.announced(&self.servers[interim].address);
        for index in (0..self.servers.len()).filter(|&index| index != interim) {
            let server = &self.servers[index];
            let was_told =
                server.ordered_at().is_some_and(|at| at >= since && !cx.reached(at + SETTLE_MS));
            let is_astray = server.info_since(since).is_some_and(|info| !info.loading)
                && !server.follows(&self.servers[interim], cx);
            if is_astray && !was_told && self.is_vetted(index, cx) {
                self.order(index, Some(address.clone()), cx);
            }
        }
        Step::Wait
    }

    /// Whether a server that could not win the election is now fit to take over, and is preferred.
    pub(super) fn has_preferred_replica(&self, cx: &Context) -> bool {
        let best = self.select(self.configured_at, Kind::Coordinated, cx);
        best.is_some_and(|index| self.servers[index].is_preferred_to(self.servers.primary()))
            && self.can_hand_over(cx)
    }

    /// Keeps a blank server from founding a rival of the group.
    pub(super) fn tell_of_group(&self, index: usize, cx: &mut Context) {
        let server = &self.servers[index];
        let Some(group) = self.quorum_group else { return };
        // Release 0.1 offers no level, and does not know the request.
        let needs_word = server.info().and_then(|info| info.quorum.as_ref()).is_some_and(|it| {
            it.group.is_none() && it.offered_level.is_some() && it.known_group != Some(group)
        });
        if !needs_word || server.is_stranger {
            return;
        }
        let terms = self.servers.iter().filter_map(Server::membership).map(|it| it.current_term);
        let others =
            self.servers.iter().filter(|other| other.id != server.id && !other.is_stranger);
        let word = quorum::Request::Known {
            group,
            current_term: terms.max().unwrap_or_default(),
            members: others.map(|other| cx.announced(&other.address).to_host_port()).collect(),
        };
        send(server, Request::Ignored, &word, cx);
    }

    fn ask_for_grant(&self, voter: &Server, candidate: ReplId, ballot: Ballot, cx: &mut Context) {
        // Release 0.1 grants in any case, and does not know the word.
        let is_asked =
            ballot.is_asked && voter.membership().is_some_and(|it| it.hears_leader.is_some());
        let question = quorum::Request::Vote { term: ballot.term, candidate, is_asked };
        send(voter, Request::Group(self.id, Query::Ballot(voter.id)), &question, cx);
    }

    fn ask_again(&mut self, candidate: ReplId, ballot: Ballot, cx: &mut Context) {
        for index in 0..self.servers.len() {
            let voter = &mut self.servers[index];
            let is_willing = voter.membership().is_some_and(|it| it.hears_leader == Some(false));
            if is_willing && std::mem::take(&mut voter.has_withheld_grant) {
                self.ask_for_grant(&self.servers[index], candidate, ballot, cx);
            }
        }
    }

    /// The `QUORUM LEAD` that the candidate would obey, once there are enough grants.
    fn order_to_lead(
        &self,
        candidate: &Server,
        ballot: Ballot,
        has_granted: impl Fn(&Server) -> bool,
    ) -> Option<quorum::Request> {
        let own = candidate.membership().filter(|_| has_granted(candidate))?;
        let premise = Premise::actual(ballot.since, Kind::Forced);
        let term = ballot.term;
        match ballot.basis {
            Basis::Proof => {
                let supporters =
                    self.servers.supporters(candidate, premise).filter(|it| has_granted(it));
                let votes: Vec<_> = supporters.filter_map(Server::vote).collect();
                wins_election(&own.voters, candidate.rank()?, &votes)
                    .then_some(quorum::Request::Lead { term, votes })
            }
            Basis::Recovery => {
                let agrees =
                    |server: &&Server| has_granted(server) && server.rank() <= candidate.rank();
                let members =
                    self.servers.recovering(premise).filter(|all| all.iter().all(agrees))?;
                let vote = |server: &&Server| {
                    server.vote().zip(server.membership()?.recovers_with.clone())
                };
                let votes = members.iter().map(vote).collect::<Option<_>>()?;
                Some(quorum::Request::Recover { term, votes })
            }
        }
    }
}

fn send(to: &Server, note: Request, request: &quorum::Request, cx: &mut Context) {
    let words = request.words();
    cx.send(to.commands, note, &words.iter().map(String::as_bytes).collect::<Vec<_>>());
}

impl Server {
    fn vote(&self) -> Option<Vote> {
        Some(Vote { voter: self.membership()?.id, rank: self.rank()? })
    }

    fn is_preferred_to(&self, other: &Self) -> bool {
        self.priority != 0 && (self.priority < other.priority || other.priority == 0)
    }
}
