//! A replica's link to its primary.

mod handshake;
mod transfer;

use std::mem;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use log::{info, warn};
use wire::printable;
use wire::quorum::Offer;

use crate::acknowledgement::Acknowledgement;
use crate::action::Actions;
use crate::consensus::Source;
use crate::{Action, Config, HostPort, Offset, ReplId, Version};
pub(crate) use handshake::LocalServer;
use handshake::{Handshake, Step, Verdict};
use transfer::Framing;

/// How often a replica shows that it is alive. A primary reckons lag in these.
const HEARTBEAT: Duration = Duration::from_secs(1);

/// Failed attempts are retried after this long, doubling up to [`LONGEST_RETRY`]. A new primary is
/// often only a moment from being ready.
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(1);

/// A snapshot that cannot be loaded, or a write that cannot be applied, will most likely come
/// again, and each attempt costs the primary a snapshot. So the wait doubles up to this.
const LONGEST_SETBACK: Duration = Duration::from_secs(30);

/// No reply in the handshake comes near this.
const MAX_LINE_BYTES: usize = 16 * 1024;

/// The stages that `ROLE` tells apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LinkState {
    /// Waiting to try again.
    Connect,
    Connecting,
    /// Receiving or loading a snapshot.
    Sync,
    Connected,
}

impl LinkState {
    pub fn name(self) -> &'static str {
        match self {
            LinkState::Connect => "connect",
            LinkState::Connecting => "connecting",
            LinkState::Sync => "sync",
            LinkState::Connected => "connected",
        }
    }
}

/// How far a `REPLICAOF` overrides the guard.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Order {
    /// The primary's data is wanted, whatever it is.
    Binding,
    /// A Sentinel chose the primary for the data that it had then. It may have restarted since.
    UnlessRestarted,
}

#[derive(Debug)]
pub(crate) struct Link {
    pub(crate) primary: HostPort,
    /// When the stream last stopped. `None` if it has not flowed since this became a replica.
    pub(crate) down_since: Option<Instant>,
    pub(crate) heard_at: Instant,
    /// Set if a command named this primary, and its stream has not flowed since.
    pub(crate) order: Option<Order>,
    /// Set while this replica keeps its data from the primary.
    pub(crate) holdout: Option<Holdout>,
    /// Why the last snapshot could not be loaded, until one is.
    pub(crate) load_failure: Option<String>,
    /// The wait after the next such failure.
    setback: Duration,
    /// When something last arrived on the stream that stopped at `down_since`.
    lost_stream_heard_at: Option<Instant>,
    state: State,
    input: BytesMut,
    retry_delay: Duration,
    beat_at: Instant,
    is_ack_due: bool,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Holdout {
    pub(crate) since: Instant,
    /// The history of a primary that may be stale. `None` if it knows that it is.
    pub(crate) doubted: Option<ReplId>,
}

/// How a handshake ended.
#[derive(Debug)]
pub(crate) enum Outcome {
    /// The caller must bring the history to this point, then call [`Link::start_stream`].
    Continue {
        id: ReplId,
        offset: Offset,
        offer: Option<Box<Offer>>,
        last_inherited: Option<Version>,
    },
    FullSync(Option<Box<Offer>>),
    /// This replica has just begun to keep its data from the primary.
    HoldingOut,
    Refused,
    ReachedItself,
    /// Another process has this server's ID in the quorum.
    Cloned,
}

/// How far the snapshot has come.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct SyncProgress {
    pub(crate) received_bytes: u64,
    /// Known only if the primary sends a file.
    pub(crate) total_bytes: Option<u64>,
}

#[derive(Debug)]
enum State {
    Waiting { until: Instant },
    Connecting,
    Handshake(Handshake),
    Syncing(FullSync),
    Streaming { since: Instant },
}

#[derive(Debug)]
struct FullSync {
    id: ReplId,
    offset: Offset,
    is_same_history: bool,
    progress: SyncProgress,
    stage: Stage,
}

#[derive(Debug)]
enum Stage {
    AwaitingHeader,
    Receiving(Framing),
    /// The snapshot is all here, so it is worth loading even if the connection goes.
    Loading {
        is_connected: bool,
    },
}

impl Link {
    pub(crate) fn open(now: Instant, primary: HostPort, actions: &mut Actions) -> Link {
        let mut link = Link {
            primary,
            down_since: None,
            order: None,
            holdout: None,
            load_failure: None,
            setback: LONGEST_RETRY,
            heard_at: now,
            lost_stream_heard_at: None,
            state: State::Waiting { until: now },
            input: BytesMut::new(),
            retry_delay: FIRST_RETRY,
            beat_at: now,
            is_ack_due: false,
        };
        link.connect(now, actions);
        link
    }

    pub(crate) fn state(&self) -> LinkState {
        match self.state {
            State::Waiting { .. } => LinkState::Connect,
            State::Connecting | State::Handshake(_) => LinkState::Connecting,
            State::Syncing(_) => LinkState::Sync,
            State::Streaming { .. } => LinkState::Connected,
        }
    }

    #[inline]
    pub(crate) fn as_source(&self) -> Source {
        match self.state() {
            LinkState::Connected => Source::Streaming,
            LinkState::Sync => Source::Syncing { heard_at: self.heard_at },
            LinkState::Connect | LinkState::Connecting => Source::Lost,
        }
    }

    pub(crate) fn is_up(&self) -> bool {
        matches!(self.state, State::Streaming { .. })
    }

    /// A stream whose other end has vanished stays up, so this may be long before it stops.
    pub(crate) fn stream_heard_at(&self) -> Option<Instant> {
        if self.is_up() { Some(self.heard_at) } else { self.lost_stream_heard_at }
    }

    pub(crate) fn is_loading(&self) -> bool {
        matches!(self.state, State::Syncing(FullSync { stage: Stage::Loading { .. }, .. }))
    }

    pub(crate) fn sync_progress(&self) -> Option<SyncProgress> {
        match &self.state {
            State::Syncing(sync) => Some(sync.progress),
            _ => None,
        }
    }

    pub(crate) fn handle_connected(&mut self, now: Instant, actions: &mut Actions) {
        if matches!(self.state, State::Connecting) {
            info!("MASTER <-> REPLICA sync started");
            let (handshake, ping) = Handshake::start();
            actions.push_back(Action::SendToPrimary(ping));
            self.state = State::Handshake(handshake);
            self.beat_at = now + HEARTBEAT;
            self.heard_at = now;
        }
    }

    pub(crate) fn receive(&mut self, now: Instant, data: &[u8]) {
        self.heard_at = now;
        self.input.extend_from_slice(data);
    }

    /// Works through what was received. Call it until it returns `None`.
    pub(crate) fn process(
        &mut self,
        now: Instant,
        local: &LocalServer,
        actions: &mut Actions,
    ) -> Option<Outcome> {
        while matches!(self.state, State::Handshake(_)) {
            let reply = self.next_line(now, actions)?;
            let State::Handshake(handshake) = &mut self.state else { break };
            match handshake.handle_reply(&reply, local) {
                Step::Wait => {}
                Step::Send(bytes) => actions.push_back(Action::SendToPrimary(bytes)),
                Step::Done(verdict) => return Some(self.conclude(now, verdict, local, actions)),
            }
        }
        if matches!(self.state, State::Syncing(FullSync { stage: Stage::AwaitingHeader, .. })) {
            let header = self.next_line(now, actions)?;
            self.begin_transfer(now, &header, actions);
        }
        self.pass_on_snapshot(actions);
        None
    }

    /// The ID and offset of the snapshot that is on its way, or being loaded.
    pub(crate) fn incoming(&self) -> Option<(ReplId, Offset)> {
        match &self.state {
            State::Syncing(FullSync { id, offset, .. }) => Some((*id, *offset)),
            _ => None,
        }
    }

    pub(crate) fn start_stream(&mut self, now: Instant, db: usize, actions: &mut Actions) {
        self.order = None;
        self.holdout = None;
        self.load_failure = None;
        let is_connected = self.is_connected();
        self.state = State::Streaming { since: now };
        if !is_connected {
            self.mark_down(now);
            return self.connect(now, actions);
        }
        self.heard_at = now;
        self.is_ack_due = true;
        let received = mem::take(&mut self.input).freeze();
        actions.push_back(Action::ApplyStream { db, received });
    }

    pub(crate) fn handle_closed(&mut self, now: Instant, cause: &str, actions: &mut Actions) {
        match &mut self.state {
            State::Waiting { .. } => return,
            State::Syncing(FullSync { stage: Stage::Loading { is_connected }, .. }) => {
                *is_connected = false;
                return;
            }
            State::Connecting => warn!("Unable to connect to MASTER {}: {cause}", self.primary),
            State::Handshake(_) => warn!("The primary left during the handshake: {cause}"),
            State::Syncing(_) => warn!("I/O error trying to sync with MASTER: {cause}"),
            State::Streaming { .. } => info!("Connection with master lost: {cause}"),
        }
        self.retry(now, actions);
    }

    pub(crate) fn request_ack(&mut self) {
        self.is_ack_due = true;
    }

    pub(crate) fn handle_timeout(
        &mut self,
        now: Instant,
        config: &Config,
        acknowledgement: Acknowledgement,
        actions: &mut Actions,
    ) {
        if self.silence_deadline(config).is_some_and(|deadline| now >= deadline) {
            match self.state {
                State::Streaming { .. } => warn!("MASTER timeout: no data nor PING received..."),
                State::Syncing(_) => warn!(
                    "Timeout receiving bulk data from MASTER... If it recurs, raise repl-timeout."
                ),
                _ => warn!("Timeout connecting to the MASTER..."),
            }
            self.retry(now, actions);
        }
        let is_beat_due = now >= self.beat_at;
        let beat = match self.state {
            State::Waiting { until } if now >= until => return self.connect(now, actions),
            State::Streaming { .. } if is_beat_due || self.is_ack_due => acknowledgement.encode(),
            // An empty line keeps the primary from giving up on a long load, and has a host that has
            // restarted meanwhile reset the connection.
            State::Handshake(_) | State::Syncing(_) if is_beat_due => b"\n".to_vec(),
            _ => return,
        };
        if self.is_connected() {
            actions.push_back(Action::SendToPrimary(beat));
        }
        self.is_ack_due = false;
        self.beat_at = now + HEARTBEAT;
    }

    pub(crate) fn poll_timeout(&self, config: &Config) -> Option<Instant> {
        let next = match self.state {
            State::Waiting { until } => Some(until),
            State::Connecting => None,
            State::Handshake(_) | State::Syncing(_) | State::Streaming { .. } => Some(self.beat_at),
        };
        next.into_iter().chain(self.silence_deadline(config)).min()
    }

    /// Like [`Link::retry`], for when earlier failures say nothing about the next attempt.
    pub(crate) fn start_over(&mut self, now: Instant, actions: &mut Actions) {
        self.close(now, actions);
        self.retry_delay = FIRST_RETRY;
        self.retry(now, actions);
    }

    /// Like [`Link::retry`], for a failure that is likely to recur. Returns the wait.
    pub(crate) fn back_off(&mut self, now: Instant, actions: &mut Actions) -> Duration {
        if matches!(self.state, State::Streaming { since } if now >= since + 2 * LONGEST_SETBACK) {
            self.setback = LONGEST_RETRY;
        }
        let delay = self.setback;
        self.setback = LONGEST_SETBACK.min(delay * 2);
        self.close(now, actions);
        self.state = State::Waiting { until: now + delay };
        delay
    }

    /// Closes the link, and sets the time of the next attempt.
    pub(crate) fn retry(&mut self, now: Instant, actions: &mut Actions) {
        let delay = match self.state {
            // A link that breaks as soon as it is up must not make a busy loop.
            State::Streaming { since } if now >= since + FIRST_RETRY => {
                self.retry_delay = FIRST_RETRY;
                Duration::ZERO
            }
            // Each attempt costs the primary a snapshot.
            State::Syncing(_) => LONGEST_RETRY,
            _ => {
                let delay = self.retry_delay;
                self.retry_delay = LONGEST_RETRY.min(delay * 2);
                delay
            }
        };
        self.close(now, actions);
        self.state = State::Waiting { until: now + delay };
    }

    pub(crate) fn close(&mut self, now: Instant, actions: &mut Actions) {
        match mem::replace(&mut self.state, State::Waiting { until: now }) {
            State::Waiting { .. } => return,
            State::Streaming { .. } => self.mark_down(now),
            State::Syncing(FullSync { stage: Stage::AwaitingHeader, .. }) => {}
            State::Syncing(_) => actions.push_back(Action::CancelLoad),
            State::Connecting | State::Handshake(_) => {}
        }
        actions.push_back(Action::CloseLink);
    }

    fn mark_down(&mut self, now: Instant) {
        self.down_since = Some(now);
        self.lost_stream_heard_at = Some(self.heard_at);
    }

    fn connect(&mut self, now: Instant, actions: &mut Actions) {
        info!("Connecting to MASTER {}", self.primary);
        actions.push_back(Action::Connect(self.primary.clone()));
        self.state = State::Connecting;
        self.input = BytesMut::new();
        self.heard_at = now;
    }

    /// False only while a snapshot is still being loaded whose connection has gone.
    fn is_connected(&self) -> bool {
        let State::Syncing(sync) = &self.state else { return true };
        !matches!(sync.stage, Stage::Loading { is_connected: false })
    }

    fn silence_deadline(&self, config: &Config) -> Option<Instant> {
        if matches!(self.state, State::Waiting { .. }) || self.is_loading() {
            return None;
        }
        self.heard_at.checked_add(config.timeout)
    }

    /// Skips the empty lines with which a busy primary shows that it is alive.
    fn next_line(&mut self, now: Instant, actions: &mut Actions) -> Option<Vec<u8>> {
        while let Some(end) = self.input.iter().position(|&byte| byte == b'\n') {
            let line = self.input.split_to(end + 1);
            if !line.trim_ascii_end().is_empty() {
                return Some(line.trim_ascii_end().to_vec());
            }
        }
        if self.input.len() > MAX_LINE_BYTES {
            warn!("Bad protocol from MASTER: a reply of over {MAX_LINE_BYTES} bytes has no end");
            self.retry(now, actions);
        }
        None
    }

    fn conclude(
        &mut self,
        now: Instant,
        verdict: Verdict,
        local: &LocalServer,
        actions: &mut Actions,
    ) -> Outcome {
        let failure = match verdict {
            Verdict::Continue { id, offset, offer, last_inherited } => {
                return Outcome::Continue { id, offset, offer, last_inherited };
            }
            Verdict::FullSync { id, offset, offer } => {
                self.holdout = None;
                info!("Full resync from master: {id}:{offset}");
                self.state = State::Syncing(FullSync {
                    id,
                    offset,
                    is_same_history: local.claim.is_some_and(|claim| claim.id == id),
                    progress: SyncProgress::default(),
                    stage: Stage::AwaitingHeader,
                });
                self.beat_at = now + HEARTBEAT;
                return Outcome::FullSync(offer);
            }
            Verdict::Stale => self.hold_out(now, None),
            Verdict::Doubtful(history) => self.hold_out(now, Some(history)),
            Verdict::Refused(reason) => {
                warn!("{reason}");
                Outcome::Refused
            }
            Verdict::Cloned => Outcome::Cloned,
            Verdict::ReachedItself => {
                warn!("{} is this very server, which can't be its own replica", self.primary);
                Outcome::ReachedItself
            }
        };
        self.retry(now, actions);
        failure
    }

    fn hold_out(&mut self, now: Instant, doubted: Option<ReplId>) -> Outcome {
        // With a peer, each attempt costs the primary a snapshot.
        if doubted.is_some() {
            self.retry_delay = LONGEST_RETRY;
        }
        let since = self.holdout.map_or(now, |holdout| holdout.since);
        let earlier = self.holdout.replace(Holdout { since, doubted });
        if earlier.is_some_and(|earlier| earlier.doubted == doubted) {
            return Outcome::Refused;
        }
        let HostPort { host, port } = &self.primary;
        match doubted {
            None => warn!(
                "No full sync: the primary has restarted without some of the group's data. If no \
                 Sentinel promotes a replica, run REPLICAOF NO ONE on the server whose data you want"
            ),
            Some(_) => warn!(
                "No full sync: the primary may have restarted without this replica's data. If no \
                 Sentinel settles that, run REPLICAOF NO ONE here to keep the data, or REPLICAOF \
                 {host} {port} to copy the primary's"
            ),
        }
        Outcome::HoldingOut
    }

    fn begin_transfer(&mut self, now: Instant, header: &[u8], actions: &mut Actions) {
        let State::Syncing(sync) = &mut self.state else { return };
        let Some(framing) = Framing::parse(header) else {
            warn!("Expected a snapshot from MASTER, but it sent: {}", printable(header));
            return self.retry(now, actions);
        };
        if let Framing::Counted(len) = framing {
            info!("MASTER <-> REPLICA sync: receiving {len} bytes from master");
            sync.progress.total_bytes = Some(len);
        } else {
            info!("MASTER <-> REPLICA sync: receiving streamed RDB from master");
        }
        sync.stage = Stage::Receiving(framing);
        actions.push_back(Action::BeginLoad { is_same_history: sync.is_same_history });
    }

    fn pass_on_snapshot(&mut self, actions: &mut Actions) {
        let State::Syncing(sync) = &mut self.state else { return };
        let Stage::Receiving(framing) = &mut sync.stage else { return };
        let (data, is_last) = framing.take(&mut self.input);
        if !data.is_empty() {
            sync.progress.received_bytes += data.len() as u64;
            actions.push_back(Action::LoadData(data));
        }
        if is_last {
            sync.stage = Stage::Loading { is_connected: true };
            actions.push_back(Action::EndLoad);
        }
    }
}
