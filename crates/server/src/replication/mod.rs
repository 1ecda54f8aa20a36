//! Carries out what the replication state machine decides, on sockets and files.

mod actions;
mod admission;
mod commands;
mod link;
mod overflow;
mod quorum;
mod replicas;
mod settings;
mod waiting;

use std::collections::BTreeMap;
use std::io;
use std::time::Instant;

use config::HostPort;
use event_loop::{Readiness, Waker};
use log::warn;
use persistence::ReplPosition;
use replication::{Address, Advertised, ConnectionId, Offset, Position, ReplId, SyncCounts};

use self::actions::{carry_out, is_sentinel};
pub(crate) use self::admission::{admit_read, admit_write, handle_replay_error};
pub(crate) use self::commands::commands;
use self::link::Link;
pub(crate) use self::link::{handle_applied, handle_load_outcome};
use self::overflow::Overflow;
pub(crate) use self::quorum::{USES_DATA, admit_data, seal};
use self::replicas::{Feed, Transfer};
pub(crate) use self::replicas::{handle_snapshot_outcome, send_streams};
use self::settings::machine_config;
use self::waiting::Waiter;
use crate::client::{ClientId, Clients};
use crate::info::Report;
use crate::pause::{self, Purpose};
use crate::server::{Server, random_seed};

pub(crate) struct Replication {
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
    /// A `REPLICAOF` has come since the handover for a shutdown began.
    has_been_told: bool,
}

/// What the files say of the data that was loaded from them.
#[derive(Default)]
pub(crate) struct Origin {
    pub position: Option<ReplPosition>,
    pub quorum_mark: Option<String>,
    /// It is from an AOF, which has every write that was acknowledged before a crash.
    pub is_logged: bool,
}

impl Replication {
    pub fn new(now: Instant, waker: Waker) -> io::Result<Self> {
        Ok(Self {
            machine: replication::Replication::new(
                now,
                replication::Config::default(),
                random_seed(),
            ),
            link: Link::new(waker.clone()),
            feeds: BTreeMap::new(),
            transfer: None,
            overflow: Overflow::new(waker),
            waiters: Vec::new(),
            has_started: false,
            keeper: quorum::Keeper::default(),
            has_been_told: false,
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
        let Position { id, offset, db } = self.machine.position()?;
        Some(ReplPosition { id: id.to_string(), offset: offset.0, stream_db: db })
    }

    pub fn handle_fsynced(&mut self, progress: Option<u64>) {
        self.machine.handle_fsynced(progress);
    }

    pub fn noted_progress(&self) -> Option<Position> {
        self.machine.noted_progress()
    }

    pub fn mark_to_note(&self) -> Option<String> {
        self.machine.mark_to_note().map(|mark| mark.to_string())
    }

    pub fn handle_sentinel(&mut self) {
        self.machine.handle_sentinel();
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

    pub fn handle_readiness(&mut self, readiness: Readiness) {
        self.link.handle_readiness(readiness);
    }

    pub fn disown_history(&mut self) {
        self.machine.disown_history();
    }

    pub fn request_acks(&mut self) {
        self.machine.request_acks();
    }

    /// The stream's memory in all, and the part of it that only lagging replicas need.
    pub fn memory_bytes(&self, clients: &Clients) -> (usize, usize) {
        let (total, excess) = self.machine.memory_bytes();
        let windows: usize =
            self.feeds.values().map(|feed| clients[feed.id].output.capacity()).sum();
        (total as usize + windows, excess as usize + windows)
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
        let (lagging, all) = (
            self.lagging_replicas().count(),
            self.machine.replicas().iter().filter(|it| it.is_real()).count(),
        );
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

    fn lagging_replicas(&self) -> impl Iterator<Item = &replication::Replica> {
        let replicas = self.machine.replicas().iter();
        replicas.filter(|replica| replica.is_real() && !replica.holds(self.machine.offset()))
    }
}

/// Takes up the configured role, once the saved data is loaded.
pub(crate) fn start(server: &mut Server, origin: Origin) {
    let saved = origin.position.and_then(|saved| {
        Some(Position {
            id: ReplId::parse(saved.id.as_bytes())?,
            offset: Offset(saved.offset),
            db: saved.stream_db,
        })
    });
    let primary =
        server.config.replicaof.clone().map(|HostPort { host, port }| Address { host, port });
    quorum::start(server, saved, origin.quorum_mark.as_deref());
    server.replication.machine.start(server.clock.now(), saved, primary);
    if origin.is_logged && saved.is_none() {
        server.replication.machine.trust_data();
    }
    server.replication.has_started = true;
    carry_out(server);
}

/// Starts to give the primary's role to a replica, before a shutdown. Returns whether it has.
pub(crate) fn hand_over(server: &mut Server, deadline: Instant) -> bool {
    if server.replication.is_replica() {
        return false;
    }
    server.replication.has_been_told = false;
    let outcome = server.replication.machine.hand_over(deadline);
    carry_out(server);
    outcome.inspect_err(|refusal| warn!("Shutting down without a failover: {refusal}")).is_ok()
}

pub(crate) fn apply_settings(server: &mut Server) {
    server.replication.machine.set_config(machine_config(&server.config));
}

/// Keeps a primary's stream from being applied for a while.
pub(crate) fn hold_stream(server: &mut Server, is_held: bool) {
    pause::hold_writes_while(server, Purpose::Reload, is_held);
}

pub(crate) fn handle_closed(server: &mut Server, id: ClientId) {
    let replication = &mut server.replication;
    replication.feeds.remove(&connection_of(id));
    replication.machine.handle_connection_closed(connection_of(id));
    if replication.link.forget_client(id) {
        replication.machine.handle_link_closed(server.clock.now(), "the connection was closed");
    }
    carry_out(server);
}

pub(crate) fn poll(server: &mut Server) {
    link::poll(server);
    overflow::poll(server);
    quorum::poll(server);
    replicas::note_signs_of_life(server);
    report_use_of_gate(server);
    server.replication.machine.handle_timeout(server.clock.now());
    carry_out(server);
    replicas::begin_snapshot(server);
    carry_out(server);
    replicas::send_snapshots(server);
    carry_out(server);
    send_streams(server);
    waiting::poll(server);
}

pub(crate) fn next_deadline(server: &Server) -> Option<Instant> {
    if server.replication.link.has_work(&server.replication.machine)
        || replicas::has_work(server)
        || server.clients.gate.is_used
    {
        return Some(server.clock.now());
    }
    server.replication.machine.poll_timeout()
}

pub(crate) fn report(server: &mut Server, report: &mut Report) {
    let (config, now) = (&server.config, server.clock.now());
    let advertised = Advertised {
        priority: config.replica_priority,
        is_read_only: config.replica_read_only,
        is_announced: config.replica_announced,
        unapplied_bytes: link::unapplied_bytes(server),
    };
    match &config.replicaof {
        Some(HostPort { host, port }) if !server.replication.has_started => {
            // A machine that has only just been told to follow says the same as this one will.
            let mut preview = replication::Replication::new(now, machine_config(config), 0);
            preview.start(now, None, Some(Address { host: host.clone(), port: *port }));
            report.lines(&preview.info(now, advertised));
        }
        _ => report.lines(&server.replication.machine.info(now, advertised)),
    }
}

fn report_use_of_gate(server: &mut Server) {
    if std::mem::take(&mut server.clients.gate.is_used) {
        server.replication.machine.handle_round_used();
    }
}

fn connection_of(id: ClientId) -> ConnectionId {
    ConnectionId(id.number())
}
