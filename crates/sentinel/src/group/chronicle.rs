//! The group's past failovers, as this Sentinel saw them. Nothing here has a part in any decision.
//!
//! One entry covers a whole outage, however many elections it takes.

use resp_codec::ReplyBuf;
use wire::Info;
use wire::failover::{Cause, Failover as Entry, Outcome};
use wire::quorum::Status;

use super::Group;
use super::failover::{Kind, Stage};
use super::staleness::has_started_within;
use crate::config::add_failover;
use crate::context::Context;
use crate::{Epoch, Time};

#[derive(Debug, Default)]
pub(super) struct Chronicle {
    /// Oldest first. These are saved.
    pub past: Vec<Entry>,
    pub counts: Counts,
    episode: Option<Episode>,
    /// A primary has been seen to serve in this run. Until then, a change of primary may be old news,
    /// and a primary that is down may be one that has yet to start.
    has_seen_service: bool,
}

/// Since this Sentinel started.
#[derive(Debug, Default)]
pub(super) struct Counts {
    pub promotions: u64,
    /// Those among them that followed a fault.
    pub unplanned: u64,
    pub abandoned: u64,
}

/// What may become a failover.
#[derive(Debug, Clone, Copy)]
struct Episode {
    since: Time,
    cause: Cause,
    /// It is more than this Sentinel's own suspicion.
    is_confirmed: bool,
}

impl Chronicle {
    pub fn new(past: Vec<Entry>) -> Self {
        Self { past, ..Self::default() }
    }
}

impl Group {
    /// The reply of `SENTINEL HISTORY`, newest first.
    pub fn describe_failovers(&self, cx: &Context, reply: &mut ReplyBuf) {
        let episode = self.chronicle.episode.filter(|it| self.is_notable(it));
        let pending = episode.map(|it| self.entry(it, Outcome::Pending, cx));
        reply.array(self.chronicle.past.len() + usize::from(pending.is_some()));
        for entry in pending.iter().chain(self.chronicle.past.iter().rev()) {
            let fields = entry.fields();
            reply.map(fields.len());
            for (name, value) in fields {
                reply.bulk(name);
                reply.bulk(value);
            }
        }
    }

    /// Opens an episode when the primary is missed or a failover is asked for, and closes one that has
    /// passed without a promotion.
    pub(super) fn follow_episode(&mut self, cx: &mut Context) {
        let primary = self.servers.primary();
        self.chronicle.has_seen_service |= primary.is_live_primary();
        let running =
            self.failover.as_ref().filter(|it| !matches!(it.stage, Stage::Repointing { .. }));
        let request = running.map(|it| it.kind).filter(|&kind| kind != Kind::Automatic);
        if request.is_none() && primary.down_since.is_none() && running.is_none() {
            return self.close_episode(cx);
        }
        let mut episode = self.chronicle.episode.unwrap_or_else(|| match primary.down_since {
            Some(down_since) => self.diagnose(down_since, cx),
            None => Episode { since: cx.now(), cause: Cause::Requested, is_confirmed: true },
        });
        episode.is_confirmed |= request.is_some() || self.objectively_down_since.is_some();
        if request == Some(Kind::Forced) && episode.cause == Cause::Requested {
            episode.cause = Cause::Forced;
        }
        self.chronicle.episode = Some(episode);
    }

    /// Call it just before the server at `index` is made the primary. The caller saves.
    pub(super) fn note_promotion(
        &mut self,
        index: usize,
        epoch: Epoch,
        is_leader: bool,
        cx: &Context,
    ) {
        let episode = self.chronicle.episode.take();
        let is_witness = is_leader || self.chronicle.has_seen_service;
        let is_change = index != super::PRIMARY || episode.is_some();
        // Epoch 0 is that of a group which is watched afresh.
        if !is_witness || !is_change || epoch == Epoch::default() {
            return;
        }
        let unseen = Episode { since: cx.now(), cause: Cause::Unseen, is_confirmed: true };
        let server = &self.servers[index];
        let is_lossy = server
            .membership()
            .is_some_and(|own| own.lossy_term.is_some_and(|lossy| lossy == own.term));
        let outcome = if is_lossy { Outcome::Lossy } else { Outcome::Promoted };
        let entry = Entry {
            epoch,
            was_leader: is_leader,
            to: cx.announced(&server.address),
            ..self.entry(episode.unwrap_or(unseen), outcome, cx)
        };
        self.chronicle.counts.promotions += 1;
        self.chronicle.counts.unplanned += u64::from(entry.cause.is_fault());
        add_failover(&mut self.chronicle.past, entry);
    }

    fn close_episode(&mut self, cx: &mut Context) {
        let episode = self.chronicle.episode.take();
        let Some(episode) = episode.filter(|it| self.is_notable(it)) else { return };
        let was_asked = matches!(episode.cause, Cause::Requested | Cause::Forced);
        let outcome = if was_asked { Outcome::Abandoned } else { Outcome::Returned };
        let entry = Entry { was_leader: was_asked, ..self.entry(episode, outcome, cx) };
        self.chronicle.counts.abandoned += u64::from(was_asked);
        add_failover(&mut self.chronicle.past, entry);
        cx.save();
    }

    fn is_notable(&self, episode: &Episode) -> bool {
        episode.is_confirmed && self.chronicle.has_seen_service
    }

    /// Why the primary has just come to count as down.
    fn diagnose(&self, down_since: Time, cx: &Context) -> Episode {
        let primary = self.servers.primary();
        let health = &cx.links[primary.commands].health;
        let info = primary.info();
        let has_lasted = |ms: Option<u64>| ms.is_some_and(|ms| ms >= self.down_after_ms);
        let stall_ms = info.and_then(|info| info.write_stall_ms);
        let wait_ms = primary.membership().and_then(|own| own.wait_ms);
        let before = |ms: Option<u64>| ms.map(|ms| down_since.minus_ms(ms));
        // What it said as a replica, before it was promoted, is no sign of a handover.
        let is_demoted = primary.info_since(self.configured_at).is_some_and(|it| !it.is_primary());
        // This Sentinel may have restarted too, and then has not seen the primary go.
        let awaits_election =
            primary.membership().is_some_and(|it| it.status == Some(Status::Fenced));
        let has_restarted = |info: &Info| {
            let is_young = has_started_within(info.uptime_ms, self.down_after_ms);
            info.loading || info.is_stale || (awaits_election && is_young)
        };
        let (cause, since) = if is_demoted {
            (Cause::Handover, Some(primary.role_since))
        } else if health.is_gone {
            (Cause::Gone, health.unready_since)
        } else if health.has_disk_failed() {
            (Cause::Unfit, health.unready_since)
        } else if has_lasted(health.silent_since.map(|since| down_since.ms_since(since))) {
            (Cause::Silent, health.unready_since)
        } else if primary.is_left_over || info.is_some_and(has_restarted) {
            (Cause::Restarted, health.unready_since)
        } else if has_lasted(stall_ms) {
            (Cause::DiskStalled, before(stall_ms))
        } else if has_lasted(wait_ms) {
            (Cause::NoMajority, before(wait_ms))
        } else {
            (Cause::Unfit, health.unready_since)
        };
        let since = since.unwrap_or(down_since).max(self.configured_at).min(down_since);
        Episode { since, cause, is_confirmed: false }
    }

    /// For an episode that ends now, under the present primary.
    fn entry(&self, episode: Episode, outcome: Outcome, cx: &Context) -> Entry {
        let primary = cx.announced(self.primary());
        Entry {
            began_unix_ms: cx.env.clock.unix_ms_at(episode.since),
            duration_ms: cx.now().ms_since(episode.since),
            cause: episode.cause,
            outcome,
            epoch: self.config_epoch,
            was_leader: false,
            from: primary.clone(),
            to: primary,
        }
    }
}
