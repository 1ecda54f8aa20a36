//! Removing keys to get back under `maxmemory`.
//!
//! The limit applies to the data and the clients. Memory in transit is left out: evicting would not
//! free it, and would only add to it.

use std::time::{Duration, Instant};

use commands::{Class, Error, Result};
use config::Config;
use config::MaxmemoryPolicy::*;
use keyspace::{Entry, UnixMs, UsagePolicy};

use crate::memory::held::HeldOutput;
use crate::metrics::latency::Event;
use crate::server::{Server, execution};
use crate::store::Store;

#[derive(Default)]
pub(crate) struct Eviction {
    /// It ran out of time, and goes on between requests.
    is_evicting: bool,
    /// When the current unit began, memory was over its limit and nothing could be evicted.
    is_full: bool,
    over_limit_since: Option<Instant>,
    held_output: HeldOutput,
}

/// While every sample has been used again since it was stored, this many times as many are drawn.
/// A full cache is mostly such keys, and the few others are much better victims.
const MAX_SEARCH_FACTOR: usize = 6;

impl Eviction {
    pub fn check_memory(&self) -> Result {
        if self.is_full {
            return Err(Error::new("OOM command not allowed when used memory > 'maxmemory'."));
        }
        Ok(())
    }

    pub fn over_limit_for(&self, now: Instant) -> Duration {
        self.over_limit_since.map_or(Duration::ZERO, |since| now - since)
    }

    pub fn tick(&mut self, config: &Config) {
        self.is_evicting = config.maxmemory != 0 || self.over_limit_since.is_some();
    }

    pub fn next_deadline(&self, now: Instant) -> Option<Instant> {
        self.is_evicting.then_some(now)
    }
}

pub(crate) fn poll(server: &mut Server) {
    server.eviction.held_output.follow_up(&server.sessions.clients);
    if server.eviction.is_evicting {
        server.eviction.held_output.count(&server.sessions.clients);
        make_room(server);
    }
}

/// Evicts what it must before a request. Returns whether the data may grow.
#[inline]
pub(crate) fn prepare_unit(server: &mut Server) -> bool {
    server.eviction.is_full = server.process.config.maxmemory != 0 && !make_room(server);
    !server.eviction.is_full
}

/// The memory that `maxmemory` applies to.
pub(crate) fn counted_bytes(server: &Server) -> usize {
    // The gauge leaves out what other threads have. This is what the loop still holds, and the
    // interpreters, whose garbage waits for their collector.
    let exempt_bytes = server.store.keyspace.transit_bytes()
        + server.replication.memory_bytes(&server.sessions.clients).for_laggards
        + server.persistence.buffered_bytes()
        + server.eviction.held_output.bytes()
        + server.sessions.clients.spare_replies.bytes()
        + server.scripts.interpreter_bytes();
    server.memory.gauge.kept().saturating_sub(exempt_bytes)
}

/// Evicts for one slice of time. Returns false if memory is over the limit and will stay so.
fn make_room(server: &mut Server) -> bool {
    server.eviction.is_evicting = false;
    let config = &server.process.config;
    let is_replica = server.replication.is_replica();
    let leaves_it_to_primary = is_replica && config.replica_ignore_maxmemory;
    let is_importing = !is_replica && config.import_mode;
    let slack_bytes = HeldOutput::slack_bytes(&server.sessions.clients);
    if excess_bytes(server) <= slack_bytes
        || leaves_it_to_primary
        || server.persistence.is_loading()
    {
        note_relief(server);
        return true;
    }
    server.eviction.over_limit_since.get_or_insert(server.process.clock.now());
    if server.sessions.pauses.is_paused() {
        return true;
    }
    // While requests are being refused, the count at each tick is enough.
    if !server.eviction.is_full {
        server.eviction.held_output.count(&server.sessions.clients);
    }
    let excess = excess_bytes(server);
    if excess <= slack_bytes {
        note_relief(server);
        return true;
    }
    !is_importing && evict_for_a_slice(server, excess)
}

/// Returns false if it runs out of keys that the policy lets it evict.
#[inline]
fn evict_for_a_slice(server: &mut Server, mut excess: usize) -> bool {
    server.store.freeze_time(server.process.clock.unix_ms());
    let deadline =
        server.process.clock.after(slice(server.process.config.maxmemory_eviction_tenacity));
    let started_ns = server.process.clock.elapsed_ns();
    // Only what the keys give back counts. The messages about them take memory too, but not for long.
    while excess > 0 {
        let Some((db, key)) = choose(&server.store, &server.process.config) else { return false };
        excess = excess.saturating_sub(evict(server, db, &key));
        if is_transit_guessed(server) {
            excess = excess.min(excess_bytes(server));
        }
        server.process.clock.advance();
        if server.process.clock.now() >= deadline {
            server.eviction.is_evicting = true;
            break;
        }
    }
    server.metrics.latency.observe(
        Event::Eviction,
        server.process.clock.elapsed_ns() - started_ns,
        &server.process.clock,
    );
    if !server.eviction.is_evicting {
        note_relief(server);
    }
    true
}

/// Ends the time over the limit, if one has begun.
#[inline]
fn note_relief(server: &mut Server) {
    if let Some(since) = server.eviction.over_limit_since.take() {
        server.metrics.stats.time_over_limit += server.process.clock.now() - since;
    }
}

#[inline]
fn excess_bytes(server: &Server) -> usize {
    let limit = server.process.config.maxmemory;
    if limit == 0 || server.memory.gauge.kept() <= limit {
        return 0;
    }
    // What has only a guessed size may be all that the server ever held. Its true size is soon known.
    let doubt_bytes =
        if is_transit_guessed(server) { limit.max(server.memory.peak_bytes) } else { 0 };
    counted_bytes(server).saturating_sub(limit).saturating_sub(doubt_bytes)
}

#[inline]
fn is_transit_guessed(server: &Server) -> bool {
    server.store.is_transit_guessed() || server.persistence.is_transit_guessed()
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
fn choose(store: &Store, config: &Config) -> Option<(usize, Vec<u8>)> {
    let policy = config.maxmemory_policy;
    let keyspace = &store.keyspace;
    let now = store.now();
    let mut rng = fastrand::Rng::new();
    let mut best: Option<(u64, usize, &Entry)> = None;
    for (db, database) in keyspace.databases().iter().enumerate() {
        let samples = config.maxmemory_samples;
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

/// The value is freed here and now, unless a snapshot takes it over. Returns by how many bytes
/// that has made the data smaller.
fn evict(server: &mut Server, db: usize, key: &[u8]) -> usize {
    let verb: &[u8] = if server.process.config.lazyfree_lazy_eviction { b"UNLINK" } else { b"DEL" };
    let transit_bytes = server.store.keyspace.transit_bytes();
    let counters = server.memory.gauge.counters;
    let mut freed = 0;
    let was_live = execution::with_db(server, db, |db, effects| {
        let before = counters.balance();
        let was_live = db.find(key).map(|at| db.take(at)).is_some();
        freed = before - counters.balance();
        if !was_live {
            return false;
        }
        effects.wrote(key, Class::EVICTED, "evicted");
        effects.replicate(&[verb, key]);
        true
    });
    server.metrics.stats.evicted_keys += u64::from(was_live);
    let handed_over = server.store.keyspace.transit_bytes().saturating_sub(transit_bytes);
    execution::finish_own_writes(server);
    // The value may live on in a copy of the key, and then the key must still count for something.
    handed_over.saturating_add_signed(freed).max(key.len() + 1)
}
