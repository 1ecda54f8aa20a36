//! The keys of one database that must be found without a walk through all of them.

use crate::{Blob, Element, Entry, Key, Sweep, Table, UnixMs, ValueRef};

#[derive(Debug, Default)]
pub(crate) struct Indexes {
    /// The hashes in which some field has an expiry.
    pub hashes: Table<DueHash>,
    /// The streams that have [`crate::stream::Producers`].
    pub streams: Table<Blob>,
    /// Where the search for hashes that are due resumes.
    next_sweep: Sweep,
}

/// A hash's [`crate::Hash::earliest_expiry`], and then its key.
#[derive(Debug)]
pub(crate) struct DueHash(Blob);

const TIME_LEN: usize = size_of::<i64>();

impl Indexes {
    /// The entry has entered the database.
    #[inline]
    pub fn add(&mut self, entry: &Entry) {
        if is_indexed(entry) {
            self.update(entry);
        }
    }

    /// The entry has left.
    #[inline]
    pub fn remove(&mut self, entry: &Entry) {
        if is_indexed(entry) {
            self.remove_key(Key::new(entry.key()));
        }
    }

    /// The entry's value has changed in place.
    #[inline(never)]
    pub fn update(&mut self, entry: &Entry) {
        let key = Key::new(entry.key());
        match entry.value() {
            ValueRef::Hash(hash) if let Some(earliest) = hash.earliest_expiry() => {
                if self.hashes.get(key).and_then(Element::expiry) != Some(earliest) {
                    let due = Blob::concat([&earliest.0.to_le_bytes(), key.bytes()]);
                    self.hashes.insert(key, DueHash(due));
                }
            }
            ValueRef::Stream(stream) if stream.log.producers().is_some() => {
                if self.streams.find(key).is_none() {
                    self.streams.insert_new(key, Blob::new(key.bytes()));
                }
            }
            _ => self.remove_key(key),
        }
    }

    /// See [`crate::Keyspace::due_hashes`].
    pub fn due_hashes(&mut self, now: UnixMs) -> Option<Vec<Vec<u8>>> {
        let Self { hashes, next_sweep, .. } = self;
        let mut keys = Vec::new();
        let mut sweep =
            |next: &mut Sweep| hashes.sweep(next, now, |it| keys.push(it.key().to_vec()));
        if sweep(next_sweep).is_none() {
            sweep(next_sweep)?;
        }
        // The caller may not get round to all of them.
        for key in &keys {
            let slot = hashes.find(Key::new(key)).expect("the sweep has just seen this key");
            hashes.note_expiry(slot);
        }
        Some(keys)
    }

    #[inline(never)]
    fn remove_key(&mut self, key: Key<'_>) {
        self.hashes.remove(key);
        self.streams.remove(key);
    }
}

#[inline]
fn is_indexed(entry: &Entry) -> bool {
    !entry.is_inline()
        && match entry.value() {
            ValueRef::Hash(hash) => hash.has_expiries(),
            ValueRef::Stream(stream) => stream.log.producers().is_some(),
            _ => false,
        }
}

impl DueHash {
    pub fn defrag(&mut self) -> bool {
        self.0.defrag()
    }
}

impl Element for DueHash {
    fn key(&self) -> &[u8] {
        &self.0.as_bytes()[TIME_LEN..]
    }

    fn prefetch(&self) {
        self.0.prefetch();
    }

    fn expiry(&self) -> Option<UnixMs> {
        self.0.as_bytes().first_chunk().map(|time| UnixMs(i64::from_le_bytes(*time)))
    }
}
