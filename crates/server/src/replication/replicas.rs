//! Sending snapshots and the stream to replicas, each no faster than it reads.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Instant;
use std::{mem, thread};

use bytes::Bytes;
use crossbeam_channel::{Receiver, TryRecvError};
use log::warn;
use replication::{ConnectionId, Target, Unsent};

use super::{Replication, connection_of, overflow};
use crate::client::{self, ClientId, Kind};
use crate::persistence::{self, ChunkSink};
use crate::server::Server;

/// What is kept for one replica.
pub(super) struct Feed {
    pub id: ClientId,
    heard_at: Instant,
    /// The file that it is being sent, and how much of it is left.
    file: Option<(Receiver<Bytes>, u64)>,
    /// Its next bytes are being read from the overflow file.
    pub awaits_overflow: bool,
}

/// The snapshot that is being made for replicas.
pub(super) enum Transfer {
    Streamed { chunks: Receiver<Bytes>, is_complete: bool },
    Saved(Arc<File>),
}

/// A replica with less than this unsent is given more. It fills a socket's buffer in one write.
const WINDOW_BYTES: usize = 256 * 1024;
/// The most that one replica is sent in a turn, so that clients do not wait behind it.
const TURN_BYTES: usize = 1 << 20;

/// Makes a client a replica.
pub(super) fn attach(server: &mut Server, id: ClientId) {
    let client = &mut server.clients[id];
    client.kind = Kind::Replica;
    client.bound_replies(&server.config);
    if let Some(socket) = client.socket.as_ref().filter(|_| server.config.repl_disable_tcp_nodelay)
        && let Err(error) = socket.connection.set_nodelay(false)
    {
        warn!("Can't apply repl-disable-tcp-nodelay: {error}");
    }
    let feed = Feed { id, heard_at: client.last_active, file: None, awaits_overflow: false };
    server.replication.feeds.entry(connection_of(id)).or_insert(feed);
}

pub(super) fn send(server: &mut Server, replica: ConnectionId, bytes: &[u8]) {
    if let Some(feed) = server.replication.feeds.get(&replica) {
        server.clients.push(feed.id, bytes);
    }
}

pub(super) fn close(server: &mut Server, replica: ConnectionId, after_output: bool) {
    match server.replication.feeds.remove(&replica) {
        Some(feed) if after_output => server.clients.close_after_reply(feed.id),
        Some(feed) => server.clients.close(feed.id),
        None => {}
    }
}

pub(super) fn note_signs_of_life(server: &mut Server) {
    let Replication { machine, feeds, .. } = &mut server.replication;
    for (&connection, feed) in feeds {
        let is_online = machine
            .replicas()
            .iter()
            .any(|replica| replica.connection() == connection && replica.is_online());
        let client = &server.clients[feed.id];
        let has_spoken = mem::replace(&mut feed.heard_at, client.last_active) != client.last_active;
        // While it is sent a snapshot, only taking some of it shows progress.
        let is_alive =
            if is_online { has_spoken } else { client.output.unsent_len() < WINDOW_BYTES };
        if is_alive {
            machine.handle_replica_alive(server.clock.now(), connection);
        }
    }
}

pub(super) fn begin_snapshot(server: &mut Server) {
    if server.replication.feeds.is_empty() || !server.persistence.can_begin_snapshot() {
        return;
    }
    let Some(plan) = server.replication.machine.poll_snapshot(server.clock.now()) else { return };
    let begun = match plan.target {
        Target::Disk => persistence::save_for_replicas(server),
        Target::Sockets => persistence::stream_to_replicas(server, plan.content).map(|chunks| {
            server.replication.transfer = Some(Transfer::Streamed { chunks, is_complete: false });
        }),
    };
    if let Err(error) = begun {
        warn!("BGSAVE for replication failed: {error}");
        server.replication.machine.handle_snapshot_failed();
    }
}

pub(crate) fn handle_snapshot_outcome(server: &mut Server, outcome: io::Result<Option<File>>) {
    let Replication { machine, transfer, .. } = &mut server.replication;
    match (outcome, &mut *transfer) {
        (Ok(None), Some(Transfer::Streamed { is_complete, .. })) => *is_complete = true,
        (Ok(Some(file)), _) => {
            *transfer = Some(Transfer::Saved(Arc::new(file)));
            machine.handle_snapshot_finished(server.clock.now());
        }
        _ => {
            *transfer = None;
            machine.handle_snapshot_failed();
        }
    }
}

pub(super) fn cancel_snapshot(server: &mut Server) {
    server.replication.transfer = None;
    persistence::cancel_for_replicas(server);
}

pub(super) fn send_file(server: &mut Server, replica: ConnectionId) {
    let Replication { transfer: Some(Transfer::Saved(file)), feeds, .. } = &mut server.replication
    else {
        return;
    };
    let Some(feed) = feeds.get_mut(&replica) else { return };
    let (file, (sink, chunks)) = (file.clone(), ChunkSink::new(server.event_loop.handle().waker()));
    let started = file.metadata().and_then(|metadata| {
        let len = metadata.len();
        thread::Builder::new().name("rdb-send".into()).spawn(move || copy(&file, len, sink))?;
        Ok(len)
    });
    match started {
        Ok(len) => {
            feed.file = Some((chunks, len));
            server.clients.push(feed.id, format!("${len}\r\n").as_bytes());
        }
        Err(error) => {
            warn!("Can't send the snapshot to a replica: {error}");
            server.clients.close(feed.id);
        }
    }
}

pub(super) fn send_snapshots(server: &mut Server) {
    // Each reader has its own handle by now, and a file that has been replaced must not linger.
    server.replication.transfer.take_if(|transfer| matches!(transfer, Transfer::Saved(_)));
    relay_streamed_snapshot(server);
    let Replication { machine, feeds, .. } = &mut server.replication;
    for (&replica, feed) in feeds {
        let Some((chunks, left)) = &mut feed.file else { continue };
        while *left > 0 && server.clients[feed.id].output.unsent_len() < TURN_BYTES {
            match chunks.try_recv() {
                Ok(chunk) => {
                    *left -= chunk.len() as u64;
                    server.clients.push(feed.id, &chunk);
                    machine.handle_replica_alive(server.clock.now(), replica);
                }
                Err(TryRecvError::Empty) => break,
                Err(TryRecvError::Disconnected) => {
                    server.clients.close(feed.id);
                    break;
                }
            }
        }
        if *left == 0 {
            feed.file = None;
            machine.handle_file_sent(server.clock.now(), replica);
        }
    }
}

/// Writes the stream to the sockets now, ahead of the replies to the clients that made it.
pub(crate) fn send_streams(server: &mut Server) {
    let mut after = ConnectionId(0);
    while let Some((&replica, feed)) = server.replication.feeds.range(after..).next() {
        after = ConnectionId(replica.0 + 1);
        let (id, output) = (feed.id, &mut server.clients[feed.id].output);
        if output.unsent_len() >= WINDOW_BYTES || feed.awaits_overflow {
            continue;
        }
        match server.replication.machine.unsent(replica) {
            Unsent::Nothing => {}
            Unsent::Overflow { file_position, len } => {
                overflow::read(server, replica, file_position, len.min(TURN_BYTES as u64));
            }
            Unsent::Memory(mut slices) => {
                let start = output.end();
                while let Some(slice) = slices.next().filter(|_| output.end() - start < TURN_BYTES)
                {
                    output.reply().raw(slice);
                }
                let len = output.end() - start;
                server.replication.machine.handle_sent(replica, len as u64);
                client::write(server, id);
            }
        }
    }
}

/// Whether some replica could be sent more at once.
pub(super) fn has_work(server: &Server) -> bool {
    let Replication { machine, feeds, transfer, .. } = &server.replication;
    let has_room = |feed: &Feed| server.clients[feed.id].output.unsent_len() < WINDOW_BYTES;
    let has_more = |replica, feed: &Feed| match &feed.file {
        Some((chunks, _)) => !chunks.is_empty(),
        None => !feed.awaits_overflow && !matches!(machine.unsent(replica), Unsent::Nothing),
    };
    let can_relay = match transfer {
        Some(Transfer::Streamed { chunks, .. }) => {
            !chunks.is_empty() && receivers_have_room(server, WINDOW_BYTES)
        }
        _ => false,
    };
    can_relay || feeds.iter().any(|(&replica, feed)| has_room(feed) && has_more(replica, feed))
}

/// The slowest receiver sets the pace. One that stalls is dropped at `repl-timeout`.
fn relay_streamed_snapshot(server: &mut Server) {
    while let Some(Transfer::Streamed { chunks, is_complete }) = &server.replication.transfer {
        if *is_complete && chunks.is_empty() {
            server.replication.transfer = None;
            return server.replication.machine.handle_snapshot_finished(server.clock.now());
        }
        if !receivers_have_room(server, TURN_BYTES) {
            return;
        }
        let Ok(chunk) = chunks.try_recv() else { return };
        for replica in server.replication.machine.snapshot_receivers().collect::<Vec<_>>() {
            if server.clients[server.replication.feeds[&replica].id].output.unsent_len()
                < TURN_BYTES / 2
            {
                server.replication.machine.handle_replica_alive(server.clock.now(), replica);
            }
            send(server, replica, &chunk);
        }
    }
}

fn receivers_have_room(server: &Server, limit_bytes: usize) -> bool {
    let Replication { machine, feeds, .. } = &server.replication;
    let mut receivers = machine.snapshot_receivers().filter_map(|replica| feeds.get(&replica));
    receivers.all(|feed| server.clients[feed.id].output.unsent_len() < limit_bytes)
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
