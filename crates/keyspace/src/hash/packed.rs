//! The fields and values of a small hash.

use std::fmt;
use std::ops::Range;

use crate::heap::Block;
use crate::listpack::entry::{Encoded, read_body};
use crate::listpack::{Builder, is_same};
use crate::{Item, Listpack};

/// The number of fields in two bytes, and then each field and its value as listpack entries without
/// their trailers. A hash is never read backwards, and for short fields the trailers are a sixth
/// of a listpack.
#[derive(Clone)]
pub(super) struct Packed(Block);

/// The fields with their values, in order of insertion.
pub(super) struct Iter<'a>(&'a [u8]);

const COUNT_BYTES: usize = size_of::<u16>();
/// The count when the true one does not fit.
const UNKNOWN_COUNT: u16 = u16::MAX;

impl Packed {
    /// The fields must be distinct.
    pub fn new<'a>(fields: impl Iterator<Item = (Item<'a>, Item<'a>)>) -> Self {
        let items = fields.flat_map(|(field, value)| [field, value]).map(Encoded::new);
        let mut bytes = Vec::with_capacity(128);
        bytes.resize(COUNT_BYTES, 0);
        let mut item_count = 0;
        for item in items {
            let start = bytes.len();
            bytes.resize(start + item.body_size(), 0);
            item.write_body(&mut bytes[start..]);
            item_count += 1;
        }
        let mut packed = Self(Block::from_vec(bytes));
        packed.set_len(item_count / 2);
        packed
    }

    pub fn empty() -> Self {
        Self(Block::concat(&[&[0; COUNT_BYTES]]))
    }

    /// From 65,535 fields up, this walks them.
    #[inline]
    pub fn len(&self) -> usize {
        match u16::from_le_bytes(*self.0.as_bytes().first_chunk().expect("the count comes first")) {
            UNKNOWN_COUNT => self.iter().count(),
            count => count.into(),
        }
    }

    #[inline]
    pub fn iter(&self) -> Iter<'_> {
        Iter(&self.0.as_bytes()[COUNT_BYTES..])
    }

    #[inline]
    pub fn get(&self, field: &[u8]) -> Option<Item<'_>> {
        let wanted = Item::Bytes(field).canonical();
        self.iter().find(|&(name, _)| is_same(name, wanted)).map(|(_, value)| value)
    }

    /// Whether it could be written as a listpack with `bytes` more of data. Trailers at most
    /// double its size, and a listpack's own limit leaves room for that.
    #[inline]
    pub fn has_room_for(&self, bytes: usize) -> bool {
        self.0.as_bytes().len() + bytes <= Listpack::MAX_SAFE_BYTES
    }

    /// Returns whether the field is new.
    #[inline]
    pub fn insert(&mut self, field: &[u8], value: &[u8]) -> bool {
        let value = Encoded::new(Item::Bytes(value));
        if let Some((_, span)) = self.find(field) {
            value.write_body(self.0.splice(span, value.body_size()));
            return false;
        }
        let field = Encoded::new(Item::Bytes(field));
        let len = self.len();
        let end = self.0.as_bytes().len();
        let room = self.0.splice(end..end, field.body_size() + value.body_size());
        let (for_field, for_value) = room.split_at_mut(field.body_size());
        field.write_body(for_field);
        value.write_body(for_value);
        self.set_len(len + 1);
        true
    }

    /// Returns whether the field was there.
    pub fn remove(&mut self, field: &[u8]) -> bool {
        let Some((start, value)) = self.find(field) else { return false };
        let len = self.len();
        self.0.splice(start..value.end, 0);
        self.set_len(len - 1);
        true
    }

    pub fn to_listpack_bytes(&self) -> Vec<u8> {
        let mut builder = Builder::new();
        for (field, value) in self.iter() {
            builder.push(field);
            builder.push(value);
        }
        builder.into_bytes()
    }

    pub fn memory_usage(&self) -> usize {
        self.0.allocated_bytes()
    }

    pub fn defrag(&mut self) -> bool {
        self.0.defrag()
    }

    /// Where the field starts, and where its value is.
    #[inline]
    fn find(&self, field: &[u8]) -> Option<(usize, Range<usize>)> {
        let wanted = Item::Bytes(field).canonical();
        let bytes = self.0.as_bytes();
        let mut start = COUNT_BYTES;
        while start < bytes.len() {
            let (name, name_size) = read_body(&bytes[start..]);
            let middle = start + name_size;
            let end = middle + read_body(&bytes[middle..]).1;
            if is_same(name, wanted) {
                return Some((start, middle..end));
            }
            start = end;
        }
        None
    }

    #[inline]
    fn set_len(&mut self, len: usize) {
        let count = u16::try_from(len).unwrap_or(UNKNOWN_COUNT);
        self.0.as_mut()[..COUNT_BYTES].copy_from_slice(&count.to_le_bytes());
    }
}

impl<'a> Iterator for Iter<'a> {
    type Item = (Item<'a>, Item<'a>);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if self.0.is_empty() {
            return None;
        }
        let (field, field_size) = read_body(self.0);
        let rest = &self.0[field_size..];
        let (value, value_size) = read_body(rest);
        self.0 = &rest[value_size..];
        Some((field, value))
    }
}

impl fmt::Debug for Packed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}
