//! Keeping the data on disk: snapshots, the AOF, and loading them.
//!
//! One snapshot runs at a time, for a save, an AOF rewrite or replicas: see `job`. Files are read
//! and written by other threads, except by `SAVE` and at shutdown, whose callers ask to wait.

mod aof;
mod commands;
mod job;
mod job_queue;
mod loading;
mod report;
mod saving;
mod snapshot;

use std::time::{Duration, Instant};

use ::commands::{Args, Error, Flags, Result};
use config::{Config, RdbVersion, ShutdownFlags};
use event_loop::EventLoop;
use log::warn;
use persistence::dialect::{Dialect, Misfit, Peer, Use};
use persistence::dump::Format;
use persistence::rdb::Version;
use session::pause::Pauses;
use session::{ClientId, Clients};

use self::aof::Aof;
pub(crate) use self::aof::LargeWrite;
pub(crate) use self::aof::apply_setting as switch_aof;
pub(crate) use self::commands::commands;
use self::job::Job;
pub(crate) use self::job::{cancel_for_replicas, stream_to_replicas};
use self::job_queue::JobQueue;
use self::loading::Load;
pub(crate) use self::loading::{
    LoadFrom, Milestone, begin_sync, cancel_sync, fail as fail_load, poll as poll_load, reload,
    start,
};
use self::saving::Saves;
pub(crate) use self::saving::{save_for_replicas, save_now};
use crate::clock::Clock;
use crate::disk::Disk;
use crate::memory::MemoryUsage;
use crate::replication::ReplicationDriver;
use crate::scripts::Scripts;
use crate::store::Store;

pub(crate) struct Persistence {
    snapshot_queue: JobQueue,
    load_queue: JobQueue,
    job: Option<Job>,
    load: Option<Load>,
    saves: Saves,
    aof: Aof,
    /// The peer that the data came from, if that is known.
    peer: Option<Peer>,
    last_load: loading::Summary,
    /// The extra memory of the last snapshot that was not for the AOF.
    last_save_peak_bytes: usize,
    last_rewrite_peak_bytes: usize,
    /// The files that the next run will load have all of the data.
    is_saved_for_exit: bool,
}

/// What saving and loading borrow. A snapshot reads the data, and loading replaces it.
pub(crate) struct Ctx<'a> {
    pub persistence: &'a mut Persistence,
    pub store: &'a mut Store,
    pub scripts: &'a mut Scripts,
    /// Files note their place in the stream, and replicas wait for snapshots and syncs.
    pub replication: &'a mut ReplicationDriver,
    /// Their replies wait for the AOF, and their requests for a slow disk or a load.
    pub clients: &'a mut Clients,
    pub pauses: &'a mut Pauses,
    pub memory: &'a MemoryUsage,
    pub disk: &'a Disk,
    pub config: &'a Config,
    pub clock: &'a mut Clock,
    pub event_loop: &'a EventLoop,
}

pub(crate) type Handler = fn(&mut Ctx<'_>, ClientId, Args<'_>) -> Result;

const LOADING: Error = Error::new("LOADING Redis is loading the dataset in memory");

impl Persistence {
    pub fn new(clock: &Clock) -> Self {
        Self {
            snapshot_queue: JobQueue::default(),
            load_queue: JobQueue::default(),
            job: None,
            load: None,
            saves: Saves::new(clock),
            aof: Aof::default(),
            peer: None,
            last_load: Default::default(),
            last_save_peak_bytes: 0,
            last_rewrite_peak_bytes: 0,
            is_saved_for_exit: false,
        }
    }

    /// Whether the data is being replaced, and is not fit to serve.
    #[inline]
    pub fn is_loading(&self) -> bool {
        self.load.as_ref().is_some_and(Load::hides_data)
    }

    /// Also counts a load that goes on beside the old data.
    pub fn is_loading_in_any_way(&self) -> bool {
        self.load.as_ref().is_some_and(|load| load.hides_data() || load.is_beside_data())
    }

    #[inline]
    pub fn takes_writes(&self) -> bool {
        self.aof.is_on() && !self.is_loading()
    }

    pub fn has_aof_failed(&self) -> bool {
        self.aof.failure().is_some()
    }

    pub fn is_appending(&self) -> bool {
        self.aof.is_on()
    }

    pub fn is_saved_for_exit(&self) -> bool {
        self.is_saved_for_exit
    }

    /// Whether a replica should apply all that it holds, since a rewrite waits for that.
    pub fn wants_whole_log(&self) -> bool {
        self.aof.rewrites.awaits_tail
    }

    pub fn can_begin_snapshot(&self) -> bool {
        self.job.is_none() && !self.is_loading()
    }

    /// Memory that holds writes on their way to the AOF.
    pub fn buffered_bytes(&self) -> usize {
        self.aof.memory_bytes()
    }

    /// `FLUSHALL` has run, and the file must not bring the keys back.
    pub fn handle_flush_all(&mut self) {
        self.saves.follows_flush = !self.is_loading();
    }

    pub fn set_aof_write_delay(&self, delay: Duration) {
        self.aof.set_write_delay(delay);
    }

    /// Data has come from this peer, or is going to it.
    pub fn adopt_peer(&mut self, peer: Peer, store: &mut Store, config: &Config) {
        // One that cannot read version 11 may still be in the group.
        let may_be_replaced = |known: Peer| known.newest() >= Version::V11.min(peer.newest());
        if self.peer.is_none_or(may_be_replaced) {
            self.peer = Some(peer);
            self.apply_settings(store, config);
        }
    }

    pub fn apply_settings(&self, store: &mut Store, config: &Config) {
        let dialect = dialect_of(config, self.peer);
        store.settings.dialect = dialect;
        store.settings.dump_format =
            Format { version: dialect.plain_version(), compress: config.rdbcompression };
        if let Some(job) = &self.job {
            job.set_key_delay(config.rdb_key_save_delay);
        }
        if let Some(load) = &self.load {
            load.set_key_delay(config.key_load_delay);
        }
    }

    pub fn reset_statistics(&mut self) {
        self.saves.count = 0;
        self.aof.rewrites.count = 0;
    }

    #[inline]
    pub fn check_disk(&self, config: &Config) -> Result {
        let Self { saves, aof, .. } = self;
        if saves.has_failed && config.stop_writes_on_bgsave_error && !config.save.is_empty() {
            return Err(Error::new(
                "MISCONF Regent is configured to save RDB snapshots, but it's currently unable to \
             persist to disk. Writes are refused until a save succeeds, or until \
             stop-writes-on-bgsave-error is set to no. The log has the cause.",
            ));
        }
        match aof.failure() {
            Some(cause) => Err(format!("MISCONF Errors writing to the AOF file: {cause}").into()),
            None => Ok(()),
        }
    }

    #[inline]
    pub fn check_load(&self, any: Flags, all: Flags) -> Result {
        match &self.load {
            Some(load) if load.hides_data() && !all.contains(Flags::LOADING) => Err(LOADING),
            Some(load) if load.is_beside_data() && any.contains(Flags::NO_ASYNC_LOADING) => {
                Err(LOADING)
            }
            _ => Ok(()),
        }
    }

    pub fn next_deadline(&self, clock: &Clock) -> Option<Instant> {
        let Self { job, load, aof, .. } = self;
        let has_work = job.as_ref().is_some_and(Job::has_work)
            || load.as_ref().is_some_and(Load::has_work)
            || aof.has_work();
        has_work.then(|| clock.now())
    }
}

/// Fails if `rdb-version` could not hold the data.
pub(crate) fn check_version(ctx: &Ctx<'_>) -> std::result::Result<(), String> {
    let uses = Use::find_all(&ctx.store.keyspace, ctx.scripts.has_libraries(), ctx.clock.unix_ms());
    let version = dialect_of(ctx.config, None).version_for(Use::features(&uses));
    let misfit = uses.into_iter().find(|found| !version.features().contains(found.feature));
    misfit.map_or(Ok(()), |found| Err(Misfit { version, found }.to_string()))
}

fn dialect_of(config: &Config, peer: Option<Peer>) -> Dialect {
    Dialect::Exactly(match config.rdb_version {
        RdbVersion::Auto => return Dialect::Following(peer),
        RdbVersion::V9 => Version::V9,
        RdbVersion::V10 => Version::V10,
        RdbVersion::V11 => Version::V11,
        RdbVersion::V12 => Version::V12,
        RdbVersion::V14 => Version::V14,
        RdbVersion::V80 => Version::V80,
    })
}

pub(crate) fn poll(ctx: &mut Ctx<'_>) {
    job::poll(ctx);
    saving::poll(ctx);
    aof::poll(ctx);
    let can_serve = ctx.persistence.check_disk(ctx.config).is_ok()
        && !ctx.persistence.is_loading()
        && !ctx.persistence.aof.is_stalled(ctx.clock.now());
    ctx.replication.set_can_serve(can_serve);
}

pub(crate) fn tick(ctx: &mut Ctx<'_>) {
    loading::tick(ctx);
    ctx.persistence.aof.free_idle_buffers();
    if ctx.persistence.load.is_none() {
        aof::rewrite_if_due(ctx);
        saving::save_if_due(ctx);
    }
}

/// Makes the files complete. Returns whether the process may exit.
pub(crate) fn prepare_exit(ctx: &mut Ctx<'_>, flags: ShutdownFlags) -> bool {
    let is_forced = flags.contains(ShutdownFlags::FORCE);
    // What is in memory is incomplete, and must replace no file.
    if ctx.persistence.is_loading() {
        loading::abandon(ctx.persistence);
        return true;
    }
    let aof_outcome = aof::finish(ctx, !flags.contains(ShutdownFlags::NOSAVE));
    ctx.persistence.is_saved_for_exit = aof_outcome == Ok(true);
    if let Err(cause) = aof_outcome {
        warn!("{cause}");
        if !is_forced {
            return false;
        }
    }
    job::cancel_and_wait(ctx);
    let has_save_points = !ctx.config.save.is_empty() && !flags.contains(ShutdownFlags::NOSAVE);
    if has_save_points || flags.contains(ShutdownFlags::SAVE) {
        log::info!("Saving the final RDB snapshot before exiting.");
        let is_saved = save_now(ctx).is_ok();
        ctx.persistence.is_saved_for_exit |= is_saved && !ctx.config.appendonly;
        if !is_saved && !is_forced {
            warn!("Error trying to save the DB, can't exit.");
            return false;
        }
    }
    loading::abandon(ctx.persistence);
    true
}
