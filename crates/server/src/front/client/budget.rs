//! `maxmemory-clients`: a bound on what all clients together make the server hold.

use config::Config;
use log::info;

use super::{Client, ClientId, Kind};
use crate::clock::Clock;
use crate::front::{Front, connection};
use crate::process::Process;

/// Below this, a few ordinary clients would already be too many. The peers have the same floor.
const MIN_LIMIT_BYTES: usize = 128 * 1024;

/// What it costs to find a name from its client, and the client from the name.
pub(crate) fn indexed_bytes(name: &[u8]) -> usize {
    2 * (name.len() + size_of::<Vec<u8>>() + size_of::<ClientId>())
}

/// The bytes that the server holds for a client.
pub(crate) fn memory_usage(front: &Front, client: &Client) -> usize {
    let buffers =
        client.input.capacity() + client.output.capacity() + client.transaction.queued_bytes();
    let names = front.watches.bytes_of(client.id)
        + front.pubsub.bytes_of(client.id)
        + front.tracking.bytes_of(client.id);
    size_of::<Client>() + buffers + names
}

pub(crate) fn apply_settings(front: &mut Front, config: &Config) {
    if limit(config).is_some() {
        let ids: Vec<_> = front.clients.iter().map(|client| client.id).collect();
        ids.into_iter().for_each(|id| recount(front, id));
    }
}

/// Takes note of what a client holds now, and closes the largest ones if the sum is too much.
#[inline]
pub(crate) fn enforce(front: &mut Front, process: &Process, id: ClientId) {
    if let Some(limit) = limit(&process.config) {
        recount(front, id);
        evict(front, &process.clock, limit);
    }
}

#[inline]
fn limit(config: &Config) -> Option<usize> {
    let bytes = config.maxmemory_clients.bytes(config.maxmemory);
    (bytes != 0).then(|| bytes.max(MIN_LIMIT_BYTES))
}

fn recount(front: &mut Front, id: ClientId) {
    if let Some(client) = front.clients.get(id) {
        let is_counted = client.kind == Kind::Normal && !client.no_evict;
        let bytes = if is_counted { memory_usage(front, client) } else { 0 };
        front.clients.set_counted_bytes(id, bytes);
    }
}

fn evict(front: &mut Front, clock: &Clock, limit: usize) {
    while front.clients.counted_bytes() > limit {
        let Some(largest) = front.clients.iter().max_by_key(|client| client.counted_bytes) else {
            return;
        };
        info!("Evicting client: {}", connection::describe(front, clock, largest));
        let id = largest.id;
        front.clients.close(id);
        // Left until the end of the turn, its replies could still have keys evicted.
        if !front.clients[id].is_executing {
            front.clients[id].output = Default::default();
        }
        front.stats.evicted_clients += 1;
    }
}
