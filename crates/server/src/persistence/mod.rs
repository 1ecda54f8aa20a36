//! Keeping the data on disk: snapshots, the AOF, and loading them.
//!
//! One snapshot runs at a time, for a save, an AOF rewrite or replicas: see `job`. Files are read
//! and written by other threads, except by `SAVE` and at shutdown, whose callers ask to wait.

mod aof;
mod commands;
mod job;
mod lane;
mod loading;
mod report;
mod saving;
mod snapshot;

use std::time::{Duration, Instant};

use ::commands::{Error, Flags, Result};
use config::{RdbVersion, ShutdownFlags};
use log::warn;
use persistence::dump::Format;
use persistence::rdb::Version;

use self::aof::Aof;
pub(crate) use self::aof::{feed, switch as switch_aof};
pub(crate) use self::commands::commands;
use self::job::Job;
pub(crate) use self::job::{cancel_for_replicas, stream_to_replicas};
use self::lane::Lane;
use self::loading::Load;
pub(crate) use self::loading::{Intake as SyncIntake, begin_sync, cancel_sync, reload, start};
pub(crate) use self::report::report;
use self::saving::Saves;
pub(crate) use self::saving::{save_for_replicas, save_now};
pub(crate) use self::snapshot::ChunkSink;
use crate::client::{ClientId, Kind};
use crate::clock::Clock;
use crate::server::Server;

pub(crate) struct Persistence {
    lane: Lane,
    load_lane: Lane,
    job: Option<Job>,
    load: Option<Load>,
    saves: Saves,
    aof: Aof,
    /// The newest format that whatever made the data is known to read.
    inherited_version: Version,
    last_load: loading::Summary,
    /// The extra memory of the last save, and of the last AOF rewrite.
    last_peak_bytes: [usize; 2],
}

const LOADING: Error = Error::new("LOADING Redis is loading the dataset in memory");

impl Persistence {
    pub fn new(clock: &Clock) -> Self {
        Self {
            lane: Lane::default(),
            load_lane: Lane::default(),
            job: None,
            load: None,
            saves: Saves::new(clock),
            aof: Aof::default(),
            inherited_version: Version::V11,
            last_load: Default::default(),
            last_peak_bytes: [0; 2],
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

    pub fn is_appending(&self) -> bool {
        self.aof.is_on()
    }

    pub fn can_begin_snapshot(&self) -> bool {
        self.job.is_none() && !self.is_loading()
    }

    /// Memory that holds writes on their way to the disk.
    pub fn buffered_bytes(&self) -> usize {
        self.aof.unwritten_bytes() + self.job.as_ref().map_or(0, Job::queued_bytes)
    }

    /// `FLUSHALL` has run, and the file must not bring the keys back.
    pub fn handle_flush_all(&mut self) {
        self.saves.follows_flush = !self.is_loading();
    }

    pub fn set_aof_write_delay(&self, delay: Duration) {
        self.aof.set_write_delay(delay);
    }
}

pub(crate) fn apply_settings(server: &mut Server) {
    let version = match server.config.rdb_version {
        RdbVersion::Auto => server.persistence.inherited_version,
        RdbVersion::V10 => Version::V10,
        RdbVersion::V11 => Version::V11,
    };
    server.store.settings.dump_format = Format { version, compress: server.config.rdbcompression };
    if let Some(job) = &server.persistence.job {
        job.set_key_delay(server.config.rdb_key_save_delay);
    }
    if let Some(load) = &server.persistence.load {
        load.set_key_delay(server.config.key_load_delay);
    }
}

pub(crate) fn reset_statistics(server: &mut Server) {
    server.persistence.saves.count = 0;
    server.persistence.aof.rewrites.count = 0;
}

#[inline]
pub(crate) fn admit_write(server: &Server) -> Result {
    let Persistence { saves, aof, .. } = &server.persistence;
    if saves.has_failed
        && server.config.stop_writes_on_bgsave_error
        && !server.config.save.is_empty()
    {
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
pub(crate) fn admit_while_loading(server: &Server, any: Flags, all: Flags) -> Result {
    match &server.persistence.load {
        Some(load) if load.hides_data() && !all.contains(Flags::LOADING) => Err(LOADING),
        Some(load) if load.is_beside_data() && any.contains(Flags::NO_ASYNC_LOADING) => {
            Err(LOADING)
        }
        _ => Ok(()),
    }
}

/// A unit has written. Its reply, from `reply_start` on, must wait until the AOF has that.
#[inline]
pub(crate) fn handle_write(server: &mut Server, id: ClientId, reply_start: usize) {
    if server.persistence.takes_writes() && server.clients[id].kind == Kind::Normal {
        server.persistence.aof.hold(&mut server.clients[id], reply_start);
    }
}

pub(crate) fn poll(server: &mut Server) {
    loading::poll(server);
    job::poll(server);
    saving::poll(server);
    aof::poll(server);
}

pub(crate) fn tick(server: &mut Server) {
    loading::tick(server);
    if server.persistence.load.is_none() {
        aof::rewrite_if_due(server);
        saving::save_if_due(server);
    }
}

pub(crate) fn next_deadline(server: &Server) -> Option<Instant> {
    let Persistence { job, load, aof, .. } = &server.persistence;
    let has_work = job.as_ref().is_some_and(Job::has_work)
        || load.as_ref().is_some_and(Load::has_work)
        || aof.has_work();
    has_work.then(|| server.clock.now())
}

/// Makes the files complete. Returns whether the process may exit.
pub(crate) fn prepare_exit(server: &mut Server, flags: ShutdownFlags) -> bool {
    let is_forced = flags.contains(ShutdownFlags::FORCE);
    // What is in memory is incomplete, and must replace no file.
    if server.persistence.is_loading() {
        loading::abandon(server);
        return true;
    }
    if let Err(cause) = aof::finish(server) {
        warn!("{cause}");
        if !is_forced {
            return false;
        }
    }
    job::cancel_and_wait(server);
    let has_save_points = !server.config.save.is_empty() && !flags.contains(ShutdownFlags::NOSAVE);
    if has_save_points || flags.contains(ShutdownFlags::SAVE) {
        log::info!("Saving the final RDB snapshot before exiting.");
        if save_now(server).is_err() && !is_forced {
            warn!("Error trying to save the DB, can't exit.");
            return false;
        }
    }
    loading::abandon(server);
    true
}
