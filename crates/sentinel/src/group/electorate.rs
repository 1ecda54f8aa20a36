//! Which servers with `durability quorum` could win an election, by what they have said.

use std::cmp::Reverse;

use super::Group;
use super::failover::Kind;
use super::members::Node;
use super::selection::{Premise, Standing};
use crate::Time;
use crate::context::Context;
use crate::info::{Info, Membership, Rank};

/// What an election rests on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Basis {
    /// A majority of the voters vouch for their data.
    Proof,
    /// No majority can, and every voter is back with its own files.
    Recovery,
}

impl Group {
    pub(super) fn has_quorum(&self) -> bool {
        self.nodes.iter().any(|node| !node.is_stranger && node.membership().is_some())
    }

    /// The part of [`Group::assess`] that is for a quorum.
    pub(super) fn assess_member(
        &self,
        index: usize,
        premise: Premise,
    ) -> Result<Standing, &'static str> {
        let node = &self.nodes[index];
        if index == 0 && self.holds_mandate(node) {
            return Err("it is the primary");
        }
        // A primary that has lost its majority may be the one that is cut off.
        if index == 0 {
            return self.check_electable(node, premise).and(Ok(Standing::Behind));
        }
        let is_primary_down = premise.supposes_loss || self.nodes[0].down_since.is_some();
        if is_primary_down && self.is_leading(node) {
            return Ok(Standing::Promoted);
        }
        // It was elected, and the others were never told to follow it.
        if is_primary_down && self.holds_mandate(node) {
            return Ok(Standing::Behind);
        }
        // A handover lets it catch up first, and gives a learner a vote.
        let is_following = node.info().is_some_and(Info::is_linked) && node.vouches();
        if !is_primary_down
            && is_following
            && self.nodes[0].has_role()
            && premise.kind != Kind::Forced
        {
            return Ok(Standing::Current);
        }
        self.check_electable(node, premise).and(Ok(Standing::Current))
    }

    /// Whether the voters would elect this one, whatever its priority.
    pub(super) fn check_electable(
        &self,
        node: &Node,
        premise: Premise,
    ) -> Result<Basis, &'static str> {
        if let Err(reason) = self.check_proof(node, premise) {
            let is_chosen = self.recovery_candidate(premise).is_some_and(|it| it.id == node.id);
            return if is_chosen { Ok(Basis::Recovery) } else { Err(reason) };
        }
        let is_unasked = premise.kind == Kind::Automatic && !premise.supposes_loss;
        if is_unasked && !self.would_voters_grant(node, premise) {
            return Err("the voters still hear a primary that serves");
        }
        Ok(Basis::Proof)
    }

    /// A server with `replica-priority 0` that leads or can win, for when no other can. It is to
    /// hand over to one that is wanted.
    pub(super) fn select_interim(&self, since: Time, kind: Kind, cx: &Context) -> Option<usize> {
        self.nodes[0].down_since.filter(|_| self.has_quorum())?;
        let premise = Premise::actual(since, kind);
        let answers =
            |node: &Node| node.info_since(since).is_some() && cx.links[node.commands].is_open();
        let is_wanted = |node: &Node| node.priority != 0 && answers(node) && !node.is_stranger;
        let takes_part =
            |node: &&Node| node.info().is_some_and(|it| it.quorum.is_some() || it.is_unjoined);
        self.nodes.iter().filter(takes_part).find(|node| is_wanted(node))?;
        let claim = |index: usize| {
            let node = Some(&self.nodes[index]).filter(|it| it.priority == 0 && answers(it))?;
            let leads = self.holds_mandate(node);
            (leads || self.check_electable(node, premise).is_ok())
                .then(|| (leads, node.rank(), index))
        };
        (0..self.nodes.len()).filter_map(claim).max().map(|(.., index)| index)
    }

    /// Whether it leads already, and nobody is known to have promised a later epoch.
    pub(super) fn holds_mandate(&self, node: &Node) -> bool {
        node.membership()
            .is_some_and(|own| own.has_mandate && own.epoch >= self.highest_promise(own))
    }

    /// Whether it has said that it leads since another began to, in a later epoch.
    pub(super) fn is_superseded(&self, node: &Node, cx: &Context) -> bool {
        let Some(own) = node.membership() else { return false };
        self.fellows(own).any(|other| {
            other.membership().is_some_and(|it| it.has_mandate && it.epoch > own.epoch)
                && other.is_reachable(cx)
                && node.info_since(other.role_since).is_some()
        })
    }

    /// Whether it also has its majority.
    pub(super) fn is_leading(&self, node: &Node) -> bool {
        self.holds_mandate(node)
            && node.membership().is_some_and(|own| own.wait_ms < self.down_after_ms)
    }

    /// Whether replicas should be pointed at the primary. One that is down for want of them should get them.
    pub(super) fn is_worth_following(&self, cx: &Context) -> bool {
        let primary = &self.nodes[0];
        (primary.down_since.is_none() && !self.is_superseded(primary, cx))
            || (self.holds_mandate(primary)
                && !self.is_rival(primary, cx)
                && cx.links[primary.commands]
                    .health
                    .silent_since
                    .is_none_or(|since| cx.now() < since + self.down_after_ms))
    }

    pub(super) fn fellows<'a>(&'a self, member: &'a Membership) -> impl Iterator<Item = &'a Node> {
        self.nodes
            .iter()
            .filter(|node| node.membership().is_some_and(|it| it.group == member.group))
    }

    pub(super) fn highest_promise(&self, member: &Membership) -> (u64, u64) {
        self.fellows(member)
            .filter_map(Node::membership)
            .map(|it| it.promised)
            .max()
            .unwrap_or_default()
    }

    /// One server for each voter that vouches and has no later data.
    pub(super) fn supporters<'a>(
        &'a self,
        candidate: &'a Node,
        premise: Premise,
    ) -> impl Iterator<Item = &'a Node> {
        // While the stream runs, the reports are of different moments, and their offsets say nothing.
        let keeps_up = premise.supposes_loss && candidate.info().is_some_and(Info::is_linked);
        let voters = candidate.membership().into_iter().flat_map(|own| &own.voters);
        voters.filter_map(move |id| {
            // There are two if one was started on a copy of the other's folder.
            let holders = || self.answering(premise).filter(move |node| node.has_id(id));
            let objects = holders().any(|node| !keeps_up && node.rank() > candidate.rank());
            holders()
                .filter(|node| node.vouches() && !objects)
                .max_by_key(|it| it.id == candidate.id)
        })
    }

    /// The members that take part in a recovery, if every voter is among them.
    pub(super) fn recovering(&self, premise: Premise) -> Option<Vec<&Node>> {
        let record = |node: &'_ Node| node.membership()?.recovers_with.clone();
        let members: Vec<_> =
            self.answering(premise).filter(|node| record(node).is_some()).collect();
        let latest = members.iter().filter_map(|node| record(node)).max_by_key(|it| it.rank)?;
        let group = &members[0].membership()?.group;
        let is_one_group =
            members.iter().all(|it| it.membership().is_some_and(|it| it.group == *group));
        let are_all_back =
            latest.voters.iter().all(|id| members.iter().any(|node| node.has_id(id)));
        (is_one_group && are_all_back).then_some(members)
    }

    fn check_proof(&self, node: &Node, premise: Premise) -> Result<(), &'static str> {
        let own = node.membership().ok_or("it is no member of the quorum")?;
        if !own.vouches {
            return Err("it has lost writes that it acknowledged; see QUORUM FORCE");
        }
        // One that has the record of its own removal may be the only one that can win.
        let can_win =
            |other: &Node| other.lists_itself() && self.check_proof(other, premise).is_ok();
        if !node.lists_itself() && self.answering(premise).any(can_win) {
            return Err("it is a learner, and a voter can win");
        }
        let supporters: Vec<_> = self.supporters(node, premise).collect();
        let has_own_vote = !node.lists_itself() || supporters.iter().any(|it| it.id == node.id);
        match own.is_majority(supporters.len()) && has_own_vote {
            true => Ok(()),
            false => Err(
                "no majority of the voters answers, remembers its writes and has no later data; see QUORUM FORCE",
            ),
        }
    }

    /// A grant to too few would only depose a primary that works. One that has no wish to go on
    /// closes its links as it grants, after which the others do.
    fn would_voters_grant(&self, candidate: &Node, premise: Premise) -> bool {
        let is_willing = |node: &&Node| {
            node.membership().is_some_and(|member| member.hears_primary != Some(true))
        };
        let mut leaders = self.answering(premise).filter(|node| self.holds_mandate(node));
        let willing = self.supporters(candidate, premise).filter(is_willing);
        let has_majority =
            candidate.membership().is_some_and(|own| own.is_majority(willing.count()));
        leaders.any(|node| is_willing(&node)) || (has_majority && is_willing(&candidate))
    }

    fn recovery_candidate(&self, premise: Premise) -> Option<&Node> {
        let members = self.recovering(premise).filter(|_| !premise.supposes_loss)?;
        let can_do_better =
            |node: &Node| self.holds_mandate(node) || self.check_proof(node, premise).is_ok();
        if self.answering(premise).any(can_do_better) {
            return None;
        }
        let preference =
            |node: &Node| Reverse((node.priority == 0, node.priority, !self.is_voter(node)));
        members.into_iter().max_by_key(|node| (node.rank(), preference(node)))
    }

    fn answering(&self, premise: Premise) -> impl Iterator<Item = &Node> {
        let nodes = self.nodes.iter().skip(premise.supposes_loss.into());
        nodes.filter(move |node| !node.is_stranger && node.info_since(premise.since).is_some())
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

    pub(super) fn is_interim(&self) -> bool {
        self.membership().is_some_and(|own| own.is_interim == Some(true))
    }

    pub(super) fn rank(&self) -> Option<Rank> {
        let own = self.membership()?;
        Some((own.epoch, own.log_end.unwrap_or(self.info()?.offset)))
    }

    fn vouches(&self) -> bool {
        self.membership().is_some_and(|own| own.vouches)
    }

    fn lists_itself(&self) -> bool {
        self.membership().is_some_and(|own| own.voters.contains(&own.id))
    }

    fn has_id(&self, id: &str) -> bool {
        self.membership().is_some_and(|own| own.id == id)
    }
}
