//! Replacing the data: at start, on request, or with a primary's snapshot.
//!
//! Another thread reads and checks the source, and builds a keyspace on the side. The loop takes
//! that over whole, and replays an AOF's commands itself, a batch each turn.

mod files;
mod progress;
mod replay;
mod transfer;

use std::sync::Arc;
use std::time::{Duration, Instant};

use commands::{Effect, Error};
use config::{DisklessLoad, Durability};
use crossbeam_channel::Receiver;
use keyspace::{Keyspace, UnixMs};
use log::info;
use persistence::rdb::{LoadOptions, Loaded, Version};

use self::files::{Ending, Reader, Sources, Step};
pub(super) use self::progress::{report, tick};
use self::replay::replay;
pub(crate) use self::transfer::Intake;
use super::lane::Control;
use super::{aof, job, saving};
use crate::client::ClientId;
use crate::execution::{self, Request};
use crate::pause::{self, Purpose, Scope};
use crate::replication::Origin;
use crate::server::Server;
use crate::waits::{self, Reason, Wait};
use crate::{replication, service, shutdown};

/// The peers read a small file without turning to their clients, who so never see `-LOADING`.
const SHORT_LOAD: Duration = Duration::from_millis(100);

pub(super) struct Load {
    cause: Cause,
    old_data: OldData,
    steps: Receiver<Step>,
    control: Arc<Control>,
    started: (Instant, UnixMs),
    reported_at: Instant,
    /// The client that replays an AOF.
    replayer: Option<ClientId>,
    /// Keys that were left out, and that replicas may still have.
    expired_keys: Vec<(usize, Vec<u8>)>,
    stream_db: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Cause {
    Start,
    Reload(ClientId),
    Sync,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum OldData {
    /// The snapshot is still on its way to a file, and nothing has changed yet.
    Untouched,
    /// It is served until the new data is whole.
    Served,
    /// It is gone, or kept only in case the load fails.
    Hidden,
}

#[derive(Default)]
pub(super) struct Summary {
    loaded_keys: usize,
    expired_keys: u64,
}

impl Load {
    #[inline]
    pub fn hides_data(&self) -> bool {
        self.old_data == OldData::Hidden
    }

    pub fn is_beside_data(&self) -> bool {
        self.old_data == OldData::Served
    }

    pub fn has_work(&self) -> bool {
        !self.steps.is_empty()
    }

    pub fn set_key_delay(&self, delay_us: i32) {
        self.control.set_key_delay(delay_us.into());
    }
}

/// Loads what the settings name. Without any file the server is ready at once.
pub(crate) fn start(server: &mut Server) -> std::io::Result<()> {
    let sources = Sources::new(&server.config, server.config.appendonly);
    let encoding = job::encoding(server);
    if !sources.exist() {
        finish_start(server, sources.create(&encoding)?, Vec::new());
        return Ok(());
    }
    // A member of a quorum may change nothing until it has been elected.
    let drop_expired =
        server.config.replicaof.is_none() && server.config.durability == Durability::Async;
    begin(server, Cause::Start, OldData::Hidden, drop_expired, move |reader| {
        reader.load(&sources, encoding)
    })
}

/// Replaces the data with what is on disk. The client hears when that is done.
pub(crate) fn reload(server: &mut Server, id: ClientId, from_aof: bool) -> commands::Result {
    if !server.clients[id].may_block() || server.persistence.load.is_some() {
        return Err(Error::new(
            "ERR The data can't be reloaded during a transaction or another load",
        ));
    }
    let failure = |error| Error::from(format!("ERR Error trying to load the data: {error}"));
    if from_aof {
        aof::flush(server).map_err(failure)?;
        aof::stop(server);
    }
    let (sources, drop_expired) =
        (Sources::new(&server.config, from_aof), !server.replication.is_replica());
    let encoding = job::encoding(server);
    let work = move |reader: &Reader| reader.load(&sources, encoding);
    begin(server, Cause::Reload(id), OldData::Hidden, drop_expired, work).map_err(failure)?;
    // A primary's writes must wait too, or they would be applied to the data that is going.
    replication::hold_stream(server, true);
    waits::begin(server, id, Wait { reason: Reason::Server, deadline: None, give_up: |_, _| {} });
    Ok(())
}

/// Prepares for a primary's snapshot, whose bytes go into the intake.
pub(crate) fn begin_sync(server: &mut Server, is_same_history: bool) -> std::io::Result<Intake> {
    if server.persistence.load.is_some() {
        return Err(std::io::Error::other("the data is being loaded already"));
    }
    let is_direct = match server.config.repl_diskless_load {
        DisklessLoad::Disabled => false,
        DisklessLoad::OnEmptyDb => server.store.keyspace.is_empty(),
        DisklessLoad::SwapDb => true,
    };
    let (intake, source) = transfer::channel(server.event_loop.handle().waker());
    if is_direct {
        info!("MASTER <-> REPLICA sync: Loading DB in memory");
        let serves = is_same_history && server.config.repl_diskless_load == DisklessLoad::SwapDb;
        let old_data = if serves { OldData::Served } else { OldData::Hidden };
        begin(server, Cause::Sync, old_data, false, |reader| reader.load_stream(source))?;
    } else {
        let sources = Sources::new(&server.config, false);
        let keeps_file = !saving::drops_sync_files(&server.config);

        let work = move |reader: &Reader| reader.load_through_file(source, &sources, keeps_file);
        begin(server, Cause::Sync, OldData::Untouched, false, work)?;
    }
    Ok(intake)
}

pub(crate) fn cancel_sync(server: &mut Server) {
    if let Some(load) = server.persistence.load.take_if(|load| load.cause == Cause::Sync) {
        load.control.cancel();
        pause::end(server, Purpose::YoungLoad);
        restart_aof(server);
    }
}

/// For a process that is about to exit.
pub(super) fn abandon(server: &mut Server) {
    if let Some(load) = &server.persistence.load {
        load.control.cancel();
        server.persistence.load_lane.wait_until_idle(Duration::from_millis(200));
    }
}

pub(super) fn poll(server: &mut Server) {
    let Some(load) = &server.persistence.load else { return };
    match load.steps.try_recv() {
        Ok(Step::Received) => discard_data(server),
        Ok(Step::Snapshot(loaded)) => take_over(server, *loaded),
        Ok(Step::Commands(file, batch)) => {
            if let Err(cause) = replay(server, &file, &batch) {
                finish(server, Err(cause));
            }
        }
        Ok(Step::Done(outcome)) => finish(server, outcome),
        Err(_) => {}
    }
}

fn begin(
    server: &mut Server,
    cause: Cause,
    old_data: OldData,
    drop_expired: bool,
    work: impl FnOnce(&Reader) -> std::io::Result<Ending> + Send + 'static,
) -> std::io::Result<()> {
    let (control, now) = (Control::new(server.config.key_load_delay.into()), server.clock.now());
    let options = LoadOptions {
        databases: server.config.databases,
        limits: server.store.settings.limits,
        usage_policy: server.store.keyspace.usage_policy(),
        now: server.clock.unix_ms(),
        drop_expired,
    };
    let (reader, steps) = Reader::new(options, control.clone(), server.event_loop.handle().waker());
    server.persistence.load_lane.run("loader", move || reader.finish(work(&reader)))?;
    server.persistence.load = Some(Load {
        cause,
        old_data,
        steps,
        control,
        started: (now, server.clock.unix_ms()),
        reported_at: now,
        replayer: None,
        expired_keys: Vec::new(),
        stream_db: 0,
    });
    if old_data == OldData::Hidden {
        hold_requests_briefly(server);
    }
    Ok(())
}

fn current(server: &mut Server) -> &mut Load {
    server.persistence.load.as_mut().expect("a step belongs to a load")
}

fn hide_data(server: &mut Server) {
    if std::mem::replace(&mut current(server).old_data, OldData::Hidden) != OldData::Hidden {
        hold_requests_briefly(server);
    }
}

fn hold_requests_briefly(server: &mut Server) {
    server.pauses.begin(Purpose::YoungLoad, Scope::Upkeep, Some(server.clock.after(SHORT_LOAD)));
}

/// Makes room in memory, once the whole snapshot is in a file.
fn discard_data(server: &mut Server) {
    info!("MASTER <-> REPLICA sync: Flushing old data");
    // A save of the old data must not outlast the load, and replace the new file.
    job::cancel_if(server, |_| true);
    aof::stop(server);
    hide_data(server);
    replace_keyspace(server, Keyspace::new(server.config.databases));
    server.replication.handle_data_discarded();
    info!("MASTER <-> REPLICA sync: Loading DB in memory");
}

fn take_over(server: &mut Server, loaded: Loaded) {
    let stream_db = loaded.aux("repl-stream-db").and_then(resp_codec::parse_u64);
    let stream_db = stream_db.map(|db| db as usize).filter(|&db| db < server.config.databases);
    let Loaded { keyspace, functions, version, expired, .. } = loaded;
    info!("Done loading RDB, keys loaded: {}, keys expired: {}.", keyspace.len(), expired.count);
    server.persistence.last_load =
        Summary { loaded_keys: keyspace.len(), expired_keys: expired.count };
    hide_data(server);
    let load = current(server);
    (load.stream_db, load.expired_keys) = (stream_db.unwrap_or(0), expired.keys);
    if load.cause == Cause::Sync {
        job::cancel_if(server, |_| true);
        aof::stop(server);
        // Should the load be cancelled before its last step, the old history must not name this data.
        server.replication.handle_data_discarded();
    }
    replace_keyspace(server, keyspace);
    crate::scripts::add_libraries(server, functions);
    if version <= Version::V10 as u16 {
        server.persistence.inherited_version = Version::V10;
        super::apply_settings(server);
    }
}

fn replace_keyspace(server: &mut Server, keyspace: Keyspace) {
    server.store.keyspace.replace_data(keyspace);
    server.scripts.clear_libraries();
    let databases = 0..server.config.databases;
    execution::with_db(server, 0, |_, effects| {
        databases.for_each(|db| effects.in_db(db).record(Effect::Swapped, &[]))
    });
}

fn finish(server: &mut Server, outcome: Result<Ending, String>) {
    let load = server.persistence.load.take().expect("a step belongs to a load");
    load.control.cancel();
    pause::end(server, Purpose::YoungLoad);
    if let Some(id) = load.replayer {
        server.clients.close(id);
    }
    let took = (server.clock.now() - load.started.0).as_secs_f64();
    match (load.cause, outcome) {
        (Cause::Start, Err(cause)) => shutdown::fail(server, &format!("{cause}. Exiting.")),
        (Cause::Start, Ok(ending)) => {
            let source = if ending.aof.is_some() { "append only file" } else { "disk" };
            info!("DB loaded from {source}: {took:.3} seconds");
            finish_start(server, ending, load.expired_keys);
        }
        (Cause::Reload(id), outcome) => finish_reload(server, id, outcome),
        (Cause::Sync, outcome) => {
            restart_aof(server);
            replication::handle_load_outcome(server, outcome.map(|_| load.stream_db));
        }
    }
    execution::finish_own_writes(server);
}

fn finish_start(server: &mut Server, ending: Ending, expired_keys: Vec<(usize, Vec<u8>)>) {
    server.persistence.saves.saved_changes = server.store.changes();
    let origin = resume_aof(server, ending);
    replication::start(server, origin);
    for (db, key) in expired_keys {
        server.outbox.add(execution::Destination::Replicas, db, &Request::new(&[b"DEL", &key]));
    }
    service::announce_ready(server);
}

fn finish_reload(server: &mut Server, id: ClientId, outcome: Result<Ending, String>) {
    replication::hold_stream(server, false);
    let error = outcome.map(|ending| resume_aof(server, ending)).err();
    let error =
        error.map(|cause| Error::from(format!("ERR Error trying to load the data: {cause}")));
    if server.clients.get(id).is_some() {
        if error.is_none() {
            server.clients.reply(id).ok();
        }
        waits::cut_short(server, id, error);
    }
}

/// Returns where the loaded data stands in replication.
fn resume_aof(server: &mut Server, ending: Ending) -> Origin {
    if let Some((folder, increment)) = ending.aof.filter(|_| server.config.appendonly)
        && let Err(error) =
            aof::resume(server, folder, increment, server.config.aof_disable_auto_gc)
    {
        shutdown::fail(server, &format!("Can't start the AOF: {error}"));
    }
    restart_aof(server);
    ending.origin
}

/// If the AOF should be on and is not, has it written anew from the data.
fn restart_aof(server: &mut Server) {
    if let Err(error) = aof::switch(server) {
        shutdown::fail(server, &format!("Can't start the AOF: {error}"));
    }
}
