//! Whether the group has `durability quorum`, and under which ID.

use super::Group;
use super::members::Node;
use crate::RunId;
use crate::context::Context;
use crate::info::{Info, Membership};

impl Group {
    /// Keeps `quorum_group` in step with the servers.
    pub(super) fn follow_mode(&mut self, cx: &mut Context) {
        if self.is_primary_in_question() {
            return;
        }
        let id = if self.has_left_quorum(cx) {
            // A retired member's last report would speak of the quorum for ever.
            for report in self.nodes.iter_mut().filter_map(|node| node.report.as_mut()) {
                report.info.quorum = None;
            }
            None
        } else {
            let Some(id) = self.new_quorum_group(cx) else { return };
            Some(id.to_string())
        };
        if id != self.quorum_group {
            self.quorum_group = id;
            cx.save();
        }
    }

    /// Whether the primary needs it for a majority, so that it must not wait its turn to sync.
    pub(super) fn is_voter(&self, node: &Node) -> bool {
        node.membership().is_some_and(|own| {
            let leader = self.nodes[0].membership().unwrap_or(own);
            leader.voters.contains(&own.id)
        })
    }

    /// Whether it is of a group that blank servers have founded, while the real one still answers.
    pub(super) fn is_rival(&self, node: &Node, cx: &Context) -> bool {
        let Some((known, own)) = self.quorum_group.as_ref().zip(node.membership()) else {
            return false;
        };
        own.group != *known && self.answering_members(cx).any(|member| member.group == *known)
    }

    /// Whether the primary runs without the quorum, and no server that answers says otherwise.
    fn has_left_quorum(&self, cx: &Context) -> bool {
        let is_async = |info: &Info| {
            info.is_primary() && !info.loading && info.quorum.is_none() && !info.is_unjoined
        };
        // One that has not been heard since this Sentinel started may be a member.
        let is_awaited = |node: &Node| node.report.is_none() && node.down_since.is_none();
        self.nodes[0].info_on_connection(cx).is_some_and(is_async)
            && self.answering_members(cx).next().is_none()
            && !(self.quorum_group.is_some() && self.nodes.iter().any(is_awaited))
    }

    /// A blank primary may found a rival, so a known ID yields only to a group that has taken
    /// writes, once no server answers for the old one.
    fn new_quorum_group(&self, cx: &Context) -> Option<RunId> {
        let primary = &self.nodes[0];
        let member = match &self.quorum_group {
            None => self.answering_members(cx).next()?,
            Some(known) => {
                let is_in_use = primary.info()?.has_keys
                    && self.answering_members(cx).all(|member| member.group != *known);
                primary.membership().filter(|member| is_in_use && member.has_mandate)?
            }
        };
        RunId::parse(member.group.as_bytes())
    }

    fn answering_members(&self, cx: &Context) -> impl Iterator<Item = &Membership> {
        let answers = |node: &&Node| {
            let is_silent = node.down_since.is_some() && node.id != self.nodes[0].id;
            !node.is_stranger && !is_silent && node.info_on_connection(cx).is_some()
        };
        self.nodes.iter().filter(answers).filter_map(Node::membership)
    }
}
