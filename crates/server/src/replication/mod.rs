//! Carries out what the replication state machine decides, on sockets and files.

mod actions;
mod advice;
mod checks;
mod commands;
mod dialect;
mod group;
mod link;
mod overflow;
mod pace;
mod quorum;
mod replicas;
mod settings;
mod survey;
mod tail;
mod timekeeper;
mod waiting;

use std::collections::BTreeMap;
use std::io;
use std::time::Instant;

use ::commands::Args;
use event_loop::{Readiness, Waker};
use keyspace::Keyspace;
use log::warn;
use persistence::ReplPosition;
use replication::{
    Advertised, ConnectionId, Lineage, LogPosition, Offset, Position, Provenance, ReplId, Saved,
    SyncCounts, Version,
};
use session::{ClientId, Clients, Sessions};

pub(crate) use self::actions::{Need, carry_out};
pub(crate) use self::checks::handle_replay_error;
pub(crate) use self::commands::{commands, replicaof};
pub(crate) use self::dialect::check_queued;
pub(crate) use self::group::may_promote;
use self::link::Link;
pub(crate) use self::link::{poll as poll_link, receive_snapshot};
use self::overflow::Overflow;
pub(crate) use self::pace::{flush_feeds, ready_stream};
pub(crate) use self::quorum::has_file as has_quorum_file;
use self::replicas::{Feed, Transfer};
pub(crate) use self::replicas::{STEP_BYTES, send_snapshots, send_streams};
use self::settings::{machine_config, participation, priority, quorum_config};
use self::survey::Survey;
pub(crate) use self::survey::{conclude as conclude_force, poll as poll_force};
pub(crate) use self::tail::{hold_stream, leave_primary, release_to_link};
use self::waiting::Waiter;
pub(crate) use self::waiting::poll as poll_waiters;
use crate::access::Access;
use crate::clients::Listeners;
use crate::clock::Clock;
use crate::metrics::stats::Stats;
use crate::process::Process;
use crate::report::Report;

pub(crate) struct ReplicationDriver {
    machine: replication::Replication,
    link: Link,
    /// One for each replica.
    feeds: BTreeMap<ConnectionId, Feed>,
    transfer: Option<Transfer>,
    overflow: Overflow,
    waiters: Vec<Waiter>,
    /// Until the saved data is loaded, the role is only what the settings say.
    has_started: bool,
    keeper: quorum::Keeper,
    /// The questions of a `QUORUM FORCE`.
    survey: Option<Survey>,
    advice: advice::Advice,
    usage: dialect::Usage,
    times: timekeeper::Timekeeper,
    /// A `REPLICAOF` has come since the handover for a shutdown began.
    has_been_told: bool,
    /// Another server has had the same data, in this run or an earlier one.
    has_shared_data: bool,
}

/// What replication borrows: replicas and the primary are clients. For the rest it returns a [`Need`].
pub(crate) struct Ctx<'a> {
    pub replication: &'a mut ReplicationDriver,
    pub sessions: &'a mut Sessions,
    pub stats: &'a mut Stats,
    pub access: &'a Access,
    pub listeners: &'a Listeners,
    pub process: &'a Process,
    pub keyspace: &'a Keyspace,
    pub has_aof: bool,
    pub has_functions: bool,
}

pub(crate) type Handler = fn(&mut Ctx<'_>, ClientId, Args<'_>) -> ::commands::Result;

/// What the files say of the data that was loaded from them.
#[derive(Default)]
pub(crate) struct Origin {
    pub position: Option<ReplPosition>,
    /// The AOF's last note for the quorum, and the like in a snapshot.
    pub quorum_mark: Option<String>,
    pub snapshot_mark: Option<String>,
    /// Writes that a quorum may have counted were cut from the AOF.
    pub is_repaired: bool,
    pub provenance: Option<Provenance>,
    /// The data has writes that neither the position nor the provenance accounts for.
    pub has_more: bool,
    /// The same for each load of one snapshot that says nothing of its origin.
    pub fingerprint: Option<u64>,
    /// It is from an AOF that notes its lineage.
    pub is_noted: bool,
}

/// What a primary's snapshot says of the data in it.
#[derive(Default)]
pub(crate) struct Synced {
    /// `None` if this server has no such database.
    pub stream_db: Option<usize>,
    pub lineage: Option<String>,
}

/// The memory that the stream takes.
pub(crate) struct StreamBytes {
    pub total: usize,
    /// The part of it that only lagging replicas need.
    pub for_laggards: usize,
}

impl ReplicationDriver {
    pub fn new(now: Instant, waker: Waker) -> io::Result<Self> {
        Ok(Self {
            machine: replication::Replication::new(
                now,
                replication::Config::default(),
                platform::random_u64(),
            ),
            link: Link::new(waker.clone()),
            feeds: BTreeMap::new(),
            transfer: None,
            overflow: Overflow::new(waker),
            waiters: Vec::new(),
            has_started: false,
            keeper: quorum::Keeper::default(),
            survey: None,
            usage: dialect::Usage::default(),
            times: timekeeper::Timekeeper::default(),
            advice: advice::Advice::default(),
            has_been_told: false,
            has_shared_data: false,
        })
    }

    #[inline]
    pub fn is_replica(&self) -> bool {
        !self.machine.is_primary()
    }

    #[inline]
    pub fn takes_writes(&self) -> bool {
        self.machine.is_recording()
    }

    #[inline]
    pub fn feed(&mut self, db: Option<usize>, encoded: &[u8]) {
        self.machine.handle_write(db, encoded);
    }

    #[inline]
    pub fn handle_unrecorded_write(&mut self) {
        self.machine.handle_unrecorded_write();
    }

    #[inline]
    pub fn offset(&self) -> Offset {
        self.machine.offset()
    }

    pub fn progress(&self) -> u64 {
        self.machine.progress()
    }

    pub fn position(&self) -> Option<ReplPosition> {
        self.machine.position().map(to_file)
    }

    /// That of the AOF, which may be ahead of the data.
    pub fn log_position(&self) -> Option<ReplPosition> {
        self.machine.log_position().map(to_file)
    }

    /// `changes` is the store's count, here and below.
    pub fn handle_changes(&mut self, changes: u64) {
        self.machine.handle_changes(changes);
        self.has_shared_data |= self.machine.position().is_some();
    }

    pub fn provenance(&self, changes: u64) -> Provenance {
        self.machine.provenance(changes)
    }

    pub fn latest_write(&self, changes: u64) -> Option<Version> {
        self.machine.latest_write(changes)
    }

    pub fn may_hold_backup(&self) -> bool {
        self.machine.may_hold_backup()
    }

    pub fn has_shared_data(&self) -> bool {
        self.has_shared_data
    }

    /// That of the snapshot that is on its way, given what it states.
    pub fn incoming_lineage(&self, stated: Option<&str>) -> Lineage {
        self.machine.incoming_lineage(stated_lineage(stated)).unwrap_or_default()
    }

    pub fn set_can_log(&mut self, can_log: bool) {
        self.machine.set_can_log(can_log);
    }

    pub fn handle_logged(&mut self, progress: Option<u64>) {
        self.machine.handle_logged(progress);
    }

    pub fn handle_fsynced(&mut self, progress: Option<u64>) {
        self.machine.handle_fsynced(progress);
    }

    pub fn handle_sentinel(&mut self) {
        self.machine.handle_sentinel();
        self.advice.has_regent_sentinel = true;
    }

    pub fn handle_hello(&mut self, now: Instant, message: &[u8]) {
        self.machine.handle_hello(now, message);
    }

    pub fn is_failing_over(&self) -> bool {
        self.machine.is_failing_over()
    }

    /// Whether Sentinels have yet to show that they know of a handover.
    pub fn awaits_sentinels(&self, now: Instant) -> bool {
        self.is_replica() && !self.has_been_told && self.machine.is_watched(now)
    }

    pub fn handle_data_discarded(&mut self) {
        self.machine.handle_data_discarded();
    }

    /// The link has the first token, and a survey's calls have the others.
    pub fn handle_readiness(&mut self, token_index: usize, readiness: Readiness) {
        match (token_index.checked_sub(1), &mut self.survey) {
            (None, _) => self.link.handle_readiness(readiness),
            (Some(call), Some(survey)) => survey.handle_readiness(call, readiness),
            (Some(_), None) => {}
        }
    }

    pub fn handle_closed(&mut self, now: Instant, id: ClientId) {
        self.feeds.remove(&connection_of(id));
        self.machine.handle_connection_closed(connection_of(id));
        if self.link.forget_client(id) {
            self.machine.handle_link_closed(now, "the connection was closed");
        }
    }

    /// Starts to give the primary's role to a replica, before a shutdown. Returns whether it has.
    pub fn hand_over(&mut self, deadline: Instant) -> bool {
        if self.is_replica() {
            return false;
        }
        self.has_been_told = false;
        let outcome = self.machine.hand_over(deadline);
        outcome.inspect_err(|refusal| warn!("Shutting down without a failover: {refusal}")).is_ok()
    }

    pub fn apply_settings(&mut self, process: &Process) {
        self.machine.set_config(machine_config(process));
        self.machine.set_quorum_config(quorum_config(&process.config));
        self.machine.set_participation(participation(process));
    }

    pub fn disown_history(&mut self) {
        self.machine.disown_history();
    }

    pub fn request_acks(&mut self) {
        self.machine.request_acks();
    }

    pub fn memory_bytes(&self, clients: &Clients) -> StreamBytes {
        let (total, excess) = self.machine.memory_bytes();
        let windows: usize =
            self.feeds.values().map(|feed| clients[feed.id].output.capacity()).sum();
        StreamBytes { total: total as usize + windows, for_laggards: excess as usize + windows }
    }

    pub fn sync_counts(&self) -> SyncCounts {
        self.machine.counts()
    }

    pub fn reset_statistics(&mut self) {
        self.machine.reset_counts();
    }

    pub fn has_lagging_replicas(&self) -> bool {
        self.lagging_replicas().next().is_some()
    }

    pub fn log_lagging_replicas(&self) {
        let lagging = self.lagging_replicas().count();
        let all = self.machine.replicas().iter().filter(|it| it.is_real()).count();
        if all > 0 {
            log::info!("{} of {all} replicas are in sync when shutting down.", all - lagging);
        }
        for replica in self.lagging_replicas() {
            let behind = self.offset().since(replica.acknowledged());
            warn!(
                "Lagging replica {} reported offset {} behind master by {behind} bytes",
                replica.address(),
                replica.acknowledged()
            );
        }
    }

    pub fn next_deadline(&self, clients: &Clients, clock: &Clock) -> Option<Instant> {
        if self.link.has_work(&self.machine)
            || replicas::has_work(self, clients)
            || clients.holds.is_quorum_round_used
        {
            return Some(clock.now());
        }
        self.machine
            .poll_timeout()
            .into_iter()
            .chain(self.survey.as_ref().map(Survey::deadline))
            .min()
    }

    fn lagging_replicas(&self) -> impl Iterator<Item = &replication::Replica> {
        let replicas = self.machine.replicas().iter();
        replicas.filter(|replica| replica.is_real() && !replica.holds(self.machine.offset()))
    }
}

/// Takes up the configured role, once the saved data is loaded.
pub(crate) fn start(ctx: &mut Ctx<'_>, origin: Origin) {
    let saved = origin.position.and_then(|saved| {
        Some(Position {
            id: ReplId::parse(saved.id.as_bytes())?,
            offset: Offset(saved.offset),
            db: saved.stream_db,
        })
    });
    let primary = ctx.process.config.replicaof.clone();
    let mut saved = Saved {
        position: saved,
        provenance: origin.provenance,
        has_more: origin.has_more,
        fingerprint: origin.fingerprint,
        noted_mark: origin.quorum_mark.as_deref().and_then(LogPosition::parse),
        snapshot_mark: origin.snapshot_mark.as_deref().and_then(LogPosition::parse),
        is_repaired: origin.is_repaired,
    };
    quorum::start(ctx, &mut saved);
    ctx.replication.machine.start_from(ctx.process.clock.now(), &saved, primary);
    ctx.replication.has_shared_data = origin.is_noted;
    ctx.replication.has_started = true;
}

/// Tells the machine of the time, and of what its files and replicas have done.
pub(crate) fn poll(ctx: &mut Ctx<'_>) {
    overflow::poll(ctx.replication, &mut ctx.sessions.clients);
    quorum::poll(ctx.replication, &ctx.process.clock);
    replicas::note_signs_of_life(ctx);
    if std::mem::take(&mut ctx.sessions.clients.holds.is_quorum_round_used) {
        ctx.replication.machine.handle_round_used();
    }
    ctx.replication.machine.handle_timeout(ctx.process.clock.now());
    quorum::log_majority(ctx.replication, &ctx.process.clock);
    advice::poll(ctx);
}

pub(crate) fn report(ctx: &Ctx<'_>, report: &mut Report) {
    let config = &ctx.process.config;
    let now = ctx.process.clock.now();
    let advertised = Advertised {
        priority: priority(ctx.process),
        is_read_only: config.replica_read_only,
        is_announced: config.replica_announced,
        unapplied_bytes: link::unapplied_bytes(ctx.replication, &ctx.sessions.clients),
    };
    match &config.replicaof {
        Some(primary) if !ctx.replication.has_started => {
            // A machine that has only just been told to follow says the same as this one will.
            let mut preview = replication::Replication::new(now, machine_config(ctx.process), 0);
            preview.start_from(now, &Saved::default(), Some(primary.clone()));
            report.lines(&preview.info(now, advertised));
        }
        _ => report.lines(&ctx.replication.machine.info(now, advertised)),
    }
    report.flag("repl_refuses_own_login", advice::refuses_own_login(ctx));
}

fn to_file(Position { id, offset, db }: Position) -> ReplPosition {
    ReplPosition { id: id.to_string(), offset: offset.0, stream_db: db }
}

fn stated_lineage(text: Option<&str>) -> Option<Lineage> {
    Some(Provenance::parse(text?)?.lineage)
}

fn connection_of(id: ClientId) -> ConnectionId {
    ConnectionId(id.number())
}
