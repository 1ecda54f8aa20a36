//! What happens to clients between requests: writing, limits, time-outs and removal.

use std::cmp::Ordering;
use std::time::Duration;

use log::{debug, warn};
use resp_codec::Protocol;

use super::{ClientId, Closing, Kind, Replies};
use crate::server::Server;
use crate::{access, pubsub, replication, transaction, waits};

/// After this long without a request, a client gives its input buffer back.
const IDLE_AFTER: Duration = Duration::from_secs(2);

/// A TLS handshake takes a few round trips, and holds tens of kilobytes meanwhile.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);

/// Writes each client's replies, once a turn.
pub(crate) fn write_replies(server: &mut Server) {
    let mut taken = 0;
    while let Some(id) = server.clients.next_to_write(&mut taken) {
        write(server, id);
    }
}

/// Removes the clients that have closed.
pub(crate) fn reap(server: &mut Server) {
    for id in server.clients.take_to_reap() {
        waits::abandon(server, id);
        forget(server, id);
        replication::handle_closed(server, id);
        server.clients.remove(id);
    }
}

/// Checks each client about once a second.
pub(crate) fn tick(server: &mut Server) {
    server.spare_replies.clear();
    let now = server.clock.now();
    let timeout = Duration::from_secs(server.config.timeout);
    for id in server.clients.next_share(server.config.hz as usize) {
        let client = &mut server.clients[id];
        let idle = now - client.last_active;
        if idle > IDLE_AFTER && !server.debug.keeps_idle_buffers {
            client.input.release();
        }
        let (grown, shrunk) = &mut server.stats.reply_buffer_changes;
        match client.output.capacity_change() {
            Ordering::Greater => *grown += 1,
            Ordering::Less => *shrunk += 1,
            Ordering::Equal => {}
        }
        let is_listening =
            client.is_subscriber || client.wait.is_some() || server.observation.is_monitor(id);
        if idle > HANDSHAKE_TIMEOUT
            && client.socket.as_ref().is_some_and(|socket| socket.connection.is_handshaking())
        {
            server.clients.close(id);
            continue;
        }
        if !timeout.is_zero() && idle > timeout && client.kind == Kind::Normal && !is_listening {
            debug!("Closing idle client {}", client.describe());
            server.clients.close(id);
        }
        enforce_output_limit(server, id);
        super::enforce_budget(server, id);
    }
}

/// Returns a client to the state of a new connection.
pub(crate) fn reset(server: &mut Server, id: ClientId) {
    forget(server, id);
    let client = &mut server.clients[id];
    client.db = 0;
    client.labels.name.clear();
    client.replies = Replies::On;
    client.no_evict = false;
    client.no_touch = false;
    client.reply().set_protocol(Protocol::Resp2);
    access::reset(server, id);
}

/// Ends everything that other parts keep for a client.
fn forget(server: &mut Server, id: ClientId) {
    transaction::discard(server, id);
    pubsub::forget(server, id);
    server.observation.forget(id);
    server.tracking.forget(id);
}

pub(crate) fn write(server: &mut Server, id: ClientId) {
    // A client over its limit gets none of what it asked for, not a part.
    enforce_output_limit(server, id);
    let client = &mut server.clients[id];
    let Some(socket) = &mut client.socket else { return };
    if client.closing == Closing::Now || client.is_executing {
        return;
    }
    match client.output.write_to(&mut socket.connection) {
        Ok(0) => {}
        Ok(len) => {
            server.stats.count_write(len, client.kind == Kind::Replica);
            if client.kind == Kind::Normal {
                client.last_active = server.clock.now();
            }
        }
        // What it has already sent still runs, as it would have without back-pressure.
        Err(error) => {
            debug!("Error writing to client {}: {error}", client.describe());
            client.output.discard();
            client.input.is_ended = true;
            if client.closing == Closing::AfterReply {
                return server.clients.close(id);
            }
        }
    }

    if client.kind != Kind::Replica {
        server.spare_replies.collect(&mut client.output);
    }
    let is_drained = !client.has_output() && !client.output.has_gaps();
    if client.closing == Closing::AfterReply && is_drained {
        server.clients.close(id);
    } else if client.is_runnable() && crate::execution::has_input(&server.access, client) {
        server.clients.schedule(id);
    }
    super::enforce_budget(server, id);
}

fn enforce_output_limit(server: &mut Server, id: ClientId) {
    let client = &mut server.clients[id];
    // A replica's output is in the shared backlog, so replication applies its limit.
    if client.kind != Kind::Normal || client.closing == Closing::Now {
        return;
    }
    client.bound_replies(&server.config);
    let (limit, unsent_len) = (client.output_limit(&server.config), client.output.unsent_len());
    if client.output.exceeds(limit, unsent_len, server.clock.now()) {
        close_for_output(server, id);
    }
}

pub(crate) fn close_for_output(server: &mut Server, id: ClientId) {
    let client = server.clients[id].describe();
    warn!("Client {client} closed for overcoming of output buffer limits.");
    server.stats.output_limit_disconnections += 1;
    server.clients.close(id);
}
