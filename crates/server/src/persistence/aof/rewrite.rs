//! Replacing the AOF's files with a snapshot and the writes that follow it.

use std::io;
use std::time::{Duration, Instant};

use log::{info, warn};
use persistence::aof::{Location, Period};
use platform::channel::Sender;

use super::appender::{Appending, Commit, Job, RewriteId, delete_old_files};
use super::file_id::FileId;
use super::notes::{self, Notes};
use super::{State, dating, start_threads};
use crate::disk::aof_location;
use crate::persistence::Ctx;
use crate::persistence::job::{self, Keys, Purpose};
use crate::persistence::snapshot::{Encoding, Feed, Layout, Outcome, Records};
use crate::transfer::cancelled;

#[derive(Default)]
pub(in crate::persistence) struct Rewrites {
    pub is_scheduled: bool,
    /// It waits only for a replica to apply the writes that the old files have already.
    pub awaits_tail: bool,
    pub count: u64,
    /// Since the last success.
    pub failures: u32,
    pub last_took: Option<Duration>,
    last_id: RewriteId,
    retry_at: Option<Instant>,
}

/// A base that is yet to be written.
struct Base {
    rewrite: RewriteId,
    encoding: Encoding,
    location: Location,
    syncs_as_written: bool,
    is_rdb: bool,
    keeps_old_files: bool,
    history: Option<Period>,
    has_unread_files: bool,
    jobs: Sender<Job>,
}

/// Each attempt adds an increment file, so retries slow down, doubling up to this.
const LONGEST_RETRY: Duration = Duration::from_secs(600);
/// Writes are refused until a rewrite succeeds.
const LONGEST_RETRY_WITHOUT_WRITES: Duration = Duration::from_secs(30);
/// Nothing is logged until a rewrite succeeds, and a failed attempt leaves no file.
const LONGEST_RETRY_WITHOUT_BASE: Duration = Duration::from_secs(4);

impl Rewrites {
    /// Has one start as soon as no other snapshot runs.
    pub fn schedule(&mut self) {
        self.is_scheduled = true;
        self.retry_at = None;
    }
}

pub(in crate::persistence) fn rewrite_if_due(ctx: &mut Ctx<'_>) {
    ctx.persistence.aof.rewrites.awaits_tail = false;
    let aof = &ctx.persistence.aof;
    let config = ctx.config;
    if ctx.persistence.job.is_some() || aof.rewrites.retry_at.is_some_and(|at| ctx.clock.now() < at)
    {
        return;
    }
    let len = aof.status.total_len;
    let base_len = aof.status.base_len.max(1);
    let growth_percent = (len.saturating_mul(100) / base_len).saturating_sub(100);
    let has_grown = aof.state == State::On
        && len > config.auto_aof_rewrite_min_size
        && config.auto_aof_rewrite_percentage != 0
        && growth_percent >= u64::from(config.auto_aof_rewrite_percentage);
    let must_replace_file = aof.is_on() && aof.status.sync_failure.is_some();
    if !(has_grown || must_replace_file || aof.awaits_rewrite()) {
        return;
    }
    if ctx.replication.has_logged_tail() {
        ctx.persistence.aof.rewrites.is_scheduled = true;
        ctx.persistence.aof.rewrites.awaits_tail = true;
        return;
    }
    if has_grown {
        info!("Starting automatic rewriting of AOF on {growth_percent}% growth");
    }
    if let Err(error) = rewrite(ctx) {
        handle_rewritten(ctx, Duration::ZERO, &Err(error));
    }
}

/// Starts a rewrite. No other snapshot may be running, and the data must have all that the old
/// files have.
pub(in crate::persistence) fn rewrite(ctx: &mut Ctx<'_>) -> io::Result<()> {
    let base = begin(ctx)?;
    job::begin(ctx, Purpose::Rewrite, Keys::Included, move |feed: &Feed| base.write(feed))?;
    info!("Background append only file rewriting started");
    Ok(())
}

/// Gives an AOF its first base while clients wait, for a process that is about to exit.
pub(super) fn write_base_now(ctx: &mut Ctx<'_>) -> io::Result<()> {
    job::cancel_and_wait(ctx);
    ctx.persistence.aof.close(ctx.replication.progress());
    let outcome = begin(ctx).and_then(|base| base.write(&ctx.store.keyspace));
    handle_rewritten(ctx, Duration::ZERO, &outcome);
    outcome.map(drop)
}

/// Fixes the point in time of a new base. Later writes go to a file that follows it.
fn begin(ctx: &mut Ctx<'_>) -> io::Result<Base> {
    start_threads(ctx)?;
    let mut encoding = job::encoding(ctx);
    encoding.header.is_aof_base = true;
    encoding.header.position = None;
    let config = ctx.config;
    let aof = &mut ctx.persistence.aof;
    let is_rdb = config.aof_use_rdb_preamble;
    let keeps_old_files = config.aof_disable_auto_gc;
    if !is_rdb {
        encoding.layout = Layout::Commands { with_timestamp: config.aof_timestamp_enabled };
    }
    let location = aof_location(config);
    let syncs_as_written = config.aof_rewrite_incremental_fsync;
    let appending = match aof.state {
        State::Off => Appending::Nowhere,
        State::AwaitingBase => Appending::ToTemporary,
        State::On => Appending::ToNewIncrement,
    };
    aof.rewrites.is_scheduled = false;
    aof.rewrites.awaits_tail = false;
    aof.rewrites.count += 1;
    aof.rewrites.last_id.0 += 1;
    let rewrite = aof.rewrites.last_id;
    aof.send_buffer(ctx.replication.progress());
    aof.send(Job::BeginRewrite(rewrite, location.clone(), appending));
    aof.selected_db = None;
    aof.stamped_second = 0;
    aof.notes = Notes::default();

    let jobs = aof.threads.as_ref().expect("the threads have been started").0.clone();
    let history = aof.dating.period();
    let has_unread_files = aof.dating.has_unread_files();
    dating::begin_log(ctx);
    // The old files take their last note with them.
    notes::write_if_due(ctx);
    ctx.persistence.aof.send_buffer(ctx.replication.progress());
    Ok(Base {
        rewrite,
        encoding,
        location,
        syncs_as_written,
        is_rdb,
        keeps_old_files,
        history,
        has_unread_files,
        jobs,
    })
}

impl Base {
    fn write(self, records: &impl Records) -> Outcome {
        let Self { rewrite, is_rdb, keeps_old_files, history, .. } = self;
        let (file, folder_id) = {
            let _pinned = config::pin_directory();
            (self.location.create_temp_base()?, FileId::of_folder(&self.location)?)
        };
        let mut base = self.encoding.write(records, file.sync_as_written(self.syncs_as_written))?;
        base.sync()?;
        let history =
            if self.has_unread_files { dating::read_period(&self.location) } else { history };
        records.check_wanted()?;
        let (done, installed) = platform::channel::bounded(1);
        let commit = Commit { rewrite, base, folder_id, is_rdb, keeps_old_files, history, done };
        self.jobs.send(Job::Commit(commit)).map_err(|_| cancelled())?;
        delete_old_files(&installed.recv().map_err(|_| cancelled())??);
        Ok(None)
    }
}

pub(in crate::persistence) fn handle_rewritten(
    ctx: &mut Ctx<'_>,
    took: Duration,
    outcome: &Outcome,
) {
    let aof = &mut ctx.persistence.aof;
    aof.rewrites.last_took = Some(took);
    if let Err(error) = outcome {
        warn!("Background AOF rewrite terminated with error: {error}");
        let longest = match aof.state {
            State::AwaitingBase => LONGEST_RETRY_WITHOUT_BASE,
            _ if aof.status.sync_failure.is_some() => LONGEST_RETRY_WITHOUT_WRITES,
            _ => LONGEST_RETRY,
        };
        let delay = Duration::from_secs(1 << aof.rewrites.failures.min(16)).min(longest);
        aof.rewrites.retry_at = Some(ctx.clock.now() + delay);
        aof.rewrites.failures += 1;
        if aof.state == State::AwaitingBase {
            // The writes since the failed base are of no use, and would only fill the disk.
            aof.close(ctx.replication.progress());
        } else {
            aof.send(Job::GiveUpRewrite);
        }
        return;
    }
    info!("Background AOF rewrite finished successfully");
    aof.dating.handle_rewritten();
    aof.rewrites.failures = 0;
    aof.rewrites.retry_at = None;
    if aof.state == State::AwaitingBase {
        aof.state = State::On;
        aof.given_up = None;
    }
}
