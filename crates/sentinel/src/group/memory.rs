//! What outlasts `SENTINEL RESET`, and `REMOVE` followed by `MONITOR`.
//!
//! Those commands empty the lists. If the group is split at that moment, each part would go on with
//! a primary of its own. So the members are remembered, and `search` looks for them.
//!
//! The same commands point a Sentinel at a new group. So the memory acts only while the monitored
//! server is blank, unreachable or of the remembered group, and another group's data there ends it.

use wire::{Hello, Info};

use super::Group;
use super::members::Server;
use super::servers::{FIRST_REPLICA, PRIMARY};
use super::staleness::TRIAL_MS;
use crate::config::{Claim, Memory, RemovedGroup};
use crate::context::Context;
use crate::{Address, Epoch, GroupConfig, Level};

/// However small `down-after` is, the former primary gets this long to answer.
const MIN_CLAIM_MS: u64 = 3_000;

impl GroupConfig {
    /// Takes up what was kept of a group with this name.
    pub(crate) fn inherit(&mut self, removed: RemovedGroup) {
        self.vote_epoch = self.vote_epoch.max(removed.vote_epoch);
        self.histories = removed.histories;
        self.quorum_group = removed.quorum_group;
        self.memory = Memory { nominee: Some(self.primary.clone()), ..removed.memory };
    }
}

impl Group {
    /// Notes the members that are about to leave the lists.
    pub(super) fn remember_members(&mut self, first_server: usize, cx: &Context) {
        for server in &self.servers[first_server..] {
            if !server.is_stranger && !self.is_nominee(server) {
                let run_id = server.info().and_then(|info| info.run_id.clone());
                self.memory.add_server(server.address.clone(), run_id);
            }
        }
        for sentinel in &self.sentinels {
            self.memory.add_sentinel(sentinel.address.clone());
        }
        if first_server == PRIMARY || !self.is_nominee(self.servers.primary()) {
            self.memory.nominee = None;
        }
        self.search.begin(cx.now());
    }

    /// Call it while the members are still listed.
    pub(super) fn remains(&mut self, cx: &Context) -> RemovedGroup {
        self.remember_members(PRIMARY, cx);
        let mut memory = std::mem::take(&mut self.memory);
        let present = Claim { primary: self.primary().clone(), epoch: self.config_epoch };
        memory.claim.get_or_insert(present);
        RemovedGroup {
            name: self.name.clone(),
            vote_epoch: self.vote.epoch,
            histories: std::mem::take(&mut self.histories),
            quorum_group: self.quorum_group.take(),
            memory,
        }
    }

    /// `SENTINEL FORGET`, for a member that is off the lists. Returns whether there was one.
    pub(super) fn forget_remembered(&mut self, address: &Address, cx: &Context) -> bool {
        let is_named = |other: &Address| cx.env.names.same(address, other);
        let was_remembered = self.memory.addresses().any(is_named);
        self.memory.servers.retain(|(other, _)| !is_named(other));
        self.memory.sentinels.retain(|other| !is_named(other));
        self.memory.claim.take_if(|claim| is_named(&claim.primary));
        if !self.is_primary_at(address, cx) {
            self.memory.nominee.take_if(|nominee| is_named(nominee));
        }
        was_remembered
    }

    pub(super) fn does_memory_apply(&self) -> bool {
        let primary = self.servers.primary();
        !self.is_nominee(primary)
            || primary.down_since.is_some()
            || primary.info().is_some_and(|info| self.is_blank(info))
    }

    /// Until this is false, what the primary says of itself is not taken to describe the group.
    pub(super) fn is_primary_in_question(&self) -> bool {
        self.memory.claim.is_some() || self.is_nominee(self.servers.primary())
    }

    /// Whether it comes from the group that this Sentinel was taken from, whose Sentinels still call.
    pub(super) fn is_from_former_group(&self, hello: &Hello<'_>, cx: &Context) -> bool {
        let is_named = |address: &Address| cx.env.names.same(address, &hello.primary);
        let leads_there = |server: &Server| server.is_at_or_follows(&hello.primary, cx);
        self.memory.left.iter().any(is_named) && !self.servers.iter().any(leads_there)
    }

    /// Whether its data has come from this group.
    pub(super) fn is_of_group(&self, info: &Info) -> bool {
        let quorum_group = info.membership().and_then(|member| member.group);
        self.shares_history(info) || (quorum_group.is_some() && quorum_group == self.quorum_group)
    }

    pub(super) fn is_blank(&self, info: &Info) -> bool {
        !info.loading && !info.has_keys && !self.is_of_group(info)
    }

    /// Weighs a server's report before anything is learnt from it. It may change the lists.
    pub(super) fn check_memory(&mut self, index: usize, info: &Info, cx: &mut Context) {
        if info.loading {
            return;
        }
        if self.is_nominee(&self.servers[index]) {
            return self.judge_nominee(index, info, cx);
        }
        // Clients may reach a primary that has restarted blank before this Sentinel does.
        let is_replaced = index == PRIMARY
            && info.is_primary()
            && info.has_keys
            && !self.histories.is_empty()
            && !(self.is_of_group(info) || has_started_blank(info) || may_have_lost_history(info));
        if is_replaced && self.memory.addresses().next().is_some() {
            self.memory = Memory::default();
            cx.save();
        }
    }

    /// Drops from the memory what is listed again, and settles which server is the primary.
    pub(super) fn update_memory(&mut self, cx: &mut Context) {
        let Self { memory, servers, sentinels, .. } = self;
        let count = memory.addresses().count() + memory.left.len();
        let is_listed = |address: &Address| {
            let is_nominee = |server: &Server| memory.nominee.as_ref() == Some(&server.address);
            servers.iter().any(|server| server.is_at(address, cx) && !is_nominee(server))
        };
        memory.servers.retain(|(address, _)| !is_listed(address));
        memory.left.retain(|address| !is_listed(address));
        memory.sentinels.retain(|it| {
            !sentinels.iter().any(|sentinel| cx.env.names.same(it, &sentinel.address))
        });
        if memory.addresses().count() + memory.left.len() != count {
            cx.save();
        }
        if let Some(claim) = self.memory.claim.clone().filter(|_| self.does_memory_apply())
            && let Some(holds) = self.weigh(&claim, cx)
        {
            self.memory.claim = None;
            cx.save();
            if holds {
                self.restore(claim, cx);
            }
            self.servers.primary_mut().info.hurry();
        }
    }

    fn is_nominee(&self, server: &Server) -> bool {
        self.memory.nominee.as_ref() == Some(&server.address)
    }

    fn judge_nominee(&mut self, index: usize, info: &Info, cx: &mut Context) {
        let server = &self.servers[index];
        let former = self.memory.servers.iter().find(|(address, _)| server.is_at(address, cx));
        let was_member = former.is_some();
        let is_same_process = former.is_some_and(|(_, id)| id.is_some() && *id == info.run_id);
        let cannot_tell = self.histories.is_empty()
            || may_have_lost_history(info)
            || (is_same_process && info.lineage.is_none());
        let is_emptied = !info.has_keys || self.is_emptied_primary(server, info, cx);
        if self.is_of_group(info) || (was_member && (is_emptied || cannot_tell)) {
            // A script with an old address names a former primary. These are an operator's choice.
            let is_promoted = is_same_process && !self.has_led_with(info);
            if info.is_primary() && (is_promoted || !was_member) {
                self.memory.claim.take_if(|claim| !server.is_at(&claim.primary, cx));
            }
            self.memory.nominee = None;
        } else if !info.has_keys {
            return;
        } else if was_member && index != PRIMARY {
            let text = format!(
                "{} holds another group's data, and is left alone. REPLICAOF brings it back to {}",
                server.address, self.name
            );
            cx.env.log(Level::Warning, text);
            self.announce(Level::Warning, "+stranger", index, cx);
            self.memory.nominee = None;
            self.remove_server(index, cx);
        } else {
            self.leave_for(index, cx);
        }
        cx.save();
    }

    /// Whether it is the group's primary, back without its data, and the replicas still call on it.
    /// The few keys that clients have written since do not make it another group's.
    fn is_emptied_primary(&self, server: &Server, info: &Info, cx: &Context) -> bool {
        let is_remembered = |(replica, _): &(Address, u64)| {
            self.memory.servers.iter().any(|(address, _)| cx.env.names.same(address, replica))
        };
        let was_primary =
            self.memory.claim.as_ref().is_some_and(|it| server.is_at(&it.primary, cx));
        was_primary && has_started_blank(info) && info.replicas.iter().any(is_remembered)
    }

    /// Begins afresh with the server that `MONITOR` named.
    fn leave_for(&mut self, index: usize, cx: &mut Context) {
        let text = format!(
            "{} holds other data than the group that was called {}, so that group is forgotten",
            self.servers[index].address, self.name
        );
        cx.env.log(Level::Notice, text);
        // Unless the old group was taken up again, what is listed was learnt from the nominee.
        let is_astray = index != PRIMARY || self.servers.primary().down_since.is_some();
        let listed = self.servers.iter().filter(|_| is_astray).map(|server| server.address.clone());
        let former = std::mem::take(&mut self.memory);
        for address in former.servers.into_iter().map(|(address, _)| address).chain(listed) {
            self.memory.add_left(address);
        }
        self.failover = None;
        self.histories.clear();
        self.quorum_group = None;
        self.configure(index, Epoch::default(), "observer", cx);
        self.release_members(FIRST_REPLICA, cx);
    }

    /// Whether the configuration from before `REMOVE` holds. `None` until that can be told.
    fn weigh(&self, claim: &Claim, cx: &mut Context) -> Option<bool> {
        let primary = self.servers.primary();
        if self.config_epoch > Epoch::default() && self.config_epoch >= claim.epoch {
            return Some(false);
        }
        if primary.is_at(&claim.primary, cx) {
            return Some(true);
        }
        if primary.down_since.is_some() || self.is_blank(primary.info()?) {
            let has_data = |server: &Server| {
                let has_copied = |info: &Info| info.is_linked() && server.follows(primary, cx);
                let is_worth_it = |info: &Info| info.has_keys && self.is_of_group(info);
                server.info().is_some_and(|info| is_worth_it(info) && !has_copied(info))
            };
            return self.servers.replicas().iter().any(has_data).then_some(true);
        }
        let former =
            self.servers.index_at(&claim.primary, cx).and_then(|index| self.servers[index].info());
        let Some(former) = former.filter(|info| !info.loading) else {
            let deadline = self.configured_at + self.down_after_ms.max(MIN_CLAIM_MS);
            return cx.reached(deadline).then_some(false);
        };
        let own = primary.info()?;
        let has_taken_over = own.is_primary()
            && !self.has_led_with(own)
            && !own.replicas.is_empty()
            && former.replicas.is_empty();
        Some(former.is_primary() && self.is_of_group(former) && !has_taken_over)
    }

    fn restore(&mut self, claim: Claim, cx: &mut Context) {
        if !cx.options.accepts(&claim.primary.host) {
            return;
        }
        let index = self.servers.index_at(&claim.primary, cx);
        let index = index.unwrap_or_else(|| self.add_server(claim.primary.clone(), cx));
        if index != PRIMARY {
            let text = format!(
                "Group {} is still there, so {} is its primary as before SENTINEL REMOVE, and not {}",
                self.name,
                claim.primary,
                self.primary()
            );
            cx.env.log(Level::Warning, text);
            self.failover = None;
        }
        self.raise_epoch(claim.epoch, cx);
        self.configure(index, claim.epoch, "observer", cx);
    }

    /// Whether it is in a history that this Sentinel has seen the group's primary in.
    fn has_led_with(&self, info: &Info) -> bool {
        info.history.as_ref().is_some_and(|id| self.histories.contains(id))
    }
}

/// Whether it has only just started, and from no files.
fn has_started_blank(info: &Info) -> bool {
    info.previous_history.is_none() && info.uptime_ms < TRIAL_MS
}

/// A peer's AOF does not say where its data came from.
fn may_have_lost_history(info: &Info) -> bool {
    info.lineage.is_none() && info.has_aof
}
