//! What happens to clients between requests: writing, limits, time-outs and removal.

use std::cmp::Ordering;
use std::time::Duration;

use log::{debug, warn};
use resp_codec::Protocol;

use super::{ClientId, Closing, Kind, Replies};
use crate::front::client::Clients;
use crate::front::stats::Stats;
use crate::front::{Front, pubsub, transaction};
use crate::process::Process;

/// After this long without a request, a client gives its input buffer back.
const IDLE_AFTER: Duration = Duration::from_secs(2);

/// A TLS handshake takes a few round trips, and holds tens of kilobytes meanwhile.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);

/// Writes each client's replies, once a turn.
pub(crate) fn write_replies(front: &mut Front, process: &Process) {
    let mut taken = 0;
    while let Some(id) = front.clients.next_to_write(&mut taken) {
        write(front, process, id);
    }
}

/// Checks each client about once a second.
pub(crate) fn tick(front: &mut Front, process: &Process) {
    front.spare_replies.clear();
    let now = process.clock.now();
    let timeout = Duration::from_secs(process.config.timeout);
    for id in front.clients.next_share(process.config.hz as usize) {
        let client = &mut front.clients[id];
        let idle = now - client.last_active;
        if idle > IDLE_AFTER && !process.debug.keeps_idle_buffers {
            client.input.release();
        }
        let (grown, shrunk) = &mut front.stats.reply_buffer_changes;
        match client.output.capacity_change() {
            Ordering::Greater => *grown += 1,
            Ordering::Less => *shrunk += 1,
            Ordering::Equal => {}
        }
        let is_listening =
            client.is_subscriber || client.wait.is_some() || front.observation.is_monitor(id);
        if idle > HANDSHAKE_TIMEOUT
            && client.socket.as_ref().is_some_and(|socket| socket.connection.is_handshaking())
        {
            front.clients.close(id);
            continue;
        }
        if client.has_lingered_too_long(now) {
            debug!("Closing client {}, whose reply is still held", client.describe());
            front.clients.close(id);
            continue;
        }
        if !timeout.is_zero() && idle > timeout && client.kind == Kind::Normal && !is_listening {
            debug!("Closing idle client {}", client.describe());
            front.clients.close(id);
        }
        enforce_output_limit(&mut front.clients, &mut front.stats, process, id);
        super::enforce_budget(front, process, id);
    }
}

/// Returns a client to the state of a new connection.
pub(crate) fn reset(front: &mut Front, id: ClientId) {
    forget(front, id);
    let client = &mut front.clients[id];
    client.db = 0;
    client.labels.name.clear();
    client.replies = Replies::On;
    client.no_evict = false;
    client.no_touch = false;
    client.wants_debugger = false;
    client.reply().set_protocol(Protocol::Resp2);
    client.session = front.access.new_session();
}

/// Ends everything that other parts keep for a client.
pub(crate) fn forget(front: &mut Front, id: ClientId) {
    transaction::discard(&mut front.watches, &mut front.clients, id);
    pubsub::forget(front, id);
    front.observation.forget(id);
    front.tracking.forget(id);
}

pub(crate) fn write(front: &mut Front, process: &Process, id: ClientId) {
    // A client over its limit gets none of what it asked for, not a part.
    enforce_output_limit(&mut front.clients, &mut front.stats, process, id);
    let client = &mut front.clients[id];
    let Some(socket) = &mut client.socket else { return };
    if client.closing == Closing::Now || client.is_executing {
        return;
    }
    match client.output.write_to(&mut socket.connection) {
        Ok(0) => {}
        Ok(len) => {
            front.stats.count_write(len, client.kind == Kind::Replica);
            if client.kind == Kind::Normal {
                client.last_active = process.clock.now();
            }
        }
        // What it has already sent still runs, as it would have without back-pressure.
        Err(error) => {
            debug!("Error writing to client {}: {error}", client.describe());
            client.output.discard();
            client.input.is_ended = true;
            if client.closing == Closing::AfterReply {
                return front.clients.close(id);
            }
        }
    }

    if client.kind != Kind::Replica {
        front.spare_replies.collect(&mut client.output);
    }
    let is_drained = !client.has_output() && !client.output.has_gaps();
    if client.closing == Closing::AfterReply && is_drained {
        front.clients.close(id);
    } else if client.has_input_to_run(&front.access) {
        front.clients.schedule(id);
    }
    super::enforce_budget(front, process, id);
}

fn enforce_output_limit(clients: &mut Clients, stats: &mut Stats, process: &Process, id: ClientId) {
    let client = &mut clients[id];
    // A replica's output is in the shared backlog, so replication applies its limit.
    if client.kind != Kind::Normal || client.closing == Closing::Now {
        return;
    }
    client.bound_replies(&process.config);
    let (limit, unsent_len) = (client.output_limit(&process.config), client.output.unsent_len());
    if client.output.exceeds(limit, unsent_len, process.clock.now()) {
        close_for_output(clients, stats, id);
    }
}

pub(crate) fn close_for_output(clients: &mut Clients, stats: &mut Stats, id: ClientId) {
    let client = clients[id].describe();
    warn!("Client {client} closed for overcoming of output buffer limits.");
    stats.output_limit_disconnections += 1;
    clients.close(id);
}
