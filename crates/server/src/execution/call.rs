//! Running one command.

use commands::{Block, Caller, Error, ExpiredKeys, Flags, Result, View};

use super::{Request, effects};
use crate::client::{ClientId, Kind};
use crate::latency::Event;
use crate::server::Server;
use crate::table::{Handler, Row};
use crate::{blocking, expiry, observation, replication, tracking, transaction};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outcome {
    Done,
    /// Its reply is an error.
    Failed,
    /// It waits for a key, and has not replied.
    Blocked,
}

/// Runs a command that has been admitted, within the current unit.
#[inline]
pub(crate) fn call(
    server: &mut Server,
    id: ClientId,
    row: &'static Row,
    request: &Request<'_>,
) -> Outcome {
    let started_ns = server.clock.elapsed_ns();
    let client = &server.clients[id];
    let (db, reply_start, is_retry) = (client.db, client.output.end(), client.wait.is_some());
    effects::find_audience(server);
    server.clients.gate.has_seen_data |= row.has(replication::USES_DATA);
    let result = match row.handler {
        Some(Handler::Data(handler)) => call_data(server, id, handler, request),
        Some(Handler::Server(handler)) => handler(server, id, request.args).map(|()| None),
        None => Err(Error::wrong_arity(row.spec.name)),
    };
    effects::apply(server, Some((db, request)));
    if !server.tracking.is_empty() {
        tracking::handle_call(server, id, row, request.args);
    }
    if server.replication.is_replica() && row.has(Flags::WRITE) {
        expiry::track_own_keys(server, id, row, request.args);
    }
    server.clock.advance_roughly();
    if server.observation.has_monitors() && !is_retry {
        observation::show_call(server, id, row, request.args);
    }

    let outcome = match result {
        Ok(None) => Outcome::Done,
        Ok(Some(block)) => {
            blocking::block(server, id, row, request.args, *block);
            return Outcome::Blocked;
        }
        Err(error) => {
            server.clients[id].output.truncate(reply_start);
            reply_error(server, id, Some(row), &error);
            Outcome::Failed
        }
    };
    let took_ns = server.clock.elapsed_ns() - started_ns;
    server.stats.count_call(row, took_ns, outcome);
    let event = if row.has(Flags::FAST) { Event::FastCommand } else { Event::Command };
    server.latency.observe(event, took_ns, &server.clock);
    observation::handle_call(server, id, row, request.args, took_ns);
    outcome
}

/// Answers a request that is not going to run. That spoils the transaction that it is in.
#[cold]
pub(crate) fn refuse(server: &mut Server, id: ClientId, row: Option<&Row>, mut error: Error) {
    server.clients[id].transaction.spoil();
    if let Some(row) = row {
        server.stats.count_rejection(row);
        if row.spec.name == "exec" {
            transaction::discard(server, id);
            let cause = error.as_bytes().strip_prefix(b"ERR ").unwrap_or(error.as_bytes());
            error = Error::concat(&[b"EXECABORT Transaction discarded because of: ", cause]);
        }
    }
    reply_error(server, id, row, &error);
}

/// What a lookup for an ordinary client does with an expired key.
#[inline]
pub(crate) fn expired_keys(server: &Server) -> ExpiredKeys {
    if server.replication.is_replica() || server.pauses.is_paused() {
        ExpiredKeys::Hide
    } else {
        ExpiredKeys::Remove
    }
}

#[inline]
fn call_data(
    server: &mut Server,
    id: ClientId,
    handler: commands::Handler,
    request: &Request<'_>,
) -> Result<Option<Box<Block>>> {
    let for_clients = expired_keys(server);
    let client = &mut server.clients[id];
    let caller = Caller {
        may_block: client.may_block(),
        is_replayed: client.is_replayed(),
        is_script: client.kind == Kind::Script,

        reads_all_keys: server.access.reads_all_keys(&client.session),
    };
    let view = View {
        now: server.store.now(),
        expired_keys: if caller.is_replayed { ExpiredKeys::Keep } else { for_clients },
        touches: !client.no_touch,
    };
    let mut ctx =
        server.store.context(client.db, view, request.hashed, caller, client.output.reply());
    handler(&mut ctx, request.args).map(|()| ctx.block)
}

#[cold]
fn reply_error(server: &mut Server, id: ClientId, row: Option<&Row>, error: &Error) {
    server.clients.reply(id).error(error.as_bytes());
    server.stats.count_error(error.code());
    if matches!(server.clients[id].kind, Kind::Primary | Kind::Aof) {
        replication::handle_replay_error(server, id, row, error);
    }
}
