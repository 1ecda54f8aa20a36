//! The one budget for whatever is optional on disk: history, scratch files, and files set aside.
//!
//! All leave free the room that the AOF needs to grow and that the next snapshot needs, which
//! `room` works out. When the disk has less than that, history goes first, and then scratch files.
//! Folders set aside from a replica go next, oldest first. Those from a primary are never deleted.
//!
//! The loop only passes on the settings and reads what was last found. Whatever touches the disk
//! blocks, and belongs on another thread.

mod backups;
mod claim;
mod history;
mod paths;
mod room;
mod scratch;
mod set_aside;
#[cfg(test)]
mod tests;

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use config::Config;
use event_loop::{EventLoop, Worker};
use keyspace::UnixMs;
use platform::sync::Mutex;

use self::backups::LastBackup;
use self::claim::Claims;
pub(crate) use self::claim::Writing;
pub(crate) use self::paths::{TempSnapshot, aof_location, snapshot_path};
use self::room::{Needs, Room};
pub(crate) use self::scratch::ScratchFile;
pub(crate) use self::set_aside::{Role, SetAside};
use crate::report::Report;

/// The loop's side of the budget.
pub(crate) struct Disk {
    budget: Budget,
    /// Looks at the disk, and prunes. It starts at the first tick, so a Sentinel has none.
    keeper: Option<Worker<(), ()>>,
    surveyed_at: Option<Instant>,
}

/// A handle for any thread. It follows the settings as they change.
#[derive(Clone)]
pub(crate) struct Budget(Arc<Shared>);

struct Shared {
    /// The loop takes this lock, so nobody holds it while they use the disk.
    needs: Mutex<Needs>,
    /// The same goes for this one.
    claims: Mutex<Claims>,
    /// Held while folders are made or deleted.
    housekeeping: Mutex<set_aside::Pruner>,
    scratch_bytes: AtomicU64,
    // What the last survey found.
    is_short: AtomicBool,
    reserved_bytes: AtomicU64,
    set_aside_count: AtomicU64,
    set_aside_bytes: AtomicU64,
    /// The loop takes this lock too.
    history: Mutex<history::Holdings>,
    last_backup: LastBackup,
}

/// Even a fast disk takes about this long to fill the margin that is kept free.
const SURVEY_PERIOD: Duration = Duration::from_millis(250);

impl Disk {
    pub fn new(config: &Config) -> Self {
        Self { budget: Budget::new(Needs::new(config, 0)), keeper: None, surveyed_at: None }
    }

    pub fn budget(&self) -> Budget {
        self.budget.clone()
    }

    pub fn apply_settings(&self, config: &Config) {
        let mut needs = self.budget.0.needs.lock();
        let data_bytes = needs.data_bytes;
        needs.update(config, data_bytes);
    }

    /// `data_bytes` is the memory that the data takes, which stands for the size of its snapshot.
    pub fn tick(
        &mut self,
        config: &Config,
        event_loop: &EventLoop,
        now: Instant,
        data_bytes: usize,
    ) {
        self.budget.0.needs.lock().update(config, data_bytes as u64);
        if self.keeper.is_none() {
            let budget = self.budget();
            let waker = event_loop.handle().waker();
            // Without a thread now, the next tick tries again.
            self.keeper = Worker::spawn("disk", waker, move |()| budget.survey()).ok();
        }
        let Some(keeper) = &mut self.keeper else { return };
        keeper.poll();
        let is_due = self.surveyed_at.is_none_or(|at| now - at >= SURVEY_PERIOD);
        if is_due && keeper.in_flight() == 0 {
            self.surveyed_at = Some(now);
            keeper.send(());
        }
    }

    pub fn report(&self, report: &mut Report) {
        let shared = &self.budget.0;
        report.add("set_aside_count", shared.set_aside_count.load(Relaxed));
        report.add("set_aside_bytes", shared.set_aside_bytes.load(Relaxed));
        report.add("disk_scratch_bytes", shared.scratch_bytes.load(Relaxed));
        report.add("disk_reserved_bytes", shared.reserved_bytes.load(Relaxed));
        report.flag("disk_is_short", self.budget.is_short());
    }

    /// `live_since` is the first time in the live AOF, where history begins if no more is kept.
    pub fn report_history(&self, live_since: Option<UnixMs>, now: UnixMs, report: &mut Report) {
        let holdings = *self.budget.0.history.lock();
        let since = holdings.since.or(live_since);
        report.add("history_start_time", since.map_or(0, UnixMs::as_secs));
        report.add("history_reach_seconds", since.map_or(0, |it| (now.0 - it.0).max(0) / 1000));
        report.add("history_generations", holdings.count);
        report.add("history_bytes", holdings.bytes);
        let backup_time = self.budget.0.last_backup.time() as i64;
        let backup_age = if backup_time == 0 { -1 } else { (now.as_secs() - backup_time).max(0) };
        report.add("last_backup_time", backup_time);
        report.add("last_backup_age_seconds", backup_age);
    }

    /// `--backup` has stored a snapshot of this server.
    pub fn handle_backup(&self, now: UnixMs) {
        self.budget.0.last_backup.set(now.as_secs().max(0) as u64);
    }
}

impl Budget {
    /// Whether the disk was last seen with less room than the AOF and the snapshot need. Whoever
    /// holds a scratch file should then give it up. This does not block.
    pub fn is_short(&self) -> bool {
        self.0.is_short.load(Relaxed)
    }

    fn new(needs: Needs) -> Self {
        Self(Arc::new(Shared {
            needs: Mutex::new(needs),
            claims: Mutex::default(),
            housekeeping: Mutex::default(),
            scratch_bytes: AtomicU64::new(0),
            is_short: AtomicBool::new(false),
            reserved_bytes: AtomicU64::new(0),
            set_aside_count: AtomicU64::new(0),
            set_aside_bytes: AtomicU64::new(0),
            history: Mutex::default(),
            last_backup: LastBackup::default(),
        }))
    }

    fn needs(&self) -> Needs {
        self.0.needs.lock().clone()
    }

    fn room(&self) -> io::Result<Room> {
        let claims = *self.0.claims.lock();
        self.needs().measure(claims)
    }

    fn survey(&self) {
        self.prune(0);
        self.0.last_backup.reconcile(&self.needs().backup_note);
        // Whoever next writes to a folder that cannot be examined reports the cause.
        let room = self.room().unwrap_or_default();
        self.0.is_short.store(!room.fits(room.copy_bytes), Relaxed);
        self.0.reserved_bytes.store(room.reserved_bytes, Relaxed);
    }
}
