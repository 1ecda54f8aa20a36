//! The one way that a request goes: decode, admit, execute, effects, reply.
//!
//! Clients, `EXEC`, scripts, a primary's stream and the AOF all use it. A *unit* is what runs with
//! nothing in between: one request, with everything that it runs in turn if it is `EXEC` or a
//! script. A unit sees one instant of the clock, and replicates as one transaction.

mod batch;
mod blocking;
mod call;
mod effects;
mod eval;
mod exec;
mod export;
mod host;
mod node;
mod outbox;
mod pacing;
mod publish;
mod release;
mod scheduler;

use commands::{Arg, Args, Error, Flags, Row, Traits, in_group};
use keyspace::Key;
use log::warn;
use session::{ClientId, Clients, Kind, Replies};

pub(crate) use self::blocking::retry_due;
pub(crate) use self::call::{Outcome, call, expired_keys, refuse};
pub(crate) use self::effects::{handle_expired, with_db};
pub(crate) use self::outbox::{Destination, Outbox};
use self::outbox::{Framing, Sinks};
pub(crate) use self::publish::PublishCtx;
pub(crate) use self::scheduler::{
    Scheduler, apply_stranded, serve_ready_clients, with_read_buffer,
};
use crate::admission::{Admission, DENIED, Source, admit};
use crate::clients;
use crate::handler::Rows;
use crate::server::Server;
use crate::server::dispatch::Handler;

#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    /// Never empty.
    pub args: Args<'a>,
    /// The bytes that it came in, if it came as an array.
    pub encoded: Option<&'a [u8]>,
    /// Its first key, if that was hashed ahead.
    pub hashed: Option<Key<'a>>,
}

impl<'a> Request<'a> {
    pub fn new(args: Args<'a>) -> Self {
        Self { args, encoded: None, hashed: None }
    }

    #[inline]
    fn len_bytes(&self) -> usize {
        self.encoded.map_or_else(|| self.args.iter().map(|arg| arg.len()).sum(), <[u8]>::len)
    }
}

/// The commands that run other commands, or that go down the stream without changing the data.
pub(crate) fn commands() -> Rows<Handler> {
    let groups = [
        ("transactions", exec::commands()),
        ("scripting", eval::commands()),
        ("pubsub", publish::commands()),
    ];
    groups.into_iter().flat_map(|(group, rows)| in_group(group, rows)).collect()
}

/// Admits and runs one of a client's own requests. `row` is what the command table found for it.
///
/// Returns `false` if the request is postponed, and must be offered again when the client resumes.
#[inline]
pub(crate) fn submit(
    server: &mut Server,
    id: ClientId,
    row: Option<&'static Row>,
    request: &Request<'_>,
) -> bool {
    let client = &mut server.sessions.clients[id];
    client.last_command = row;
    let admission = if client.is_replayed() {
        admit(server, id, Source::Replay, row, request.args)
    } else {
        admit(server, id, Source::Client, row, request.args)
    };
    // Eviction may have pushed messages, which are no part of the reply.
    let reply_start = server.sessions.clients[id].output.end();
    match admission {
        Ok(Admission::Run(row)) => _ = run_unit(server, id, row, request),
        Ok(Admission::Queue(row)) => {
            let flags = server.scripts.flags_of(row, request.args);
            let client = &mut server.sessions.clients[id];
            client.transaction.queue(row, flags, request.args);
            client.reply().simple("QUEUED");
        }
        Ok(Admission::Postpone) => return false,
        Err(error) => {
            if row.is_none() {
                close_if_http(server, id, request.args[0]);
            }
            let is_shut_out = server.sessions.clients[id].login.is_shut_out();
            refuse(server, id, row, if is_shut_out { Error::new(DENIED) } else { error });
            if is_shut_out {
                server.metrics.stats.rejected_connections += 1;
                server.sessions.clients.close_after_reply(id);
            }
        }
    }
    let client = &mut server.sessions.clients[id];
    client.was_blocked = false;
    if client.is_silenced() {
        silence(&mut server.sessions.clients, id, row, reply_start);
    }
    server.sessions.clients.append_deferred_pushes(id);
    if !server.sessions.tracking.is_empty() {
        server.sessions.tracking.end_request(&server.sessions.clients, id, row);
        server.sessions.tracking.limit_table(&mut server.sessions.clients, &server.process.config);
    }
    if server.sessions.blocked.has_ready_keys() && !server.scripts.is_running() {
        blocking::serve_ready_keys(server);
    }
    true
}

/// Runs a request that has been admitted, as a unit of its own.
#[inline(always)]
pub(crate) fn run_unit(
    server: &mut Server,
    id: ClientId,
    row: &'static Row,
    request: &Request<'_>,
) -> Outcome {
    server.store.freeze_time(server.process.clock.unix_ms());
    let client = &mut server.sessions.clients[id];
    let reply_start = client.output.end();
    client.is_executing = true;
    let outcome = call(server, id, row, request);
    if server.sessions.clients[id].reply().has_overflowed() {
        handle_overflow(server, id, row, reply_start);
    }
    server.sessions.clients.hold_reply(id, reply_start);
    server.sessions.clients[id].is_executing = false;

    if server.outbox.take_unit() {
        let framing =
            if row.has(Flags::ARBITRARY_KEYS) { Framing::OneByOne } else { Framing::Transaction };
        send_writes(server, framing);
        server.sessions.clients[id].written_offset = server.replication.offset();
    }
    outcome
}

/// Sends what the running unit has written so far, because the stream is about to change hands.
pub(crate) fn send_writes_early(server: &mut Server) {
    let has_written = server.outbox.take_unit();
    send_writes(server, Framing::Transaction);
    server.outbox.has_sent_early = has_written;
}

/// Sends on what the server itself has written outside any request, such as expiries.
pub(crate) fn finish_own_writes(server: &mut Server) {
    if !server.outbox.is_empty() {
        send_writes(server, Framing::OneByOne);
    }
    if server.sessions.blocked.has_ready_keys() {
        blocking::serve_ready_keys(server);
    }
}

#[inline]
fn send_writes(server: &mut Server, framing: Framing) {
    let Server { outbox, replication, persistence, process, .. } = server;
    outbox.send(Sinks { replication, persistence, process }, framing);
}

/// A web page can make a browser send these words, with commands in the body that follows.
#[cold]
fn close_if_http(server: &mut Server, id: ClientId, first_word: &[u8]) {
    if !first_word.is("POST") && !first_word.is("Host:") {
        return;
    }
    if server.metrics.stats.is_first_http_request_in_a_while(server.process.clock.now()) {
        let client = server.sessions.clients[id].describe();
        warn!("Possible SECURITY ATTACK detected: client {client} spoke HTTP, and was closed");
    }
    server.sessions.clients.close(id);
}

/// An error would tell a client that its write failed, so only a plain read gets one.
#[cold]
fn handle_overflow(server: &mut Server, id: ClientId, row: &Row, reply_start: usize) {
    let client = &mut server.sessions.clients[id];
    let has_hard_limit = client.output_limit(&server.process.config).hard_bytes != 0;
    if row.has(Flags::READONLY) && !has_hard_limit {
        client.reply().recover(reply_start);
        client.reply().error(REPLY_TOO_LARGE);
        server.metrics.stats.count_error(b"ERR");
    } else {
        clients::close_for_output(&mut server.sessions.clients, &mut server.metrics.stats, id);
    }
}

pub(crate) const REPLY_TOO_LARGE: &str = "ERR The reply is too large. Ask for less at a time";

#[cold]
fn silence(clients: &mut Clients, id: ClientId, row: Option<&Row>, reply_start: usize) {
    let client = &mut clients[id];
    if client.kind == Kind::Replica
        && client.output.end() > reply_start
        && !row.is_some_and(|row| row.is(Traits::STARTS_STREAM))
    {
        return drop_confused_replica(clients, id, row, reply_start);
    }
    // A subscription is confirmed by a pushed message.
    let is_push = row.is_some_and(|row| row.spec.flags.contains(SUBSCRIPTION));
    if !is_push && !client.output.has_gaps() {
        client.output.truncate(reply_start);
    }
    client.replies = match client.replies {
        Replies::Skipping(1) => Replies::On,
        Replies::Skipping(count) => Replies::Skipping(count - 1),
        other => other,
    };
}

/// It would wait for ever for a reply that has no place in the stream.
fn drop_confused_replica(
    clients: &mut Clients,
    id: ClientId,
    row: Option<&Row>,
    reply_start: usize,
) {
    let client = &mut clients[id];
    let name = row.map_or("(unknown)", |row| row.spec.name);
    if let Some(error) = client.reply().as_bytes()[reply_start..].strip_prefix(b"-") {
        let error = String::from_utf8_lossy(error.trim_ascii_end());
        warn!("The request of a replica failed: {error}");
    }
    warn!("Replica generated a reply to command '{name}', disconnecting it: {}", client.describe());
    clients.close(id);
}

const SUBSCRIPTION: Flags = Flags::PUBSUB.union(Flags::WHILE_SUBSCRIBED);
