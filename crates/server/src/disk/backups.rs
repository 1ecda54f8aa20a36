//! The time of the last backup, which a small file carries through a restart.

use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use log::warn;
use platform::fs;

/// Times are Unix seconds, and 0 for never.
#[derive(Default)]
pub(super) struct LastBackup {
    time: AtomicU64,
    /// What the file says, or was to say. `u64::MAX` once it is known that there is none.
    stored: AtomicU64,
}

impl LastBackup {
    pub fn time(&self) -> u64 {
        self.time.load(Relaxed)
    }

    pub fn set(&self, time: u64) {
        self.time.store(time, Relaxed);
    }

    /// Reads the file at first, and later writes it whenever the time has changed. This blocks.
    pub fn reconcile(&self, path: &Path) {
        if self.stored.load(Relaxed) == 0 {
            let text = fs::read_to_string(path).unwrap_or_default();
            let found = text.trim_end().parse().ok().filter(|&time| time > 0);
            self.time.fetch_max(found.unwrap_or(0), Relaxed);
            self.stored.store(found.unwrap_or(u64::MAX), Relaxed);
        }
        let time = self.time();
        if time > 0
            && self.stored.swap(time, Relaxed) != time
            && let Err(error) = config::write_atomically(path, format!("{time}\n").as_bytes())
        {
            warn!("Can't write {path:?}, so a restart will forget the last backup: {error}");
        }
    }
}
