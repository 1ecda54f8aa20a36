//! Entries on their way from the keyspace to the thread that writes them.

use crate::{Entry, UnixMs, Usage, Value, ValueRef};

/// Keys and short strings are copied end to end into one buffer; larger values are shared.
#[derive(Debug, Default)]
pub struct Batch {
    bytes: Vec<u8>,
    items: Vec<Item>,
    values: Vec<Value>,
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

#[derive(Debug)]
struct Item {
    db: u32,
    key_len: u32,
    /// `None` for the next of the batch's values.
    string_len: Option<u16>,
    usage: Usage,
    expiry: Option<UnixMs>,
}

impl Batch {
    /// What a record costs besides its bytes.
    pub(super) const RECORD_BYTES: usize = size_of::<Item>();
    /// What a value is taken to cost. A compact one is copied, and is usually smaller than this.
    const VALUE_BYTES: usize = 256;

    pub fn len(&self) -> usize {
        self.items.len()
    }

    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// Roughly the memory that the batch adds to the process.
    pub fn size_bytes(&self) -> usize {
        self.bytes.len()
            + self.items.len() * Self::RECORD_BYTES
            + self.values.len() * Self::VALUE_BYTES
    }

    pub fn records(&self) -> impl Iterator<Item = Record<'_>> {
        let mut bytes = self.bytes.as_slice();
        let mut take = move |len| bytes.split_off(..len).expect("each item has its bytes");
        let mut values = self.values.iter();
        self.items.iter().map(move |item| Record {
            db: item.db as usize,
            key: take(item.key_len as usize),
            value: match item.string_len {
                Some(len) => ValueRef::String(take(len.into())),
                None => values.next().expect("each other item has its value").as_ref(),
            },
            expiry: item.expiry,
            usage: item.usage,
        })
    }

    pub(super) fn push(&mut self, db: usize, entry: &mut Entry) {
        self.bytes.extend_from_slice(entry.key());
        let string_len = if let Some(value) = entry.stored_value_mut() {
            self.values.push(value.share());
            None
        } else {
            let string = entry.inline_string();
            self.bytes.extend_from_slice(string);
            Some(string.len() as u16)
        };
        self.items.push(Item {
            db: db as u32,
            key_len: entry.key().len() as u32,
            string_len,
            usage: entry.usage(),
            expiry: entry.expiry(),
        });
    }
}

impl<'a> Record<'a> {
    /// An entry as it is now, for a save that holds the keyspace still from start to end.
    pub fn of(db: usize, entry: &'a Entry) -> Self {
        let (expiry, usage) = (entry.expiry(), entry.usage());
        Self { db, key: entry.key(), value: entry.value(), expiry, usage }
    }
}
