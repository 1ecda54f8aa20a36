//! Asking the servers how they are, and deciding which members are down.

use bytes::Bytes;
use resp_codec::Frame;

use super::failover::Failover;
use super::members::{NodeId, Report};
use super::{Group, Query};
use crate::context::Context;
use crate::info::{DEFAULT_PRIORITY, Info};
use crate::link::{Refusal, Request};
use crate::{Address, Level, Time};

/// The period of `INFO` while something is amiss, or may be about to change.
const ATTENTIVE_MS: u64 = 1_000;
/// The same for a server that has just been given a new role. A resync often takes less.
const EAGER_MS: u64 = 50;
/// A failover that waits on servers asks them again this soon, at first.
const MIN_POLL_MS: u64 = 2;
/// A primary that has been relieved of its role may be another Sentinel's work, whose hello is on its way.
const RELIEF_GRACE_MS: u64 = 250;

impl Group {
    pub(super) fn judge_health(&mut self, cx: &mut Context) {
        for index in 0..self.nodes.len() {
            let is_down = cx.reached(self.down_at(index, cx));
            if let Some(channel) = mark(&mut self.nodes[index].down_since, is_down, cx.now()) {
                self.announce(Level::Warning, channel, index, cx);
                if index == 0 {
                    self.nodes.iter_mut().for_each(|node| node.info.hurry());
                }
            }
        }
        for index in 0..self.peers.len() {
            let silent_since = cx.links[self.peers[index].link].health.silent_since;
            let is_down = silent_since.is_some_and(|since| cx.reached(since + self.down_after_ms));
            if let Some(channel) = mark(&mut self.peers[index].down_since, is_down, cx.now()) {
                self.event(Level::Warning, channel, self.peer_label(index, cx), cx);
            }
        }
    }

    pub(super) fn ask_nodes(&mut self, cx: &mut Context) {
        for index in 0..self.nodes.len() {
            let period_ms = self.info_period_ms(index, cx).min(cx.env.timing.info_ms);
            let node = &mut self.nodes[index];
            if node.info.start(node.commands, period_ms, cx) {
                cx.send(node.commands, Request::Group(self.id, Query::Info(node.id)), &[b"INFO"]);
            }
        }
    }

    pub(super) fn handle_info(
        &mut self,
        id: NodeId,
        asked_at: Time,
        reply: &Frame,
        cx: &mut Context,
    ) {
        let Some(index) = self.index_of(id) else { return };
        self.nodes[index].info.finish();
        self.nodes[index].info_refusal = Refusal::of("INFO", reply);
        let Some((text, info)) = reply.as_bytes().and_then(|text| Some((text, Info::parse(text)?)))
        else {
            return;
        };
        self.check_memory(index, &info, cx);
        let Some(index) = self.index_of(id) else { return };
        self.note_changes(index, &info, cx);
        if index == 0 && info.is_primary() {
            self.learn_from_primary(&info, cx);
        } else if index == 0 {
            self.learn_of_successor(&info, cx);
        }
        // An election needs the voters, and a primary without a mandate has no replicas to list.
        if let Some(member) = info
            .quorum
            .as_ref()
            .filter(|_| self.nodes[0].down_since.is_some() && !self.nodes[index].is_stranger)
        {
            self.learn_of(&member.addresses, cx);
        }
        let node = &mut self.nodes[index];
        if let Some(upstream) = &info.upstream {
            node.priority = upstream.priority;
            cx.env.look_up(&upstream.address.host);
        }
        match info.quorum.as_ref().and_then(|member| member.is_interim) {
            Some(true) => node.priority = 0,
            // An operator has made it the primary, or has given it another priority.
            Some(false) if node.priority == 0 => node.priority = DEFAULT_PRIORITY,
            _ => {}
        }
        node.was_linked |= info.is_linked() || index == 0;
        node.report = Some(Report { info, text: Bytes::copy_from_slice(text), asked_at });
        self.judge_strangeness(index, cx);
        self.tell_of_group(index, cx);
        self.merge_twins(index, cx);
    }

    /// When a primary that answers counts as down all the same, because it cannot take writes.
    fn unfit_at(&self, cx: &Context) -> Option<Time> {
        let (node, grace_ms) = (&self.nodes[0], RELIEF_GRACE_MS.min(self.down_after_ms));
        let Report { info, asked_at, .. } =
            node.report.as_ref().filter(|report| !report.info.loading)?;
        if !info.is_primary() {
            let has_successor = info.is_linked()
                && self.nodes[1..]
                    .iter()
                    .any(|other| node.follows(other, cx) && other.is_live_primary());
            // Otherwise, two hellos leave time to hear of the failover that made it a replica.
            let wait_ms = if has_successor {
                grace_ms
            } else {
                self.down_after_ms + cx.env.timing.hellos_ms(2)
            };
            return Some(node.role_since.max(self.configured_at) + wait_ms);
        }
        // A report from before it was promoted says nothing of it now.
        let is_current = *asked_at >= self.configured_at;
        match &info.quorum {
            Some(_) if node.is_interim() || self.is_rival(node, cx) => Some(Time(0)),
            Some(member) if member.has_mandate && self.is_superseded(node, cx) => Some(Time(0)),
            Some(member) if member.has_mandate => {
                // After a handover it has no majority until the voters have been repointed.
                let wait_ms = member.wait_ms.min(asked_at.ms_since(self.configured_at));
                (wait_ms >= self.down_after_ms).then_some(Time(0))
            }
            Some(member) => is_current.then(|| *asked_at + grace_ms.saturating_sub(member.wait_ms)),
            None => {
                // Its group may live on, known only to another Sentinel, who needs this one's word.
                let is_deserted = info.is_unjoined
                    && *asked_at >= node.role_since.max(self.configured_at) + self.down_after_ms;
                let is_stale =
                    is_current && (self.is_primary_to_be_replaced() || self.has_quorum());
                (is_deserted || is_stale).then_some(Time(0))
            }
        }
    }

    /// When the node counts as down, unless something is heard before.
    fn down_at(&self, index: usize, cx: &Context) -> Time {
        let (node, after_ms) = (&self.nodes[index], self.down_after_ms);
        let health = &cx.links[node.commands].health;
        let silent = health.silent_since.map(|since| since + after_ms);
        if index != 0 {
            return silent.unwrap_or(Time::NEVER);
        }
        // A primary must also serve: not load for long, not stall on its disk, and not be a replica.
        let is_loading = health.silent_since != health.unready_since;
        let reboot_ms = self.options.reboot_down_after_ms.filter(|&ms| ms != 0 && is_loading);
        // What it answered as a replica, just before it was promoted, is not held against it.
        let unready = health.unready_since.map(|since| {
            since.max(self.configured_at) + reboot_ms.map_or(after_ms, |ms| ms.min(after_ms))
        });
        let stalled = node
            .info()
            .and_then(|info| info.write_stall_ms)
            .filter(|&ms| ms >= after_ms)
            .map(|_| Time(0));

        [silent, unready, stalled, self.unfit_at(cx)]
            .into_iter()
            .flatten()
            .min()
            .unwrap_or(Time::NEVER)
    }

    fn info_period_ms(&self, index: usize, cx: &Context) -> u64 {
        let node = &self.nodes[index];
        if let Some(since) = self.failover.as_ref().and_then(Failover::awaits_servers_since) {
            return (cx.now().ms_since(since) / 8).max(MIN_POLL_MS);
        }
        let is_settled = match node.info() {
            Some(info) if index == 0 => info.is_primary() && !info.loading && !info.is_failing_over,
            Some(info) => info.is_linked() && node.follows(&self.nodes[0], cx),
            None => false,
        };
        if let Some((ordered_at, _)) = node.order.as_ref().filter(|_| !is_settled) {
            return (cx.now().ms_since(*ordered_at) / 2).clamp(EAGER_MS, ATTENTIVE_MS);
        }
        let is_new = cx.now() < self.configured_at + cx.env.timing.info_ms
            || (index == 0 && self.is_primary_in_question());
        let usual_ms = match is_settled && !is_new && self.nodes[0].down_since.is_none() {
            true => u64::MAX,
            false => ATTENTIVE_MS,
        };
        let can_stall = index == 0
            && node.info().is_some_and(|info| {
                info.write_stall_ms.is_some() || info.quorum.is_some() || info.is_unjoined
            });
        if can_stall { usual_ms.min((self.down_after_ms / 2).max(EAGER_MS)) } else { usual_ms }
    }

    fn note_changes(&mut self, index: usize, info: &Info, cx: &mut Context) {
        let upstream =
            |info: &Info| info.upstream.as_ref().map(|upstream| upstream.address.clone());
        let old = self.nodes[index].info();
        let has_restarted = old.is_some_and(|old| old.run_id != info.run_id);
        let has_moved = old.is_none_or(|old| upstream(old) != upstream(info));
        let has_new_role = old.is_some_and(|old| old.is_primary() != info.is_primary());
        let was_stale = old.is_some_and(|old| old.is_stale);
        if has_restarted {
            self.announce(Level::Notice, "+reboot", index, cx);
            self.nodes[index].aliases.clear();
            self.abandon_promotion(index, cx);
        }
        if has_new_role {
            let channel =
                if info.is_primary() == (index == 0) { "+role-change" } else { "-role-change" };
            let role = if info.is_primary() { "master" } else { "slave" };
            self.event(
                Level::Verbose,
                channel,
                format!("{} new reported role is {role}", self.label(index, cx)),
                cx,
            );
        }
        let is_alarming = (index == 0
            && (has_new_role || has_restarted || info.is_stale && !was_stale))
            || self.nodes[index]
                .info()
                .is_none_or(|old| old.doubted_history != info.doubted_history)
                && info.doubted_history.is_some();
        if is_alarming {
            self.nodes.iter_mut().for_each(|node| node.info.hurry());
        }
        let node = &mut self.nodes[index];
        if has_moved || has_restarted {
            node.role_since = cx.now();
        }
        node.is_left_over = info.is_primary() && (node.is_left_over || has_restarted);
    }

    fn learn_from_primary(&mut self, info: &Info, cx: &mut Context) {
        if !self.is_primary_in_question() {
            self.remember_histories(info, cx);
        }
        let listed = info.replicas.iter().map(|(address, _)| address.in_scope_of(self.primary()));
        let replicas: Vec<_> = listed.collect();
        self.learn_of(&replicas, cx);
    }

    /// The primary may have handed over to a replica that had only just attached. One that was merely
    /// pointed at another group's server has had a full sync, and so has left this group's histories.
    fn learn_of_successor(&mut self, info: &Info, cx: &mut Context) {
        let has_carried_on =
            info.previous_history.as_ref().is_some_and(|(id, _)| self.histories.contains(id));
        if let Some(upstream) =
            info.upstream.as_ref().filter(|_| has_carried_on && info.is_linked())
        {
            self.learn_of(std::slice::from_ref(&upstream.address), cx);
        }
    }

    pub(super) fn learn_of(&mut self, servers: &[Address], cx: &mut Context) {
        for address in servers {
            if cx.options.accepts(&address.host) && self.node_at(address, cx).is_none() {
                let index = self.add_node(address.clone(), cx);
                self.announce(Level::Notice, "+slave", index, cx);
                cx.save();
            }
        }
    }

    /// One process that is known by two addresses could be told to follow itself.
    fn merge_twins(&mut self, index: usize, cx: &mut Context) {
        let run_id = |index: usize| self.nodes[index].info().and_then(|info| info.run_id.as_ref());
        let is_twin = |&other: &usize| {
            other != index && run_id(other).is_some() && run_id(other) == run_id(index)
        };
        let Some(twin) = (0..self.nodes.len()).find(is_twin) else { return };
        let (mut kept, mut dropped) = (index.min(twin), index.max(twin));
        if kept != 0 && !self.nodes[kept].is_reachable(cx) {
            (kept, dropped) = (dropped, kept);
        }
        self.announce(Level::Notice, "-dup-slave", dropped, cx);
        let alias = self.nodes[dropped].address.clone();
        self.nodes[kept].aliases.push(alias);
        self.remove_node(dropped, cx);
        cx.save();
    }
}

/// Records whether a member is down, and returns the event if that is news.
fn mark(down_since: &mut Option<Time>, is_down: bool, now: Time) -> Option<&'static str> {
    if down_since.is_some() == is_down {
        return None;
    }
    *down_since = is_down.then_some(now);
    Some(if is_down { "+sdown" } else { "-sdown" })
}
