//! What happens to a connection, where replication or a shutdown must hear of it too.

use commands::{Arg, Args, Error, Flags, Result};
use session::ClientId;

use crate::clients;
use crate::connection::{client_row as row, parse_label};
use crate::handler::Rows;
use crate::replication::may_promote;
use crate::server::dispatch::{Handler, WithServer};
use crate::server::{Server, roles};

pub(crate) fn commands() -> Rows<Handler> {
    vec![
        row("client|setname", 3, "name", "Names this connection.").with_server(set_name),
        row("client|unblock", -3, "id [TIMEOUT | ERROR]", "Ends another client's wait.")
            .flags(Flags::ADMIN)
            .with_server(unblock),
    ]
}

/// Ends a wait of any kind with the reply for a time-out, or with an error in its place.
pub(crate) fn cut_short(server: &mut Server, id: ClientId, error: Option<Error>) {
    clients::cut_short(
        &mut server.sessions,
        &mut server.metrics.stats,
        &server.process.clock,
        id,
        error,
        |reply| {
            server.replication.end_wait(id, reply);
            server.shutdown.forget(id);
        },
    );
}

/// Ends a wait with no reply, and closes the connection once the earlier replies have gone out.
pub(crate) fn send_away(server: &mut Server, id: ClientId) {
    let end = server.sessions.clients[id].output.end();
    cut_short(server, id, None);
    server.sessions.clients[id].output.truncate(end);
    match server.sessions.clients[id].socket {
        Some(_) => server.sessions.clients.close_after_reply(id),
        None => server.sessions.clients.close(id),
    }
}

/// Writes what waits for each client, as far as no hold keeps it back.
pub(crate) fn write_replies(server: &mut Server) {
    let Server { sessions, metrics, access, process, .. } = server;
    clients::write_replies(sessions, &mut metrics.stats, &access.users, process);
}

/// Removes the clients that have closed.
pub(crate) fn reap(server: &mut Server) {
    for id in server.sessions.clients.take_to_reap() {
        cut_short(server, id, None);
        server.sessions.forget(id);
        server.replication.handle_closed(server.process.clock.now(), id);
        roles::carry_out(server);
        server.sessions.clients.remove(id);
    }
}

fn set_name(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    server.sessions.clients[id].labels.name = parse_label("Client names", args[2])?;
    // Whoever arms the guard must be able to settle what it holds up.
    if args[2] == sentinel::CALLING_CARD.as_bytes()
        && may_promote(&server.sessions.clients[id], server.process.commands)
    {
        server.replication.handle_sentinel();
        roles::carry_out(server);
    }
    server.sessions.clients[id].ok()
}

fn unblock(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    let error = match args[3..] {
        [] => None,
        [reason] if reason.is("TIMEOUT") => None,
        [reason] if reason.is("ERROR") => {
            Some(Error::new("UNBLOCKED client unblocked via CLIENT UNBLOCK"))
        }
        [_] => return Err(Error::new("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let is_waiting = |&other: &ClientId| {
        server.sessions.clients[other].wait.is_some_and(|wait| wait.reason.can_be_cut_short())
    };
    let target =
        server.sessions.clients.find(args[2].integer()?.cast_unsigned()).filter(is_waiting);
    if let Some(target) = target {
        cut_short(server, target, error);
    }
    server.sessions.clients[id].reply().integer(target.is_some().into());
    Ok(())
}
