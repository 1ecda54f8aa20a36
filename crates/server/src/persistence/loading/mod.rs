//! Replacing the data: at start, on request, or with a primary's snapshot.
//!
//! Another thread reads and checks the source, and builds a keyspace on the side. The loop takes
//! that over whole. An AOF's commands come back to be replayed, a batch each turn.

mod aside;
mod damage;
mod files;
mod origin;
mod progress;

use std::sync::Arc;
use std::time::{Duration, Instant};

use commands::Error;
use config::{DisklessLoad, Durability};
use keyspace::{Keyspace, UnixMs};
use log::info;
use persistence::aof::Batch;
use persistence::rdb::{LoadOptions, Loaded};
use platform::channel::Receiver;
use session::pause::{Pauses, Purpose, Scope};
use session::{ClientId, Kind, Login, Reason};

pub(crate) use self::files::LoadFrom;
use self::files::{Ending, Reader, Sources, Step};
pub(super) use self::progress::{report, tick};
use super::job_queue::Control;
use super::{aof, job};
use crate::clock::Clock;
use crate::persistence::{Ctx, Persistence};
use crate::replication::{Origin, Synced};
use crate::scripts::Scripts;
use crate::store::Store;
use crate::transfer::LoaderInlet;
use crate::{service, transfer};

/// The peers read a small file without turning to their clients, who so never see `-LOADING`.
const SHORT_LOAD: Duration = Duration::from_millis(100);

pub(super) struct Load {
    cause: Cause,
    old_data: OldData,
    steps: Receiver<Step>,
    control: Arc<Control>,
    started: Instant,
    started_unix: UnixMs,
    reported_at: Instant,
    /// The client that replays an AOF.
    replayer: Option<ClientId>,
    /// Keys that were left out, and that replicas may still have.
    expired_keys: Vec<(usize, Vec<u8>)>,
    synced: Synced,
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

/// What a load needs of the server, to go on or to end.
pub(crate) enum Milestone {
    /// Every database has other contents now.
    Replaced,
    /// Commands to run, as this client. If that fails, call [`fail`].
    Commands {
        replayer: ClientId,
        file: String,
        batch: Batch,
    },
    /// The first load is done. Replicas may still have the keys that it left out as expired.
    Started {
        origin: Origin,
        expired_keys: Vec<(usize, Vec<u8>)>,
    },
    Reloaded {
        asker: ClientId,
        outcome: Result<(), String>,
    },
    Synced(Result<Synced, String>),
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

/// Without any file, the load is over at once.
pub(crate) fn start(ctx: &mut Ctx<'_>) -> std::io::Result<Option<Milestone>> {
    let from = if ctx.config.appendonly { LoadFrom::Aof } else { LoadFrom::Snapshot };
    let sources = Sources::new(ctx.config, from);
    let encoding = job::encoding(ctx);
    if !sources.exist() {
        return Ok(Some(finish_start(ctx, sources.create(&encoding)?, Vec::new())));
    }
    begin(ctx, Cause::Start, OldData::Hidden, move |reader| reader.load(&sources, encoding))?;
    Ok(None)
}

/// Replaces the data with what is on disk. The client hears when that is done.
pub(crate) fn reload(ctx: &mut Ctx<'_>, id: ClientId, from: LoadFrom) -> commands::Result {
    if !ctx.clients[id].may_block() || ctx.persistence.load.is_some() {
        return Err(Error::new(
            "ERR The data can't be reloaded during a transaction or another load",
        ));
    }
    if from == LoadFrom::Aof && ctx.replication.has_tail() {
        return Err(Error::new("TRYAGAIN The AOF has writes that are not committed yet"));
    }
    let failure = |error| Error::from(format!("ERR Error trying to load the data: {error}"));
    if from == LoadFrom::Aof {
        aof::flush(ctx).map_err(failure)?;
        aof::stop(ctx);
    }
    let sources = Sources::new(ctx.config, from);
    let encoding = job::encoding(ctx);
    let work = move |reader: &Reader| reader.load(&sources, encoding);
    if let Err(error) = begin(ctx, Cause::Reload(id), OldData::Hidden, work) {
        ctx.persistence.aof.handle_failed_reload(ctx.config);
        return Err(failure(error));
    }
    // A primary's writes must wait too, or they would be applied to the data that is going.
    ctx.pauses.begin(Purpose::Reload, Scope::Writes, None);
    ctx.clients.begin_wait(id, Reason::Server, None);
    Ok(())
}

/// Prepares for a primary's snapshot, whose bytes go into the inlet.
pub(crate) fn begin_sync(ctx: &mut Ctx<'_>, is_same_history: bool) -> std::io::Result<LoaderInlet> {
    if ctx.persistence.load.is_some() {
        return Err(std::io::Error::other("the data is being loaded already"));
    }
    let is_direct = match ctx.config.repl_diskless_load {
        DisklessLoad::Disabled => false,
        DisklessLoad::OnEmptyDb => ctx.store.keyspace.is_empty(),
        DisklessLoad::SwapDb => true,
    };
    let (inlet, source) = transfer::channel(ctx.event_loop.handle().waker());
    if is_direct {
        info!("MASTER <-> REPLICA sync: Loading DB in memory");
        let serves = is_same_history && ctx.config.repl_diskless_load == DisklessLoad::SwapDb;
        let old_data = if serves { OldData::Served } else { OldData::Hidden };
        begin(ctx, Cause::Sync, old_data, |reader| reader.load_stream(source))?;
    } else {
        let sources = Sources::new(ctx.config, LoadFrom::Snapshot);
        let has_old_data = has_data(ctx);
        let work = move |reader: &Reader| reader.load_through_file(source, &sources, has_old_data);
        begin(ctx, Cause::Sync, OldData::Untouched, work)?;
    }
    Ok(inlet)
}

pub(crate) fn cancel_sync(ctx: &mut Ctx<'_>) {
    if let Some(load) = ctx.persistence.load.take_if(|load| load.cause == Cause::Sync) {
        load.control.cancel();
        ctx.pauses.end(Purpose::YoungLoad, ctx.clients, ctx.clock.now());
        restart_aof(ctx);
    }
}

/// For a process that is about to exit.
pub(super) fn abandon(persistence: &Persistence) {
    if let Some(load) = &persistence.load {
        load.control.cancel();
        persistence.load_queue.wait_until_idle(Duration::from_millis(200));
    }
}

pub(crate) fn poll(ctx: &mut Ctx<'_>) -> Option<Milestone> {
    match ctx.persistence.load.as_ref()?.steps.try_recv().ok()? {
        Step::Verified { lineage, proceed } => {
            aside::keep_what_is_lacking(ctx, lineage.as_deref(), proceed);
            return None;
        }
        Step::Received => discard_data(ctx),
        Step::Snapshot(loaded) => take_over(ctx, *loaded),
        Step::Commands(file, batch) => {
            return Some(Milestone::Commands { replayer: replayer(ctx), file, batch });
        }
        Step::Done(outcome) => return Some(finish(ctx, *outcome)),
    }
    Some(Milestone::Replaced)
}

/// Ends a load whose commands could not be replayed.
pub(crate) fn fail(ctx: &mut Ctx<'_>, cause: String) -> Milestone {
    finish(ctx, Err(cause))
}

fn begin(
    ctx: &mut Ctx<'_>,
    cause: Cause,
    old_data: OldData,
    work: impl FnOnce(&Reader) -> std::io::Result<Ending> + Send + 'static,
) -> std::io::Result<()> {
    let control = Control::new(ctx.config.key_load_delay.into());
    let now = ctx.clock.now();
    let options = LoadOptions {
        databases: ctx.config.databases,
        limits: ctx.store.settings.limits,
        usage_policy: ctx.store.keyspace.usage_policy(),
        now: ctx.clock.unix_ms(),
        drop_expired: drops_expired(ctx, cause),
        // A primary can be asked again, so a damaged transfer need never replace the data.
        forgives_checksum: !ctx.config.rdbchecksum && cause != Cause::Sync,
        spawn: Some(|work| event_loop::spawn_transient("filler", work)),
    };
    let (reader, steps) = Reader::new(options, control.clone(), ctx.event_loop.handle().waker());
    ctx.persistence.load_queue.run("loader", move || reader.finish(work(&reader)))?;
    ctx.persistence.load = Some(Load {
        cause,
        old_data,
        steps,
        control,
        started: now,
        started_unix: ctx.clock.unix_ms(),
        reported_at: now,
        replayer: None,
        expired_keys: Vec::new(),
        synced: Synced::default(),
    });
    if old_data == OldData::Hidden {
        hold_requests_briefly(ctx.pauses, ctx.clock);
    }
    Ok(())
}

/// Whether a load leaves out the keys that have expired. A replica waits for its primary's `DEL`.
fn drops_expired(ctx: &Ctx<'_>, cause: Cause) -> bool {
    match cause {
        // A member of a quorum may change nothing until it has been elected.
        Cause::Start => {
            ctx.config.replicaof.is_none() && ctx.config.durability == Durability::Async
        }
        Cause::Reload(_) => !ctx.replication.is_replica(),
        Cause::Sync => false,
    }
}

fn has_data(ctx: &Ctx<'_>) -> bool {
    !ctx.store.keyspace.is_empty() || ctx.scripts.has_libraries()
}

fn current(persistence: &mut Persistence) -> &mut Load {
    persistence.load.as_mut().expect("a step belongs to a load")
}

fn replayer(ctx: &mut Ctx<'_>) -> ClientId {
    let add = || ctx.clients.add_internal(Kind::Aof, Login::INTERNAL, ctx.clock.now());
    let load = ctx.persistence.load.as_mut().expect("a step belongs to a load");
    *load.replayer.get_or_insert_with(add)
}

fn hide_data(ctx: &mut Ctx<'_>) {
    if std::mem::replace(&mut current(ctx.persistence).old_data, OldData::Hidden) != OldData::Hidden
    {
        hold_requests_briefly(ctx.pauses, ctx.clock);
    }
}

fn hold_requests_briefly(pauses: &mut Pauses, clock: &Clock) {
    pauses.begin(Purpose::YoungLoad, Scope::Upkeep, Some(clock.after(SHORT_LOAD)));
}

/// Makes room in memory, once the whole snapshot is in a file.
fn discard_data(ctx: &mut Ctx<'_>) {
    info!("MASTER <-> REPLICA sync: Flushing old data");
    // A save of the old data must not outlast the load, and replace the new file.
    job::cancel_if(ctx, |_| true);
    aof::stop(ctx);
    hide_data(ctx);
    replace_keyspace(ctx.scripts, ctx.store, Keyspace::new(ctx.config.databases));
    ctx.replication.handle_data_discarded();
    info!("MASTER <-> REPLICA sync: Loading DB in memory");
}

fn take_over(ctx: &mut Ctx<'_>, loaded: Loaded) {
    let stream_db = loaded.aux("repl-stream-db").and_then(resp_codec::parse_u64);
    let stream_db = Some(stream_db.unwrap_or(0) as usize).filter(|&db| db < ctx.config.databases);
    let lineage = loaded.lineage().map(str::to_owned);
    let peer = loaded.peer();
    let Loaded { keyspace, functions, expired, .. } = loaded;
    info!("Done loading RDB, keys loaded: {}, keys expired: {}.", keyspace.len(), expired.count);
    ctx.persistence.last_load =
        Summary { loaded_keys: keyspace.len(), expired_keys: expired.count };
    hide_data(ctx);
    let load = current(ctx.persistence);
    load.synced = Synced { stream_db, lineage };
    load.expired_keys = expired.keys;
    if load.cause == Cause::Sync {
        job::cancel_if(ctx, |_| true);
        aof::stop(ctx);
        // Should the load be cancelled before its last step, the old history must not name this data.
        ctx.replication.handle_data_discarded();
    }
    replace_keyspace(ctx.scripts, ctx.store, keyspace);
    ctx.scripts.add_libraries(ctx.config, functions);
    if let Some(peer) = peer {
        ctx.persistence.adopt_peer(peer, ctx.store, ctx.config);
    }
}

fn replace_keyspace(scripts: &mut Scripts, store: &mut Store, keyspace: Keyspace) {
    store.keyspace.replace_data(keyspace);
    scripts.clear_libraries();
}

fn finish(ctx: &mut Ctx<'_>, outcome: Result<Ending, String>) -> Milestone {
    let load = ctx.persistence.load.take().expect("a step belongs to a load");
    load.control.cancel();
    ctx.pauses.end(Purpose::YoungLoad, ctx.clients, ctx.clock.now());
    if let Some(id) = load.replayer {
        ctx.clients.close(id);
    }
    let took = (ctx.clock.now() - load.started).as_secs_f64();
    match (load.cause, outcome) {
        (Cause::Start, Err(cause)) => service::fail(ctx.config, &format!("{cause}. Exiting.")),
        (Cause::Start, Ok(ending)) => {
            let source = if ending.aof.is_some() { "append only file" } else { "disk" };
            info!("DB loaded from {source}: {took:.3} seconds");
            finish_start(ctx, ending, load.expired_keys)
        }
        (Cause::Reload(asker), outcome) => {
            ctx.pauses.end(Purpose::Reload, ctx.clients, ctx.clock.now());
            if outcome.is_err() {
                ctx.persistence.aof.handle_failed_reload(ctx.config);
            }
            Milestone::Reloaded {
                asker,
                outcome: outcome.map(|ending| _ = resume_aof(ctx, ending)),
            }
        }
        (Cause::Sync, outcome) => {
            restart_aof(ctx);
            Milestone::Synced(outcome.map(|_| load.synced))
        }
    }
}

fn finish_start(
    ctx: &mut Ctx<'_>,
    ending: Ending,
    expired_keys: Vec<(usize, Vec<u8>)>,
) -> Milestone {
    ctx.persistence.saves.saved_changes = ctx.store.changes();
    Milestone::Started { origin: resume_aof(ctx, ending), expired_keys }
}

/// Returns where the loaded data stands in replication.
fn resume_aof(ctx: &mut Ctx<'_>, ending: Ending) -> Origin {
    if let Some((folder, increment)) = ending.aof.filter(|_| ctx.config.appendonly)
        && let Err(error) = aof::resume(ctx, folder, increment, ending.period)
    {
        service::fail(ctx.config, &format!("Can't start the AOF: {error}"));
    }
    restart_aof(ctx);
    ending.origin
}

/// If the AOF should be on and is not, has it written anew from the data.
fn restart_aof(ctx: &mut Ctx<'_>) {
    if let Err(error) = aof::switch(ctx) {
        service::fail(ctx.config, &format!("Can't start the AOF: {error}"));
    }
}
