//! One database as a command sees it.

use keyspace::{
    Collection, Database, Entry, Freeing, Key, Keyspace, Location, UnixMs, Usage, UsagePolicy,
    Value,
};

use crate::{Args, Class, Effect, Effects, Error, Result};

/// The keyspace with the rules that commands share: expiry, usage, statistics and type checks.
///
/// It reports expiries, misses and new keys. Reporting a write is the handler's job.
#[derive(Debug)]
pub struct Db<'a> {
    keyspace: &'a mut Keyspace,
    index: usize,
    effects: Effects<'a>,
    view: View,
    /// The request's first key, hashed when it was prefetched.
    hashed: Option<Key<'a>>,
}

/// How one command sees the data.
#[derive(Debug, Clone, Copy)]
pub struct View {
    /// Frozen for a whole command, transaction or script.
    pub now: UnixMs,
    pub expired_keys: ExpiredKeys,
    /// Whether lookups count as uses, for eviction.
    pub touches: bool,
}

/// What a lookup does about a key whose expiry has passed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ExpiredKeys {
    /// On a primary.
    Remove,
    /// For a replica's clients, and during a pause. Only a write removes the key.
    Hide,
    /// For a primary's stream and the AOF, which say themselves when a key is removed.
    Keep,
}

/// Why a key is looked up. A write removes an expired key even where a read only hides it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Intent {
    Read,
    Write,
}

/// A key's bytes, or a [`Key`] that is already hashed.
pub trait AsKey<'k>: Copy {
    fn into_key(self, hashed: Option<Key<'_>>) -> Key<'k>;
}

/// Reads.
impl<'a> Db<'a> {
    #[inline]
    pub fn new(
        keyspace: &'a mut Keyspace,
        index: usize,
        effects: Effects<'a>,
        view: View,
        hashed: Option<Key<'a>>,
    ) -> Self {
        Self { keyspace, index, effects: effects.in_db(index), view, hashed }
    }

    pub fn index(&self) -> usize {
        self.index
    }

    /// How many databases there are.
    pub fn count(&self) -> usize {
        self.keyspace.databases().len()
    }

    #[inline]
    pub fn now(&self) -> UnixMs {
        self.view.now
    }

    pub fn usage_policy(&self) -> UsagePolicy {
        self.keyspace.usage_policy()
    }

    pub fn check_index(&self, index: i64) -> Result<usize> {
        let index = usize::try_from(index).ok().filter(|&index| index < self.count());
        index.ok_or(Error::DB_OUT_OF_RANGE)
    }

    /// Makes lookups count as uses, even for a client that has turned that off.
    pub fn insist_on_touching(&mut self) {
        self.view.touches = true;
    }

    /// Another database, whose index the caller has checked.
    pub fn other(&mut self, index: usize) -> Db<'_> {
        Db::new(self.keyspace, index, self.effects, self.view, self.hashed)
    }

    /// The table itself, for walking. It includes expired keys: see [`Db::is_live`].
    pub fn database(&self) -> &Database {
        &self.keyspace.databases()[self.index]
    }

    #[inline]
    pub fn is_live(&self, entry: &Entry) -> bool {
        self.is_live_with(entry.expiry())
    }

    pub fn has_expiring_hashes(&self) -> bool {
        self.database().expiring_hashes_len() > 0
    }

    /// A field that expired before this time is not there.
    #[inline]
    pub fn field_time(&self) -> UnixMs {
        if self.view.expired_keys == ExpiredKeys::Keep { UnixMs::MIN } else { self.view.now }
    }

    /// Whether giving a key this expiry should remove it at once. Only a primary decides that.
    pub fn is_past(&self, expiry: UnixMs) -> bool {
        expiry <= self.view.now && self.view.expired_keys == ExpiredKeys::Remove
    }

    #[inline]
    pub fn key<'k>(&self, key: impl AsKey<'k>) -> Key<'k> {
        let key = key.into_key(self.hashed);
        #[cfg(test)]
        crate::key_checks::record_lookup(key.bytes());
        key
    }

    /// Looks a key up for a read, which counts as a use and as a hit or a miss.
    #[inline]
    pub fn read<'k>(&mut self, key: impl AsKey<'k>) -> Option<&Entry> {
        self.read_hashed(self.key(key))
    }

    #[inline(always)]
    fn read_hashed(&mut self, key: Key<'_>) -> Option<&Entry> {
        let at = self.locate_for_read(key)?;
        Some(if self.view.touches {
            self.keyspace.touch(at, self.view.now)
        } else {
            self.keyspace.entry(at)
        })
    }

    #[inline]
    pub fn read_string<'k>(&mut self, key: impl AsKey<'k>) -> Result<Option<&[u8]>> {
        self.read_hashed(self.key(key)).map(string_of).transpose()
    }

    #[inline]
    pub fn read_as<'k, T: Collection>(&mut self, key: impl AsKey<'k>) -> Result<Option<&T>> {
        self.read(key).map(collection_of).transpose()
    }

    /// Like [`Db::read`], but not a use of the key.
    pub fn inspect<'k>(&mut self, key: impl AsKey<'k>) -> Option<&Entry> {
        self.locate_for_read(self.key(key)).map(|at| self.keyspace.entry(at))
    }

    /// Like [`Db::inspect`], but a miss is not announced.
    pub fn inspect_quietly(&mut self, key: &[u8]) -> Option<&Entry> {
        let found = self.locate(self.key(key), Intent::Read);
        self.effects.count_lookup(found.is_some());
        found.map(|at| self.keyspace.entry(at))
    }

    /// Whether the key exists. It expires the key if that is due, and has no other effect.
    pub fn contains<'k>(&mut self, key: impl AsKey<'k>) -> bool {
        self.locate(self.key(key), Intent::Read).is_some()
    }

    /// Removes the key if it has expired, where that is this server's decision.
    pub(crate) fn expire_if_due(&mut self, key: &[u8]) {
        self.locate(self.key(key), Intent::Read);
    }

    /// Looks a key up with no effect at all. To hold several keys at once, read each, then peek.
    pub fn peek<'k>(&self, key: impl AsKey<'k>) -> Option<&Entry> {
        self.database().table().get(self.key(key)).filter(|entry| self.is_live(entry))
    }

    pub fn peek_string<'k>(&self, key: impl AsKey<'k>) -> Result<Option<&[u8]>> {
        self.peek(key).map(string_of).transpose()
    }

    pub fn peek_as<'k, T: Collection>(&self, key: impl AsKey<'k>) -> Result<Option<&T>> {
        self.peek(key).map(collection_of).transpose()
    }

    /// Visits `args` in groups of `step`, each of which starts with a key. The keys' cache misses
    /// overlap, a few at a time.
    pub fn for_each_prefetched<'k>(
        &mut self,
        args: Args<'k>,
        step: usize,
        mut visit: impl FnMut(&mut Self, Key<'k>, Args<'k>),
    ) {
        const AHEAD: usize = 16;
        for batch in args.chunks(AHEAD * step) {
            let mut keys = [None; AHEAD];
            let table = self.database().table();
            for (key, group) in keys.iter_mut().zip(batch.chunks(step)) {
                *key = Some(self.key(group[0]));
            }
            table.prefetch(keys.iter().flatten().copied());
            for (&key, group) in keys.iter().flatten().zip(batch.chunks(step)) {
                visit(self, key, group);
            }
        }
    }

    #[inline(always)]
    fn locate_for_read(&mut self, key: Key<'_>) -> Option<Location> {
        let found = self.locate(key, Intent::Read);
        self.effects.count_read(key.bytes(), found.is_some());
        found
    }

    /// Always inlined, as the other steps of a lookup are: a location that is returned through
    /// memory stalls the processor when it is read back.
    #[inline(always)]
    fn locate(&mut self, key: Key<'_>, intent: Intent) -> Option<Location> {
        let (at, expiry) = self.keyspace.find_with_expiry(self.index, key)?;
        if self.is_live_with(expiry) {
            return Some(at);
        }
        if intent == Intent::Write || self.view.expired_keys == ExpiredKeys::Remove {
            self.expire(at, key.bytes());
        }
        None
    }

    /// A key lives through the millisecond of its expiry.
    #[inline(always)]
    fn is_live_with(&self, expiry: Option<UnixMs>) -> bool {
        expiry.is_none_or(|expiry| expiry >= self.view.now)
            || self.view.expired_keys == ExpiredKeys::Keep
    }

    #[cold]
    fn expire(&mut self, at: Location, key: &[u8]) {
        self.remove_at(at);
        self.effects.record(Effect::Expired, key);
    }

    #[inline(always)]
    fn touch(&mut self, at: Location) {
        if self.view.touches {
            self.keyspace.touch(at, self.view.now);
        }
    }
}

/// Writes. A [`Location`] holds until the next lookup, insertion or removal, since even a read can
/// remove an expired key.
impl Db<'_> {
    /// Looks a key up for a write, which counts as a use.
    #[inline]
    pub fn find<'k>(&mut self, key: impl AsKey<'k>) -> Option<Location> {
        let at = self.locate(self.key(key), Intent::Write)?;
        self.touch(at);
        Some(at)
    }

    /// Like [`Db::find`], for a write that also returns the value, and so is a hit or a miss.
    pub fn find_and_read(&mut self, key: &[u8]) -> Option<Location> {
        let found = self.find(key);
        self.effects.count_read(key, found.is_some());
        found
    }

    #[inline]
    pub fn entry(&self, at: Location) -> &Entry {
        self.keyspace.entry(at)
    }

    #[inline]
    pub fn string_at(&self, at: Location) -> Result<&[u8]> {
        string_of(self.entry(at))
    }

    /// The string, in a buffer of its own that can grow.
    pub fn string_mut(&mut self, at: Location) -> Result<&mut Vec<u8>> {
        self.keyspace.value_mut(at).into_string().ok_or(Error::WRONG_TYPE)
    }

    #[inline]
    pub fn collection_mut<T: Collection>(&mut self, at: Location) -> Result<&mut T> {
        // Asking for a short string's `Value` would move the string out of its entry.
        collection_of::<T>(self.entry(at))?;
        T::from_mut(self.keyspace.value_mut(at)).ok_or(Error::WRONG_TYPE)
    }

    /// Must follow a change to a hash's expiries, and one that gives a stream producers.
    pub fn reindex(&mut self, at: Location) {
        self.keyspace.reindex(at);
    }

    /// Finds a key for the server's own upkeep, which is no use of it.
    pub(crate) fn find_quietly(&mut self, key: &[u8]) -> Option<Location> {
        self.locate(self.key(key), Intent::Read)
    }

    #[inline]
    pub fn write_as<'k, T: Collection>(&mut self, key: impl AsKey<'k>) -> Result<Option<&mut T>> {
        self.find(key).map(|at| self.collection_mut(at)).transpose()
    }

    /// The collection at the key, made with `create` if there is none. Do not leave it empty.
    #[inline]
    pub fn write_or_create<'k, T: Collection>(
        &mut self,
        key: impl AsKey<'k>,
        create: impl FnOnce() -> T,
    ) -> Result<&mut T> {
        let at = self.find_or_create(key, create);
        self.collection_mut(at)
    }

    /// The same, with the key's place, and without a check of its type.
    #[inline]
    pub fn find_or_create<'k, T: Collection>(
        &mut self,
        key: impl AsKey<'k>,
        create: impl FnOnce() -> T,
    ) -> Location {
        let key = self.key(key);
        self.find(key).unwrap_or_else(|| {
            self.create(key, Entry::with_value(key.bytes(), create().into_value(), None))
        })
    }

    /// Announces that the value that was found is about to give way to one of this type.
    #[inline(always)]
    pub fn announce_overwrite(&self, found: Option<Location>, new_type: &str) {
        if let Some(at) = found.filter(|_| self.effects.notifies_overwrites()) {
            self.notify_overwritten(at, new_type);
        }
    }

    #[cold]
    fn notify_overwritten(&self, at: Location, new_type: &str) {
        let old = self.entry(at);
        self.effects.notify_overwritten(old.key(), old.value().type_name(), new_type);
    }

    /// Stores a string, whatever the key held. `found` is what [`Db::find`] has just returned.
    #[inline]
    pub fn set_string<'k>(
        &mut self,
        key: impl AsKey<'k>,
        found: Option<Location>,
        string: &[u8],
        expiry: Option<UnixMs>,
    ) -> Location {
        if let Some(at) = found {
            self.keyspace.overwrite(at, string, expiry);
            return at;
        }
        let key = self.key(key);
        self.create(key, Entry::with_string(key.bytes(), string, expiry))
    }

    /// Stores a value with no expiry, whatever the key held.
    pub fn set_value(&mut self, key: &[u8], value: Value) -> Location {
        let entry = Entry::with_value(key, value, None);
        let key = self.key(key);
        let Some(at) = self.find(key) else { return self.create(key, entry) };
        self.announce_overwrite(Some(at), entry.value().type_name());
        self.keyspace.replace(at, entry);
        at
    }

    /// Adds a new entry for a key that a lookup for a write has just failed to find.
    #[inline]
    pub fn create<'k>(&mut self, key: impl AsKey<'k>, mut entry: Entry) -> Location {
        entry.set_usage(self.keyspace.usage_policy().initial(self.view.now));
        self.adopt(key, entry)
    }

    /// Like [`Db::create`], for an entry that keeps its record of use.
    #[inline]
    pub fn adopt<'k>(&mut self, key: impl AsKey<'k>, entry: Entry) -> Location {
        let key = self.key(key);
        self.effects.notify(key.bytes(), Class::NEW, "new");
        self.keyspace.insert_new(self.index, key, entry)
    }

    pub fn set_expiry(&mut self, at: Location, expiry: Option<UnixMs>) {
        self.keyspace.set_expiry(at, expiry);
    }

    pub fn set_usage(&mut self, at: Location, usage: Usage) {
        self.keyspace.set_usage(at, usage);
    }

    /// Removes the key, and says whether it existed. A large value is freed in the background.
    pub fn remove<'k>(&mut self, key: impl AsKey<'k>) -> bool {
        self.locate(self.key(key), Intent::Write).map(|at| self.remove_at(at)).is_some()
    }

    /// Like [`Db::remove`], and returns the type that the key had.
    pub fn displace(&mut self, key: &[u8]) -> Option<&'static str> {
        let at = self.locate(self.key(key), Intent::Write)?;
        let type_name = self.entry(at).value().type_name();
        self.remove_at(at);
        Some(type_name)
    }

    pub fn remove_at(&mut self, at: Location) {
        let entry = self.take(at);
        self.keyspace.discard(entry);
    }

    /// Removes an entry that is to be stored again, elsewhere.
    pub fn take(&mut self, at: Location) -> Entry {
        self.keyspace.remove(at)
    }

    /// A copy of the entry under another key, to be stored with [`Db::create`].
    pub fn duplicate(&mut self, at: Location, key: &[u8]) -> Entry {
        self.keyspace.duplicate(at, key)
    }

    /// Empties this database and reports that. It counts as a change even if there were no keys,
    /// since a writable replica may have some.
    pub fn flush(&mut self, freeing: Freeing) {
        let removed = self.keyspace.flush(self.index, freeing);
        self.effects.add_changes(removed.max(1));
        self.effects.record(Effect::Flushed, &[]);
    }

    /// Trades contents with another database, and reports that.
    pub fn swap_with(&mut self, other: usize) {
        self.effects.add_changes(1);
        if other != self.index {
            self.keyspace.swap_databases(self.index, other);
            self.effects.record(Effect::Swapped, &[]);
            self.effects.in_db(other).record(Effect::Swapped, &[]);
        }
    }
}

impl<'k> AsKey<'k> for &'k [u8] {
    #[inline]
    fn into_key(self, hashed: Option<Key<'_>>) -> Key<'k> {
        hashed.and_then(|key| key.reuse_for(self)).unwrap_or_else(|| Key::new(self))
    }
}

impl<'k> AsKey<'k> for Key<'k> {
    #[inline]
    fn into_key(self, _: Option<Key<'_>>) -> Key<'k> {
        self
    }
}

#[inline(always)]
fn string_of(entry: &Entry) -> Result<&[u8]> {
    entry.string().ok_or(Error::WRONG_TYPE)
}

#[inline]
fn collection_of<T: Collection>(entry: &Entry) -> Result<&T> {
    T::from_ref(entry.value()).ok_or(Error::WRONG_TYPE)
}
