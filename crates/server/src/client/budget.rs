//! `maxmemory-clients`: a bound on what all clients together make the server hold.

use log::info;

use super::{Client, ClientId, Kind};
use crate::connection;
use crate::server::Server;

/// Below this, a few ordinary clients would already be too many. The peers have the same floor.
const MIN_LIMIT_BYTES: usize = 128 * 1024;

/// What it costs to find a name from its client, and the client from the name.
pub(crate) fn indexed_bytes(name: &[u8]) -> usize {
    2 * (name.len() + size_of::<Vec<u8>>() + size_of::<ClientId>())
}

/// The bytes that the server holds for a client.
pub(crate) fn memory_usage(server: &Server, client: &Client) -> usize {
    let buffers =
        client.input.capacity() + client.output.capacity() + client.transaction.queued_bytes();
    let names = server.watches.bytes_of(client.id)
        + server.pubsub.bytes_of(client.id)
        + server.tracking.bytes_of(client.id);
    size_of::<Client>() + buffers + names
}

pub(crate) fn apply_settings(server: &mut Server) {
    if limit(server).is_some() {
        let ids: Vec<_> = server.clients.iter().map(|client| client.id).collect();
        ids.into_iter().for_each(|id| recount(server, id));
    }
}

/// Takes note of what a client holds now, and closes the largest ones if the sum is too much.
#[inline]
pub(crate) fn enforce(server: &mut Server, id: ClientId) {
    if let Some(limit) = limit(server) {
        recount(server, id);
        evict(server, limit);
    }
}

#[inline]
fn limit(server: &Server) -> Option<usize> {
    let bytes = server.config.maxmemory_clients.bytes(server.config.maxmemory);
    (bytes != 0).then(|| bytes.max(MIN_LIMIT_BYTES))
}

fn recount(server: &mut Server, id: ClientId) {
    if let Some(client) = server.clients.get(id) {
        let is_counted = client.kind == Kind::Normal && !client.no_evict;
        let bytes = if is_counted { memory_usage(server, client) } else { 0 };
        server.clients.set_counted_bytes(id, bytes);
    }
}

fn evict(server: &mut Server, limit: usize) {
    while server.clients.counted_bytes() > limit {
        let Some(largest) = server.clients.iter().max_by_key(|client| client.counted_bytes) else {
            return;
        };
        info!("Evicting client: {}", connection::describe(server, largest));
        let id = largest.id;
        server.clients.close(id);
        // Left until the end of the turn, its replies could still have keys evicted.
        if !server.clients[id].is_executing {
            server.clients[id].output = Default::default();
        }
        server.stats.evicted_clients += 1;
    }
}
