//! Removing keys to get back under `maxmemory`.

use std::time::Duration;

use commands::Class;
use config::MaxmemoryPolicy::*;
use keyspace::{Entry, UnixMs, UsagePolicy};

use crate::execution;
use crate::server::Server;

/// Evicts for one slice of time. Returns false if memory is over the limit and will stay so.
pub(super) fn make_room(server: &mut Server) -> bool {
    server.memory.is_evicting = false;
    let leaves_it_to_primary =
        server.replication.is_replica() && server.config.replica_ignore_maxmemory;
    if !is_over_limit(server) || leaves_it_to_primary || server.persistence.is_loading() {
        return true;
    }
    if server.pauses.is_paused() {
        return true;
    }
    server.store.freeze_time(server.clock.unix_ms());
    let deadline = server.clock.after(slice(server.config.maxmemory_eviction_tenacity));
    while is_over_limit(server) {
        let Some((db, key)) = choose(server) else { return false };
        evict(server, db, &key);
        server.clock.advance();
        if server.clock.now() >= deadline {
            server.memory.is_evicting = true;
            break;
        }
    }
    true
}

#[inline]
fn is_over_limit(server: &Server) -> bool {
    let (used, limit) = (server.memory.used(), server.config.maxmemory);
    limit != 0 && used > limit && used.saturating_sub(super::exempt_bytes(server)) > limit
}

/// Half a millisecond at the default of 10, doubling with every five steps above it.
fn slice(tenacity: u32) -> Duration {
    match tenacity {
        ..=10 => Duration::from_micros(50) * tenacity,
        11..100 => Duration::from_micros(500).mul_f64(2f64.powf(f64::from(tenacity - 10) / 5.0)),
        _ => Duration::MAX,
    }
}

/// The best victim among a few samples from each database.
fn choose(server: &Server) -> Option<(usize, Vec<u8>)> {
    let (policy, keyspace, now) =
        (server.config.maxmemory_policy, &server.store.keyspace, server.store.now());
    let mut rng = fastrand::Rng::new();
    let mut best: Option<(u64, usize, &Entry)> = None;
    for (db, database) in keyspace.databases().iter().enumerate() {
        for _ in 0..server.config.maxmemory_samples {
            let sample = match policy {
                NoEviction => return None,
                AllKeysLru | AllKeysLfu | AllKeysRandom => database.table().random(&mut rng),
                _ if database.expiring_len() == 0 => None,
                _ => database.table().random_expiring(&mut rng),
            };
            let Some(entry) = sample else { break };
            let score = match policy {
                AllKeysRandom | VolatileRandom => rng.u64(..),
                VolatileTtl => entry.expiry().map_or(0, |expiry| expiry.0.abs_diff(i64::MAX)),
                _ => disuse(entry, keyspace.usage_policy(), now),
            };
            if best.is_none_or(|(highest, ..)| score > highest) {
                best = Some((score, db, entry));
            }
        }
    }
    best.map(|(_, db, entry)| (db, entry.key().to_vec()))
}

fn disuse(entry: &Entry, policy: UsagePolicy, now: UnixMs) -> u64 {
    match policy {
        UsagePolicy::Recency => entry.usage().idle_secs(now),
        UsagePolicy::Frequency { decay_minutes, .. } => {
            (u8::MAX - entry.usage().frequency(decay_minutes, now)).into()
        }
    }
}

/// The value is freed here and now: a gauge that lagged would have more keys evicted than needed.
fn evict(server: &mut Server, db: usize, key: &[u8]) {
    let verb: &[u8] = if server.config.lazyfree_lazy_eviction { b"UNLINK" } else { b"DEL" };
    let was_live = execution::with_db(server, db, |db, effects| {
        let Some(at) = db.find(key) else { return false };
        drop(db.take(at));
        effects.wrote(key, Class::EVICTED, "evicted");
        effects.replicate(&[verb, key]);
        true
    });
    server.stats.evicted_keys += u64::from(was_live);
    execution::finish_own_writes(server);
}
