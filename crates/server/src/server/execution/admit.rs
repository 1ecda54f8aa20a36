//! Whether a request may run. The checks come in the peers' order, so the same error wins.

use commands::{Args, Error, Flags, Result, Traits};
use log::warn;

use super::release;
use crate::front::access;
use crate::front::client::{ClientId, Kind};
use crate::front::pause::Purpose;
use crate::front::transaction::Intent;
use crate::server::{Server, debug, eviction};
use crate::table::Row;

pub(crate) enum Admission {
    Run(&'static Row),
    /// The client is inside `MULTI`.
    Queue(&'static Row),
    /// The client now waits for a pause to end.
    Postpone,
}

#[inline]
pub(super) fn admit(
    server: &mut Server,
    id: ClientId,
    row: Option<&'static Row>,
    args: Args<'_>,
) -> Result<Admission> {
    let Some(row) = row else { return Err(unknown(server, id, args)) };
    if !row.spec.accepts_arg_count(args.len()) {
        return Err(Error::wrong_arity(row.spec.name));
    }
    let client = &server.front.clients[id];
    let (is_replayed, in_multi) = (client.is_replayed(), client.transaction.is_open());
    let intent = client.transaction.intent(row);
    if !is_replayed {
        access::admit(&mut server.front, &server.process.clock, id, row, args)?;
        if row.has(Flags::PROTECTED) {
            debug::admit(server, id)?;
        }
        if in_multi && row.has(Flags::NO_MULTI) {
            return Err(Error::new("ERR Command not allowed inside a transaction"));
        }
        if server.replication.is_newcomer() {
            check_newcomer(row, args, intent)?;
        }
        if server.front.pauses.is_paused() && awaits_transition(server, id, row, args, intent) {
            server.front.pauses.postpone(&mut server.front.clients, id);
            return Ok(Admission::Postpone);
        }
        // Eviction must not run in the middle of a script.
        if !server.scripts.is_running() {
            check_writes(server, id, row, intent)?;
        }
        if let Err(error) = check_context(server, id, row, args, intent) {
            let waits = server.front.pauses.has(Purpose::YoungLoad)
                && server.front.pauses.postpone(&mut server.front.clients, id);
            return if waits { Ok(Admission::Postpone) } else { Err(error) };
        }
        server.scripts.admit(row, args)?;
    }
    if server.front.pauses.holds(intent.any | Flags::READONLY)
        && is_paused(server, row, args, intent)
        && server.front.pauses.postpone(&mut server.front.clients, id)
    {
        return Ok(Admission::Postpone);
    }
    if in_multi && !row.has(Flags::NOT_QUEUED) {
        return Ok(Admission::Queue(row));
    }
    if intent.any.contains(Flags::EXPORTS) && !release::admit_export(server, id) {
        return Ok(Admission::Postpone);
    }
    Ok(Admission::Run(row))
}

#[inline]
fn check_writes(server: &mut Server, id: ClientId, row: &Row, intent: Intent) -> Result {
    eviction::admit(server, id, row, intent.any)?;
    // A server that cannot save fails `PING` too, which is how monitoring finds out.
    if intent.any.contains(Flags::WRITE) || row.is(Traits::PROBE) {
        server.persistence.admit_write(&server.process.config)?;
    }
    if intent.any.contains(Flags::WRITE) {
        server.replication.admit_write(&server.process.config, &server.process.clock)?;
    }
    Ok(())
}

#[inline]
fn check_context(
    server: &Server,
    id: ClientId,
    row: &Row,
    args: Args<'_>,
    intent: Intent,
) -> Result {
    let client = &server.front.clients[id];
    if client.is_subscriber && !client.output.is_resp3() && !row.has(Flags::WHILE_SUBSCRIBED) {
        let name = row.spec.name;
        let allowed = "(P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET";
        let text =
            format!("ERR Can't execute '{name}': only {allowed} are allowed in this context");
        return Err(text.into());
    }
    if !intent.all.contains(Flags::STALE)
        && let Err(error) = server.replication.admit_read(&server.process.config)
        // A quorum's primary drops its replicas before it tells one of them to take over.
        && (shows_data(row, args, intent) || !server.replication.is_handing_over(id))
    {
        return Err(error);
    }
    server.persistence.admit_while_loading(intent.any, intent.all)?;
    server.replication.admit_data(intent.any, || shows_data(row, args, intent))?;
    let uses_data = Flags::READONLY | Flags::WRITE | Flags::MAY_REPLICATE;
    if client.kind == Kind::Replica && intent.any.intersects(uses_data) {
        return Err(Error::new("ERR Replica can't interact with the keyspace"));
    }
    Ok(())
}

/// Readiness probes use `PING`.
#[cold]
fn check_newcomer(row: &Row, args: Args<'_>, intent: Intent) -> Result {
    if row.is(Traits::PROBE) || shows_data(row, args, intent) {
        return Err(Error::new("LOADING This replica has not joined its quorum yet"));
    }
    Ok(())
}

fn shows_data(row: &Row, args: Args<'_>, intent: Intent) -> bool {
    !intent.all.contains(Flags::NO_DATA) && row.spec.no_data_test.is_none_or(|test| !test(args))
}

#[cold]
fn awaits_transition(
    server: &Server,
    id: ClientId,
    row: &Row,
    args: Args<'_>,
    intent: Intent,
) -> bool {
    let shows_data = shows_data(row, args, intent);
    server.front.pauses.has(Purpose::Transition)
        && server.front.clients[id].kind == Kind::Normal
        && server.replication.holds_back(&server.process.config, intent.any, shows_data)
}

#[cold]
fn is_paused(server: &mut Server, row: &Row, args: Args<'_>, intent: Intent) -> bool {
    let pauses = &server.front.pauses;
    // Whatever waits for the quorum adds a probe to the stream, as a read does.
    let shows_data = shows_data(row, args, intent);
    let as_read = if shows_data { Flags::READONLY } else { Flags::empty() };
    if server.scripts.is_running() || !pauses.holds(intent.any | as_read) {
        return false;
    }
    // The other pauses wait for the disk or the quorum, which a Sentinel's hello must never do.
    let stops_stream = [Purpose::Operator, Purpose::Shutdown, Purpose::Failover, Purpose::Reload];
    if !shows_data && !stops_stream.into_iter().any(|purpose| pauses.has(purpose)) {
        return false;
    }
    let flags =
        if row.is(Traits::RUNS_QUEUE) { intent.any } else { server.scripts.flags_of(row, args) };
    pauses.holds(flags | as_read)
}

#[cold]
fn unknown(server: &mut Server, id: ClientId, args: Args<'_>) -> Error {
    // A web page can make a browser send these, with commands in the body that follows.
    if args[0].eq_ignore_ascii_case(b"POST") || args[0].eq_ignore_ascii_case(b"Host:") {
        if server.front.stats.is_first_http_request_in_a_while(server.process.clock.now()) {
            let client = server.front.clients[id].describe();
            warn!("Possible SECURITY ATTACK detected: client {client} spoke HTTP, and was closed");
        }
        server.front.clients.close(id);
    }
    server.process.commands.unknown(args)
}
