//! A sequence of strings and integers in one allocation, in the byte layout that RDB files use.
//!
//! The layout is a 32-bit size and a 16-bit count, both little-endian, then the entries, then
//! `0xFF`. An entry is addressed by its *offset*, in bytes from the first entry. Offsets come
//! from an [`Iter`] and hold until the next change at or before them.

pub(crate) mod entry;
mod item;
mod iter;

use std::fmt;
use std::ops::Range;

use entry::Encoded;
pub use item::{Item, Text};
pub(crate) use iter::is_same;
pub use iter::{Iter, Pairs};

use crate::heap::Block;

/// A valid listpack, in an allocation of exactly its size.
///
/// Every string that spells an integer is stored as that integer, so a search compares only
/// like with like.
#[derive(Clone, PartialEq, Eq)]
pub struct Listpack(Block);

/// Builds a [`Listpack`] from many items without reallocating for each.
#[derive(Debug, Clone)]
pub struct Builder {
    bytes: Vec<u8>,
    len: usize,
}

/// Why some bytes are not a listpack.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum ListpackError {
    #[error("the listpack's header does not match its size of {0} bytes")]
    Size(usize),
    #[error("the listpack has no end marker")]
    EndMarker,
    #[error("the listpack has a malformed entry at byte {0}")]
    Entry(usize),
    #[error("the listpack claims {claimed} entries but holds {found}")]
    Count { claimed: usize, found: usize },
}

const HEADER_BYTES: usize = 6;
const END_MARKER: u8 = 0xFF;
/// The count in the header when the true one does not fit.
const UNKNOWN_COUNT: u16 = u16::MAX;

impl Listpack {
    /// The size of a listpack without entries.
    pub const EMPTY_BYTES: usize = HEADER_BYTES + 1;

    /// The size past which a collection leaves its compact form whatever the settings say. It
    /// keeps the 32-bit size in the header far from overflowing.
    pub const MAX_SAFE_BYTES: usize = 1 << 30;

    pub fn new() -> Self {
        Self::from_entries(&[], 0)
    }

    /// Checks every entry of untrusted bytes.
    pub fn from_bytes(bytes: impl Into<Vec<u8>>) -> Result<Self, ListpackError> {
        let bytes = bytes.into();
        let size = bytes.len();
        let claimed_size = bytes.first_chunk().map(|size| u32::from_le_bytes(*size) as usize);
        if size < Self::EMPTY_BYTES || claimed_size != Some(size) {
            return Err(ListpackError::Size(size));
        }
        if bytes.last() != Some(&END_MARKER) {
            return Err(ListpackError::EndMarker);
        }
        let pack = Self(Block::from_vec(bytes));

        let mut rest = pack.entries();
        let mut found = 0;
        let mut is_canonical = true;
        while !rest.is_empty() {
            let malformed = ListpackError::Entry(size - 1 - rest.len());
            let (item, entry_size) = entry::read_checked(rest).ok_or(malformed)?;
            is_canonical &= matches!(item, Item::Int(_)) || item.as_int().is_none();
            rest = &rest[entry_size..];
            found += 1;
        }
        match pack.header_count() {
            Some(claimed) if claimed != found => Err(ListpackError::Count { claimed, found }),
            _ if is_canonical => Ok(pack),
            _ => Ok(pack.iter().collect()),
        }
    }

    /// The whole encoding, header included.
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }

    /// The number of items. From 65,535 items up, this walks them.
    #[inline]
    pub fn len(&self) -> usize {
        self.header_count().unwrap_or_else(|| self.iter().count())
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.as_bytes().len() == Self::EMPTY_BYTES
    }

    /// The offset just past the last entry.
    #[inline]
    pub fn end_offset(&self) -> usize {
        self.as_bytes().len() - Self::EMPTY_BYTES
    }

    /// Whether `bytes` more of data would leave this within [`Self::MAX_SAFE_BYTES`].
    #[inline]
    pub fn has_room_for(&self, bytes: usize) -> bool {
        self.as_bytes().len() + bytes <= Self::MAX_SAFE_BYTES
    }

    #[inline]
    pub fn iter(&self) -> Iter<'_> {
        self.iter_span(0..self.end_offset())
    }

    /// The items between two offsets.
    #[inline]
    pub fn iter_span(&self, span: Range<usize>) -> Iter<'_> {
        Iter::new(self.entries(), span)
    }

    /// The items at `indexes`, which must be within bounds.
    pub fn range(&self, indexes: Range<usize>) -> Iter<'_> {
        self.iter().narrow(self.len(), indexes)
    }

    /// Appends items, with one reallocation.
    #[inline]
    pub fn append(&mut self, items: &[Item<'_>]) {
        let end = self.end_offset();
        self.splice(end..end, items);
    }

    /// Removes the entries between two offsets.
    pub fn remove(&mut self, span: Range<usize>) {
        self.splice(span, &[]);
    }

    /// Puts `items` in the place of the entries between two offsets, with at most one
    /// reallocation.
    ///
    /// # Panics
    /// If the result would not fit in 4 GiB: see [`Self::has_room_for`].
    pub fn splice(&mut self, span: Range<usize>, items: &[Item<'_>]) {
        let removed = self.iter_span(span.clone()).count();
        let len = self.len() - removed + items.len();
        let added_bytes = items.iter().map(|&item| Encoded::new(item).size()).sum();

        let span = HEADER_BYTES + span.start..HEADER_BYTES + span.end;
        let mut room = self.0.splice(span, added_bytes);
        for &item in items {
            let encoded = Encoded::new(item);
            encoded.write(room.split_off_mut(..encoded.size()).expect("there is room for each"));
        }
        seal(self.0.as_mut(), len);
    }

    /// `entries` must be `len` valid, canonical entries.
    pub(crate) fn from_entries(entries: &[u8], len: usize) -> Self {
        let mut block = Block::concat(&[&[0; HEADER_BYTES], entries, &[END_MARKER]]);
        seal(block.as_mut(), len);
        Self(block)
    }

    /// Its bytes, ending with the last entry, and where the first entry starts in them.
    pub(crate) fn into_entries(self) -> (Vec<u8>, usize) {
        let mut bytes = self.0.into_vec();
        bytes.pop();
        (bytes, HEADER_BYTES)
    }

    /// See [`crate::ValueMut::defrag`].
    pub(crate) fn defrag(&mut self) -> bool {
        self.0.defrag()
    }

    #[inline]
    pub(crate) fn entries(&self) -> &[u8] {
        let bytes = self.as_bytes();
        &bytes[HEADER_BYTES..bytes.len() - 1]
    }

    #[inline]
    fn header_count(&self) -> Option<usize> {
        let count = u16::from_le_bytes([self.as_bytes()[4], self.as_bytes()[5]]);
        (count != UNKNOWN_COUNT).then_some(count.into())
    }
}

impl Default for Listpack {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Listpack {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_list().entries(self.iter()).finish()
    }
}

impl<'a> FromIterator<Item<'a>> for Listpack {
    fn from_iter<I: IntoIterator<Item = Item<'a>>>(items: I) -> Self {
        let mut builder = Builder::new();
        items.into_iter().for_each(|item| builder.push(item));
        builder.finish()
    }
}

impl Builder {
    pub fn new() -> Self {
        // Most small collections fit, so that they are built without growing.
        const INITIAL_BYTES: usize = 128;
        let mut bytes = Vec::with_capacity(INITIAL_BYTES);
        bytes.resize(HEADER_BYTES, 0);
        Self { bytes, len: 0 }
    }

    #[inline]
    pub fn push(&mut self, item: Item<'_>) {
        Encoded::new(item).append_to(&mut self.bytes);
        self.len += 1;
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The size that the listpack would have now.
    pub fn size_bytes(&self) -> usize {
        self.bytes.len() + 1
    }

    /// # Panics
    /// If the listpack does not fit in 4 GiB.
    pub fn finish(self) -> Listpack {
        Listpack(Block::from_vec(self.into_bytes()))
    }

    /// The same, for a listpack that is only going to be written out.
    pub fn into_bytes(mut self) -> Vec<u8> {
        self.bytes.push(END_MARKER);
        seal(&mut self.bytes, self.len);
        self.bytes
    }
}

impl Default for Builder {
    fn default() -> Self {
        Self::new()
    }
}

/// Fills in the header.
#[inline]
fn seal(bytes: &mut [u8], len: usize) {
    let size = u32::try_from(bytes.len()).expect("callers keep a listpack within its safe size");
    let [a, b, c, d] = size.to_le_bytes();
    let [low, high] = u16::try_from(len).unwrap_or(UNKNOWN_COUNT).to_le_bytes();
    bytes[..HEADER_BYTES].copy_from_slice(&[a, b, c, d, low, high]);
}

#[cfg(test)]
pub(crate) mod tests;
