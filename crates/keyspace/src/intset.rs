//! Sorted integers in one allocation, in the byte layout that RDB files use: the width of a
//! member in bytes, the number of members, then the members, all little-endian.

use std::cmp::Ordering;
use std::fmt;
use std::slice::ChunksExact;

use crate::heap::Block;

/// A valid intset, in an allocation of exactly its size. Members widen together and never narrow.
#[derive(Clone, PartialEq, Eq)]
pub struct Intset(Block);

/// The members of an [`Intset`], in ascending order.
#[derive(Debug, Clone)]
pub struct Iter<'a>(ChunksExact<'a, u8>);

/// Why some bytes are not an intset.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum IntsetError {
    #[error("the intset's header does not match its size of {0} bytes")]
    Size(usize),
    #[error("the intset's members are {0} bytes wide, not 2, 4 or 8")]
    Width(u32),
    #[error("the intset's members are out of order or repeated")]
    Order,
}

const HEADER_BYTES: usize = 8;

impl Intset {
    /// The length past which a set stops being an intset whatever the settings say. It keeps the
    /// 32-bit count in the header from overflowing.
    pub const MAX_SAFE_LEN: usize = 1 << 30;

    pub fn new() -> Self {
        Self::from_sorted(std::iter::empty(), 2)
    }

    /// Checks untrusted bytes.
    pub fn from_bytes(bytes: impl Into<Vec<u8>>) -> Result<Self, IntsetError> {
        let set = Self(Block::from_vec(bytes.into()));
        let size = set.as_bytes().len();
        let ([width, len, ..], _) = set.as_bytes().as_chunks() else {
            return Err(IntsetError::Size(size));
        };
        let width = u32::from_le_bytes(*width);
        let len = u32::from_le_bytes(*len);
        if !matches!(width, 2 | 4 | 8) {
            return Err(IntsetError::Width(width));
        }
        if u64::from(width) * u64::from(len) != (size - HEADER_BYTES) as u64 {
            return Err(IntsetError::Size(size));
        }
        if !set.iter().is_sorted_by(|left, right| left < right) {
            return Err(IntsetError::Order);
        }
        Ok(set)
    }

    /// The whole encoding, header included.
    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }

    #[inline]
    pub fn len(&self) -> usize {
        (self.as_bytes().len() - HEADER_BYTES) >> self.width().trailing_zeros()
    }

    pub fn is_empty(&self) -> bool {
        self.as_bytes().len() == HEADER_BYTES
    }

    /// The member of this rank, which must be within bounds.
    #[inline]
    pub fn get(&self, index: usize) -> i64 {
        let width = self.width();
        read(&self.as_bytes()[HEADER_BYTES + index * width..][..width])
    }

    #[inline]
    pub fn contains(&self, value: i64) -> bool {
        self.search(value).is_ok()
    }

    pub fn iter(&self) -> Iter<'_> {
        Iter(self.as_bytes()[HEADER_BYTES..].chunks_exact(self.width()))
    }

    /// Returns whether the value is new.
    pub fn insert(&mut self, value: i64) -> bool {
        let Err(index) = self.search(value) else {
            return false;
        };
        if width_of(value) > self.width() {
            *self = Self::from_sorted(self.iter(), width_of(value));
        }
        self.splice(index, 0, &value.to_le_bytes()[..self.width()]);
        true
    }

    /// Returns whether the value was a member.
    pub fn remove(&mut self, value: i64) -> bool {
        self.search(value).map(|index| self.splice(index, self.width(), &[])).is_ok()
    }

    /// See [`crate::ValueMut::defrag`].
    pub(crate) fn defrag(&mut self) -> bool {
        self.0.defrag()
    }

    fn from_sorted(values: impl ExactSizeIterator<Item = i64>, width: usize) -> Self {
        let mut bytes = Vec::with_capacity(HEADER_BYTES + values.len() * width);
        bytes.extend((width as u32).to_le_bytes());
        bytes.extend((values.len() as u32).to_le_bytes());
        values.for_each(|value| bytes.extend_from_slice(&value.to_le_bytes()[..width]));
        Self(Block::from_vec(bytes))
    }

    #[inline]
    fn width(&self) -> usize {
        self.as_bytes()[0].into()
    }

    fn search(&self, value: i64) -> Result<usize, usize> {
        fn search_in<const WIDTH: usize>(members: &[u8], value: i64) -> Result<usize, usize> {
            let compare = |member: &[u8; WIDTH]| -> Ordering { read(member).cmp(&value) };
            members.as_chunks().0.binary_search_by(compare)
        }
        let members = &self.as_bytes()[HEADER_BYTES..];
        match self.width() {
            2 => search_in::<2>(members, value),
            4 => search_in::<4>(members, value),
            _ => search_in::<8>(members, value),
        }
    }

    fn splice(&mut self, index: usize, removed_bytes: usize, added: &[u8]) {
        let at = HEADER_BYTES + index * self.width();
        self.0.splice(at..at + removed_bytes, added.len()).copy_from_slice(added);
        let len = self.len() as u32;
        self.0.as_mut()[4..HEADER_BYTES].copy_from_slice(&len.to_le_bytes());
    }
}

impl Default for Intset {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Intset {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_set().entries(self.iter()).finish()
    }
}

/// The values may come in any order and repeat.
impl FromIterator<i64> for Intset {
    fn from_iter<I: IntoIterator<Item = i64>>(values: I) -> Self {
        let mut values = Vec::from_iter(values);
        values.sort_unstable();
        values.dedup();
        let width = values.iter().copied().map(width_of).max().unwrap_or(2);
        Self::from_sorted(values.into_iter(), width)
    }
}

impl Iterator for Iter<'_> {
    type Item = i64;

    #[inline]
    fn next(&mut self) -> Option<i64> {
        self.0.next().map(read)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

impl DoubleEndedIterator for Iter<'_> {
    fn next_back(&mut self) -> Option<i64> {
        self.0.next_back().map(read)
    }
}

impl ExactSizeIterator for Iter<'_> {}

#[inline]
fn read(member: &[u8]) -> i64 {
    match *member {
        [a, b] => i16::from_le_bytes([a, b]).into(),
        [a, b, c, d] => i32::from_le_bytes([a, b, c, d]).into(),
        _ => i64::from_le_bytes(member.try_into().expect("a member is 2, 4 or 8 bytes wide")),
    }
}

fn width_of(value: i64) -> usize {
    match value {
        -0x8000..0x8000 => 2,
        -0x8000_0000..0x8000_0000 => 4,
        _ => 8,
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_bytes_are_those_that_redict_dumps() {
        let dumped = b"\x04\0\0\0\x03\0\0\0\xfe\xff\xff\xff\x01\0\0\0p\x11\x01\0";
        assert_eq!(Intset::from_iter([1, -2, 70_000, 1]).as_bytes(), dumped);
    }

    #[test]
    fn each_kind_of_damage_is_named() {
        let check = |bytes: &[u8], error| assert_eq!(Intset::from_bytes(bytes), Err(error));
        check(b"\x02\0\0\0", IntsetError::Size(4));
        check(b"\x02\0\0\0\xff\xff\xff\xff\0\0", IntsetError::Size(10));
        check(b"\x03\0\0\0\0\0\0\0", IntsetError::Width(3));
        check(b"\x02\0\0\0\x02\0\0\0\x01\0\x01\0", IntsetError::Order);
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]

        #[test]
        fn changes_match_a_tree(changes in vec((any::<bool>(), -4..4i64, 0..5u32), 0..60)) {
            let mut set = Intset::new();
            let mut model = BTreeSet::new();
            for (is_insert, base, scale) in changes {
                let value = base << (scale * 14);
                prop_assert_eq!(set.contains(value), model.contains(&value));
                if is_insert {
                    prop_assert_eq!(set.insert(value), model.insert(value));
                } else {
                    prop_assert_eq!(set.remove(value), model.remove(&value));
                }
                prop_assert!(set.iter().eq(model.iter().copied()));
                prop_assert_eq!(Intset::from_bytes(set.as_bytes()), Ok(set.clone()));
            }
        }
    }
}
