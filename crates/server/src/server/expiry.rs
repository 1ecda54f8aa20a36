//! Removing expired keys and fields that nobody asks for.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use commands::{Args, ExpiredKeys, Row, remove_due_fields};
use keyspace::{Entry, Key, Keyspace, UnixMs};
use platform::hash::HashMap;
use session::Client;

use crate::metrics::latency::Event;
use crate::server::{Server, execution};

/// Goes round the databases in short slices. The keyspace knows which of its parts hold a key that
/// is due, so a round costs next to nothing when none is.
pub(crate) struct Expiry {
    /// `DEBUG SET-ACTIVE-EXPIRE`.
    pub is_enabled: bool,
    /// A moving average of the expired share of the keys that are examined.
    pub stale_share: f64,
    next_db: usize,
    next_slice: Instant,
    is_behind: bool,
    /// The keys that a writable replica's own clients gave an expiry. No primary will remove them.
    own_keys: HashMap<(usize, Vec<u8>), UnixMs>,
    own_deadlines: BTreeSet<(UnixMs, (usize, Vec<u8>))>,
}

/// The longest that clients wait for a slice, unless their own requests take far longer.
const SLICE: Duration = Duration::from_millis(1);
/// Below one expired key in this many, hurrying would cost more time than it frees memory.
const WORTHWHILE_YIELD: usize = 50;

impl Expiry {
    pub fn new(now: Instant) -> Self {
        Self {
            is_enabled: true,
            stale_share: 0.0,
            next_db: 0,
            next_slice: now,
            is_behind: false,
            own_keys: HashMap::default(),
            own_deadlines: BTreeSet::new(),
        }
    }

    pub fn own_key_count(&self) -> usize {
        self.own_keys.len()
    }

    /// Takes note of a write on a replica.
    pub fn track_own_keys(
        &mut self,
        client: &Client,
        keyspace: &Keyspace,
        row: &Row,
        args: Args<'_>,
    ) {
        let Self { own_keys, own_deadlines, .. } = self;
        if client.is_replayed() {
            return;
        }
        let table = keyspace.databases()[client.db].table();
        for (index, _) in row.spec.find_keys(args).unwrap_or_default() {
            let name = (client.db, args[index].to_vec());
            if let Some(earlier) = own_keys.remove(&name) {
                own_deadlines.remove(&(earlier, name.clone()));
            }
            if let Some(expiry) = table.get(Key::new(args[index])).and_then(Entry::expiry) {
                own_deadlines.insert((expiry, name.clone()));
                own_keys.insert(name, expiry);
            }
        }
    }

    /// Between rounds the turn's own tick is often enough.
    pub fn next_deadline(&self) -> Option<Instant> {
        self.is_behind.then_some(self.next_slice)
    }
}

pub(crate) fn poll(server: &mut Server, share: Duration) {
    if server.process.clock.now() < server.expiry.next_slice {
        return;
    }
    server.expiry.is_behind = false;
    let slice = SLICE.max(share);
    expire_own_keys(server, slice);
    let may_remove = execution::expired_keys(server) == ExpiredKeys::Remove;
    if !server.expiry.is_enabled || !may_remove || server.persistence.is_loading() {
        return;
    }

    server.process.clock.advance();
    let started = server.process.clock.now();
    let (examined, removed) = run_slice(server, started + slice);
    let took = server.process.clock.now() - started;
    server.metrics.stats.expiry_time += took;
    server.metrics.latency.observe(Event::Expiry, took.as_nanos() as u64, &server.process.clock);
    server.expiry.stale_share +=
        (removed as f64 / examined.max(1) as f64 - server.expiry.stale_share) / 20.0;

    // At the default effort, expiry takes at most a quarter of the time, or 3% if it finds little.
    let slices_of_rest = if removed * WORTHWHILE_YIELD >= examined { 3 } else { 30 };
    let rest = match server.expiry.is_behind {
        true => slice * slices_of_rest / server.process.config.active_expire_effort,
        false => Duration::from_secs(1) / server.process.config.hz / 2,
    };
    server.expiry.next_slice = server.process.clock.now() + rest;
}

fn expire_own_keys(server: &mut Server, slice: Duration) {
    // A key takes about a microsecond.
    let max_keys = slice.as_micros() as usize;
    if !server.expiry.is_enabled || server.sessions.pauses.is_paused() {
        return;
    }
    server.store.freeze_time(server.process.clock.unix_ms());
    let due =
        server.expiry.own_deadlines.iter().take_while(|(expiry, _)| *expiry < server.store.now());
    for deadline in due.take(max_keys).cloned().collect::<Vec<_>>() {
        server.expiry.own_deadlines.remove(&deadline);
        let (expiry, name) = deadline;
        server.expiry.own_keys.remove(&name);
        let db = name.0;
        let key = name.1.as_slice();
        // With another expiry, it is the primary's key by now.
        let entry = server.store.keyspace.databases()[db].table().get(Key::new(key));
        if entry.and_then(Entry::expiry) == Some(expiry) {
            execution::with_db(server, db, |db, _| db.find(key));
            execution::finish_own_writes(server);
        }
    }
}

/// Returns how many keys it examined, and how many it removed.
fn run_slice(server: &mut Server, deadline: Instant) -> (usize, usize) {
    let mut examined = 0;
    let mut removed = 0;
    let mut keys = Vec::new();
    while let Some(database) = server.store.keyspace.databases().get(server.expiry.next_db) {
        let db = server.expiry.next_db;
        let now = server.process.clock.unix_ms();
        let swept = match database.expiring_len() {
            0 => None,
            _ => server.store.keyspace.expire_some(db, now, |key| keys.push(key.to_vec())),
        };
        let hashes = server.store.keyspace.due_hashes(db, now);
        if swept.is_none() && hashes.is_none() {
            server.expiry.next_db += 1;
            continue;
        }
        examined += swept.unwrap_or(0);
        removed += keys.len();
        keys.drain(..).for_each(|key| execution::handle_expired(server, db, &key));
        execution::finish_own_writes(server);
        let field_count = expire_fields(server, db, now, hashes.unwrap_or_default(), deadline);
        examined += field_count;
        removed += field_count;

        server.process.clock.advance();
        if server.process.clock.now() >= deadline {
            server.expiry.is_behind = true;
            server.metrics.stats.expiry_slices_cut_short += 1;
            return (examined, removed);
        }
    }
    server.expiry.next_db = 0;
    (examined, removed)
}

/// Returns how many fields it removed. The hashes that it has no time for are due again later.
fn expire_fields(
    server: &mut Server,
    db: usize,
    now: UnixMs,
    hashes: Vec<Vec<u8>>,
    deadline: Instant,
) -> usize {
    let mut removed = 0;
    for key in hashes {
        server.store.freeze_time(now);
        removed +=
            execution::with_db(server, db, |db, effects| remove_due_fields(db, effects, &key));
        execution::finish_own_writes(server);
        server.process.clock.advance();
        if server.process.clock.now() >= deadline {
            break;
        }
    }
    removed
}
