//! Writing to clients, and holding them to their limits and time-outs.

use std::cmp::Ordering;
use std::time::Duration;

use log::{debug, warn};
use session::{ClientId, Clients, Closing, Kind, Sessions, Users};

use crate::admission::DENIED;
use crate::metrics::stats::Stats;
use crate::process::Process;

/// After this long without a request, a client gives its input buffer back.
const IDLE_AFTER: Duration = Duration::from_secs(2);

/// A TLS handshake takes a few round trips, and holds tens of kilobytes meanwhile.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long protected mode lets a connection stay that has yet to prove itself a member's.
const PROOF_TIMEOUT: Duration = Duration::from_secs(5);

/// Writes each client's replies, once a turn.
pub(crate) fn write_replies(
    sessions: &mut Sessions,
    stats: &mut Stats,
    users: &Users,
    process: &Process,
) {
    let mut taken = 0;
    while let Some(id) = sessions.clients.next_to_write(&mut taken) {
        write(sessions, stats, users, process, id);
    }
}

/// Checks each client about once a second.
pub(crate) fn tick(
    sessions: &mut Sessions,
    stats: &mut Stats,
    users: &Users,
    process: &Process,
    has_disk_failed: bool,
) {
    sessions.clients.spare_replies.clear();
    let now = process.clock.now();
    let timeout = Duration::from_secs(process.config.timeout);
    for id in sessions.clients.next_share(process.config.hz as usize) {
        let client = &mut sessions.clients[id];
        let idle = now - client.last_active;
        if idle > IDLE_AFTER && !process.debug.keeps_idle_buffers {
            client.input.release();
        }
        match client.output.capacity_change() {
            Ordering::Greater => stats.reply_buffer_expansions += 1,
            Ordering::Less => stats.reply_buffer_shrinks += 1,
            Ordering::Equal => {}
        }
        let is_listening =
            client.is_subscriber || client.wait.is_some() || sessions.monitors.contains(id);
        if idle > HANDSHAKE_TIMEOUT
            && client.socket.as_ref().is_some_and(|socket| socket.connection.is_handshaking())
        {
            sessions.clients.close(id);
            continue;
        }
        if client.login.is_shut_out() && now - client.created > PROOF_TIMEOUT {
            stats.rejected_connections += 1;
            client.reply().error(DENIED);
            write(sessions, stats, users, process, id);
            sessions.clients.close(id);
            continue;
        }
        if client.has_lingered_too_long(now, has_disk_failed) {
            debug!("Closing client {}, whose reply is still held", client.describe());
            sessions.clients.close(id);
            continue;
        }
        if !timeout.is_zero() && idle > timeout && client.kind == Kind::Normal && !is_listening {
            debug!("Closing idle client {}", client.describe());
            sessions.clients.close(id);
        }
        enforce_output_limit(&mut sessions.clients, stats, process, id);
        enforce_budget(sessions, stats, process, id);
    }
}

pub(crate) fn write(
    sessions: &mut Sessions,
    stats: &mut Stats,
    users: &Users,
    process: &Process,
    id: ClientId,
) {
    // A client over its limit gets none of what it asked for, not a part.
    enforce_output_limit(&mut sessions.clients, stats, process, id);
    let client = &mut sessions.clients[id];
    let Some(socket) = &mut client.socket else { return };
    if client.closing == Closing::Now || client.is_executing {
        return;
    }
    match client.output.write_to(socket) {
        Ok(0) => {}
        Ok(len) => {
            stats.count_write(len, client.kind == Kind::Replica);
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
                return sessions.clients.close(id);
            }
        }
    }

    if client.kind != Kind::Replica {
        sessions.clients.collect_reply_buffer(id);
    }
    let client = &sessions.clients[id];
    let is_drained = !client.has_output() && !client.output.has_gaps();
    if client.closing == Closing::AfterReply && is_drained {
        sessions.clients.close(id);
    } else if client.has_input_to_run(users) {
        sessions.clients.schedule(id);
    }
    enforce_budget(sessions, stats, process, id);
}

/// Applies `maxmemory-clients`, since this client may have grown.
#[inline]
pub(crate) fn enforce_budget(
    sessions: &mut Sessions,
    stats: &mut Stats,
    process: &Process,
    id: ClientId,
) {
    stats.evicted_clients += sessions.enforce_budget(&process.config, process.clock.now(), id);
}

fn enforce_output_limit(clients: &mut Clients, stats: &mut Stats, process: &Process, id: ClientId) {
    let client = &mut clients[id];
    // A replica's output is in the shared backlog, so replication applies its limit.
    if client.kind != Kind::Normal || client.closing == Closing::Now {
        return;
    }
    client.bound_replies(&process.config);
    let limit = client.output_limit(&process.config);
    let unsent_len = client.output.unsent_len();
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
