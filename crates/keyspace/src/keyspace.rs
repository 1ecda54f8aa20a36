//! All the databases, and every way to change them.

use std::mem;

use fastrand::Rng;

use crate::snapshot::Snapshot;
use crate::{
    Database, Entry, Garbage, Key, PREFETCH_LEN, Slot, UnixMs, Usage, UsagePolicy, ValueMut,
};

/// The whole data set.
///
/// It stores what it is given: deciding that an expired key is to be hidden or removed is the
/// caller's job. Every method that changes an entry first offers it to the running snapshot.
#[derive(Debug)]
pub struct Keyspace {
    pub(crate) databases: Vec<Database>,
    pub(crate) snapshot: Snapshot,
    pub(crate) garbage: Garbage,
    usage_policy: UsagePolicy,
    rng: Rng,
}

/// Where a key is. It holds until a key is added to or removed from its database.
#[derive(Debug, Clone, Copy)]
pub struct Location {
    db: usize,
    slot: Slot,
}

/// When the memory of a flushed database is freed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Freeing {
    /// At once, unless that would keep other clients waiting.
    Promptly,
    InBackground,
}

/// Freeing this many allocations takes a few milliseconds.
const MAX_PROMPT_EFFORT: usize = 50_000;

impl Keyspace {
    pub fn new(databases: usize) -> Self {
        Self {
            databases: (0..databases).map(|_| Database::default()).collect(),
            snapshot: Snapshot::default(),
            garbage: Garbage::default(),
            usage_policy: UsagePolicy::default(),
            rng: Rng::new(),
        }
    }

    #[inline]
    pub fn databases(&self) -> &[Database] {
        &self.databases
    }

    /// The number of keys in all the databases.
    pub fn len(&self) -> usize {
        self.databases.iter().map(Database::len).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.databases.iter().all(Database::is_empty)
    }

    pub fn usage_policy(&self) -> UsagePolicy {
        self.usage_policy
    }

    pub fn set_usage_policy(&mut self, policy: UsagePolicy) {
        self.usage_policy = policy;
    }

    #[inline(always)]
    pub fn find(&self, db: usize, key: Key<'_>) -> Option<Location> {
        self.databases[db].table.find(key).map(|slot| Location { db, slot })
    }

    /// Like [`Keyspace::find`], with the key's expiry.
    #[inline(always)]
    pub fn find_with_expiry(&self, db: usize, key: Key<'_>) -> Option<(Location, Option<UnixMs>)> {
        let (slot, entry) = self.databases[db].table.find_element(key)?;
        Some((Location { db, slot }, entry.expiry()))
    }

    #[inline(always)]
    pub fn entry(&self, at: Location) -> &Entry {
        &self.databases[at.db].table[at.slot]
    }

    /// Records a use of the key, for eviction.
    #[inline(always)]
    pub fn touch(&mut self, at: Location, now: UnixMs) -> &Entry {
        let entry = &mut self.databases[at.db].table[at.slot];
        let old = entry.usage();
        let new = self.usage_policy.after_use(old, now, &mut self.rng);
        // Most reads of a busy key then leave its cache line clean.
        if new != old {
            entry.set_usage(new);
        }
        entry
    }

    #[inline(always)]
    pub fn set_usage(&mut self, at: Location, usage: Usage) {
        self.databases[at.db].table[at.slot].set_usage(usage);
    }

    /// Adds an entry for `key`, which [`Keyspace::find`] has just failed to find. The caller has
    /// set the entry's usage.
    #[inline]
    pub fn insert_new(&mut self, db: usize, key: Key<'_>, mut entry: Entry) -> Location {
        let database = &mut self.databases[db];
        database.register(&mut entry);
        Location { db, slot: database.table.insert_new(key, entry) }
    }

    /// For a database that is being loaded: see [`crate::Table::resize_for`].
    pub fn resize_for(&mut self, db: usize, len: usize) {
        self.databases[db].table.resize_for(len);
    }

    /// Adds entries, so that their cache misses overlap. It stops at one whose key is
    /// present already, and returns that with its index.
    pub fn insert_batch(&mut self, db: usize, entries: Vec<Entry>) -> Result<(), (usize, Entry)> {
        let database = &mut self.databases[db];
        let mut entries = entries.into_iter();
        let mut hashes = [0; PREFETCH_LEN];
        for index in 0..entries.len() {
            if index % PREFETCH_LEN == 0 {
                for (hash, entry) in hashes.iter_mut().zip(entries.as_slice()) {
                    let key = Key::new(entry.key());
                    database.table.prefetch_segment(key);
                    *hash = key.hash();
                }
                let keys = entries.as_slice().iter().zip(hashes);
                database
                    .table
                    .prefetch(keys.map(|(entry, hash)| Key::with_hash(entry.key(), hash)));
            }
            let mut entry = entries.next().expect("they were counted");
            let hash = hashes[index % PREFETCH_LEN];
            if database.table.find(Key::with_hash(entry.key(), hash)).is_some() {
                return Err((index, entry));
            }
            database.register(&mut entry);
            database.table.insert_hashed(hash, entry);
        }
        Ok(())
    }

    /// Puts an entry in the place of another with the same key, whose usage it takes over.
    pub fn replace(&mut self, at: Location, mut entry: Entry) {
        let database = self.before_change(at);
        let old = &mut database.table[at.slot];
        debug_assert_eq!(old.key(), entry.key());
        entry.set_usage(old.usage());
        database.walk.exempt(&mut entry);
        let expiry = entry.expiry();
        let old = mem::replace(old, entry);
        database.recount_expiry(old.expiry(), expiry);
        database.indexes.remove(&old);
        database.indexes.add(&database.table[at.slot]);
        database.table.note_expiry(at.slot);
        self.discard(old);
    }

    /// Makes the key hold a string, whatever it held. It allocates only if the size class changes.
    #[inline(always)]
    pub fn overwrite(&mut self, at: Location, string: &[u8], expiry: Option<UnixMs>) {
        let database = self.before_change(at);
        let entry = &mut database.table[at.slot];
        let old_expiry = entry.expiry();
        if !entry.try_overwrite(string, expiry) {
            let entry = Entry::with_string(entry.key(), string, expiry);
            return self.replace(at, entry);
        }
        if expiry != old_expiry {
            database.recount_expiry(old_expiry, expiry);
            database.table.note_expiry(at.slot);
        }
    }

    #[inline]
    pub fn value_mut(&mut self, at: Location) -> ValueMut<'_> {
        self.before_change(at).table[at.slot].value_mut()
    }

    /// Must follow a change in place to a hash's expiries, or one that gives a stream producers.
    pub fn reindex(&mut self, at: Location) {
        let Database { table, indexes, .. } = &mut self.databases[at.db];
        indexes.update(&table[at.slot]);
    }

    pub fn set_expiry(&mut self, at: Location, expiry: Option<UnixMs>) {
        let database = self.before_change(at);
        database.recount_expiry(database.table[at.slot].expiry(), expiry);
        database.table[at.slot].set_expiry(expiry);
        database.table.note_expiry(at.slot);
    }

    /// Takes the entry out. Pass it to [`Keyspace::discard`] unless it is to be used again.
    pub fn remove(&mut self, at: Location) -> Entry {
        let database = self.before_change(at);
        let entry = database.table.remove_at(at.slot);
        database.recount_expiry(entry.expiry(), None);
        database.indexes.remove(&entry);
        entry
    }

    /// Frees an entry now if that is quick, and otherwise keeps it for [`Keyspace::take_garbage`].
    #[inline]
    pub fn discard(&mut self, entry: Entry) {
        self.garbage.add_entry(entry);
    }

    /// A copy of the entry under another key.
    pub fn duplicate(&mut self, at: Location, key: &[u8]) -> Entry {
        self.databases[at.db].table[at.slot].duplicate(key)
    }

    /// Empties a database, and returns how many keys it had.
    pub fn flush(&mut self, db: usize, freeing: Freeing) -> usize {
        let old = mem::take(&mut self.databases[db]);
        let len = old.len();
        if old.walk.is_unfinished() {
            self.snapshot.keep_flushed(old);
        } else if freeing == Freeing::InBackground || !is_quick_to_free(&old) {
            self.garbage.add_database(old);
        }
        len
    }

    pub fn swap_databases(&mut self, one: usize, other: usize) {
        self.databases.swap(one, other);
    }

    /// Replaces all the data with that of a keyspace that was loaded on the side. A running
    /// snapshot goes on with the old data.
    pub fn replace_data(&mut self, loaded: Self) {
        assert_eq!(loaded.databases.len(), self.databases.len());
        assert!(!loaded.is_snapshot_running());
        for db in 0..self.databases.len() {
            self.flush(db, Freeing::InBackground);
        }
        self.databases = loaded.databases;
    }

    /// The memory that it holds and that is not data: garbage, and what waits for the snapshot.
    #[inline]
    pub fn transit_bytes(&self) -> usize {
        self.garbage.bytes() + self.snapshot.held_bytes()
    }

    /// Whether [`Keyspace::transit_bytes`] may be too low, since a part of it is very large.
    #[inline]
    pub fn is_transit_guessed(&self) -> bool {
        self.garbage.is_size_guessed() || self.snapshot.is_size_guessed()
    }

    /// What is waiting to be freed, for another thread to drop.
    pub fn take_garbage(&mut self) -> Option<Garbage> {
        (!self.garbage.is_empty()).then(|| mem::take(&mut self.garbage))
    }

    /// Removes the keys that expired before `now` from the next part of the database that may hold
    /// any, and reports each. Returns how many keys it examined, or `None` once it has been through
    /// the whole database; the call after that starts again.
    pub fn expire_some(
        &mut self,
        db: usize,
        now: UnixMs,
        mut removed: impl FnMut(&[u8]),
    ) -> Option<usize> {
        let Database { table, next_sweep, .. } = &mut self.databases[db];
        let mut expired = Vec::new();
        let examined = table.sweep(next_sweep, now, |entry| expired.push(entry.key().to_vec()));
        for key in expired {
            let at = self.find(db, Key::new(&key)).expect("the sweep has just seen this key");
            let entry = self.remove(at);
            self.discard(entry);
            removed(&key);
        }
        examined
    }

    /// Some of the hashes that may hold a field which expired before `now`. A key is given again
    /// until [`crate::Hash::remove_due`] has dealt with it. `None` if there is no more to look at.
    pub fn due_hashes(&mut self, db: usize, now: UnixMs) -> Option<Vec<Vec<u8>>> {
        self.databases[db].indexes.due_hashes(now)
    }

    /// The choke point: no entry changes or leaves before the snapshot has had it.
    #[inline(always)]
    fn before_change(&mut self, at: Location) -> &mut Database {
        let database = &mut self.databases[at.db];
        if database.walk.is_unfinished() {
            self.snapshot.offer(&database.walk, &mut database.table[at.slot]);
        }
        database
    }
}

fn is_quick_to_free(database: &Database) -> bool {
    let effort = |entry: &Entry| entry.value().free_effort();
    database.len() <= MAX_PROMPT_EFFORT
        && database.table.iter().map(effort).sum::<usize>() <= MAX_PROMPT_EFFORT
}

#[cfg(test)]
mod tests {
    use super::*;

    fn add(keyspace: &mut Keyspace, key: &str, expiry: Option<i64>) -> Location {
        let entry = Entry::with_string(key.as_bytes(), b"value", expiry.map(UnixMs));
        keyspace.insert_new(0, Key::new(key.as_bytes()), entry)
    }

    /// Sweeps the whole database, and returns how many keys were examined and removed.
    fn sweep(keyspace: &mut Keyspace, now: i64) -> (usize, usize) {
        let mut examined = 0;
        let mut removed = 0;
        while let Some(count) = keyspace.expire_some(0, UnixMs(now), |_| removed += 1) {
            examined += count;
        }
        (examined, removed)
    }

    #[test]
    fn a_sweep_removes_what_is_due_and_skips_parts_that_hold_none() {
        let mut keyspace = Keyspace::new(1);
        for number in 0..5000 {
            add(&mut keyspace, &number.to_string(), (number % 2 == 0).then_some(1000));
        }
        let early = add(&mut keyspace, "early", None);
        keyspace.set_expiry(early, Some(UnixMs(10)));

        assert_eq!(sweep(&mut keyspace, 10), (0, 0));
        let (examined, removed) = sweep(&mut keyspace, 11);
        assert!(examined < 1000 && removed == 1, "{examined} {removed}");
        assert_eq!(sweep(&mut keyspace, 12), (0, 0));
        assert_eq!(sweep(&mut keyspace, 1001).1 + sweep(&mut keyspace, 1001).1, 2500);
        assert_eq!(keyspace.databases()[0].expiring_len(), 0);
    }

    #[test]
    fn a_hash_is_due_until_its_fields_are_dealt_with_or_it_leaves() {
        let mut keyspace = Keyspace::new(1);
        let places = [b"kept", b"gone", b"text"].map(|key| {
            let mut hash = crate::Hash::new();
            hash.insert_with_expiry(b"f", b"v", Some(UnixMs(10)), &crate::Limits::default());
            let entry = Entry::with_value(key, crate::Value::Hash(hash), None);
            keyspace.insert_new(0, Key::new(key), entry);
            Key::new(key)
        });
        keyspace.remove(keyspace.find(0, places[1]).unwrap());
        keyspace.overwrite(keyspace.find(0, places[2]).unwrap(), b"string", None);
        assert_eq!(keyspace.due_hashes(0, UnixMs(10)), None);
        for _ in 0..2 {
            assert_eq!(keyspace.due_hashes(0, UnixMs(11)), Some(vec![b"kept".to_vec()]));
        }

        let at = keyspace.find(0, places[0]).unwrap();
        let ValueMut::Hash(hash) = keyspace.value_mut(at) else { unreachable!() };
        hash.set_expiry(b"f", None);
        keyspace.reindex(at);
        assert_eq!(keyspace.due_hashes(0, UnixMs(11)), None);
        assert_eq!(keyspace.databases()[0].expiring_hashes_len(), 0);
    }

    #[test]
    fn the_average_ttl_follows_every_kind_of_change() {
        let mut keyspace = Keyspace::new(1);
        add(&mut keyspace, "a", Some(100));
        let b = add(&mut keyspace, "b", Some(900));
        let average = |keyspace: &Keyspace| keyspace.databases()[0].average_ttl_ms(UnixMs(50));
        assert_eq!(average(&keyspace), 450);
        keyspace.overwrite(b, b"other", Some(UnixMs(300)));
        assert_eq!(average(&keyspace), 150);
        keyspace.overwrite(b, &[0; 100], Some(UnixMs(500)));
        assert_eq!(average(&keyspace), 250);
        keyspace.remove(b);
        assert_eq!(average(&keyspace), 50);
    }
}
