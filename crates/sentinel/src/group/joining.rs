//! `SENTINEL FAILOVER` while the primary is being changed already.
//!
//! It needs no votes, so nothing else keeps two of them, or one and an operator's `FAILOVER`, from
//! promoting two replicas. The later request leaves the work to the earlier, and follows its result.

use wire::Info;

use super::Group;
use super::election::SETTLE_MS;
use super::failover::{Kind, Step};
use super::members::{OtherSentinel, Phase, Server};
use super::servers::PRIMARY;
use crate::context::Context;
use crate::{Epoch, Level, Time};

/// How long it waits for a member that is not known to be down. An operator's failover must also
/// work when most are.
const PATIENCE_MS: u64 = 500;
/// A primary that is handing over holds hellos, and a link takes a second to get round one.
const PAUSED_PATIENCE_MS: u64 = 1_500;
/// The longest that one failover waits so: before it is tried in good order, and before it is forced.
pub(super) const MAX_WAIT_MS: u64 = PAUSED_PATIENCE_MS + PATIENCE_MS;
/// What it waits for takes a few round trips.
const POLL_MS: u64 = 10;
/// As many as a subscription may miss.
const SILENT_HELLOS: u64 = 3;

impl Group {
    /// Whether the primary has just said that its `FAILOVER` is under way.
    pub(super) fn is_primary_handing_over(&self, cx: &Context) -> bool {
        let recent = self.servers.primary().info_since(cx.now().minus_ms(SETTLE_MS));
        self.servers.primary().is_reachable(cx) && recent.is_some_and(|info| info.is_failing_over)
    }

    /// The step to take instead of choosing a replica, if another change of primary is, or may
    /// be, under way. Each Sentinel shows its own intent before it asks, so one of two sees the other.
    pub(super) fn give_way(&mut self, since: Time, kind: Kind, cx: &mut Context) -> Option<Step> {
        // A report from that very millisecond may be older than this Sentinel's last order.
        let since = since + 1;
        if !cx.reached(since) {
            return Some(Step::Wait);
        }
        self.servers.primary_mut().info.need_since(since);
        for index in 0..self.sentinels.len() {
            self.ask_view(index, since, POLL_MS, cx);
        }
        let view = |sentinel: &OtherSentinel| {
            sentinel.view.filter(|view| view.asked_at >= since && !sentinel.is_impersonated(cx))
        };
        let is_ahead = |sentinel: &&OtherSentinel| {
            // One that says no hello here any more has been pointed at another group.
            let is_fellow = cx.now() < sentinel.heard_at + cx.env.timing.hellos_ms(SILENT_HELLOS);
            view(sentinel).is_some_and(|view| {
                (is_fellow && view.config_epoch > self.config_epoch)
                    || view.phase == Phase::Promoting
                    || (view.phase == Phase::Asked && sentinel.run_id < cx.id)
            })
        };
        if let Some(sentinel) = self.sentinels.iter().find(is_ahead) {
            return Some(self.leave_to(&format!("Sentinel {}", sentinel.run_id), cx));
        }
        if self.shows_handover(since, cx) {
            return Some(self.leave_to_primary(cx));
        }
        // A rival that ranks lower either gives way, or has asked too early to see this one.
        let has_rival = self.sentinels.iter().any(|sentinel| {
            sentinel.is_reachable(cx)
                && view(sentinel).is_some_and(|view| view.phase == Phase::Asked)
        });
        let primary = self.servers.primary();
        let awaits_sentinel = self
            .sentinels
            .iter()
            .any(|sentinel| sentinel.is_reachable(cx) && view(sentinel).is_none());
        let awaits_primary = primary.down_since.is_none() && primary.info_since(since).is_none();
        let may_be_paused =
            kind != Kind::Forced && cx.links[primary.commands].dialled_at().is_some();
        let patience_ms =
            if awaits_primary && may_be_paused { PAUSED_PATIENCE_MS } else { PATIENCE_MS };
        let waits =
            has_rival || ((awaits_sentinel || awaits_primary) && !cx.reached(since + patience_ms));
        waits.then_some(Step::Wait)
    }

    /// Whether the primary is handing over, or has done so and is not yet seen to be replaced.
    pub(super) fn shows_handover(&self, since: Time, cx: &Context) -> bool {
        let primary = self.servers.primary();
        let Some(info) = primary.info_since(since).filter(|_| primary.down_since.is_none()) else {
            return false;
        };
        let is_successor = |server: &Server| {
            primary.follows(server, cx) && (info.is_linked() || server.is_live_primary())
        };
        info.is_failing_over || self.servers.replicas().iter().any(is_successor)
    }

    /// Whether the last failover has yet to bring this replica to the primary, which would refuse
    /// to hand over to it. If so, the replica is asked again.
    pub(super) fn awaits_repointing(&mut self, index: usize, cx: &mut Context) -> bool {
        let server = &self.servers[index];
        let is_attached = server.follows(self.servers.primary(), cx)
            && server.info().is_some_and(Info::is_linked);
        let is_recent = self.config_epoch > Epoch::default()
            && cx.now() < self.configured_at + cx.env.timing.replica_reconf_timeout_ms;
        if is_attached || !is_recent {
            return false;
        }
        for awaited in [PRIMARY, index] {
            self.servers[awaited].info.need_since(cx.now().minus_ms(POLL_MS));
        }
        cx.reached(cx.now() + POLL_MS);
        true
    }

    /// The Sentinels adopt the result as they do that of any `FAILOVER`.
    pub(super) fn leave_to_primary(&self, cx: &mut Context) -> Step {
        self.leave_to(&format!("the FAILOVER of {}", self.primary()), cx)
    }

    fn leave_to(&self, who: &str, cx: &mut Context) -> Step {
        let text = format!("The failover of {} is left to {who}, which came first", self.name);
        cx.env.log(Level::Warning, text);
        self.announce(Level::Warning, "-failover-abort-in-progress", PRIMARY, cx);
        Step::End { rest_ms: 0 }
    }
}

/// Whether a primary has refused `FAILOVER` because of another one. The peers' words are the same.
pub(super) fn tells_of_handover(refusal: &[u8]) -> bool {
    let text = String::from_utf8_lossy(refusal);
    text.contains("already in progress") || text.contains("when server is a replica")
}
