//! The one snapshot that may be running, and whom it is for.

use std::io;
use std::time::{Duration, Instant};

use ::replication::Content;
use bytes::Bytes;
use config::MaxmemoryPolicy::*;
use log::{info, warn};
use persistence::dialect::{Peer, Use};
use persistence::rdb::{Header, WriteOptions};
use platform::channel::Receiver;
use session::pause;
use session::pause::Scope;

use super::job_queue::Control;
use super::snapshot::{Encoding, Feed, Layout, Outcome, Snapshot, Start};
use super::{Ctx, Persistence, aof, saving};
use crate::disk::Writing;
use crate::transfer::ChunkSink;

pub(super) struct Job {
    pub purpose: Purpose,
    pub started: Instant,
    /// The most memory that its unwritten records have held at once.
    pub peak_bytes: usize,
    /// How often writes have had to wait for the encoder.
    pub write_holds: u64,
    snapshot: Snapshot,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// `changes` is the store's count at the snapshot's point in time.
    Save {
        changes: u64,
        for_replicas: bool,
    },
    Rewrite,
    Sockets,
    /// A copy of data that a sync is about to replace.
    SetAside,
}

/// Whether a job walks the keyspace.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Keys {
    Included,
    LeftOut,
}

impl Job {
    pub fn has_work(&self) -> bool {
        self.snapshot.has_work()
    }

    pub fn queued_bytes(&self) -> usize {
        self.snapshot.queued_bytes()
    }

    pub fn spilled_bytes(&self) -> usize {
        self.snapshot.spilled_bytes()
    }

    /// How many keys are written, and how many there are.
    pub fn progress(&self) -> (u64, usize) {
        (self.snapshot.control.keys(), self.snapshot.total_keys)
    }

    pub fn set_key_delay(&self, delay_us: i32) {
        self.snapshot.control.set_key_delay(delay_us.into());
    }
}

impl Persistence {
    /// Whether a snapshot may hold more memory than is counted as in transit.
    #[inline]
    pub fn is_transit_guessed(&self) -> bool {
        self.job.as_ref().is_some_and(|job| job.snapshot.is_size_guessed())
    }

    /// Says how long the loop may walk the keyspace in this turn.
    pub fn set_snapshot_share(&mut self, share: Duration) {
        if let Some(job) = &mut self.job {
            job.snapshot.set_share(share);
        }
    }
}

impl Purpose {
    fn writing(self) -> Option<Writing> {
        match self {
            Self::Save { .. } => Some(Writing::Snapshot),
            Self::Rewrite => Some(Writing::AofBase),
            Self::SetAside => Some(Writing::Copy),
            Self::Sockets => None,
        }
    }

    fn serves_replicas(self) -> bool {
        matches!(self, Self::Sockets | Self::Save { for_replicas: true, .. })
    }
}

/// An RDB of the data as it is now.
pub(super) fn encoding(ctx: &Ctx<'_>) -> Encoding {
    let format = ctx.store.settings.dump_format;
    let keyspace = &ctx.store.keyspace;
    let dialect = ctx.store.settings.dialect;
    let uses = Use::find_all(keyspace, ctx.scripts.has_libraries(), ctx.clock.unix_ms());
    let features = Use::features(&uses);
    let version = dialect.version_holding(features);
    let wanted = dialect.peer().map_or(dialect.version_for(features), Peer::newest);
    for found in uses.iter().filter(|found| !wanted.features().contains(found.feature)) {
        let [version, wanted] = [version, wanted].map(|version| version as u16);
        warn!("Writing RDB version {version}, since {wanted} cannot hold {found}");
    }
    let needs_usage =
        matches!(ctx.config.maxmemory_policy, AllKeysLru | VolatileLru | AllKeysLfu | VolatileLfu);
    Encoding {
        options: WriteOptions {
            version,
            compress: format.compress,
            checksum: ctx.config.rdbchecksum,
            usage: needs_usage.then(|| keyspace.usage_policy()),
        },
        header: Header {
            time: ctx.clock.unix_ms(),
            used_memory: ctx.memory.used(),
            position: ctx.replication.position(),
            lineage: Some(ctx.replication.provenance(ctx.store.changes()).to_string()),
            quorum_mark: ctx.replication.snapshot_mark(),
            is_aof_base: false,
            peer: dialect.peer(),
            functions: ctx.scripts.library_sources(),
            sizes: Header::sizes_of(keyspace),
        },
        layout: Layout::Rdb,
    }
}

/// Fixes the point in time. No job may be running, and no unit may be half done.
pub(super) fn begin(
    ctx: &mut Ctx<'_>,
    purpose: Purpose,
    keys: Keys,
    work: impl FnOnce(&Feed) -> Outcome + Send + 'static,
) -> io::Result<()> {
    assert!(ctx.persistence.job.is_none(), "snapshots run one at a time");
    let started = ctx.clock.now();
    let start = Start {
        control: Control::new(ctx.config.rdb_key_save_delay.into()),
        waker: ctx.event_loop.handle().waker(),
        budget: ctx.disk.budget(),
        used_bytes: ctx.memory.used(),
        now: started,
    };
    let has_keys = keys == Keys::Included;
    let file_bytes = if has_keys { ctx.memory.gauge.kept() } else { 0 };
    let claim = purpose.writing().map(|writing| start.budget.claim(writing, file_bytes as u64));
    let work = move |feed: &Feed| {
        let _until_the_file_is_written = claim;
        work(feed)
    };
    let keyspace = has_keys.then_some(&mut ctx.store.keyspace);
    let snapshot = Snapshot::begin(keyspace, &mut ctx.persistence.snapshot_queue, start, work)?;
    ctx.persistence.job = Some(Job { purpose, started, peak_bytes: 0, write_holds: 0, snapshot });
    Ok(())
}

/// Starts a snapshot whose bytes come back to the loop.
pub(crate) fn stream_to_replicas(
    ctx: &mut Ctx<'_>,
    content: Content,
) -> io::Result<Receiver<Bytes>> {
    let mut encoding = encoding(ctx);
    if content == Content::Nothing {
        encoding.header.functions.clear();
    }
    let (sink, chunks) = ChunkSink::new(ctx.event_loop.handle().waker());
    let keys = if content == Content::Everything { Keys::Included } else { Keys::LeftOut };
    begin(ctx, Purpose::Sockets, keys, move |feed| encoding.write(feed, sink).map(|_| None))?;
    info!("Background RDB transfer started");
    Ok(chunks)
}

pub(super) fn poll(ctx: &mut Ctx<'_>) {
    if ctx.persistence.job.is_some() {
        advance(ctx);
        give_up_if_due(ctx);
        regulate_writes(ctx);
    }
}

fn advance(ctx: &mut Ctx<'_>) {
    let Some(job) = &mut ctx.persistence.job else { return };
    let outcome = job.snapshot.advance(&mut ctx.store.keyspace, ctx.clock);
    job.peak_bytes = job.peak_bytes.max(job.queued_bytes());
    let Some(outcome) = outcome else { return };
    match job.purpose {
        Purpose::Rewrite => ctx.persistence.last_rewrite_peak_bytes = job.peak_bytes,
        _ => ctx.persistence.last_save_peak_bytes = job.peak_bytes,
    }
    let purpose = job.purpose;
    let took = ctx.clock.now() - job.started;
    ctx.persistence.job = None;
    match (purpose, &outcome) {
        (Purpose::Save { changes, .. }, _) => saving::handle_finished(ctx, changes, took, &outcome),
        (Purpose::Rewrite, _) => aof::handle_rewritten(ctx, took, &outcome),
        (Purpose::SetAside, _) => {}
        (Purpose::Sockets, Ok(_)) => info!("Background RDB transfer terminated with success"),
        (Purpose::Sockets, Err(error)) => warn!("Background transfer error: {error}"),
    }
    if purpose.serves_replicas() {
        ctx.replication.handle_snapshot_outcome(ctx.clock.now(), outcome);
    }
}

fn give_up_if_due(ctx: &mut Ctx<'_>) {
    let transfer = ctx.persistence.job.as_ref().filter(|job| job.purpose == Purpose::Sockets);
    if let Some(reason) = transfer.and_then(|job| job.snapshot.reason_to_give_up(ctx.clock.now())) {
        warn!("Stopping the snapshot for replicas, since {reason}. Make room in 'dir'.");
        cancel_if(ctx, |_| true);
    }
}

/// Holds writes back while they displace old values faster than those can be encoded.
fn regulate_writes(ctx: &mut Ctx<'_>) {
    let Some(job) = &mut ctx.persistence.job else { return release_writes(ctx) };
    let held_until = job.snapshot.regulate(&ctx.store.keyspace, ctx.memory.used(), ctx.clock.now());
    if held_until.is_none() {
        return release_writes(ctx);
    }
    job.write_holds += u64::from(!ctx.pauses.has(pause::Purpose::SlowSnapshot));
    ctx.pauses.begin(pause::Purpose::SlowSnapshot, Scope::Writes, held_until);
}

fn release_writes(ctx: &mut Ctx<'_>) {
    if ctx.pauses.has(pause::Purpose::SlowSnapshot) {
        ctx.pauses.end(pause::Purpose::SlowSnapshot, ctx.clients, ctx.clock.now());
    }
}

/// Stops the running job if it has such a purpose. Returns whether it did.
pub(super) fn cancel_if(ctx: &mut Ctx<'_>, is_doomed: impl FnOnce(Purpose) -> bool) -> bool {
    let Some(job) = ctx.persistence.job.take_if(|job| is_doomed(job.purpose)) else {
        return false;
    };
    job.snapshot.cancel(&mut ctx.store.keyspace);
    release_writes(ctx);
    if job.purpose.serves_replicas() {
        ctx.replication.handle_snapshot_outcome(ctx.clock.now(), Err(crate::transfer::cancelled()));
    }
    true
}

/// Stops any job, and makes sure that it will not replace a file later.
pub(super) fn cancel_and_wait(ctx: &mut Ctx<'_>) {
    cancel_if(ctx, |_| true);
    ctx.persistence.snapshot_queue.wait_until_idle(Duration::from_secs(30));
}

/// No replica wants the snapshot any more. A file that is worth having anyway is still finished.
pub(crate) fn cancel_for_replicas(ctx: &mut Ctx<'_>) {
    if let Some(Job { purpose: Purpose::Save { for_replicas, .. }, .. }) = &mut ctx.persistence.job
    {
        *for_replicas &= ctx.config.save.is_empty();
    }
    if cancel_if(ctx, Purpose::serves_replicas) {
        info!("Stopped the snapshot, since no replica is waiting for it any more");
    }
}
