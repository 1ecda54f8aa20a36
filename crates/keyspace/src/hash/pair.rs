//! One field of a large hash.

use super::Field;
use crate::{Blob, Element, Item, UnixMs};

/// A field and its value in one allocation.
///
/// ```text
/// short field:      length (1)                           | field | value
/// long field:       LONG | length (4)                    | field | value
/// with an expiry:   LONG | length and EXPIRES (4) | time | field | value
/// ```
#[derive(Debug, Clone)]
pub(super) struct Pair(Blob);

const LONG: u8 = u8::MAX;
/// No length reaches this bit: see [`crate::MAX_ELEMENT_LEN`].
const EXPIRES: u32 = 1 << 31;
const TIME_LEN: usize = size_of::<i64>();

impl Pair {
    pub fn new(field: &[u8], value: &[u8], expiry: Option<UnixMs>) -> Self {
        let len = field.len() as u32;
        Self(match expiry {
            None if len < LONG.into() => Blob::concat([&[len as u8], field, value]),
            None => Blob::concat([&[LONG], &len.to_le_bytes(), field, value]),
            Some(UnixMs(time)) => {
                let len = (len | EXPIRES).to_le_bytes();
                Blob::concat([&[LONG], &len, &time.to_le_bytes(), field, value])
            }
        })
    }

    #[inline]
    pub fn items(&self) -> (Item<'_>, Item<'_>) {
        let (field, value) = self.split();
        (Item::Bytes(field), Item::Bytes(value))
    }

    pub fn field(&self) -> Field<'_> {
        let (name, value) = self.items();
        Field { name, value, expiry: self.expiry() }
    }

    /// Allocates only if the size changes or a snapshot holds the old value.
    pub fn set(&mut self, value: &[u8], expiry: Option<UnixMs>) {
        if self.split().1.len() == value.len()
            && self.expiry() == expiry
            && let Some(bytes) = self.0.get_mut()
        {
            let start = bytes.len() - value.len();
            return bytes[start..].copy_from_slice(value);
        }
        *self = Self::new(self.key(), value, expiry);
    }

    /// Moving an expiry does not copy the value, which may be large.
    pub fn set_expiry(&mut self, expiry: Option<UnixMs>) {
        if let (Some(UnixMs(time)), Some(_)) = (expiry, self.expiry())
            && let Some(bytes) = self.0.get_mut()
        {
            let start = 1 + size_of::<u32>();
            return bytes[start..start + TIME_LEN].copy_from_slice(&time.to_le_bytes());
        }
        let (field, value) = self.split();
        *self = Self::new(field, value, expiry);
    }

    pub fn memory_usage(&self) -> usize {
        self.0.memory_usage()
    }

    pub fn defrag(&mut self) -> bool {
        self.0.defrag()
    }

    #[inline]
    fn split(&self) -> (&[u8], &[u8]) {
        match *self.0.as_bytes() {
            [LONG, a, b, c, d, ref rest @ ..] => {
                let len = u32::from_le_bytes([a, b, c, d]);
                let start = if len & EXPIRES == 0 { 0 } else { TIME_LEN };
                rest[start..].split_at((len & !EXPIRES) as usize)
            }
            [len, ref rest @ ..] => rest.split_at(len.into()),
            [] => unreachable!("a pair starts with a length"),
        }
    }
}

impl Element for Pair {
    #[inline]
    fn key(&self) -> &[u8] {
        self.split().0
    }

    #[inline]
    fn prefetch(&self) {
        self.0.prefetch();
    }

    #[inline]
    fn expiry(&self) -> Option<UnixMs> {
        let [LONG, a, b, c, d, ref rest @ ..] = *self.0.as_bytes() else { return None };
        let time = rest.first_chunk().filter(|_| u32::from_le_bytes([a, b, c, d]) & EXPIRES != 0);
        time.map(|time| UnixMs(i64::from_le_bytes(*time)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_field_of_any_length_is_told_from_its_value_and_its_expiry() {
        for len in [0, 254, 255, 256, 70_000] {
            for expiry in [None, Some(UnixMs(0)), Some(UnixMs::MAX)] {
                let field = vec![0xFF; len];
                let pair = Pair::new(&field, b"a long value", expiry);
                assert_eq!(pair.split(), (&field[..], &b"a long value"[..]));
                assert_eq!(pair.expiry(), expiry);
            }
        }
    }
}
