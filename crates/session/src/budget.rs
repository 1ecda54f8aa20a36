//! `maxmemory-clients`: a bound on what all clients together make the server hold.

use std::time::Instant;

use config::Config;
use log::info;

use crate::{Client, ClientId, Kind, Sessions};

/// Below this, a few ordinary clients would already be too many. The peers have the same floor.
const MIN_LIMIT_BYTES: usize = 128 * 1024;

impl Sessions {
    /// The bytes that the server holds for a client.
    pub fn memory_usage(&self, client: &Client) -> usize {
        let buffers =
            client.input.capacity() + client.output.capacity() + client.transaction.queued_bytes();
        let names = self.watches.bytes_of(client.id)
            + self.pubsub.bytes_of(client.id)
            + self.tracking.bytes_of(client.id);
        size_of::<Client>() + buffers + names
    }

    /// Counts every client anew, since the limit may have just been set.
    pub fn apply_budget(&mut self, config: &Config) {
        if limit(config).is_some() {
            let ids: Vec<_> = self.clients.iter().map(|client| client.id).collect();
            ids.into_iter().for_each(|id| self.recount(id));
        }
    }

    /// Takes note of what a client holds now, and closes the largest ones if the sum is too much.
    /// Returns how many it has closed.
    #[inline]
    #[must_use]
    pub fn enforce_budget(&mut self, config: &Config, now: Instant, id: ClientId) -> u64 {
        let Some(limit) = limit(config) else { return 0 };
        self.recount(id);
        self.evict(now, limit)
    }

    fn recount(&mut self, id: ClientId) {
        if let Some(client) = self.clients.get(id) {
            let is_counted =
                client.kind == Kind::Normal && !client.no_evict && !client.login.is_member();
            let bytes = if is_counted { self.memory_usage(client) } else { 0 };
            self.clients.set_counted_bytes(id, bytes);
        }
    }

    fn evict(&mut self, now: Instant, limit: usize) -> u64 {
        let mut evicted = 0;
        while self.clients.counted_bytes() > limit {
            let Some(largest) = self.clients.iter().max_by_key(|client| client.counted_bytes)
            else {
                break;
            };
            info!("Evicting client: {}", self.describe(largest, now));
            let id = largest.id;
            self.clients.close(id);
            // Left until the end of the turn, its replies could still have keys evicted.
            if !self.clients[id].is_executing {
                self.clients[id].output = Default::default();
            }
            evicted += 1;
        }
        evicted
    }
}

#[inline]
fn limit(config: &Config) -> Option<usize> {
    let bytes = config.maxmemory_clients.bytes(config.maxmemory);
    (bytes != 0).then(|| bytes.max(MIN_LIMIT_BYTES))
}
