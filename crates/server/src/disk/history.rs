//! Deleting history once it is too old, too large, or in the way.

use std::sync::atomic::Ordering::Relaxed;

use config::Config;
use keyspace::UnixMs;
use log::{info, warn};
use persistence::aof::{Kept, Location};

use super::{Budget, aof_location};

/// What the settings allow.
#[derive(Debug, Clone)]
pub(super) struct Allowance {
    location: Location,
    /// `None` if history has been off since the start. What an earlier run has kept then never
    /// expires: a server that is started in a hurry, without the setting, must not destroy it.
    keep_secs: Option<u64>,
    limit_bytes: u64,
}

/// What the last look found.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Holdings {
    pub count: usize,
    pub bytes: u64,
    pub since: Option<UnixMs>,
    /// The log has told of a folder that cannot be deleted.
    is_stuck: bool,
}

impl Allowance {
    pub fn new(config: &Config) -> Self {
        Self {
            location: aof_location(config),
            keep_secs: Some(config.keep_history).filter(|&secs| secs > 0),
            limit_bytes: config.keep_history_limit,
        }
    }

    pub fn follow(&mut self, earlier: &Self) {
        self.keep_secs = self.keep_secs.or(earlier.keep_secs.and(Some(0)));
    }

    fn has_expired(&self, kept: &Kept) -> bool {
        let now_ms = platform::time::unix_time().as_millis() as i64;
        let age_secs = now_ms.saturating_sub(kept.period.until.0).max(0) as u64 / 1000;
        self.keep_secs.is_some_and(|secs| age_secs >= secs)
    }
}

impl Budget {
    /// Deletes the oldest generations that the settings, or the want of so many bytes more, have no
    /// place for.
    pub(super) fn prune_history(&self, wanted_bytes: u64) {
        let allowance = self.needs().history;
        let _housekeeping = self.0.housekeeping.lock();
        let all = allowance.location.list_kept().unwrap_or_default();
        let sizes: Vec<_> = all.iter().map(Kept::bytes).collect();
        let was_stuck = self.0.history.lock().is_stuck;
        let mut holdings =
            Holdings { count: all.len(), bytes: sizes.iter().sum(), ..Holdings::default() };
        for (kept, bytes) in all.iter().zip(sizes) {
            let cause = if allowance.has_expired(kept) {
                None
            } else if holdings.bytes > allowance.limit_bytes {
                Some(format!("{} bytes are more than keep-history-limit allows", holdings.bytes))
            } else if let Some(cause) = self.lack_of_room(wanted_bytes) {
                Some(cause)
            } else {
                holdings.since.get_or_insert(kept.period.from);
                break;
            };
            if let Err(error) = kept.delete() {
                if !was_stuck {
                    warn!("Can't delete old history: {error}");
                }
                holdings.is_stuck = true;
                continue;
            }
            let name = kept.path.file_name().unwrap_or_default();
            match cause {
                Some(cause) => warn!("Deleted the history {name:?} before its time: {cause}"),
                None => info!("Deleted the history {name:?}, which is older than keep-history"),
            }
            holdings.count -= 1;
            holdings.bytes -= bytes;
        }
        *self.0.history.lock() = holdings;
    }

    pub(super) fn history_bytes(&self) -> u64 {
        self.0.history.lock().bytes
    }

    /// History leaves what a scratch file must, and room for one that is in use to grow. So it is
    /// gone before anything else is refused or deleted.
    fn lack_of_room(&self, wanted_bytes: u64) -> Option<String> {
        let room = self.room().ok()?;
        let growth_bytes =
            if self.0.scratch_bytes.load(Relaxed) > 0 { room.margin_bytes } else { 0 };
        (!room.fits_scratch(wanted_bytes + growth_bytes)).then(|| room.to_string())
    }
}
