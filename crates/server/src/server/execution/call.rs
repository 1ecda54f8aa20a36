//! Running one command.

use commands::{Block, Caller, Error, ExpiredKeys, Flags, Outlet, Result, Row, Traits, View};
use event_loop::Connection;
use session::{ClientId, Kind, Modes};

use super::{Request, blocking, effects, release};
use crate::metrics::latency::Event;
use crate::replication;
use crate::server::{Server, dispatch};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outcome {
    Done,
    /// Its reply is an error.
    Failed,
    /// It waits for a key, and has not replied.
    Blocked,
}

/// A way round a client's output, and how many bytes have taken it.
#[derive(Debug)]
struct Shortcut<'a> {
    connection: &'a mut Connection,
    sent: &'a mut usize,
}

/// Runs a command that has been admitted, within the current unit.
#[inline]
pub(crate) fn call(
    server: &mut Server,
    id: ClientId,
    row: &'static Row,
    request: &Request<'_>,
) -> Outcome {
    let args = request.args;
    let started_ns = server.process.clock.elapsed_ns();
    let client = &server.sessions.clients[id];
    let db = client.db;
    let reply_start = client.output.end();
    let is_retry = client.wait.is_some();
    effects::find_audience(server);
    if server.sessions.clients.holds.is_active() {
        release::note_dependence(
            &mut server.sessions.clients.holds,
            &mut server.persistence,
            row,
            request,
        );
    }
    let mut sent = 0;
    let result = match row.data_handler {
        Some(handler) => call_data(server, id, row, handler, request, &mut sent),
        None => dispatch::run(server, id, row, args).map(|()| None),
    };
    effects::apply(server, Some((db, request)));
    if server.replication.is_replica() && row.has(Flags::WRITE) {
        server.expiry.track_own_keys(
            &server.sessions.clients[id],
            &server.store.keyspace,
            row,
            args,
        );
    }
    let Server { sessions, process, scripts, .. } = server;
    if !sessions.tracking.is_empty() {
        // A script's reads count for its caller.
        let caller = scripts.caller().filter(|_| sessions.clients[id].socket.is_none());
        sessions.tracking.handle_call(caller.unwrap_or(id), row, args);
    }
    process.clock.advance_roughly();
    if !sessions.monitors.is_empty() && !is_retry {
        sessions.monitors.show_call(&mut sessions.clients, process.clock.unix_us(), id, row, args);
    }

    let outcome = match result {
        Ok(None) => Outcome::Done,
        Ok(Some(block)) => {
            blocking::block(sessions, &process.clock, id, row, args, *block);
            return Outcome::Blocked;
        }
        Err(error) => {
            sessions.clients[id].output.truncate(reply_start);
            reply_error(server, id, Some(row), &error);
            Outcome::Failed
        }
    };
    let Server { sessions, metrics, process, .. } = server;
    let took_ns = process.clock.elapsed_ns() - started_ns;
    metrics.stats.count_call(row, took_ns, outcome == Outcome::Failed);
    let event = if row.has(Flags::FAST) { Event::FastCommand } else { Event::Command };
    metrics.latency.observe(event, took_ns, &process.clock);
    metrics.command_log.handle_call(&sessions.clients, process, id, row, args, took_ns);
    let client = &sessions.clients[id];
    if sent > 0 {
        metrics.stats.count_write(sent, false);
    }
    let reply_bytes = sent + client.output.end().saturating_sub(reply_start);
    metrics.command_log.handle_sizes(client, process, row, args, request.len_bytes(), reply_bytes);
    outcome
}

/// Answers a request that is not going to run. That spoils the transaction that it is in.
#[cold]
pub(crate) fn refuse(server: &mut Server, id: ClientId, row: Option<&Row>, mut error: Error) {
    server.sessions.clients[id].transaction.spoil();
    if let Some(row) = row {
        server.metrics.stats.count_rejection(row);
        if row.is(Traits::RUNS_QUEUE) {
            server.sessions.discard_transaction(id);
        }
        // A client that is sent elsewhere must be able to read the address.
        if row.is(Traits::RUNS_QUEUE) && error.code() != b"REDIRECT" {
            let cause = error.as_bytes().strip_prefix(b"ERR ").unwrap_or(error.as_bytes());
            error = Error::concat(&[b"EXECABORT Transaction discarded because of: ", cause]);
        }
    }
    reply_error(server, id, row, &error);
}

/// What a lookup for an ordinary client does with an expired key.
#[inline]
pub(crate) fn expired_keys(server: &Server) -> ExpiredKeys {
    let leaves_them = server.replication.is_replica() || server.process.config.import_mode;
    if leaves_them || server.sessions.pauses.is_paused() {
        ExpiredKeys::Hide
    } else {
        ExpiredKeys::Remove
    }
}

#[inline]
fn call_data(
    server: &mut Server,
    id: ClientId,
    row: &Row,
    handler: commands::Handler,
    request: &Request<'_>,
    sent: &mut usize,
) -> Result<Option<Box<Block>>> {
    let for_clients = expired_keys(server);
    let may_reply_at_once = server.sessions.clients.may_reply_at_once(id);
    let client = &mut server.sessions.clients[id];
    let caller = Caller {
        may_block: client.may_block(),
        is_replayed: client.is_replayed(),
        is_script: client.kind == Kind::Script,
        reads_all_keys: client.login.reads_all_keys_in(row, request.args, client.db),
    };
    let is_importing = for_clients == ExpiredKeys::Hide
        && client.modes.contains(Modes::IMPORT_SOURCE)
        && server.process.config.import_mode;
    let view = View {
        now: server.store.now(),
        expired_keys: if caller.is_replayed || is_importing {
            ExpiredKeys::Keep
        } else {
            for_clients
        },
        touches: !client.no_touch,
    };
    let socket = client.socket.as_mut().filter(|_| may_reply_at_once);
    let mut shortcut = socket.map(|socket| Shortcut { connection: &mut socket.connection, sent });
    let mut ctx =
        server.store.context(client.db, view, request.hashed, caller, client.output.reply());
    ctx.outlet = shortcut.as_mut().map(|shortcut| shortcut as &mut dyn Outlet);
    handler(&mut ctx, request.args).map(|()| ctx.block)
}

impl Outlet for Shortcut<'_> {
    fn send(&mut self, parts: [&[u8]; 3]) -> usize {
        *self.sent = self.connection.write_parts(parts);
        *self.sent
    }
}

#[cold]
fn reply_error(server: &mut Server, id: ClientId, row: Option<&Row>, error: &Error) {
    server.sessions.clients.reply(id).error(error.as_bytes());
    server.metrics.stats.count_error(error.code());
    if matches!(server.sessions.clients[id].kind, Kind::Primary | Kind::Aof) {
        replication::handle_replay_error(&mut server.replication(), id, row, error);
    }
}
