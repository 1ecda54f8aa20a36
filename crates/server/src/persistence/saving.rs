//! The RDB file: when it is saved, and how.

use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use config::Config;
use keyspace::UnixMs;
use log::{info, warn};
use persistence::file::TempFile;

use super::Ctx;
use super::job::{self, Keys, Purpose};
use super::snapshot::{Encoding, Outcome, Records};
use crate::clock::Clock;
use crate::disk::{TempSnapshot, snapshot_path};

pub(super) struct Saves {
    /// The store's count of changes that the file includes.
    pub saved_changes: u64,
    pub saved_at_unix: UnixMs,
    saved_at: Instant,
    attempted_at: Instant,
    pub has_failed: bool,
    pub last_took: Option<Duration>,
    pub count: u64,
    pub is_scheduled: bool,
    pub follows_flush: bool,
}

/// Where a save goes.
struct Target {
    temp: PathBuf,
    path: Option<PathBuf>,
    syncs_as_written: bool,
    /// Replicas are about to be sent the file.
    is_for_replicas: bool,
    /// The file is only for replicas, which read it through its descriptor.
    is_transient: bool,
}

/// A full disk is not hammered, and is noticed soon after it is mended.
const RETRY_DELAY: Duration = Duration::from_secs(5);

impl Saves {
    pub fn new(clock: &Clock) -> Self {
        Self {
            saved_changes: 0,
            saved_at_unix: clock.unix_ms(),
            saved_at: clock.now(),
            attempted_at: clock.now(),
            has_failed: false,
            last_took: None,
            count: 0,
            is_scheduled: false,
            follows_flush: false,
        }
    }

    fn record_success(&mut self, changes: u64, clock: &Clock) {
        self.saved_changes = changes;
        self.has_failed = false;
        self.saved_at = clock.now();
        self.saved_at_unix = clock.unix_ms();
    }
}

/// Whether a file that only replication needed is to be deleted.
pub(super) fn drops_sync_files(config: &Config) -> bool {
    config.rdb_del_sync_files && config.save.is_empty() && !config.appendonly
}

/// Saves while clients wait. The failure is logged.
pub(crate) fn save_now(ctx: &mut Ctx<'_>) -> io::Result<()> {
    if job::cancel_if(ctx, |purpose| matches!(purpose, Purpose::Save { .. })) {
        job::cancel_and_wait(ctx);
    }
    let target = Target::new(ctx.config, TempSnapshot::Foreground);
    ctx.persistence.saves.count += 1;
    let saved = target.write(&job::encoding(ctx), &ctx.store.keyspace);
    saved.inspect_err(|error| warn!("Failed saving the DB: {error}"))?;
    ctx.clock.advance();
    ctx.persistence.saves.record_success(ctx.store.changes(), ctx.clock);
    Ok(())
}

pub(crate) fn save_for_replicas(ctx: &mut Ctx<'_>) -> io::Result<()> {
    let is_transient = drops_sync_files(ctx.config) || ctx.config.dbfilename.is_empty();
    let usual = Target::new(ctx.config, TempSnapshot::Background);
    begin(ctx, Target { is_transient, is_for_replicas: true, ..usual })
}

pub(super) fn save_in_background(ctx: &mut Ctx<'_>) -> io::Result<()> {
    begin(ctx, Target::new(ctx.config, TempSnapshot::Background))
}

fn begin(ctx: &mut Ctx<'_>, target: Target) -> io::Result<()> {
    let encoding = job::encoding(ctx);
    let saves = &mut ctx.persistence.saves;
    saves.attempted_at = ctx.clock.now();
    saves.is_scheduled = false;
    saves.count += 1;
    let purpose =
        Purpose::Save { changes: ctx.store.changes(), for_replicas: target.is_for_replicas };
    let begun = job::begin(ctx, purpose, Keys::Included, move |feed| target.write(&encoding, feed));
    match &begun {
        Ok(()) => info!("Background saving started"),
        Err(error) => {
            warn!("Can't save in background: {error}");
            ctx.persistence.saves.has_failed = true;
        }
    }
    begun
}

pub(super) fn handle_finished(ctx: &mut Ctx<'_>, changes: u64, took: Duration, outcome: &Outcome) {
    let saves = &mut ctx.persistence.saves;
    saves.last_took = Some(took);
    match outcome {
        Ok(_) => {
            info!("Background saving terminated with success");
            saves.record_success(changes, ctx.clock);
        }
        Err(error) => {
            warn!("Background saving error: {error}");
            saves.has_failed = true;
        }
    }
}

/// Runs before replies are written, so the client of `FLUSHALL` hears only once the keys are gone
/// from the file too. There is next to nothing to write.
pub(super) fn poll(ctx: &mut Ctx<'_>) {
    if !std::mem::take(&mut ctx.persistence.saves.follows_flush) {
        return;
    }
    if ctx.config.save.is_empty() {
        job::cancel_if(ctx, |purpose| matches!(purpose, Purpose::Save { for_replicas: false, .. }));
    } else {
        ctx.persistence.saves.has_failed = save_now(ctx).is_err();
    }
}

pub(super) fn save_if_due(ctx: &mut Ctx<'_>) {
    let saves = &ctx.persistence.saves;
    let now = ctx.clock.now();
    if ctx.persistence.job.is_some() || (saves.has_failed && now < saves.attempted_at + RETRY_DELAY)
    {
        return;
    }
    let changes = ctx.store.changes() - saves.saved_changes;
    let age_secs = (now - saves.saved_at).as_secs();
    let point =
        ctx.config.save.iter().find(|point| changes >= point.changes && age_secs >= point.seconds);
    if let Some(point) = point {
        info!("{} changes in {} seconds. Saving...", point.changes, point.seconds);
    }
    // Refused writes add no changes, so a failed save is retried without waiting for any.
    let must_retry = saves.has_failed && !ctx.config.save.is_empty();
    if point.is_some() || saves.is_scheduled || must_retry {
        let _logged = save_in_background(ctx);
    }
}

impl Target {
    fn new(config: &Config, temp: TempSnapshot) -> Self {
        Self {
            temp: temp.path(config),
            path: snapshot_path(config),
            syncs_as_written: config.rdb_save_incremental_fsync,
            is_for_replicas: false,
            is_transient: false,
        }
    }

    fn write(self, encoding: &Encoding, records: &impl Records) -> Outcome {
        let path = match self.path {
            _ if self.is_transient => None,
            None => return Err(io::Error::other("'dbfilename' is empty; give it a name")),
            path => path,
        };
        let file = TempFile::create(self.temp)?.sync_as_written(self.syncs_as_written);
        let mut file = encoding.write(records, file.dropping_cache(!self.is_for_replicas))?;
        let handle = file.share()?;
        if let Some(path) = path {
            file.sync()?;
            records.check_wanted()?;
            file.install_in_place(&path)?;
            info!("DB saved on disk");
        }
        Ok(Some(handle))
    }
}
