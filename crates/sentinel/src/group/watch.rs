//! Asking the servers how they are, and deciding which members are down.

use bytes::Bytes;
use resp_codec::Frame;
use wire::{DEFAULT_PRIORITY, Info};

use super::Group;
use super::failover::Failover;
use super::members::Report;
use super::servers::PRIMARY;
use crate::context::Context;
use crate::ids::NodeId;
use crate::link::{Health, Refusal};
use crate::request::{Query, Request};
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
        for index in 0..self.servers.len() {
            let is_down = cx.reached(self.down_at(index, cx));
            if let Some(channel) = mark(&mut self.servers[index].down_since, is_down, cx.now()) {
                self.announce(Level::Warning, channel, index, cx);
                if index == PRIMARY {
                    self.servers.iter_mut().for_each(|server| server.info.hurry());
                }
            }
        }
        for index in 0..self.sentinels.len() {
            let Health { silent_since, is_gone, .. } = cx.links[self.sentinels[index].link].health;
            let is_down =
                is_gone || silent_since.is_some_and(|since| cx.reached(since + self.down_after_ms));
            if let Some(channel) = mark(&mut self.sentinels[index].down_since, is_down, cx.now()) {
                self.announce_sentinel(Level::Warning, channel, index, cx);
            }
        }
    }

    pub(super) fn ask_servers(&mut self, cx: &mut Context) {
        for index in 0..self.servers.len() {
            let period_ms = self.info_period_ms(index, cx).min(cx.env.timing.info_ms);
            let server = &mut self.servers[index];
            if server.info.start(server.commands, period_ms, cx) {
                cx.send(
                    server.commands,
                    Request::Group(self.id, Query::Info(server.id)),
                    &[b"INFO"],
                );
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
        let Some(index) = self.servers.index_of(id) else { return };
        self.servers[index].info.finish();
        self.servers[index].info_refusal = Refusal::of("INFO", reply);
        let Some((text, info)) = reply.as_bytes().and_then(|text| Some((text, Info::parse(text)?)))
        else {
            return;
        };
        self.check_memory(index, &info, cx);
        let Some(index) = self.servers.index_of(id) else { return };
        self.note_changes(index, &info, cx);
        if index == PRIMARY && info.is_primary() {
            self.learn_from_primary(&info, cx);
        } else if index == PRIMARY {
            self.learn_of_successor(&info, cx);
        }
        // An election needs the voters, and a primary that does not lead has no replicas to list.
        let needs_voters =
            self.servers.primary().down_since.is_some() && !self.servers[index].is_stranger;
        if let Some(member) = info.membership().filter(|_| needs_voters) {
            let listed = member.voters.iter().filter_map(|it| Address::of(it.address.as_ref()?));
            self.learn_of(&listed.collect::<Vec<_>>(), cx);
        }
        let server = &mut self.servers[index];
        if let Some(upstream) = &info.upstream {
            server.priority = upstream.priority;
            cx.env.look_up(&upstream.address.host);
        }
        match info.quorum.as_ref().and_then(|member| member.is_interim) {
            Some(true) => server.priority = 0,
            // An operator has made it the primary, or has given it another priority.
            Some(false) if server.priority == 0 => server.priority = DEFAULT_PRIORITY,
            _ => {}
        }
        server.was_linked |= info.is_linked() || index == PRIMARY;
        server.report = Some(Report { info, text: Bytes::copy_from_slice(text), asked_at });
        if self.relist_by_own_entry(index, cx) {
            return;
        }
        self.judge_strangeness(index, cx);
        self.tell_of_group(index, cx);
        self.merge_twins(index, cx);
    }

    /// When a primary that answers counts as down all the same, because it cannot take writes.
    fn unfit_at(&self, cx: &Context) -> Option<Time> {
        let server = self.servers.primary();
        let grace_ms = RELIEF_GRACE_MS.min(self.down_after_ms);
        let Report { info, asked_at, .. } =
            server.report.as_ref().filter(|report| !report.info.loading)?;
        if !info.is_primary() {
            let has_successor = info.is_linked()
                && self
                    .servers
                    .replicas()
                    .iter()
                    .any(|other| server.follows(other, cx) && other.is_live_primary());
            let wait_ms = match has_successor {
                true => grace_ms,
                // Its handover has failed. The voters refuse an election if it has not.
                false if info.membership().is_some() && info.is_failing_over => self.down_after_ms,
                // Two hellos leave time to hear of the failover that made it a replica.
                false => self.down_after_ms + cx.env.timing.hellos_ms(2),
            };
            return Some(server.role_since.max(self.configured_at) + wait_ms);
        }
        // A report from before it was promoted says nothing of it now.
        let is_current = *asked_at >= self.configured_at;
        match info.membership() {
            Some(_) if server.is_interim() || self.is_rival(server, cx) => Some(Time::LONG_AGO),
            Some(member) if member.is_leader() && self.servers.is_superseded(server, cx) => {
                Some(Time::LONG_AGO)
            }
            Some(member) if member.is_leader() => {
                // After a handover it has no majority until the voters have been repointed.
                let wait_ms =
                    member.wait_ms.unwrap_or(0).min(asked_at.ms_since(self.configured_at));
                (wait_ms >= self.patience_ms(cx)).then_some(Time::LONG_AGO)
            }
            Some(member) => {
                is_current.then(|| *asked_at + grace_ms.saturating_sub(member.wait_ms.unwrap_or(0)))
            }
            None => {
                // Its group may live on, known only to another Sentinel, who needs this one's word.
                let is_deserted = info.is_unjoined()
                    && *asked_at >= server.role_since.max(self.configured_at) + self.down_after_ms;
                let is_stale =
                    is_current && (self.is_primary_to_be_replaced() || self.servers.has_quorum());
                (is_deserted || is_stale).then_some(Time::LONG_AGO)
            }
        }
    }

    /// When the node counts as down, unless something is heard before.
    fn down_at(&self, index: usize, cx: &Context) -> Time {
        let server = &self.servers[index];
        let after_ms = self.down_after_ms;
        let health = &cx.links[server.commands].health;
        if health.is_gone {
            return Time::LONG_AGO;
        }
        if index != PRIMARY {
            return health.silent_since.map_or(Time::NEVER, |since| since + after_ms);
        }
        let patience_ms = self.patience_ms(cx);
        let silent = health.silent_since.map(|since| since + patience_ms);
        // A primary must also serve: not load for long, not stall on its disk, and not be a replica.
        let is_loading = health.silent_since != health.unready_since;
        let reboot_ms = self.options.reboot_down_after_ms.filter(|&ms| ms != 0 && is_loading);
        // What it answered as a replica, just before it was promoted, is not held against it.
        let unready = health.unready_since.map(|since| {
            let wait_ms = if is_loading { after_ms } else { patience_ms };
            since.max(self.configured_at) + reboot_ms.map_or(wait_ms, |ms| ms.min(wait_ms))
        });
        let stalled = server
            .info()
            .and_then(|info| info.write_stall_ms)
            .filter(|&ms| ms >= after_ms)
            .map(|_| Time::LONG_AGO);

        [silent, unready, stalled, self.unfit_at(cx)]
            .into_iter()
            .flatten()
            .min()
            .unwrap_or(Time::NEVER)
    }

    fn info_period_ms(&self, index: usize, cx: &Context) -> u64 {
        let server = &self.servers[index];
        if let Some(since) = self.failover.as_ref().and_then(Failover::awaits_servers_since) {
            return (cx.now().ms_since(since) / 8).max(MIN_POLL_MS);
        }
        // A refusal may come before the replicas have noticed anything, and they are then asked again.
        if let Some(since) = self.servers.primary().down_since.filter(|_| cx.env.is_seated)
            && cx.now() < since + ATTENTIVE_MS
        {
            return (cx.now().ms_since(since) / 4).max(MIN_POLL_MS);
        }
        let is_settled = match server.info() {
            Some(info) if index == PRIMARY => {
                info.is_primary() && !info.loading && !info.is_failing_over
            }
            Some(info) => info.is_linked() && server.follows(self.servers.primary(), cx),
            None => false,
        };
        if !is_settled && let Some(ordered_at) = server.ordered_at() {
            return (cx.now().ms_since(ordered_at) / 2).clamp(EAGER_MS, ATTENTIVE_MS);
        }
        let is_new = cx.now() < self.configured_at + cx.env.timing.info_ms
            || (index == PRIMARY && self.is_primary_in_question());
        let usual_ms = match is_settled && !is_new && self.servers.primary().down_since.is_none() {
            true => u64::MAX,
            false => ATTENTIVE_MS,
        };
        let can_stall = index == PRIMARY
            && server
                .info()
                .is_some_and(|info| info.write_stall_ms.is_some() || info.quorum.is_some());
        if can_stall { usual_ms.min((self.down_after_ms / 2).max(EAGER_MS)) } else { usual_ms }
    }

    fn note_changes(&mut self, index: usize, info: &Info, cx: &mut Context) {
        let upstream =
            |info: &Info| info.upstream.as_ref().map(|upstream| upstream.address.clone());
        let old = self.servers[index].info();
        let has_restarted = old.is_some_and(|old| old.run_id != info.run_id);
        let has_moved = old.is_none_or(|old| upstream(old) != upstream(info));
        let has_new_role = old.is_some_and(|old| old.is_primary() != info.is_primary());
        let is_newly_stale = info.is_stale && !old.is_some_and(|old| old.is_stale);
        let has_new_doubt = info.doubted_history.is_some()
            && old.is_none_or(|old| old.doubted_history != info.doubted_history);
        if has_restarted {
            self.announce(Level::Notice, "+reboot", index, cx);
            self.servers[index].aliases.clear();
            self.abandon_promotion(index, cx);
        }
        if has_new_role {
            let is_as_listed = info.is_primary() == (index == PRIMARY);
            let channel = if is_as_listed { "+role-change" } else { "-role-change" };
            let role = if info.is_primary() { "master" } else { "slave" };
            let detail = format!("new reported role is {role}");
            self.announce_with(Level::Verbose, channel, index, &detail, cx);
        }
        let has_primary_changed =
            index == PRIMARY && (has_new_role || has_restarted || is_newly_stale);
        if has_primary_changed || has_new_doubt {
            self.servers.iter_mut().for_each(|server| server.info.hurry());
        }
        if index == PRIMARY && has_restarted {
            self.servers.iter_mut().for_each(|server| server.relink.hurry());
        }
        let server = &mut self.servers[index];
        if has_moved || has_restarted {
            server.role_since = cx.now();
        }
        server.was_left_over = (server.was_left_over || server.is_left_over) && !info.is_linked();
        server.is_left_over = info.is_primary() && (server.is_left_over || has_restarted);
        server.was_seen_promoted = index != PRIMARY
            && info.is_primary()
            && !has_restarted
            && (server.was_seen_promoted || has_new_role);
    }

    fn learn_from_primary(&mut self, info: &Info, cx: &mut Context) {
        // A member that has come back blank waits as a primary. Its history is not the group's, which
        // a Sentinel that has lost its file would then not know in those that have the data.
        let may_be_waiting = cx.env.is_seated && !info.has_keys && info.replicas.is_empty();
        if !self.is_primary_in_question() && !may_be_waiting {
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
            if cx.options.accepts(&address.host) && self.servers.index_at(address, cx).is_none() {
                let index = self.add_server(address.clone(), cx);
                self.announce(Level::Notice, "+slave", index, cx);
                cx.save();
            }
        }
    }

    /// One process that is known by two addresses could be told to follow itself.
    fn merge_twins(&mut self, index: usize, cx: &mut Context) {
        let run_id =
            |index: usize| self.servers[index].info().and_then(|info| info.run_id.as_ref());
        let is_twin = |&other: &usize| {
            other != index && run_id(other).is_some() && run_id(other) == run_id(index)
        };
        let Some(twin) = (0..self.servers.len()).find(is_twin) else { return };
        let mut kept = index.min(twin);
        let mut dropped = index.max(twin);
        if kept != PRIMARY && !self.servers[kept].is_reachable(cx) {
            (kept, dropped) = (dropped, kept);
        }
        self.announce(Level::Notice, "-dup-slave", dropped, cx);
        let alias = self.servers[dropped].address.clone();
        self.servers[kept].aliases.push(alias);
        self.remove_server(dropped, cx);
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
