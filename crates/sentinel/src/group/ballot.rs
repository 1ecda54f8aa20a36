//! Carrying an election between servers that have `durability quorum`.
//!
//! The servers check every rule themselves, as `docs/durability.md` describes. A mistake here can
//! delay a failover, and cannot lose a write.

use resp_codec::Frame;

use super::election::SETTLE_MS;
use super::electorate::Basis;
use super::failover::{Failover, Kind, MAX_TERM_MS, Stage, Step};
use super::members::{Node, NodeId};
use super::selection::Premise;
use super::{Group, Query};
use crate::context::Context;
use crate::info::Membership;
use crate::link::Request;
use crate::{Level, Time};

#[derive(Debug, Clone, Copy)]
pub(super) struct Ballot {
    node: NodeId,
    number: u64,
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
        let node = &self.nodes[index];
        let basis = self.check_electable(node, Premise::actual(since, Kind::Forced));
        let (Some(candidate), Ok(basis)) = (node.membership(), basis) else {
            return Step::End { rest_ms: 0 };
        };
        let ballot = Ballot {
            node: node.id,
            number: self.highest_promise(candidate).0.saturating_add(1),
            basis,
            is_asked: failover.is_manual(),
            since: cx.now(),
        };
        // A learner's promise would count for nothing, and could depose the primary.
        let is_concerned = |voter: &&Node| {
            let has_say = |it: &Membership| it.has_mandate || candidate.voters.contains(&it.id);
            basis == Basis::Recovery
                || voter.id == node.id
                || voter.membership().is_some_and(has_say)
        };
        for voter in self.fellows(candidate).filter(is_concerned) {
            self.ask_for_grant(voter, &candidate.id, ballot, cx);
        }
        failover.has_passed_over =
            self.nodes.iter().any(|other| other.is_preferred_to(node) && other.is_reachable(cx));
        self.announce(Level::Notice, "+failover-state-ballot", index, cx);
        self.nodes.iter_mut().for_each(|node| node.has_withheld_grant = false);
        Step::Enter(Stage::Balloting(ballot))
    }

    pub(super) fn handle_ballot_reply(&mut self, id: NodeId, reply: &Frame, cx: &mut Context) {
        let (Some(index), Some(error)) = (self.index_of(id), reply.as_error()) else { return };
        if error.starts_with(HEARS_PRIMARY) {
            self.nodes[index].has_withheld_grant = true;
            return;
        }
        let text =
            format!("{} refused QUORUM: {}", self.nodes[index].address, error.escape_ascii());
        cx.env.log(Level::Warning, text);
    }

    pub(super) fn await_ballot(&mut self, ballot: Ballot, cx: &mut Context) -> Step {
        let Some(index) = self.index_of(ballot.node) else { return Step::End { rest_ms: 0 } };
        let Some(id) = self.nodes[index].membership().map(|candidate| candidate.id.clone()) else {
            return Step::End { rest_ms: 0 };
        };
        self.ask_again(&id, ballot, cx);
        let node = &self.nodes[index];
        let has_granted = |voter: &Node| {
            let grant = voter.membership().map(|it| (it.promised, it.grantee.as_ref()));
            grant == Some(((ballot.number, 0), Some(&id)))
        };
        if let Some(words) = self.mandate_for(node, ballot, has_granted) {
            let words: Vec<_> = words.iter().map(String::as_bytes).collect();
            cx.send(node.commands, Request::Group(self.id, Query::Ballot(node.id)), &words);
            if ballot.basis == Basis::Recovery {
                self.announce(Level::Warning, "+quorum-recovery", index, cx);
            }
            return if node.priority == 0 {
                self.begin_interim(index, cx)
            } else {
                self.promote(index, cx)
            };
        }
        // The fence has stopped the streams, so a second choice is made on figures that hold.
        let mut voters = self.nodes.iter().filter(|it| it.is_reachable(cx) && self.is_voter(it));
        let is_beaten = voters.all(has_granted)
            && self.check_electable(node, Premise::actual(ballot.since, Kind::Forced)).is_err()
            && self.select_winner(ballot.since, Kind::Forced, cx).is_some();
        if is_beaten || cx.reached(ballot.since + BALLOT_MS) {
            return Step::Enter(Stage::Selecting { since: cx.now() });
        }
        Step::Wait
    }

    /// No client is told of it. It hands over by itself, once a server that is wanted has caught up.
    pub(super) fn begin_interim(&self, index: usize, cx: &mut Context) -> Step {
        self.announce(Level::Notice, "+failover-state-interim", index, cx);
        Step::Enter(Stage::Interim { node: self.nodes[index].id, since: cx.now() })
    }

    pub(super) fn await_interim(&mut self, id: NodeId, since: Time, cx: &mut Context) -> Step {
        let Some(interim) = self.index_of(id) else { return Step::End { rest_ms: 0 } };
        let leads = |node: &Node| node.info_since(since).is_some() && self.holds_mandate(node);
        if let Some(index) = self.nodes.iter().position(|node| leads(node) && !node.is_interim()) {
            return self.promote(index, cx);
        }
        if cx.reached(since + MAX_TERM_MS) {
            self.announce(Level::Warning, "-failover-abort-slave-timeout", 0, cx);
            return Step::End { rest_ms: 0 };
        }
        if !leads(&self.nodes[interim]) {
            return Step::Wait;
        }
        let address = cx.announced(&self.nodes[interim].address);
        for index in (0..self.nodes.len()).filter(|&index| index != interim) {
            let node = &self.nodes[index];
            let was_told = node
                .order
                .as_ref()
                .is_some_and(|(at, _)| *at >= since && !cx.reached(*at + SETTLE_MS));
            let is_astray = node.info_since(since).is_some_and(|info| !info.loading)
                && !node.follows(&self.nodes[interim], cx);
            if is_astray && !was_told && self.is_vetted(index, cx) {
                self.order(index, Some(address.clone()), cx);
            }
        }
        Step::Wait
    }

    /// Whether a server that could not win the election is now fit to take over, and is preferred.
    pub(super) fn has_preferred_replica(&self, cx: &Context) -> bool {
        let best = self.select(self.configured_at, Kind::Coordinated, cx);
        best.is_some_and(|index| self.nodes[index].is_preferred_to(&self.nodes[0]))
            && self.can_hand_over(cx)
    }

    /// Keeps a blank server from founding a rival of the group.
    pub(super) fn tell_of_group(&self, index: usize, cx: &mut Context) {
        let node = &self.nodes[index];
        let Some(group) = &self.quorum_group else { return };
        let is_unaware = |known: &Option<String>| known.as_ref() != Some(group);
        let needs_word = node.info().is_some_and(|info| {
            info.is_unjoined && info.known_group.as_ref().is_some_and(is_unaware)
        });
        if !needs_word || node.is_stranger {
            return;
        }
        let members = self.nodes.iter().filter_map(Node::membership);
        let (ballot, handover) = members.map(|it| it.promised).max().unwrap_or_default();
        let mut words =
            vec!["QUORUM".into(), "KNOWN".into(), group.clone(), format!("{ballot}.{handover}")];
        let others = self.nodes.iter().filter(|other| other.id != node.id && !other.is_stranger);
        words.extend(others.map(|other| {
            let address = cx.announced(&other.address);
            format!("{}:{}", address.host, address.port)
        }));
        let words: Vec<_> = words.iter().map(String::as_bytes).collect();
        cx.send(node.commands, Request::Ignored, &words);
    }

    fn ask_for_grant(&self, voter: &Node, candidate: &str, ballot: Ballot, cx: &mut Context) {
        let number = ballot.number.to_string();
        let mut words = vec![&b"QUORUM"[..], b"GRANT", number.as_bytes(), candidate.as_bytes()];
        // Release 0.1 grants in any case, and does not know the word.
        if ballot.is_asked && voter.membership().is_some_and(|it| it.hears_primary.is_some()) {
            words.push(b"ASKED");
        }
        cx.send(voter.commands, Request::Group(self.id, Query::Ballot(voter.id)), &words);
    }

    fn ask_again(&mut self, candidate: &str, ballot: Ballot, cx: &mut Context) {
        for index in 0..self.nodes.len() {
            let voter = &mut self.nodes[index];
            let is_willing = voter.membership().is_some_and(|it| it.hears_primary == Some(false));
            if is_willing && std::mem::take(&mut voter.has_withheld_grant) {
                self.ask_for_grant(&self.nodes[index], candidate, ballot, cx);
            }
        }
    }

    /// The `QUORUM LEAD` that the candidate would obey, once there are enough grants.
    fn mandate_for(
        &self,
        candidate: &Node,
        ballot: Ballot,
        has_granted: impl Fn(&Node) -> bool,
    ) -> Option<Vec<String>> {
        let premise = Premise::actual(ballot.since, Kind::Forced);
        let mut words = vec!["QUORUM".to_owned(), "LEAD".to_owned(), ballot.number.to_string()];
        let grants = match ballot.basis {
            Basis::Proof => {
                let grants: Vec<_> =
                    self.supporters(candidate, premise).filter(|it| has_granted(it)).collect();
                candidate.membership()?.is_majority(grants.len()).then_some(grants)?
            }
            Basis::Recovery => {
                words.push("RECOVER".into());
                let agrees = |node: &&Node| has_granted(node) && node.rank() <= candidate.rank();
                self.recovering(premise).filter(|members| members.iter().all(agrees))?
            }
        };
        for voter in grants {
            let member = voter.membership()?;
            let ((epoch, handover), offset) = voter.rank()?;
            words.extend([member.id.clone(), format!("{epoch}.{handover}"), offset.to_string()]);
            if ballot.basis == Basis::Recovery {
                words.push(member.recovers_with.as_ref()?.text.clone());
            }
        }
        has_granted(candidate).then_some(words)
    }
}

impl Node {
    fn is_preferred_to(&self, other: &Self) -> bool {
        self.priority != 0 && (self.priority < other.priority || other.priority == 0)
    }
}
