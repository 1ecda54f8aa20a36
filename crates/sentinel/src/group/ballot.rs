//! Carrying an election between servers that have `durability quorum`.
//!
//! The servers check every rule themselves, as `docs/durability.md` describes. A mistake here can
//! delay a failover, and cannot lose a write.

use resp_codec::Frame;

use super::failover::{Kind, Stage, Step};
use super::members::{Node, NodeId};
use super::selection::Premise;
use super::{Group, Query};
use crate::context::Context;
use crate::info::{Info, Membership};
use crate::link::Request;
use crate::{Level, Time};

/// A grant takes a round trip and one write to disk.
const BALLOT_MS: u64 = 1_500;

impl Group {
    pub(super) fn has_quorum(&self) -> bool {
        self.nodes.iter().any(|node| !node.is_stranger && node.membership().is_some())
    }

    /// Whether a majority, by what the servers have said, would elect this one.
    pub(super) fn check_electable(
        &self,
        node: &Node,
        premise: Premise,
    ) -> Result<(), &'static str> {
        let own = node.membership().ok_or("it is no member of the quorum")?;
        if !own.vouches {
            return Err("it has lost writes that it acknowledged; see QUORUM FORCE");
        }
        if !own.voters.contains(&own.id) {
            return Err("it is not a voter yet");
        }
        match own.is_majority(self.supporters(node, premise).count()) {
            true => Ok(()),
            false => Err(
                "no majority of the voters answers, remembers its writes and has no later data; see QUORUM FORCE",
            ),
        }
    }

    /// Whether it leads already, and nobody is known to have promised a later epoch.
    pub(super) fn holds_mandate(&self, node: &Node) -> bool {
        node.membership()
            .is_some_and(|own| own.has_mandate && own.epoch >= self.highest_promise(own))
    }

    /// Whether it also has its majority.
    pub(super) fn is_leading(&self, node: &Node) -> bool {
        self.holds_mandate(node)
            && node.membership().is_some_and(|own| own.wait_ms < self.down_after_ms)
    }

    /// Whether replicas should be pointed at the primary. One that is down for want of them should get them.
    pub(super) fn is_worth_following(&self, cx: &Context) -> bool {
        let primary = &self.nodes[0];
        primary.down_since.is_none()
            || (self.holds_mandate(primary)
                && cx.links[primary.commands]
                    .health
                    .silent_since
                    .is_none_or(|since| cx.now() < since + self.down_after_ms))
    }

    pub(super) fn begin_ballot(&mut self, index: usize, cx: &mut Context) -> Step {
        let Some(candidate) = self.nodes[index].membership() else {
            return Step::End { rest_ms: 0 };
        };
        let ballot = self.highest_promise(candidate).0.saturating_add(1);
        for node in self.fellows(candidate) {
            let request = Request::Group(self.id, Query::Ballot(node.id));
            cx.send(
                node.commands,
                request,
                &[b"QUORUM", b"GRANT", ballot.to_string().as_bytes(), candidate.id.as_bytes()],
            );
        }
        self.announce(Level::Notice, "+failover-state-ballot", index, cx);
        Step::Enter(Stage::Balloting { node: self.nodes[index].id, ballot, since: cx.now() })
    }

    pub(super) fn handle_ballot_reply(&mut self, id: NodeId, reply: &Frame, cx: &mut Context) {
        if let (Some(index), Some(error)) = (self.index_of(id), reply.as_error()) {
            cx.env.log(
                Level::Warning,
                format!("{} refused QUORUM: {}", self.nodes[index].address, error.escape_ascii()),
            );
        }
    }

    pub(super) fn await_ballot(
        &mut self,
        id: NodeId,
        ballot: u64,
        since: Time,
        cx: &mut Context,
    ) -> Step {
        let Some(index) = self.index_of(id) else { return Step::End { rest_ms: 0 } };
        let node = &self.nodes[index];
        let Some(candidate) = node.membership() else { return Step::End { rest_ms: 0 } };
        let has_granted = |voter: &&Node| {
            voter.membership().is_some_and(|it| {
                it.promised == (ballot, 0) && it.grantee.as_ref() == Some(&candidate.id)
            })
        };
        let premise = Premise::actual(since, Kind::Forced);
        let grants: Vec<_> = self.supporters(node, premise).filter(has_granted).collect();
        if candidate.is_majority(grants.len()) && has_granted(&node) {
            let mut words = vec!["QUORUM".to_owned(), "LEAD".to_owned(), ballot.to_string()];
            for (voter, (epoch, offset)) in
                grants.iter().filter_map(|voter| voter.membership().zip(voter.rank()))
            {
                words.extend([
                    voter.id.clone(),
                    format!("{}.{}", epoch.0, epoch.1),
                    offset.to_string(),
                ]);
            }
            let words: Vec<_> = words.iter().map(String::as_bytes).collect();
            cx.send(node.commands, Request::Group(self.id, Query::Ballot(id)), &words);
            return self.promote(index, cx);
        }
        // The fence has stopped the streams, so a second choice is made on figures that hold.
        let is_beaten = self
            .fellows(candidate)
            .filter(|voter| voter.is_reachable(cx))
            .all(|voter| has_granted(&voter));
        if (is_beaten && self.select(since, Kind::Forced, cx).is_some_and(|best| best != index))
            || cx.reached(since + BALLOT_MS)
        {
            return Step::Enter(Stage::Selecting { since: cx.now() });
        }
        Step::Wait
    }

    fn fellows<'a>(&'a self, member: &'a Membership) -> impl Iterator<Item = &'a Node> {
        self.nodes
            .iter()
            .filter(|node| node.membership().is_some_and(|it| it.group == member.group))
    }

    fn highest_promise(&self, member: &Membership) -> (u64, u64) {
        self.fellows(member)
            .filter_map(Node::membership)
            .map(|it| it.promised)
            .max()
            .unwrap_or_default()
    }

    pub(super) fn supporters<'a>(
        &'a self,
        candidate: &'a Node,
        premise: Premise,
    ) -> impl Iterator<Item = &'a Node> {
        // While the stream runs, the reports are of different moments, and their offsets say nothing.
        let keeps_up = premise.supposes_loss && candidate.info().is_some_and(Info::is_linked);
        self.nodes.iter().skip(premise.supposes_loss.into()).filter(move |node| {
            let is_voter = |(voter, own): (&Membership, &Membership)| {
                voter.vouches && own.voters.contains(&voter.id)
            };
            node.info_since(premise.since).is_some()
                && node.membership().zip(candidate.membership()).is_some_and(is_voter)
                && (keeps_up || node.rank() <= candidate.rank())
        })
    }
}

impl Node {
    pub(super) fn membership(&self) -> Option<&Membership> {
        self.info()?.quorum.as_ref()
    }

    /// Whether it reports being a primary that may take writes.
    pub(super) fn has_role(&self) -> bool {
        self.info().is_some_and(|info| {
            info.is_primary() && info.quorum.as_ref().is_none_or(|it| it.has_mandate)
        })
    }

    fn rank(&self) -> Option<((u64, u64), u64)> {
        Some((self.membership()?.epoch, self.info()?.offset))
    }
}
