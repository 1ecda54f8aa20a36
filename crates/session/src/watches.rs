//! Which clients watch which keys.

use keyspace::{Database, Entry, Key, Keyspace, UnixMs, ValueRef};
use platform::hash::HashMap;

use crate::ClientId;
use crate::client::indexed_bytes;

#[derive(Debug, Default)]
pub struct Watches {
    /// For each database and key, its watchers, with whether the key existed when each began.
    keys: HashMap<usize, HashMap<Vec<u8>, HashMap<ClientId, bool>>>,
    watchers: HashMap<ClientId, Watcher>,
}

#[derive(Debug, Default)]
struct Watcher {
    keys: Vec<(usize, Vec<u8>)>,
    /// When it last added a key.
    watched_at: UnixMs,
    saw_change: bool,
    bytes: usize,
}

impl Watches {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.watchers.is_empty()
    }

    /// How many clients watch, and how many keys are watched.
    pub fn counts(&self) -> (usize, usize) {
        (self.watchers.len(), self.keys.values().map(HashMap::len).sum())
    }

    pub fn count_for(&self, id: ClientId) -> usize {
        self.watchers.get(&id).map_or(0, |watcher| watcher.keys.len())
    }

    pub fn bytes_of(&self, id: ClientId) -> usize {
        self.watchers.get(&id).map_or(0, |watcher| watcher.bytes)
    }

    pub fn saw_change(&self, id: ClientId) -> bool {
        self.watchers.get(&id).is_some_and(|watcher| watcher.saw_change)
    }

    pub fn handle_changed(&mut self, db: usize, key: &[u8]) {
        self.mark(db, key, |_| true);
    }

    /// Removing a key that had expired before the watch began changes nothing that was seen.
    pub fn handle_expired(&mut self, db: usize, key: &[u8]) {
        self.mark(db, key, |existed| existed);
    }

    /// The database has other contents now. A key that was missing and still is has not changed.
    pub fn handle_replaced(&mut self, db: usize, database: &Database, now: UnixMs) {
        let keys: Vec<_> =
            self.keys.get(&db).into_iter().flat_map(HashMap::keys).cloned().collect();
        for key in keys {
            let exists = exists(database, &key, now);
            self.mark(db, &key, |existed| existed || exists);
        }
    }

    pub fn add(&mut self, id: ClientId, db: usize, key: &[u8], data: &Keyspace, now: UnixMs) {
        let is_broken = self.has_lost_fields(id, data, now);
        self.insert(id, db, key, || exists(&data.databases()[db], key, now));
        let watcher = self.watchers.get_mut(&id).expect("it has just been added");
        watcher.saw_change |= is_broken;
        watcher.watched_at = now;
    }

    /// Watches a key whose recent past is unknown, and which so counts as changed.
    pub(crate) fn add_as_changed(&mut self, id: ClientId, db: usize, key: &[u8]) {
        self.insert(id, db, key, || false);
        self.watchers.get_mut(&id).expect("it has just been added").saw_change = true;
    }

    /// The keys that a client watches, with their databases.
    pub(crate) fn keys_of(&self, id: ClientId) -> &[(usize, Vec<u8>)] {
        self.watchers.get(&id).map_or(&[], |watcher| &watcher.keys)
    }

    /// Whether a key that the client watches has changed, or has expired without being removed yet.
    pub fn is_broken(&self, id: ClientId, data: &Keyspace, now: UnixMs) -> bool {
        let Some(watcher) = self.watchers.get(&id) else { return false };
        let has_expired = |(db, key): &(usize, Vec<u8>)| {
            self.keys[db][key][&id] && !exists(&data.databases()[*db], key, now)
        };
        watcher.saw_change
            || watcher.keys.iter().any(has_expired)
            || self.has_lost_fields(id, data, now)
    }

    pub fn remove(&mut self, id: ClientId) {
        for (db, key) in self.watchers.remove(&id).unwrap_or_default().keys {
            let keys = self.keys.get_mut(&db).expect("a watched key is indexed");
            let watchers = keys.get_mut(&key).expect("a watched key is indexed");
            watchers.remove(&id);
            if watchers.is_empty() {
                keys.remove(&key);
            }
        }
    }

    /// Whether a field of a watched hash has expired since the last `WATCH`, and is not removed yet.
    fn has_lost_fields(&self, id: ClientId, data: &Keyspace, now: UnixMs) -> bool {
        let Some(watcher) = self.watchers.get(&id).filter(|it| it.watched_at < now) else {
            return false;
        };
        watcher.keys.iter().any(|(db, key)| {
            let value = data.databases()[*db].table().get(Key::new(key)).map(Entry::value);
            matches!(value, Some(ValueRef::Hash(hash)) if hash.len_at(now) < hash.len_at(watcher.watched_at))
        })
    }

    fn insert(&mut self, id: ClientId, db: usize, key: &[u8], exists: impl FnOnce() -> bool) {
        let watchers = self.keys.entry(db).or_default().entry(key.to_vec()).or_default();
        watchers.entry(id).or_insert_with(|| {
            let watcher = self.watchers.entry(id).or_default();
            watcher.keys.push((db, key.to_vec()));
            watcher.bytes += indexed_bytes(key);
            exists()
        });
    }

    fn mark(&mut self, db: usize, key: &[u8], is_change: impl Fn(bool) -> bool) {
        let Some(watchers) = self.keys.get(&db).and_then(|keys| keys.get(key)) else { return };
        for (id, &existed) in watchers {
            let watcher = self.watchers.get_mut(id).expect("a watcher is indexed");
            watcher.saw_change |= is_change(existed);
        }
    }
}

fn exists(database: &Database, key: &[u8], now: UnixMs) -> bool {
    database.table().get(Key::new(key)).is_some_and(|entry| !entry.is_expired(now))
}
