//! Sending snapshots and the stream to replicas, each no faster than it reads.

use std::io::{self, Write};
use std::mem;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use log::warn;
use platform::channel::{Receiver, TryRecvError};
use platform::fs::File;
use replication::{ConnectionId, Offset, SnapshotPlan, Unsent};
use session::{ClientId, Clients, Kind};

use super::{Ctx, ReplicationDriver, connection_of, overflow};
use crate::clients;
use crate::transfer::ChunkSink;

/// What is kept for one replica.
pub(super) struct Feed {
    pub id: ClientId,
    heard_at: Instant,
    /// The file that it is being sent, and how much of it is left.
    file: Option<(Receiver<Bytes>, u64)>,
    /// Its next bytes are being read from the overflow file.
    pub awaits_overflow: bool,
    /// Where the stream ended when they were last asked for.
    pub overflow_read_at: Option<Offset>,
}

/// The snapshot that is being made for replicas.
pub(super) enum Transfer {
    Streamed { chunks: Receiver<Bytes>, is_complete: bool },
    Saved(Arc<File>),
}

/// A replica with less than this unsent is given more. It fills a socket's buffer in one write.
const WINDOW_BYTES: usize = 256 * 1024;
/// The most that one replica is sent at a time, so that clients do not wait behind it. A turn in
/// which they do more has more steps.
pub(crate) const STEP_BYTES: usize = 1 << 20;

impl ReplicationDriver {
    /// The snapshot that replicas are waiting for. Call it only when one can begin.
    pub fn poll_snapshot(&mut self, now: Instant) -> Option<SnapshotPlan> {
        if self.feeds.is_empty() { None } else { self.machine.poll_snapshot(now) }
    }

    /// `Ok` holds the snapshot's bytes, unless they go to a file.
    pub fn handle_snapshot_begun(&mut self, outcome: io::Result<Option<Receiver<Bytes>>>) {
        match outcome {
            Ok(Some(chunks)) => {
                self.transfer = Some(Transfer::Streamed { chunks, is_complete: false })
            }
            Ok(None) => {}
            Err(error) => {
                warn!("BGSAVE for replication failed: {error}");
                self.machine.handle_snapshot_failed();
            }
        }
    }

    pub fn handle_snapshot_outcome(&mut self, now: Instant, outcome: io::Result<Option<File>>) {
        match (outcome, &mut self.transfer) {
            (Ok(None), Some(Transfer::Streamed { is_complete, .. })) => *is_complete = true,
            (Ok(Some(file)), _) => {
                self.transfer = Some(Transfer::Saved(Arc::new(file)));
                self.machine.handle_snapshot_finished(now);
            }
            _ => {
                self.transfer = None;
                self.machine.handle_snapshot_failed();
            }
        }
    }
}

/// Makes a client a replica.
pub(super) fn attach(ctx: &mut Ctx<'_>, id: ClientId) {
    let client = &mut ctx.sessions.clients[id];
    client.kind = Kind::Replica;
    client.output.stop_borrowing();
    client.bound_replies(&ctx.process.config);
    if let Some(socket) =
        client.socket.as_ref().filter(|_| ctx.process.config.repl_disable_tcp_nodelay)
    {
        platform::net::prefer("TCP_NODELAY", socket.connection.set_nodelay(false));
    }
    let feed = Feed {
        id,
        heard_at: client.last_active,
        file: None,
        awaits_overflow: false,
        overflow_read_at: None,
    };
    ctx.replication.feeds.entry(connection_of(id)).or_insert(feed);
}

pub(super) fn send(
    replication: &ReplicationDriver,
    clients: &mut Clients,
    replica: ConnectionId,
    bytes: &[u8],
) {
    if let Some(feed) = replication.feeds.get(&replica) {
        clients.push(feed.id, bytes);
    }
}

/// Drops whatever the replica has yet to be sent.
pub(super) fn close(
    replication: &mut ReplicationDriver,
    clients: &mut Clients,
    replica: ConnectionId,
) {
    if let Some(feed) = replication.feeds.remove(&replica) {
        clients.close(feed.id);
    }
}

pub(super) fn close_after_output(
    replication: &mut ReplicationDriver,
    clients: &mut Clients,
    replica: ConnectionId,
) {
    if let Some(feed) = replication.feeds.remove(&replica) {
        clients.close_after_reply(feed.id);
    }
}

pub(super) fn note_signs_of_life(ctx: &mut Ctx<'_>) {
    let ReplicationDriver { machine, feeds, .. } = &mut *ctx.replication;
    for (&connection, feed) in feeds {
        let is_online = machine
            .replicas()
            .iter()
            .any(|replica| replica.connection() == connection && replica.is_online());
        let client = &ctx.sessions.clients[feed.id];
        let has_spoken = mem::replace(&mut feed.heard_at, client.last_active) != client.last_active;
        // While it is sent a snapshot, only taking some of it shows progress.
        let is_alive =
            if is_online { has_spoken } else { client.output.unsent_len() < WINDOW_BYTES };
        if is_alive {
            machine.handle_replica_alive(ctx.process.clock.now(), connection);
        }
    }
}

pub(super) fn send_file(ctx: &mut Ctx<'_>, replica: ConnectionId) {
    let ReplicationDriver { transfer: Some(Transfer::Saved(file)), feeds, .. } =
        &mut *ctx.replication
    else {
        return;
    };
    let Some(feed) = feeds.get_mut(&replica) else { return };
    let file = file.clone();
    let (sink, chunks) = ChunkSink::new(ctx.process.event_loop.handle().waker());
    let started = file.metadata().and_then(|metadata| {
        let len = metadata.len;
        event_loop::spawn_transient("rdb-send", move || copy(&file, len, sink))?;
        Ok(len)
    });
    match started {
        Ok(len) => {
            feed.file = Some((chunks, len));
            ctx.sessions.clients.push(feed.id, format!("${len}\r\n").as_bytes());
        }
        Err(error) => {
            warn!("Can't send the snapshot to a replica: {error}");
            ctx.sessions.clients.close(feed.id);
        }
    }
}

pub(crate) fn send_snapshots(ctx: &mut Ctx<'_>) {
    // Each reader has its own handle by now, and a file that has been replaced must not linger.
    ctx.replication.transfer.take_if(|transfer| matches!(transfer, Transfer::Saved(_)));
    relay_streamed_snapshot(ctx);
    let ReplicationDriver { machine, feeds, .. } = &mut *ctx.replication;
    for (&replica, feed) in feeds {
        let Some((chunks, left)) = &mut feed.file else { continue };
        while *left > 0 && ctx.sessions.clients[feed.id].output.unsent_len() < STEP_BYTES {
            match chunks.try_recv() {
                Ok(chunk) => {
                    *left -= chunk.len() as u64;
                    ctx.sessions.clients.push(feed.id, &chunk);
                    machine.handle_replica_alive(ctx.process.clock.now(), replica);
                }
                Err(TryRecvError::Empty) => break,
                Err(TryRecvError::Disconnected) => {
                    ctx.sessions.clients.close(feed.id);
                    break;
                }
            }
        }
        if *left == 0 {
            feed.file = None;
            machine.handle_file_sent(ctx.process.clock.now(), replica);
        }
    }
}

/// Writes to the sockets now, ahead of the replies to the clients that made the stream.
pub(crate) fn send_streams(ctx: &mut Ctx<'_>) {
    let mut after = ConnectionId(0);
    while let Some((&replica, feed)) = ctx.replication.feeds.range(after..).next() {
        after = ConnectionId(replica.0 + 1);
        let id = feed.id;
        for _ in 0..STEP_BYTES / WINDOW_BYTES {
            let has_more = fill_window(ctx, replica);
            if ctx.sessions.clients[id].output.unsent_len() > 0 {
                clients::write(ctx.sessions, ctx.stats, &ctx.access.users, ctx.process, id);
            }
            if !has_more {
                break;
            }
        }
    }
}

/// Moves the next of the stream to a replica's output. Returns whether it filled the window.
fn fill_window(ctx: &mut Ctx<'_>, replica: ConnectionId) -> bool {
    let feed = &ctx.replication.feeds[&replica];
    let output = &mut ctx.sessions.clients[feed.id].output;
    if output.unsent_len() >= WINDOW_BYTES || feed.awaits_overflow {
        return false;
    }
    match ctx.replication.machine.unsent(replica) {
        Unsent::Nothing => false,
        Unsent::Overflow { file_position, len } => {
            overflow::read(ctx.replication, replica, file_position, len);
            false
        }
        Unsent::Memory(mut slices) => {
            let start = output.end();
            while let Some(slice) = slices.next().filter(|_| output.end() - start < WINDOW_BYTES) {
                output.reply().raw(slice);
            }
            let len = output.end() - start;
            ctx.replication.machine.handle_sent(replica, len as u64);
            len >= WINDOW_BYTES
        }
    }
}

/// Whether some replica could be sent more at once.
pub(super) fn has_work(replication: &ReplicationDriver, clients: &Clients) -> bool {
    let ReplicationDriver { machine, feeds, transfer, .. } = replication;
    let has_room = |feed: &Feed| clients[feed.id].output.unsent_len() < WINDOW_BYTES;
    let has_more = |replica, feed: &Feed| match &feed.file {
        Some((chunks, _)) => !chunks.is_empty(),
        None => !feed.awaits_overflow && !matches!(machine.unsent(replica), Unsent::Nothing),
    };
    let can_relay = match transfer {
        Some(Transfer::Streamed { chunks, .. }) => {
            !chunks.is_empty() && receivers_have_room(replication, clients, WINDOW_BYTES)
        }
        _ => false,
    };
    can_relay || feeds.iter().any(|(&replica, feed)| has_room(feed) && has_more(replica, feed))
}

/// The slowest receiver sets the pace. One that stalls is dropped at `repl-timeout`.
fn relay_streamed_snapshot(ctx: &mut Ctx<'_>) {
    while let Some(Transfer::Streamed { chunks, is_complete }) = &ctx.replication.transfer {
        if *is_complete && chunks.is_empty() {
            ctx.replication.transfer = None;
            return ctx.replication.machine.handle_snapshot_finished(ctx.process.clock.now());
        }
        if !receivers_have_room(ctx.replication, &ctx.sessions.clients, STEP_BYTES) {
            return;
        }
        let Ok(chunk) = chunks.try_recv() else { return };
        for replica in ctx.replication.machine.snapshot_receivers().collect::<Vec<_>>() {
            if ctx.sessions.clients[ctx.replication.feeds[&replica].id].output.unsent_len()
                < STEP_BYTES / 2
            {
                ctx.replication.machine.handle_replica_alive(ctx.process.clock.now(), replica);
            }
            send(ctx.replication, &mut ctx.sessions.clients, replica, &chunk);
        }
    }
}

fn receivers_have_room(
    replication: &ReplicationDriver,
    clients: &Clients,
    limit_bytes: usize,
) -> bool {
    let ReplicationDriver { machine, feeds, .. } = replication;
    let mut receivers = machine.snapshot_receivers().filter_map(|replica| feeds.get(&replica));
    receivers.all(|feed| clients[feed.id].output.unsent_len() < limit_bytes)
}

fn copy(file: &File, len: u64, mut sink: ChunkSink) {
    let mut buffer = vec![0; WINDOW_BYTES];
    for position in (0..len).step_by(WINDOW_BYTES) {
        let chunk = &mut buffer[..(len - position).min(WINDOW_BYTES as u64) as usize];
        if let Err(error) = file.read_exact_at(chunk, position) {
            return warn!("Read error sending DB to replica: {error}");
        }
        if sink.write_all(chunk).is_err() {
            return;
        }
    }
}
