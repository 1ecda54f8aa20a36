//! Moving the stream and snapshots in the middle of a turn.
//!
//! The loop hears of sockets only between turns, so here they are tried without an event.

use event_loop::Readiness;
use session::{Client, ClientId};

use super::{Ctx, ReplicationDriver, overflow};
use crate::clients;

pub(super) const MAYBE_READABLE: Readiness =
    Readiness { readable: true, writable: false, closed: false, urgent: false };
const MAYBE_WRITABLE: Readiness =
    Readiness { readable: false, writable: true, closed: false, urgent: false };

impl ReplicationDriver {
    /// Whether there is anyone to keep up with.
    #[inline]
    pub fn has_links(&self) -> bool {
        !self.feeds.is_empty() || self.is_replica()
    }
}

/// Writes what waits for each replica, as far as its socket takes it by now.
pub(crate) fn flush_feeds(ctx: &mut Ctx<'_>) {
    overflow::poll(ctx.replication, &mut ctx.sessions.clients);
    for feed in ctx.replication.feeds.values() {
        let client = &mut ctx.sessions.clients[feed.id];
        if client.output.unsent_len() > 0 {
            presume(client, MAYBE_WRITABLE);
            clients::write(ctx.sessions, ctx.stats, &ctx.access.users, ctx.process, feed.id);
        }
    }
}

/// The client that carries the primary's stream, if what it reads could run now.
pub(crate) fn ready_stream(ctx: &mut Ctx<'_>) -> Option<ClientId> {
    let client = ctx.sessions.clients.get_mut(ctx.replication.link.client()?)?;
    if client.is_executing || !client.may_run(&ctx.access.users, &ctx.process.config) {
        return None;
    }
    presume(client, MAYBE_READABLE);
    Some(client.id)
}

fn presume(client: &mut Client, readiness: Readiness) {
    if let Some(socket) = &mut client.socket {
        socket.connection.handle_readiness(readiness);
    }
}
