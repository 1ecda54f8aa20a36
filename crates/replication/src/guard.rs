//! Keeps a primary that comes back empty, or from old files, from wiping its replicas.
//!
//! A guarded replica names its lineage when it asks for a sync. Only a primary that has just
//! started can be at fault, and it can tell only if it loaded an earlier part of that same lineage.
//! A blank one may be new, so it goes on serving, and the Sentinels decide by the histories that
//! they remember. Every wait is bounded. After it the primary wins, as in the peers, and the
//! replica sets its data aside.

use std::time::{Duration, Instant};

use crate::streak::Streak;
use crate::{Lineage, ReplId, Version};

/// `replica-sync-guard`
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum SyncGuard {
    /// On once a Regent Sentinel, which can resolve a refusal, has called.
    #[default]
    Auto,
    /// On, and it waits for an operator for as long as that takes.
    Always,
    Never,
}

#[derive(Debug)]
pub(crate) struct Guard {
    pub(crate) has_keys: bool,
    pub(crate) has_sentinel: bool,
    pub(crate) started_at: Instant,
    /// Set while the server is a primary only because it was started as one, and may yet be
    /// found stale.
    pub(crate) restart: Option<Restart>,
    /// The data is what a primary started with, and no other folder is known to have it.
    pub(crate) may_hold_backup: bool,
    /// It follows the primary that its config file names, and no other has been named since.
    pub(crate) follows_by_file: bool,
}

#[derive(Debug)]
pub(crate) struct Restart {
    /// The lineage at the start. Any other history of this server's is one that this process drew.
    started_with: Lineage,
    /// The last write that the files were known to hold.
    noted: Option<Lineage>,
    /// The position that they were saved at. A replica that has its data from a peer, or is of
    /// release 0.1, knows it only by such a position.
    position: Option<Lineage>,
    first_write_at: Option<Instant>,
    /// The calls of replicas that hold on to their data.
    disputed: Option<Streak>,
    /// When a replica first showed that it has more of the same lineage.
    stale_since: Option<Instant>,
}

/// What a primary makes of a replica's lineage.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Finding {
    /// The replica must take this primary's data, whatever it has.
    Sound,
    /// This primary has lost writes that the replica has.
    Stale,
    /// This primary started with no data, and cannot tell whether it ever led the replica's.
    Blank,
}

/// How a replica takes a full sync that nobody ordered.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Caution {
    None,
    /// It has only just started, and a Sentinel may be about to call.
    Delay,
    Refuse,
}

/// Several times as long as Sentinels take to redial.
const SENTINEL_GRACE: Duration = Duration::from_secs(1);
/// Replicas that are up redial within seconds. Once a primary has taken writes for this long, those
/// count for more than what a latecomer has.
const TRIAL: Duration = Duration::from_secs(60);
/// How long a replica waits to be promoted. In a cold start the Sentinels' hosts may be slow to
/// boot, but meanwhile the primary's writes have no copy.
const MAX_HOLDOUT: Duration = Duration::from_secs(30);
/// How long a stale primary keeps its clients waiting: enough for a few elections.
pub(crate) const MAX_REFUSAL: Duration = Duration::from_secs(5);
/// A replica that holds out asks again each second. After this long it has gone, or given in.
const DISPUTE_LIFETIME: Duration = Duration::from_secs(4);

impl Guard {
    pub(crate) fn new(now: Instant) -> Self {
        Self {
            has_keys: false,
            has_sentinel: false,
            started_at: now,
            restart: None,
            may_hold_backup: false,
            follows_by_file: false,
        }
    }

    /// Whether, as a replica, it would keep any data that it has from a primary that has lost it.
    pub(crate) fn is_armed(&self, setting: SyncGuard) -> bool {
        setting == SyncGuard::Always || (setting == SyncGuard::Auto && self.has_sentinel)
    }

    /// `held_since` is when this replica first kept its data from its present primary.
    pub(crate) fn caution(
        &self,
        now: Instant,
        setting: SyncGuard,
        held_since: Option<Instant>,
    ) -> Caution {
        match setting {
            _ if !self.has_keys => Caution::None,
            SyncGuard::Always => Caution::Refuse,
            SyncGuard::Auto if held_since.is_some_and(|at| now >= at + MAX_HOLDOUT) => {
                Caution::None
            }
            SyncGuard::Auto if self.has_sentinel => Caution::Refuse,
            SyncGuard::Auto if now < self.started_at + SENTINEL_GRACE => Caution::Delay,
            SyncGuard::Auto | SyncGuard::Never => Caution::None,
        }
    }

    /// Whether a replica's data must not be replaced with what this server relays. A primary that
    /// restarts on an old config file follows a server that may be long out of date.
    pub(crate) fn is_stale_relay(
        &self,
        now: Instant,
        setting: SyncGuard,
        own: &Lineage,
        replica: &Lineage,
    ) -> bool {
        let is_on_trial = self.follows_by_file && now < self.started_at + TRIAL;
        setting != SyncGuard::Never && is_on_trial && replica.is_placed() && !own.includes(replica)
    }

    /// Whether a replica with more of this primary's lineage waits to replace it.
    pub(crate) fn is_stale(&self) -> bool {
        self.restart.as_ref().is_some_and(|it| it.stale_since.is_some() && it.disputed.is_some())
    }

    #[inline]
    pub(crate) fn stale_since(&self) -> Option<Instant> {
        self.restart.as_ref()?.stale_since
    }

    /// Whether this primary turns clients and syncs away for that. It would gain nothing by it with
    /// nobody to replace it.
    #[inline]
    pub(crate) fn refuses_service(&self, now: Instant, setting: SyncGuard) -> bool {
        let Some(since) = self.stale_since() else { return false };
        setting == SyncGuard::Always || (self.has_sentinel && now < since + MAX_REFUSAL)
    }

    /// `latest` is the head of this server's lineage.
    pub(crate) fn handle_timeout(
        &mut self,
        now: Instant,
        setting: SyncGuard,
        latest: Option<Version>,
    ) {
        let is_refusing = self.refuses_service(now, setting);
        let Some(restart) = &mut self.restart else { return };
        if latest != restart.started_with.latest() {
            restart.first_write_at.get_or_insert(now);
        }
        restart.disputed.take_if(|streak| now >= streak.last_at + DISPUTE_LIFETIME && !is_refusing);
        let is_proven = restart.first_write_at.is_some_and(|at| now >= at + TRIAL);
        if setting == SyncGuard::Never || (is_proven && restart.disputed.is_none()) {
            self.restart = None;
            self.may_hold_backup = false;
        }
    }
}

impl Restart {
    pub(crate) fn new(
        started_with: Lineage,
        noted: Option<Version>,
        position: Option<Version>,
    ) -> Self {
        Self {
            started_with,
            noted: noted.map(Lineage::of),
            position: position.map(Lineage::of),
            first_write_at: None,
            disputed: None,
            stale_since: None,
        }
    }

    /// `own` is this primary's lineage now, and `leading` its present history.
    pub(crate) fn examine(&self, own: &Lineage, leading: ReplId, replica: &Lineage) -> Finding {
        let is_from_this_run = |history: ReplId| {
            history == leading
                || (own.has_history(history) && !self.started_with.has_history(history))
        };
        let proves_nothing = !replica.is_placed() && self.started_with.latest().is_some();
        let has_followed_this_run = replica.histories().any(is_from_this_run);
        let loaded = || self.noted.iter().chain(&self.position);
        let has_nothing_more = loaded().chain([own]).any(|held| held.includes(replica));
        if proves_nothing || has_followed_this_run || has_nothing_more {
            return Finding::Sound;
        }
        if loaded().any(|loaded| replica.extends(loaded)) {
            return Finding::Stale;
        }
        if self.started_with.latest().is_none() { Finding::Blank } else { Finding::Sound }
    }

    /// The same for a replica of release 0.1, which names only a position, and never gives in.
    pub(crate) fn examine_position(
        &self,
        now: Instant,
        own: &Lineage,
        leading: ReplId,
        replica: Version,
    ) -> Finding {
        let is_overdue = self.disputed.is_some_and(|streak| now >= streak.since + MAX_HOLDOUT);
        match self.examine(own, leading, &Lineage::of(replica)) {
            _ if is_overdue => Finding::Sound,
            // A position also counts pings, so it may be past the last write and hold no more.
            Finding::Stale if self.position.is_none() => Finding::Sound,
            finding => finding,
        }
    }

    /// A replica holds on to its data. Returns whether that is the first proof of staleness.
    pub(crate) fn dispute(&mut self, now: Instant, finding: Finding) -> bool {
        self.disputed = Some(Streak::extend(self.disputed, now));
        let is_news = finding == Finding::Stale && self.stale_since.is_none();
        if is_news {
            self.stale_since = Some(now);
        }
        is_news
    }
}

/// Reads a lineage in which one digit stands for each ID.
#[cfg(test)]
pub(crate) fn abbreviated(text: &str) -> Lineage {
    let versions: Vec<_> =
        text.split_terminator(',').map(|it| it[..1].repeat(ReplId::LEN) + &it[1..]).collect();
    Lineage::parse(&versions.join(",")).unwrap()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn restarted_on(loaded: &str) -> Restart {
        let loaded = abbreviated(loaded);
        Restart::new(loaded.clone(), loaded.latest(), None)
    }

    #[test]
    fn a_primary_is_stale_only_beside_more_of_what_it_loaded() {
        let leading = ReplId::parse(&[b'e'; ReplId::LEN]).unwrap();
        for (loaded, own, replica, finding) in [
            ("a@500", "a@500", "a@900", Finding::Stale),
            ("a@500", "c@510,a@500", "b@950,a@900", Finding::Stale),
            ("a@500", "a@500", "a@500", Finding::Sound),
            ("a@500", "a@500", "a@100", Finding::Sound),
            ("a@500", "a@500", "f@99999", Finding::Sound),
            ("c@510,a@500", "c@510,a@500", "a@900", Finding::Sound),
            ("", "c@10", "a@900", Finding::Blank),
            ("", "d@20,c@10", "c@10", Finding::Sound),
            ("", "c@10", "", Finding::Sound),
            ("", "c@90", "f@20,c@10", Finding::Sound),
            ("a@500", "a@500", "f@20,e@510,a@500", Finding::Sound),
            ("a@500", "a@500", "f@0,a@500", Finding::Sound),
        ] {
            let found =
                restarted_on(loaded).examine(&abbreviated(own), leading, &abbreviated(replica));
            assert_eq!(found, finding, "loaded {loaded}, now {own}, beside {replica}");
        }
    }

    #[test]
    fn a_replica_that_names_only_a_position_is_not_waited_for_for_ever() {
        let start = Instant::now();
        let own = abbreviated("a@500");
        let replica = abbreviated("a@900").latest().unwrap();
        let mut restart = Restart::new(own.clone(), own.latest(), own.latest());
        restart.dispute(start, Finding::Stale);
        let examine =
            |restart: &Restart, at| restart.examine_position(at, &own, ReplId::NONE, replica);
        assert_eq!(examine(&restart, start), Finding::Stale);
        assert_eq!(examine(&restart, start + MAX_HOLDOUT), Finding::Sound);
        assert_eq!(examine(&restarted_on("a@500"), start), Finding::Sound);
    }

    #[test]
    fn the_trial_ends_a_while_after_the_first_write_and_not_without_one() {
        let start = Instant::now();
        let mut guard = Guard { restart: Some(restarted_on("a@500")), ..Guard::new(start) };
        let mut is_on_trial = |at: Instant, own: &str| {
            guard.handle_timeout(at, SyncGuard::Auto, abbreviated(own).latest());
            guard.restart.is_some()
        };
        assert!(is_on_trial(start + 10 * TRIAL, "a@500"));
        assert!(is_on_trial(start + 20 * TRIAL, "c@510,a@500"));
        assert!(!is_on_trial(start + 21 * TRIAL, "c@510,a@500"));
    }

    #[test]
    fn a_relay_is_stale_only_soon_after_its_start_and_beside_writes_that_it_lacks() {
        let start = Instant::now();
        let guard = Guard { follows_by_file: true, ..Guard::new(start) };
        let is_stale = |guard: &Guard, at, replica| {
            guard.is_stale_relay(
                at,
                SyncGuard::Auto,
                &abbreviated("c@9,a@500"),
                &abbreviated(replica),
            )
        };
        assert!(is_stale(&guard, start, "a@900"));
        assert!(!is_stale(&guard, start, "a@400") && !is_stale(&guard, start, "f@0"));
        assert!(!is_stale(&guard, start + TRIAL, "a@900"));
        assert!(!is_stale(&Guard::new(start), start, "a@900"));
    }

    #[test]
    fn only_an_operators_setting_makes_a_refusal_last() {
        for (setting, lasts) in [(SyncGuard::Auto, false), (SyncGuard::Always, true)] {
            let start = Instant::now();
            let mut restart = restarted_on("a@500");
            assert!(restart.dispute(start, Finding::Stale));
            let mut guard = Guard { restart: Some(restart), has_keys: true, ..Guard::new(start) };
            guard.has_sentinel = true;
            assert!(guard.refuses_service(start, setting) && guard.is_stale());
            assert_eq!(guard.caution(start, setting, Some(start)), Caution::Refuse);

            let later = start + MAX_HOLDOUT;
            guard.handle_timeout(later, setting, None);
            assert_eq!(guard.refuses_service(later, setting), lasts);
            assert_eq!(guard.is_stale(), lasts);
            assert_eq!(guard.caution(later, setting, Some(start)) == Caution::Refuse, lasts);
        }
    }
}
