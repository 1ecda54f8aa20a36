//! What time it is for a write: the primary's, which reaches the replicas as stamps in the stream.
//!
//! A primary stamps its stream only while some server keeps history. It sends a stamp before the
//! first write of each millisecond, and one every second to show that it has had no other.

use std::time::{Duration, Instant};

use keyspace::UnixMs;
use log::warn;
use replication::{LinkState, Offset};
use wire::Stamp;

use super::ReplicationDriver;
use crate::clock::Clock;

#[derive(Default)]
pub(super) struct Timekeeper {
    /// This server, or another, has a use for the times.
    is_needed: bool,
    /// The latest time that was issued, received or loaded. No later stamp goes below it.
    latest_ms: i64,
    issued_at: Option<Instant>,
    /// A write has the latest time, and only a later stamp can show that no more have it.
    is_open: bool,
    /// Every write since the last stamp belongs to that.
    is_unbroken: bool,
    /// The last stamp was another primary's.
    has_followed: bool,
    source: Source,
    /// From the primary, and not in the AOF yet.
    received: Option<Stamp>,
    /// When a replica last asked for stamps, and when the primary last sent one.
    asked_at: Option<Instant>,
    heard_at: Option<Instant>,
    has_warned: bool,
}

/// Where a replica has its times from.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum Source {
    #[default]
    NoLink,
    /// The link has had no stamp, since this moment.
    Awaited(Instant),
    Primary,
    /// The primary is a peer, or an earlier release.
    OwnClock,
}

/// So a moment can be restored a second after it has passed, at 20 bytes of AOF a second.
const IDLE_PERIOD: Duration = Duration::from_secs(1);
/// After a write it comes sooner, since that is when a process is most likely to be stopped.
const CLOSING_DELAY: Duration = Duration::from_millis(50);
/// A primary that has not answered a replica's wish for stamps by then has none to give.
const PATIENCE: Duration = Duration::from_secs(3);
/// Stamps go on through a replica's restart, and through a failover, so neither leaves a gap.
const AFTERMATH: Duration = Duration::from_secs(600);
/// Clocks that are kept in step differ by far less.
const NOTICED_SKEW_MS: i64 = 5000;

impl ReplicationDriver {
    /// Whether [`Self::date_write`] must precede each unit of writes.
    #[inline]
    pub fn dates_writes(&self) -> bool {
        self.times.is_needed
    }

    /// Returns the time of the next write, if that is news.
    #[inline]
    pub fn date_write(&mut self, clock: &Clock) -> Option<Stamp> {
        if !self.uses_own_clock() {
            return self.times.received.take();
        }
        let times = &mut self.times;
        times.is_open = true;
        let now_ms = clock.unix_ms().0;
        let is_news = now_ms > times.latest_ms || !times.is_unbroken || times.has_followed;
        is_news.then(|| self.issue(now_ms, clock))
    }

    /// Returns a time that no write has brought. `is_still` keeps the stream from moving.
    pub fn poll_time(
        &mut self,
        keeps_history: bool,
        is_still: bool,
        clock: &Clock,
    ) -> Option<Stamp> {
        let now = clock.now();
        let is_recent = |at: Option<Instant>| at.is_some_and(|at| now - at < AFTERMATH);
        let is_wanted = keeps_history || is_recent(self.times.asked_at);
        self.machine.set_wants_times(is_wanted);
        self.times.is_needed = is_wanted || is_recent(self.times.heard_at);
        self.times.follow_link(self.machine.link_state(), keeps_history, now);
        if !self.uses_own_clock() {
            return self.times.received.take();
        }
        let times = &mut self.times;
        times.is_unbroken &= times.is_needed;
        let period = if times.is_open { CLOSING_DELAY } else { IDLE_PERIOD };
        let is_due = times.issued_at.is_none_or(|at| now - at >= period);
        if !times.is_needed || !is_due || is_still || self.machine.is_fenced() {
            return None;
        }
        times.is_open = false;
        let time_ms = times.later_ms(clock);
        Some(self.issue(time_ms, clock))
    }

    /// The time that ends the AOF of a server that is about to exit.
    pub fn last_time(&mut self, clock: &Clock) -> Option<Stamp> {
        if !self.uses_own_clock() || !self.times.is_unbroken || self.machine.is_fenced() {
            return self.times.received.take();
        }
        Some(Stamp { time_ms: self.times.later_ms(clock), ..Stamp::default() })
    }

    /// Takes up the last time in the AOF that was loaded.
    pub fn resume_time(&mut self, time: UnixMs) {
        self.times.latest_ms = self.times.latest_ms.max(time.0);
        self.times.is_unbroken = true;
    }

    /// With a quorum: how far the stream is committed, and how far it must be to confirm the times so
    /// far. A stamp must itself be committed, or a primary that is cut off would vouch for the time in
    /// which another has led. A time on a replica's own clock is in no stream.
    pub fn commit_progress(&self) -> Option<(Offset, Offset)> {
        let [committed, last_write, log_end] = self.machine.commit_progress()?;
        Some((committed, if self.dates_by_itself() { last_write } else { log_end }))
    }

    /// Whether this is a replica whose primary sends no stamps.
    pub fn dates_by_itself(&self) -> bool {
        self.times.source == Source::OwnClock
    }

    pub fn has_committed_every_write(&self) -> bool {
        self.machine.has_committed_every_write()
    }

    /// A stamp from the primary is being applied.
    pub(super) fn handle_stamp(&mut self, now: Instant, stamp: Stamp) {
        let is_logged = self.has_logged_tail();
        let times = &mut self.times;
        times.latest_ms = times.latest_ms.max(stamp.time_ms);
        times.is_unbroken = true;
        times.has_followed = true;
        times.source = Source::Primary;
        times.heard_at = Some(now);
        if !is_logged {
            let earlier = times.received.unwrap_or_default();
            times.received = Some(Stamp {
                time_ms: stamp.time_ms,
                follows_gap: stamp.follows_gap || earlier.follows_gap,
                follows_failover: stamp.follows_failover || earlier.follows_failover,
            });
        }
    }

    pub(super) fn handle_wish_for_times(&mut self, now: Instant) {
        self.times.asked_at = Some(now);
    }

    #[inline]
    fn uses_own_clock(&self) -> bool {
        !self.is_replica() || self.dates_by_itself()
    }

    #[cold]
    fn issue(&mut self, time_ms: i64, clock: &Clock) -> Stamp {
        let is_primary = !self.is_replica();
        let times = &mut self.times;
        let unnoted = times.received.take().unwrap_or_default();
        let stamp = Stamp {
            time_ms: time_ms.max(times.latest_ms),
            follows_gap: !times.is_unbroken || unnoted.follows_gap,
            follows_failover: std::mem::take(&mut times.has_followed) && is_primary,
        };
        times.latest_ms = stamp.time_ms;
        times.issued_at = Some(clock.now());
        times.is_unbroken = true;
        let skew_ms = stamp.time_ms - clock.unix_ms().0;
        let is_skewed = skew_ms > NOTICED_SKEW_MS;
        let was_skewed = std::mem::replace(&mut times.has_warned, is_skewed);
        if is_skewed && !was_skewed {
            warn!(
                "The clock is {} s behind the last write in the history. Times never go back, so \
                 writes are dated late until it has caught up",
                skew_ms / 1000
            );
        }
        self.machine.handle_write(None, &stamp.encode());
        stamp
    }
}

impl Timekeeper {
    /// A time after every write so far, even if the clock has been put back.
    fn later_ms(&self, clock: &Clock) -> i64 {
        clock.unix_ms().0.max(self.latest_ms + 1)
    }

    /// `link` is `None` on a primary.
    fn follow_link(&mut self, link: Option<LinkState>, keeps_history: bool, now: Instant) {
        let is_up = link == Some(LinkState::Connected);
        let source = match self.source {
            _ if !is_up => Source::NoLink,
            Source::Primary => Source::Primary,
            _ if !keeps_history => {
                self.is_unbroken = false;
                Source::Awaited(now)
            }
            Source::NoLink => Source::Awaited(now),
            Source::Awaited(since) if now - since >= PATIENCE => Source::OwnClock,
            unchanged => unchanged,
        };
        // What arrives before or after a time on its own clock has no date.
        self.is_unbroken &= (source == Source::OwnClock) == (self.source == Source::OwnClock);
        self.source = source;
    }
}
