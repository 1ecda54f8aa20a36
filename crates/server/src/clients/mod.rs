//! Clients between their requests: letting them in, writing to them, and ending their waits.

mod lifecycle;
mod listeners;
mod waits;

use std::io;

use event_loop::Token;
use session::{ClientId, Clients, Kind, Login, Socket};

pub(crate) use self::lifecycle::{close_for_output, enforce_budget, tick, write, write_replies};
pub(crate) use self::listeners::{FULL, Listeners, bind_all, is_kept_out};
pub(crate) use self::waits::cut_short;
use crate::process::{Owner, Process};

/// Makes a connection a client, and has the loop report its events.
pub(crate) fn add(
    clients: &mut Clients,
    process: &Process,
    kind: Kind,
    socket: Socket,
    login: Login,
) -> io::Result<ClientId> {
    clients.add(kind, socket, login, process.event_loop.handle(), token_of, process.clock.now())
}

/// The same for a session that has come ahead of its connection.
pub(crate) fn attach(
    clients: &mut Clients,
    process: &Process,
    id: ClientId,
    socket: Socket,
) -> io::Result<()> {
    clients.attach(id, socket, process.event_loop.handle(), token_of)
}

fn token_of(slot: usize) -> Token {
    Owner::Client.token(slot)
}
