//! Entries on their way from the keyspace to the thread that writes them.

use crate::{Entry, UnixMs, Usage, Value, ValueRef, allocated_bytes};

/// Keys and short strings are copied end to end into one buffer; larger values are shared.
#[derive(Debug, Default)]
pub struct Batch {
    bytes: Vec<u8>,
    headers: Vec<Header>,
    values: Vec<Value>,
    /// What the values point to.
    value_bytes: usize,
    large_shared_bytes: usize,
    is_size_guessed: bool,
}

/// One key as it was when the snapshot began.
#[derive(Debug, Clone, Copy)]
pub struct Record<'a> {
    pub db: usize,
    pub key: &'a [u8],
    pub value: ValueRef<'a>,
    pub expiry: Option<UnixMs>,
    pub usage: Usage,
}

/// What reached an entry first.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum ReachedBy {
    Walk,
    Change,
}

/// A record without its bytes.
#[derive(Debug)]
struct Header {
    db: u32,
    key_len: u32,
    /// `None` for the next of the batch's values.
    string_len: Option<u16>,
    usage: Usage,
    expiry: Option<UnixMs>,
}

impl Batch {
    /// What a record costs besides its bytes.
    pub(super) const RECORD_BYTES: usize = size_of::<Header>();
    /// From this size on, a value takes milliseconds to encode.
    const LARGE_VALUE_BYTES: usize = 4 << 20;

    pub fn len(&self) -> usize {
        self.headers.len()
    }

    pub fn is_empty(&self) -> bool {
        self.headers.is_empty()
    }

    /// The most that dropping the batch gives back. That is so once the keyspace has let go of
    /// every value that it shares.
    pub fn size_bytes(&self) -> usize {
        allocated_bytes(self.bytes.capacity())
            + allocated_bytes(self.headers.capacity() * Self::RECORD_BYTES)
            + allocated_bytes(self.values.capacity() * size_of::<Value>())
            + self.value_bytes
    }

    /// The part of [`Batch::size_bytes`] that is in large values which the keyspace most likely
    /// still shares: those that the walk found, and collections, of which a write copies one chunk.
    pub fn large_shared_bytes(&self) -> usize {
        self.large_shared_bytes
    }

    /// Whether [`Batch::size_bytes`] may be too low.
    pub fn is_size_guessed(&self) -> bool {
        self.is_size_guessed
    }

    /// By how much it is too low. This takes long, and is for the thread that writes the batch.
    pub fn overlooked_bytes(&self) -> usize {
        self.values.iter().map(|value| value.as_ref().overlooked_bytes()).sum()
    }

    /// The size without the room that its buffers have to spare.
    #[inline]
    pub(super) fn filled_bytes(&self) -> usize {
        self.bytes.len() + self.headers.len() * Self::RECORD_BYTES + self.value_bytes
    }

    pub fn records(&self) -> impl Iterator<Item = Record<'_>> {
        let mut bytes = self.bytes.as_slice();
        let mut take = move |len| bytes.split_off(..len).expect("each header has its bytes");
        let mut values = self.values.iter();
        self.headers.iter().map(move |header| Record {
            db: header.db as usize,
            key: take(header.key_len as usize),
            value: match header.string_len {
                Some(len) => ValueRef::String(take(len.into())),
                None => values.next().expect("each other header has its value").as_ref(),
            },
            expiry: header.expiry,
            usage: header.usage,
        })
    }

    pub(super) fn push(&mut self, db: usize, entry: &mut Entry, reached_by: ReachedBy) {
        self.bytes.extend_from_slice(entry.key());
        let string_len = if let Some(value) = entry.stored_value_mut() {
            self.push_value(value.share(), reached_by);
            None
        } else {
            let string = entry.inline_string();
            self.bytes.extend_from_slice(string);
            Some(string.len() as u16)
        };
        self.headers.push(Header {
            db: db as u32,
            key_len: entry.key().len() as u32,
            string_len,
            usage: entry.usage(),
            expiry: entry.expiry(),
        });
    }

    fn push_value(&mut self, value: Value, reached_by: ReachedBy) {
        let bytes = value.estimated_bytes();
        self.value_bytes += bytes;
        self.is_size_guessed |= value.as_ref().is_size_guessed();
        let stays_shared = reached_by == ReachedBy::Walk || !matches!(value, Value::String(_));
        if bytes >= Self::LARGE_VALUE_BYTES && stays_shared {
            self.large_shared_bytes += bytes;
        }
        self.values.push(value);
    }
}

impl<'a> Record<'a> {
    /// An entry as it is now, for a save that holds the keyspace still from start to end.
    pub fn of(db: usize, entry: &'a Entry) -> Self {
        let expiry = entry.expiry();
        let usage = entry.usage();
        Self { db, key: entry.key(), value: entry.value(), expiry, usage }
    }
}
