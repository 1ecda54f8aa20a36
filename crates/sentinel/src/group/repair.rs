//! Bringing servers in line with the configuration, and sending them new roles.
//!
//! A server that looks wrong may be right, and this Sentinel behind. So nothing is changed until a
//! majority, asked after the fault was seen, knows of no newer configuration.

use resp_codec::Frame;
use wire::Info;

use super::election::SETTLE_MS;
use super::failover::Stage;
use super::members::{OtherSentinel, Phase, Server, View};
use super::{Group, field};
use crate::context::Context;
use crate::ids::NodeId;
use crate::request::{Query, Request};
use crate::{Address, Epoch, Level, Time};

/// The peers wait for this many hellos before they undo a promotion that nobody has announced.
const HELLOS_TO_WAIT: u64 = 4;
/// While a repair waits on the others' answers, they are asked this often.
const ASK_PERIOD_MS: u64 = 250;

impl Group {
    pub(super) fn repair(&mut self, cx: &mut Context) {
        let stage = self.failover.as_ref().map(|failover| &failover.stage);
        let is_repointing = matches!(stage, Some(Stage::Repointing { .. }));
        let is_replacing_primary = stage.is_some() && !is_repointing;
        if is_replacing_primary || !self.is_worth_following(cx) {
            return;
        }
        for index in self.servers.replica_places() {
            let server = &self.servers[index];
            let Some(info) = server
                .info()
                .filter(|info| server.is_reachable(cx) && !info.loading && !server.is_stranger)
            else {
                continue;
            };
            let is_primary = info.is_primary();
            let is_stray =
                !is_primary && !is_repointing && !server.follows(self.servers.primary(), cx);
            let is_wrong = is_primary
                || self.doubts_in_vain(info)
                || (is_stray && (self.servers.is_voter(server) || self.has_room_to_sync(cx)));
            if is_wrong && self.may_repair(index, cx) {
                let channel = if is_primary { "+convert-to-slave" } else { "+fix-slave-config" };
                self.announce(Level::Notice, channel, index, cx);
                self.order(index, Some(cx.announced(self.primary())), cx);
            }
        }
    }

    /// Has a server follow `primary`, or nobody. It also saves that, and drops its clients so that
    /// they ask again where the primary is.
    pub(super) fn order(&mut self, index: usize, primary: Option<Address>, cx: &mut Context) {
        let server = &mut self.servers[index];
        server.order = Some((cx.now(), primary));
        server.is_order_unanswered = true;
        if server.info().is_some_and(|info| info.is_failing_over) {
            cx.send(server.commands, Request::Ignored, &[b"FAILOVER", b"ABORT"]);
        }
        cx.send(server.commands, Request::Ignored, &[b"MULTI"]);
        send_steps(server, cx);
        cx.send(server.commands, Request::Group(self.id, Query::Order(server.id)), &[b"EXEC"]);
        server.info.hurry();
    }

    /// A server drops its Sentinels' connections whenever it has news, and with them any order that
    /// is on its way.
    pub(super) fn repeat_missed_order(&mut self, index: usize, cx: &mut Context) {
        let server = &self.servers[index];
        if let Some((_, primary)) = server.order.as_ref().filter(|_| server.has_missed_order(cx)) {
            let text = format!("{} did not get its new role, and is told again", server.address);
            cx.env.log(Level::Notice, text);
            self.order(index, primary.clone(), cx);
        }
    }

    pub(super) fn handle_order_reply(&mut self, id: NodeId, reply: &Frame, cx: &mut Context) {
        let Some(index) = self.servers.index_of(id) else { return };
        let server = &mut self.servers[index];
        server.is_order_unanswered = false;
        server.info.hurry();
        let first_step = reply.as_array().and_then(<[Frame]>::first);
        let Some(error) = reply.as_error().or(first_step.and_then(Frame::as_error)) else { return };
        cx.env.log(
            Level::Warning,
            format!("{} refused its new role: {}", server.address, error.escape_ascii()),
        );
        // One step that is renamed or denied spoils a transaction, but need not stop the others.
        let is_recent = server.ordered_at().is_some_and(|at| cx.now() < at + SETTLE_MS);
        if first_step.is_none() && is_recent {
            cx.env.log(Level::Warning, format!("Sending {} the steps one by one", server.address));
            send_steps(server, cx);
        }
    }

    pub(super) fn handle_view(&mut self, id: NodeId, asked_at: Time, reply: &Frame) {
        let Some(sentinel) = self.sentinels.iter_mut().find(|sentinel| sentinel.id == id) else {
            return;
        };
        sentinel.ask_view.finish();
        if let Some(config_epoch) =
            field(reply, "config-epoch").and_then(|text| Epoch::parse(text.as_bytes()))
        {
            let is_asked = field(reply, "flags").is_some_and(|it| it.contains("force_failover"));
            let phase = match field(reply, "failover-state") {
                None | Some("reconf_slaves") => Phase::Idle,
                Some("wait_start" | "select_slave") if is_asked => Phase::Asked,
                Some("wait_start" | "select_slave") => Phase::Standing,
                Some(_) => Phase::Promoting,
            };
            let replica_count = field(reply, "num-slaves").and_then(|it| it.parse().ok());
            let replica_count = replica_count.unwrap_or(0);
            sentinel.view = Some(View { asked_at, config_epoch, phase, replica_count });
        }
    }

    pub(super) fn ask_view(&mut self, index: usize, since: Time, period_ms: u64, cx: &mut Context) {
        let sentinel = &mut self.sentinels[index];
        sentinel.ask_view.need_since(since);
        if sentinel.ask_view.start(sentinel.link, period_ms, cx) {
            let request = Request::Group(self.id, Query::View(sentinel.id));
            cx.ask_about(sentinel.link, request, "MASTER", &self.name);
        }
    }

    /// Counts from what the replicas report, so it holds whichever Sentinel repointed them.
    fn has_room_to_sync(&self, cx: &mut Context) -> bool {
        let mut syncing = 0;
        for server in self.servers.replicas().iter().filter(|server| server.down_since.is_none()) {
            let is_syncing = server.follows(self.servers.primary(), cx)
                && !server.info().is_some_and(Info::is_linked);
            let was_just_told =
                server.ordered_at().is_some_and(|at| server.info_since(at + 1).is_none());
            let since = server.role_since.max(self.configured_at);
            syncing += usize::from(
                (is_syncing || was_just_told) && !cx.reached(since + self.failover_timeout_ms),
            );
        }
        syncing < self.options.parallel_syncs()
    }

    fn may_repair(&mut self, index: usize, cx: &mut Context) -> bool {
        let server = &self.servers[index];
        let seen_at = server.role_since.max(self.configured_at);
        let has_waited = cx.reached(seen_at + cx.env.timing.hellos_ms(HELLOS_TO_WAIT));
        let was_just_told = server
            .ordered_at()
            .is_some_and(|at| at >= server.role_since && !cx.reached(at + SETTLE_MS));
        if was_just_told || !(has_waited || self.needs_no_wait(server, cx)) {
            return false;
        }

        let since = cx.fresh_since(seen_at).max(cx.now().minus_ms(SETTLE_MS));
        self.gather_evidence(index, since, cx);
        let primary = self.servers.primary();
        let server = &self.servers[index];
        let does_primary_lead = self.servers.is_leader(primary);
        let is_fault_confirmed = (primary.is_live_primary() || does_primary_lead)
            && primary.is_confirmed_since(since, cx)
            && server.is_confirmed_since(since, cx);

        // A vote in a later epoch may have made a leader whose hello is still on its way.
        // A voter whose link is down can be taken from no such leader, and this one may need it.
        let is_stranded = self.servers.is_voter(server)
            && does_primary_lead
            && server.info().is_some_and(|info| !info.is_primary() && !info.is_linked());
        let is_harmless = |vote: Epoch| has_waited || is_stranded || vote <= self.config_epoch;
        is_fault_confirmed && self.does_majority_agree(server, since, is_harmless)
    }

    /// Whether the server's state cannot be the result of a promotion that has yet to be announced.
    fn needs_no_wait(&self, server: &Server, cx: &Context) -> bool {
        let is_fenced = server.info().is_some_and(Info::is_primary) && !server.has_role();
        let is_member =
            self.servers.is_voter(server) || (cx.env.is_seated && server.membership().is_some());
        let has_missed_leader =
            is_member && !server.has_role() && self.servers.is_leader(self.servers.primary());
        server.is_left_over || is_fenced || has_missed_leader
    }

    /// Whether a majority of the Sentinels have answered since then, and none objects to repairing
    /// the server. `is_harmless` judges the epoch in which one has last voted.
    fn does_majority_agree(
        &self,
        server: &Server,
        since: Time,
        is_harmless: impl Fn(Epoch) -> bool,
    ) -> bool {
        // Another Sentinel may remember the history that the replica is holding on to.
        let holds_out = server.info().is_some_and(|info| info.doubted_history.is_some());
        let answer = |sentinel: &OtherSentinel| {
            let view = sentinel.view.filter(|view| view.asked_at >= since)?;
            let opinion = sentinel.opinion.as_ref().filter(|opinion| opinion.asked_at >= since)?;
            Some(
                view.config_epoch <= self.config_epoch
                    && view.phase == Phase::Idle
                    && !(holds_out && opinion.is_down)
                    && is_harmless(opinion.vote.epoch),
            )
        };
        let mut answers: Vec<_> = self.sentinels.iter().filter_map(answer).collect();
        answers.push(is_harmless(self.vote.epoch));
        answers.len() >= self.majority() && answers.iter().all(|&agrees| agrees)
    }

    fn gather_evidence(&mut self, index: usize, since: Time, cx: &mut Context) {
        self.servers.primary_mut().info.need_since(since);
        self.servers[index].info.need_since(since);
        for index in 0..self.sentinels.len() {
            self.sentinels[index].ask_opinion.need_since(since);
            self.ask_view(index, since, ASK_PERIOD_MS, cx);
            self.ask_opinion(index, ASK_PERIOD_MS, cx);
        }
    }
}

/// `SLAVEOF` is the spelling that the peers' documented ACL user for Sentinel may run.
fn send_steps(server: &Server, cx: &mut Context) {
    let (host, port) = match &server.order {
        Some((_, Some(primary))) => (primary.host.to_string(), primary.port.to_string()),
        _ => ("NO".into(), "ONE".into()),
    };
    cx.send(server.commands, Request::Ignored, &[b"SLAVEOF", host.as_bytes(), port.as_bytes()]);
    cx.send(server.commands, Request::Ignored, &[b"CONFIG", b"REWRITE"]);
    cx.send(server.commands, Request::Ignored, &[b"CLIENT", b"KILL", b"TYPE", b"normal"]);
    cx.send(server.commands, Request::Ignored, &[b"CLIENT", b"KILL", b"TYPE", b"pubsub"]);
}
