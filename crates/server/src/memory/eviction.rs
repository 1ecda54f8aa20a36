//! Removing keys to get back under `maxmemory`.

use std::time::Duration;

use commands::Class;
use config::MaxmemoryPolicy::*;
use keyspace::{Entry, UnixMs, UsagePolicy};

use crate::execution;
use crate::latency::Event;
use crate::server::Server;

/// While every sample has been used again since it was stored, this many times as many are drawn.
/// A full cache is mostly such keys, and the few others are much better victims.
const MAX_SEARCH_FACTOR: usize = 6;

/// Evicts for one slice of time. Returns false if memory is over the limit and will stay so.
pub(super) fn make_room(server: &mut Server) -> bool {
    server.memory.is_evicting = false;
    let leaves_it_to_primary =
        server.replication.is_replica() && server.config.replica_ignore_maxmemory;
    if excess_bytes(server) == 0 || leaves_it_to_primary || server.persistence.is_loading() {
        note_relief(server);
        return true;
    }
    server.memory.over_limit_since.get_or_insert(server.clock.now());
    if server.pauses.is_paused() {
        return true;
    }
    server.store.freeze_time(server.clock.unix_ms());
    let deadline = server.clock.after(slice(server.config.maxmemory_eviction_tenacity));
    let started_ns = server.clock.elapsed_ns();
    // Only what the keys give back counts. The messages about them take memory too, but not for long.
    let mut excess = excess_bytes(server);
    while excess > 0 {
        let Some((db, key)) = choose(server) else { return false };
        excess = excess.saturating_sub(evict(server, db, &key));
        server.clock.advance();
        if server.clock.now() >= deadline {
            server.memory.is_evicting = true;
            break;
        }
    }
    server.latency.observe(Event::Eviction, server.clock.elapsed_ns() - started_ns, &server.clock);
    if !server.memory.is_evicting {
        note_relief(server);
    }
    true
}

#[inline]
fn note_relief(server: &mut Server) {
    if let Some(since) = server.memory.over_limit_since.take() {
        server.stats.time_over_limit += server.clock.now() - since;
    }
}

#[inline]
fn excess_bytes(server: &Server) -> usize {
    let (used, limit) = (server.memory.used(), server.config.maxmemory);
    if limit == 0 || used <= limit {
        0
    } else {
        (used - limit).saturating_sub(super::exempt_bytes(server))
    }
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
        let samples = server.config.maxmemory_samples;
        for drawn in 0..samples.saturating_mul(MAX_SEARCH_FACTOR) {
            if drawn >= samples
                && best.is_none_or(|(.., entry)| {
                    !has_proved_useful(entry, keyspace.usage_policy(), now)
                })
            {
                break;
            }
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

fn has_proved_useful(entry: &Entry, policy: UsagePolicy, now: UnixMs) -> bool {
    let UsagePolicy::Frequency { decay_minutes, .. } = policy else { return false };
    entry.usage().frequency(decay_minutes, now) > policy.initial(now).frequency(decay_minutes, now)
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
/// Returns how many bytes that was.
fn evict(server: &mut Server, db: usize, key: &[u8]) -> usize {
    let (gauge, mut freed) = (server.memory.gauge, 0);
    let verb: &[u8] = if server.config.lazyfree_lazy_eviction { b"UNLINK" } else { b"DEL" };
    let was_live = execution::with_db(server, db, |db, effects| {
        let before = gauge.used();
        let was_live = db.find(key).map(|at| db.take(at)).is_some();
        freed = before.saturating_sub(gauge.used());
        if !was_live {
            return false;
        }
        effects.wrote(key, Class::EVICTED, "evicted");
        effects.replicate(&[verb, key]);
        true
    });
    server.stats.evicted_keys += u64::from(was_live);
    execution::finish_own_writes(server);
    // A snapshot may hold on to the value, and then each key must still count for something.
    freed.max(key.len() + 1)
}
