//! One key that is to be written.

use keyspace::Entry;
use xxhash_rust::xxh3::xxh3_128_with_seed;

use crate::fingerprint::Fingerprint;

pub struct Step<'a> {
    pub entry: &'a Entry,
    /// The target's database.
    pub db: u32,
    pub id: KeyId,
    /// The memory that it will take.
    pub bytes: usize,
    /// What the target had when the plan was made.
    pub old: Option<Box<Old>>,
    /// A string without an expiry.
    is_plain: bool,
}

pub struct Old {
    pub fingerprint: Fingerprint,
    pub bytes: usize,
}

/// Stands for a key and its database in the journal.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct KeyId(pub [u8; KeyId::LEN]);

/// How a key is written. A batch has keys of one method.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Method {
    /// Many in one `MSETNX`.
    AddPlain,
    /// `RESTORE`, which refuses a key that exists.
    Add,
    /// `RESTORE REPLACE`, under `WATCH`.
    Overwrite,
    /// The old or the new value is huge, so it goes alone, and in pieces.
    Alone,
}

/// A server takes a millisecond or two for one command on this much.
pub const HUGE_BYTES: usize = 1 << 20;
/// A key's share of its table, and some to spare.
const TABLE_BYTES: usize = 16;

impl<'a> Step<'a> {
    pub fn new(entry: &'a Entry, db: u32) -> Self {
        Self {
            entry,
            db,
            id: KeyId::of(db, entry.key()),
            bytes: TABLE_BYTES + entry.allocation_size() + entry.value_memory_usage(0),
            old: None,
            is_plain: entry.string().is_some() && entry.expiry().is_none(),
        }
    }

    pub fn key(&self) -> &'a [u8] {
        self.entry.key()
    }

    pub fn is_huge(&self) -> bool {
        self.bytes > HUGE_BYTES
    }

    pub fn old_bytes(&self) -> usize {
        self.old.as_ref().map_or(0, |old| old.bytes)
    }

    pub fn method(&self) -> Method {
        match self.old {
            _ if self.is_huge() || self.old_bytes() > HUGE_BYTES => Method::Alone,
            Some(_) => Method::Overwrite,
            None if self.is_plain => Method::AddPlain,
            None => Method::Add,
        }
    }
}

impl KeyId {
    pub const LEN: usize = 16;

    pub fn of(db: u32, key: &[u8]) -> Self {
        Self(xxh3_128_with_seed(key, db.into()).to_le_bytes())
    }
}

/// The `ttl` of `RESTORE` with `ABSTTL`.
pub fn expiry_word(entry: &Entry) -> String {
    entry.expiry().map_or(0, |expiry| expiry.0).to_string()
}
