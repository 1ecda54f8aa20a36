//! Whether a request may run. The checks come in the peers' order, so the same error wins.

use commands::{Args, Error, Flags, Result};
use log::warn;

use crate::client::{ClientId, Kind};
use crate::pause::Purpose;
use crate::server::Server;
use crate::table::Row;
use crate::{access, debug, memory, pause, persistence, replication, scripts};

pub(crate) enum Admission {
    Run(&'static Row),
    /// The client is inside `MULTI`.
    Queue(&'static Row),
    /// The client now waits for a pause to end.
    Postpone,
}

/// What a request will do: for `EXEC`, what its queued commands will.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Intent {
    /// The flags that any of its commands has.
    pub any: Flags,
    /// The flags that all of its commands have.
    pub all: Flags,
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
    let client = &server.clients[id];
    let (is_replayed, in_multi) = (client.is_replayed(), client.transaction.is_open());
    let intent = client.transaction.intent(row);
    if !is_replayed {
        access::admit(server, id, row, args)?;
        if row.has(Flags::PROTECTED) {
            debug::admit(server, id)?;
        }
        if in_multi && row.has(Flags::NO_MULTI) {
            return Err(Error::new("ERR Command not allowed inside a transaction"));
        }
        // Eviction must not run in the middle of a script.
        if !server.scripts.is_running() {
            check_writes(server, id, row, intent)?;
        }
        if let Err(error) = check_context(server, id, row, intent) {
            let waits = server.pauses.has(Purpose::YoungLoad) && pause::postpone(server, id);
            return if waits { Ok(Admission::Postpone) } else { Err(error) };
        }
        server.scripts.admit(row, args)?;
    }
    if server.pauses.holds(intent.any)
        && !is_let_through(server, row, args, intent)
        && pause::postpone(server, id)
    {
        return Ok(Admission::Postpone);
    }
    if in_multi && !row.has(Flags::NOT_QUEUED) {
        return Ok(Admission::Queue(row));
    }
    Ok(Admission::Run(row))
}

#[inline]
fn check_writes(server: &mut Server, id: ClientId, row: &Row, intent: Intent) -> Result {
    memory::admit(server, id, row, intent.any)?;
    // A server that cannot save fails `PING` too, which is how monitoring finds out.
    if intent.any.contains(Flags::WRITE) || row.spec.name == "ping" {
        persistence::admit_write(server)?;
    }
    if intent.any.contains(Flags::WRITE) {
        replication::admit_write(server)?;
    }
    Ok(())
}

#[inline]
fn check_context(server: &Server, id: ClientId, row: &Row, intent: Intent) -> Result {
    let client = &server.clients[id];
    if client.is_subscriber && !client.output.is_resp3() && !row.has(Flags::WHILE_SUBSCRIBED) {
        let name = row.spec.name;
        let allowed = "(P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET";
        let text =
            format!("ERR Can't execute '{name}': only {allowed} are allowed in this context");
        return Err(text.into());
    }
    if !intent.all.contains(Flags::STALE) {
        replication::admit_read(server)?;
    }
    persistence::admit_while_loading(server, intent.any, intent.all)?;
    replication::admit_data(server, intent.any)?;
    let uses_data = Flags::READONLY | Flags::WRITE | Flags::MAY_REPLICATE;
    if client.kind == Kind::Replica && intent.any.intersects(uses_data) {
        return Err(Error::new("ERR Replica can't interact with the keyspace"));
    }
    Ok(())
}

#[cold]
fn is_let_through(server: &mut Server, row: &Row, args: Args<'_>, intent: Intent) -> bool {
    let flags =
        if row.spec.name == "exec" { intent.any } else { scripts::flags_of(server, row, args) };
    server.scripts.is_running() || !server.pauses.holds(flags)
}

#[cold]
fn unknown(server: &mut Server, id: ClientId, args: Args<'_>) -> Error {
    // A web page can make a browser send these, with commands in the body that follows.
    if args[0].eq_ignore_ascii_case(b"POST") || args[0].eq_ignore_ascii_case(b"Host:") {
        if server.stats.is_first_http_request_in_a_while(server.clock.now()) {
            let client = server.clients[id].describe();
            warn!("Possible SECURITY ATTACK detected: client {client} spoke HTTP, and was closed");
        }
        server.clients.close(id);
    }
    server.commands.unknown(args)
}
