//! Keeps a primary that comes back empty, or from an old file, from wiping its replicas.
//!
//! Offsets keep rising through promotions and clean restarts. So a primary that started from a lower
//! offset than that of a replica's last write has lost that write.

use std::time::{Duration, Instant};

use crate::Offset;
use crate::history::Claim;

/// `replica-sync-guard`
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum SyncGuard {
    /// On once a Regent Sentinel, which can resolve a refusal, has called.
    #[default]
    Auto,
    Always,
    Never,
}

#[derive(Debug)]
pub(crate) struct Guard {
    pub(crate) has_keys: bool,
    pub(crate) has_sentinel: bool,
    pub(crate) started_at: Instant,
    /// Set while the server is a primary only because it was started as one.
    pub(crate) restart: Option<Restart>,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Restart {
    pub(crate) offset: Offset,
    /// A replica has shown that it has later data.
    pub(crate) is_stale: bool,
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

impl Guard {
    pub(crate) fn new(now: Instant) -> Self {
        Self { has_keys: false, has_sentinel: false, started_at: now, restart: None }
    }

    pub(crate) fn caution(&self, now: Instant, setting: SyncGuard) -> Caution {
        match setting {
            _ if !self.has_keys => Caution::None,
            SyncGuard::Always => Caution::Refuse,
            SyncGuard::Auto if self.has_sentinel => Caution::Refuse,
            SyncGuard::Auto if now < self.started_at + SENTINEL_GRACE => Caution::Delay,
            SyncGuard::Auto | SyncGuard::Never => Caution::None,
        }
    }

    #[inline]
    pub(crate) fn is_stale(&self) -> bool {
        self.restart.is_some_and(|restart| restart.is_stale)
    }

    /// Takes the claim of a guarded replica from another history. Returns whether it is the first
    /// proof that this primary is stale.
    pub(crate) fn weigh(&mut self, claim: Claim) -> bool {
        let restart = self.restart.as_mut().filter(|restart| claim.idle_since > restart.offset);
        restart.is_some_and(|restart| !std::mem::replace(&mut restart.is_stale, true))
    }
}
