//! Running one command.

use commands::{Args, Block, Caller, Error, ExpiredKeys, Flags, Result, Traits, View};

use super::{Request, blocking, effects, release};
use crate::front::client::{ClientId, Kind};
use crate::front::latency::Event;
use crate::front::transaction;
use crate::replication;
use crate::server::{Server, expiry, steering};
use crate::table::{Handler, Row};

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
    let (args, started_ns) = (request.args, server.process.clock.elapsed_ns());
    let client = &server.front.clients[id];
    let (db, reply_start, is_retry) = (client.db, client.output.end(), client.wait.is_some());
    effects::find_audience(server);
    if server.front.clients.gate.is_active() {
        release::note_dependence(server, row, request);
    }
    let result = match row.handler {
        Some(Handler::Data(handler)) => call_data(server, id, row, handler, request),
        _ => call_own(server, id, row, args).map(|()| None),
    };
    effects::apply(server, Some((db, request)));
    if server.replication.is_replica() && row.has(Flags::WRITE) {
        expiry::track_own_keys(server, id, row, args);
    }
    let Server { front, process, scripts, .. } = server;
    if !front.tracking.is_empty() {
        // A script's reads count for its caller.
        let caller = scripts.caller().filter(|_| front.clients[id].socket.is_none());
        front.tracking.handle_call(caller.unwrap_or(id), row, args);
    }
    process.clock.advance_roughly();
    if front.observation.has_monitors() && !is_retry {
        front.observation.show_call(&mut front.clients, &process.clock, id, row, args);
    }

    let outcome = match result {
        Ok(None) => Outcome::Done,
        Ok(Some(block)) => {
            blocking::block(server, id, row, args, *block);
            return Outcome::Blocked;
        }
        Err(error) => {
            front.clients[id].output.truncate(reply_start);
            reply_error(server, id, Some(row), &error);
            Outcome::Failed
        }
    };
    let Server { front, process, .. } = server;
    let took_ns = process.clock.elapsed_ns() - started_ns;
    front.stats.count_call(row, took_ns, outcome == Outcome::Failed);
    let event = if row.has(Flags::FAST) { Event::FastCommand } else { Event::Command };
    front.latency.observe(event, took_ns, &process.clock);
    front.observation.handle_call(&front.clients, process, id, row, args, took_ns);
    outcome
}

/// Answers a request that is not going to run. That spoils the transaction that it is in.
#[cold]
pub(crate) fn refuse(server: &mut Server, id: ClientId, row: Option<&Row>, mut error: Error) {
    server.front.clients[id].transaction.spoil();
    if let Some(row) = row {
        server.front.stats.count_rejection(row);
        if row.is(Traits::RUNS_QUEUE) {
            transaction::discard(&mut server.front.watches, &mut server.front.clients, id);
            let cause = error.as_bytes().strip_prefix(b"ERR ").unwrap_or(error.as_bytes());
            error = Error::concat(&[b"EXECABORT Transaction discarded because of: ", cause]);
        }
    }
    reply_error(server, id, row, &error);
}

/// What a lookup for an ordinary client does with an expired key.
#[inline]
pub(crate) fn expired_keys(server: &Server) -> ExpiredKeys {
    if server.replication.is_replica() || server.front.pauses.is_paused() {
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
) -> Result<Option<Box<Block>>> {
    let for_clients = expired_keys(server);
    let client = &mut server.front.clients[id];
    let caller = Caller {
        may_block: client.may_block(),
        is_replayed: client.is_replayed(),
        is_script: client.kind == Kind::Script,
        reads_all_keys: client.session.reads_all_keys_in(row, request.args),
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

/// Lends one of the server's own commands what its row asks for.
fn call_own(server: &mut Server, id: ClientId, row: &Row, args: Args<'_>) -> Result {
    match row.handler {
        Some(Handler::Client(run)) => run(&mut server.front.clients[id], &server.process, args),
        Some(Handler::Front(run)) => run(&mut server.front, &server.process, id, args),
        Some(Handler::Scripts(run)) => run(&mut server.scripts(id), args),
        Some(Handler::Persistence(run)) => run(&mut server.persistence(), id, args),
        Some(Handler::Replication(run)) => {
            let outcome = run(&mut server.replication(), id, args);
            steering::carry_out(server);
            outcome
        }
        Some(Handler::Sentinel(run)) => run(&mut server.sentinel(), id, args),
        Some(Handler::Server(run)) => run(server, id, args),
        Some(Handler::Data(_)) => unreachable!("the caller runs the data commands"),
        None => Err(Error::wrong_arity(row.spec.name)),
    }
}

#[cold]
fn reply_error(server: &mut Server, id: ClientId, row: Option<&Row>, error: &Error) {
    server.front.clients.reply(id).error(error.as_bytes());
    server.front.stats.count_error(error.code());
    if matches!(server.front.clients[id].kind, Kind::Primary | Kind::Aof) {
        replication::handle_replay_error(&mut server.replication(), id, row, error);
    }
}
