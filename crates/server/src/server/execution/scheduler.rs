//! From a client's socket to its requests.

use std::collections::VecDeque;
use std::{io, mem};

use commands::{Error, Row};
use event_loop::Received;
use log::{Level, debug, log, warn};
use resp_codec::{Decoder, ProtocolError};
use session::pause::Pauses;
use session::{Client, ClientId, Closing, Input, Kind, Login, Users};

use super::batch::{Batch, Next};
use super::export::Export;
use super::pacing::{self, Pace};
use super::{Request, refuse, submit};
use crate::persistence::LargeWrite;
use crate::server::{Server, connections};
use crate::{clients, replication};

/// Whose turn it is, and the buffers that all clients share, so that serving one allocates nothing.
pub(crate) struct Scheduler {
    received: Vec<u8>,
    /// The clients that are yet to get their share of this turn.
    queue: VecDeque<ClientId>,
    spare: Batch<'static>,
    pub(super) export: Export,
    pub(super) pace: Pace,
}

/// One read a turn bounds how long a client keeps the others waiting, to about a millisecond.
const READ_BYTES: usize = 128 * 1024;
/// The same for requests that take long, as writes do that must copy data for a snapshot.
const SHARE_NS: u64 = 1_000_000;
/// Ending a share early costs one more write to each client that it has sent a message. This is
/// about twice what such a write takes.
const SHARE_PER_RECEIVER_NS: u64 = 20_000;
/// A request that a read has cut, and that lacks no more than this, is completed by a second one.
const MAX_COMPLETION_BYTES: usize = 1024 * 1024;

/// What a client that has not logged in can make the server hold. The input has room for a token
/// as a password.
const STRANGER_INPUT_BYTES: usize = 8 * 1024;

/// What is read ahead under back-pressure: enough to see that a one-shot sender has finished.
const PAUSED_INPUT_BYTES: usize = 4 * 1024;

/// What a replica reads ahead while it cannot apply its stream. The rest stays with the primary.
const STOPPED_STREAM_BYTES: usize = 4 * 1024 * 1024;

impl Scheduler {
    pub fn new() -> Self {
        Self {
            received: Vec::new(),
            queue: VecDeque::new(),
            spare: Batch::default(),
            export: Export::None,
            pace: Pace::default(),
        }
    }

    fn take_buffer(&mut self) -> Vec<u8> {
        match mem::take(&mut self.received) {
            lent if lent.is_empty() => vec![0; READ_BYTES + MAX_COMPLETION_BYTES],
            buffer => buffer,
        }
    }
}

/// Lends the room for one read.
pub(crate) fn with_read_buffer(server: &mut Server, work: impl FnOnce(&mut Server, &mut [u8])) {
    let mut buffer = server.scheduler.take_buffer();
    work(server, &mut buffer[..READ_BYTES]);
    server.scheduler.received = buffer;
}

/// Gives each client that has input one share of the turn.
pub(crate) fn serve_ready_clients(server: &mut Server) {
    // A long script comes here again from further down the stack, and carries on with the queue.
    let mut received = server.scheduler.take_buffer();
    if !server.scripts.is_running()
        && let Some(id) =
            server.scheduler.export.poll(&mut server.sessions, server.process.clock.now())
    {
        serve(server, id, &mut received);
        server.scheduler.export = Export::Done;
    }
    pacing::begin_turn(server);
    server.sessions.clients.take_to_serve(&mut server.scheduler.queue);
    while let Some(id) = server.scheduler.queue.pop_front() {
        match server.sessions.clients.get(id) {
            Some(client) if client.is_executing => server.sessions.clients.schedule(id),
            // The stream can be neither refused nor applied in the middle of a script.
            Some(client) if client.is_replayed() && server.scripts.is_running() => {
                server.sessions.clients.schedule(id)
            }
            Some(_) => serve(server, id, &mut received),
            None => {}
        }
        pacing::keep_up(server, |server, link| serve(server, link, &mut received));
    }

    server.scheduler.received = received;
}

/// Applies whole units of the primary's stream, in place of a link that has closed.
pub(crate) fn apply_stranded(server: &mut Server, db: usize, mut commands: &[u8]) {
    let now = server.process.clock.now();
    let id = server.sessions.clients.add_internal(Kind::Primary, Login::INTERNAL, now);
    server.sessions.clients[id].db = db;
    loop {
        let (consumed, stop) = run_requests(server, id, commands, &mut Decoder::default());
        commands = &commands[consumed..];
        if stop != Stop::Yielded {
            return server.sessions.clients.close(id);
        }
    }
}

fn serve(server: &mut Server, id: ClientId, buffer: &mut [u8]) {
    let client = &mut server.sessions.clients[id];
    let mut received_len = if client.input.has_yielded {
        // Reading faster than its requests run would only pile them up.
        client.last_active = server.process.clock.now();
        0
    } else {
        receive(server, id, &mut buffer[..READ_BYTES])
    };
    if server.sessions.clients[id].kind == Kind::Primary && server.replication.holds_back_stream() {
        let takes_all = server.persistence.wants_whole_log();
        let received = &buffer[..mem::take(&mut received_len)];
        replication::hold_stream(&mut server.replication(), id, received, takes_all);
    }
    let received = &buffer[..received_len];
    if server.access.users.is_authenticated(&server.sessions.clients[id].login) {
        server.sessions.clients.lend_reply_buffer(id);
    }
    let client = &mut server.sessions.clients[id];
    client.bound_replies(&server.process.config);
    let mut input = mem::take(&mut client.input);
    let stop = if input.pending().is_empty() {
        run_in_place(server, id, buffer, received_len, &mut input)
    } else {
        input.append(received);
        run_pending(server, id, &mut input)
    };
    let client = &mut server.sessions.clients[id];
    input.is_ended |= client.input.is_ended;
    input.has_yielded = stop == Stop::Yielded;
    client.input = input;
    if !server.access.users.is_authenticated(&client.login) {
        client.input.release();
    }
    if client.output.unsent_len() > 0 {
        server.sessions.clients.schedule_write(id);
    } else {
        server.sessions.clients.collect_reply_buffer(id);
    }
    decide_next(server, id, stop);
    clients::enforce_budget(&mut server.sessions, &mut server.metrics.stats, &server.process, id);
}

/// Runs the `len` bytes at the start of the shared buffer, and leaves the rest of them in `input`.
/// Completing a long request here spares it a copy into a buffer of the client's own.
#[inline]
fn run_in_place(
    server: &mut Server,
    id: ClientId,
    buffer: &mut [u8],
    mut len: usize,
    input: &mut Input,
) -> Stop {
    let (mut start, mut stop) = run_requests(server, id, &buffer[..len], &mut input.decoder);
    let end = start.saturating_add(input.decoder.needed_len());
    if len == READ_BYTES && stop == Stop::OutOfInput && (len + 1..=buffer.len()).contains(&end) {
        len += receive(server, id, &mut buffer[len..end]);
        let consumed;
        (consumed, stop) = run_requests(server, id, &buffer[start..len], &mut input.decoder);
        start += consumed;
    }
    input.append(&buffer[start..len]);
    stop
}

/// Runs what a client's own buffer holds. The AOF may take a large write straight from there.
fn run_pending(server: &mut Server, id: ClientId, input: &mut Input) -> Stop {
    if input.pending().len() < LargeWrite::MIN_BYTES {
        let (pending, decoder) = input.parts();
        let (consumed, stop) = run_requests(server, id, pending, decoder);
        input.consume(consumed);
        return stop;
    }
    input.consume_shared(|buffer, pending, decoder| {
        server.outbox.source = Some(buffer.clone());
        let outcome = run_requests(server, id, pending, decoder);
        server.outbox.source = None;
        outcome
    })
}

/// Returns how many bytes of the buffer are to be run.
fn receive(server: &mut Server, id: ClientId, buffer: &mut [u8]) -> usize {
    let Server { sessions, access, metrics, process, .. } = server;
    let room = input_room(&sessions.clients[id], &sessions.pauses, &access.users).min(buffer.len());
    let client = &mut sessions.clients[id];
    let Some(socket) = client.socket.as_mut().filter(|_| room > 0 && !client.input.is_ended) else {
        return 0;
    };
    match socket.connection.read(&mut buffer[..room]) {
        Ok(Received::Bytes(len)) => {
            client.last_active = process.clock.now();
            metrics.stats.count_read(len, client.kind == Kind::Primary);
            if let Some(relayed) = &mut socket.relayed {
                relayed.read_bytes += len as u64;
            }
            // What follows `QUIT` or a protocol error is read, so that closing sends no reset.
            let len = if client.closing == Closing::No { len } else { 0 };
            if socket.awaits_certificate {
                access.authenticate_by_certificate(sessions, process, id);
            }
            return len;
        }
        // A client that has sent nothing yet must still go when its user does.
        Ok(Received::Nothing) => {
            if socket.awaits_certificate && !socket.connection.is_handshaking() {
                access.authenticate_by_certificate(sessions, process, id);
            }
        }
        Ok(Received::Closed) => client.input.is_ended = true,
        Err(error) => {
            let level =
                if error.kind() == io::ErrorKind::InvalidData { Level::Info } else { Level::Debug };
            log!(level, "Error reading from client {}: {error}", client.describe());
            client.input.is_ended = true;
        }
    }
    0
}

#[inline]
fn input_room(client: &Client, pauses: &Pauses, users: &Users) -> usize {
    if pauses.holds_input(client) {
        return PAUSED_INPUT_BYTES.saturating_sub(client.input.pending().len());
    }
    if client.wait.is_some() && client.kind == Kind::Primary {
        return STOPPED_STREAM_BYTES.saturating_sub(client.input.pending().len());
    }
    match users.is_authenticated(&client.login) {
        true => usize::MAX,
        false => STRANGER_INPUT_BYTES.saturating_sub(client.input.pending().len()),
    }
}

/// Why a client's requests stopped running.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stop {
    OutOfInput,
    /// It has had its share of the turn.
    Yielded,
    /// It waits for something, or is closing.
    Held,
}

fn decide_next(server: &mut Server, id: ClientId, stop: Stop) {
    let client = &server.sessions.clients[id];
    let held_bytes = client.input.pending().len() + client.transaction.queued_bytes();
    let is_readable = client.socket.as_ref().is_some_and(|socket| socket.connection.is_readable());
    if held_bytes > server.process.config.client_query_buffer_limit && client.kind != Kind::Primary
    {
        warn!("Closing client that reached max query buffer length: {}", client.describe());
        server.metrics.stats.query_limit_disconnections += 1;
        server.sessions.clients.close(id);
    } else if input_room(client, &server.sessions.pauses, &server.access.users) == 0 {
        if stop == Stop::OutOfInput {
            refuse(
                server,
                id,
                None,
                Error::new("ERR Protocol error: unauthenticated request is too long"),
            );
            server.sessions.clients[id].input = Default::default();
            server.sessions.clients.close_after_reply(id);
        }
    } else if stop == Stop::Yielded || (is_readable && !client.input.is_ended) {
        server.sessions.clients.schedule(id);
    } else if client.input.is_ended && client.wait.is_some() {
        if server.sessions.pauses.outlasts_input(client) {
            return;
        }
        if client.is_portable {
            // Its relay may be stopping, and is still owed the earlier replies.
            connections::send_away(server, id);
        } else {
            server.sessions.clients.close(id);
        }
    } else if client.input.is_ended && stop == Stop::OutOfInput {
        server.sessions.clients.close_after_reply(id);
    }
}

/// Returns how many bytes of `input` have been dealt with.
fn run_requests(
    server: &mut Server,
    id: ClientId,
    input: &[u8],
    decoder: &mut Decoder,
) -> (usize, Stop) {
    let mut batch = mem::take(&mut server.scheduler.spare).recycle();
    let mut rest = input;
    let mut started_ns = None;
    let earlier_receivers = server.sessions.clients.receiver_count();
    let stop = loop {
        if !server.sessions.clients[id].may_run(&server.access.users, &server.process.config) {
            break Stop::Held;
        }
        if input.len() - rest.len() > READ_BYTES && !rest.is_empty() {
            break Stop::Yielded;
        }
        let client = &server.sessions.clients[id];
        let next = batch.decode(client, &server.access.users, &server.process, rest, decoder);
        batch.prefetch(&server.store.keyspace, client.db);
        server.process.clock.advance();
        let started_ns = *started_ns.get_or_insert(server.process.clock.elapsed_ns());
        if !run_batch(server, id, &batch, &mut rest) {
            // What the decoder has checked belongs to a request further on.
            *decoder = Decoder::default();
            break Stop::Held;
        }
        match next {
            Next::Incomplete => break Stop::OutOfInput,

            Next::MoreArrays => {
                let receivers =
                    server.sessions.clients.receiver_count().saturating_sub(earlier_receivers);
                let share_ns = SHARE_NS + SHARE_PER_RECEIVER_NS * receivers as u64;
                if server.process.clock.elapsed_ns() - started_ns > share_ns && !rest.is_empty() {
                    break Stop::Yielded;
                }
            }
            // These depend on the client's state, which the batch may have changed.
            _ if !batch.is_empty() => {}
            Next::Inline { len, words } => {
                let args: Vec<_> = words.iter().map(Vec::as_slice).collect();
                let row = server.process.commands.find(&args);
                if !run_one(server, id, row, Request::new(&args), &rest[..len]) {
                    break Stop::Held;
                }
                rest = &rest[len..];
            }
            Next::Malformed(error) => reject_stream(server, id, error),
        }
    };
    server.scheduler.spare = batch.recycle();
    (input.len() - rest.len(), stop)
}

/// Advances `rest` past each request that runs. Returns whether they all did.
#[inline]
fn run_batch(server: &mut Server, id: ClientId, batch: &Batch<'_>, rest: &mut &[u8]) -> bool {
    for (row, request, encoded) in batch.requests() {
        if !server.sessions.clients[id].may_run(&server.access.users, &server.process.config)
            || !run_one(server, id, row, request, encoded)
        {
            return false;
        }
        *rest = &rest[encoded.len()..];
    }
    true
}

/// Returns `false` if the request is postponed.
#[inline(always)]
fn run_one(
    server: &mut Server,
    id: ClientId,
    row: Option<&'static Row>,
    request: Request<'_>,
    received: &[u8],
) -> bool {
    if !request.args.is_empty() && !submit(server, id, row, &request) {
        return false;
    }
    if server.sessions.clients[id].kind == Kind::Primary {
        server.replication.handle_applied(&server.sessions.clients[id], received);
    }
    true
}

#[cold]
fn reject_stream(server: &mut Server, id: ClientId, error: ProtocolError) {
    let client = &server.sessions.clients[id];
    if client.kind == Kind::Primary {
        warn!("Protocol error ({error}) from the primary; dropping the link");
        return server.sessions.clients.close(id);
    }
    debug!("Protocol error ({error}) from client {}", client.describe());
    refuse(server, id, None, Error::from(format!("ERR Protocol error: {error}")));
    server.sessions.clients.close_after_reply(id);
}
