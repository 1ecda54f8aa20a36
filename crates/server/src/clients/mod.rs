//! Clients between their requests: letting them in, writing to them, and ending their waits.

mod lifecycle;
mod listeners;
mod waits;

use std::io;

use session::{ClientId, Clients, Kind, Login, Socket};

pub(crate) use self::lifecycle::{close_for_output, enforce_budget, tick, write, write_replies};
pub(crate) use self::listeners::Listeners;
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
    let token_of = |slot| Owner::Client.token(slot);
    clients.add(kind, socket, login, process.event_loop.handle(), token_of, process.clock.now())
}
