//! Whether the group has `durability quorum`, and under which ID.

use wire::quorum::MemberInfo;
use wire::{Info, ReplId};

use super::Group;
use super::members::Server;
use crate::context::Context;

impl Group {
    /// Keeps `quorum_group` in step with the servers.
    pub(super) fn follow_mode(&mut self, cx: &mut Context) {
        if self.is_primary_in_question() {
            return;
        }
        let id = if self.has_left_quorum(cx) {
            // A former member's last report would speak of the quorum for ever.
            for report in self.servers.iter_mut().filter_map(|server| server.report.as_mut()) {
                report.info.quorum.take_if(|member| member.group.is_some());
            }
            None
        } else {
            let Some(id) = self.new_quorum_group(cx) else { return };
            Some(id)
        };
        if id != self.quorum_group {
            self.quorum_group = id;
            cx.save();
        }
    }

    /// Whether it also has its majority.
    pub(super) fn is_leading(&self, server: &Server) -> bool {
        self.servers.is_leader(server)
            && server.membership().is_some_and(|own| own.wait_ms.unwrap_or(0) < self.down_after_ms)
    }

    /// Whether replicas should be pointed at the primary. One that is down for want of them should get them.
    pub(super) fn is_worth_following(&self, cx: &Context) -> bool {
        let primary = self.servers.primary();
        if primary.down_since.is_none() && !self.servers.is_superseded(primary, cx) {
            return true;
        }
        let silent_since = cx.links[primary.commands].health.silent_since;
        let answers = silent_since.is_none_or(|since| cx.now() < since + self.down_after_ms);
        answers && self.servers.is_leader(primary) && !self.is_rival(primary, cx)
    }

    /// Whether it is of a group that blank servers have founded, while the real one still answers.
    pub(super) fn is_rival(&self, server: &Server, cx: &Context) -> bool {
        let Some((known, own)) = self.quorum_group.zip(server.membership()) else {
            return false;
        };
        own.group != Some(known)
            && self.answering_members(cx).any(|member| member.group == Some(known))
    }

    /// Whether the primary runs without the quorum, and no server that answers says otherwise.
    fn has_left_quorum(&self, cx: &Context) -> bool {
        let is_async = |info: &Info| info.is_primary() && !info.loading && info.quorum.is_none();
        // One that has not been heard since this Sentinel started may be a member.
        let is_awaited = |server: &Server| server.report.is_none() && server.down_since.is_none();
        self.servers.primary().info_on_connection(cx).is_some_and(is_async)
            && self.answering_members(cx).next().is_none()
            && !(self.quorum_group.is_some() && self.servers.iter().any(is_awaited))
    }

    /// A blank primary may found a rival, so a known ID yields only to a group that has taken
    /// writes, once no server answers for the old one.
    fn new_quorum_group(&self, cx: &Context) -> Option<ReplId> {
        let primary = self.servers.primary();
        let member = match self.quorum_group {
            None => self.answering_members(cx).next()?,
            Some(known) => {
                let is_in_use = primary.info()?.has_keys
                    && self.answering_members(cx).all(|member| member.group != Some(known));
                primary.membership().filter(|member| is_in_use && member.is_leader())?
            }
        };
        member.group
    }

    fn answering_members(&self, cx: &Context) -> impl Iterator<Item = &MemberInfo> {
        let answers = |server: &&Server| {
            let is_silent = server.down_since.is_some() && server.id != self.servers.primary().id;
            !server.is_stranger && !is_silent && server.info_on_connection(cx).is_some()
        };
        self.servers.iter().filter(answers).filter_map(Server::membership)
    }
}
