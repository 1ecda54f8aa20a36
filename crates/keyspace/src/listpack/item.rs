//! One element of a collection, borrowed.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::ops::Deref;

use resp_codec::{ReplyBuf, parse_i64};

/// A string in a collection. Compact forms hand out a string that spells an integer as that
/// integer. The two variants are only two views: `Int(7)` equals `Bytes(b"7")`.
#[derive(Debug, Clone, Copy)]
pub enum Item<'a> {
    Int(i64),
    Bytes(&'a [u8]),
}

/// The bytes of an [`Item`], with an integer printed in place.
#[derive(Debug, Clone, Copy)]
pub struct Text<'a>(Spelling<'a>);

#[derive(Debug, Clone, Copy)]
enum Spelling<'a> {
    Borrowed(&'a [u8]),
    Printed { digits: [u8; MAX_INTEGER_LEN], len: u8 },
}

/// The length of `i64::MIN` in decimal.
const MAX_INTEGER_LEN: usize = 20;

impl<'a> Item<'a> {
    /// The integer that this item is or spells.
    #[inline]
    pub fn as_int(self) -> Option<i64> {
        match self {
            Self::Int(value) => Some(value),
            Self::Bytes(bytes) => parse_i64(bytes),
        }
    }

    #[inline]
    pub fn text(self) -> Text<'a> {
        match self {
            Self::Bytes(bytes) => Text(Spelling::Borrowed(bytes)),
            Self::Int(value) => {
                let mut buffer = itoa::Buffer::new();
                let printed = buffer.format(value).as_bytes();
                let mut digits = [0; MAX_INTEGER_LEN];
                digits[..printed.len()].copy_from_slice(printed);
                Text(Spelling::Printed { digits, len: printed.len() as u8 })
            }
        }
    }

    pub fn to_vec(self) -> Vec<u8> {
        self.text().to_vec()
    }

    /// Writes the item as a bulk string.
    #[inline]
    pub fn reply(self, reply: &mut ReplyBuf) {
        match self {
            Self::Int(value) => reply.bulk_integer(value),
            Self::Bytes(bytes) => reply.bulk(bytes),
        }
    }

    /// The view in which a compact form stores this item.
    #[inline]
    pub(crate) fn canonical(self) -> Self {
        self.as_int().map_or(self, Self::Int)
    }
}

impl PartialEq for Item<'_> {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        match (*self, *other) {
            (Self::Bytes(left), Self::Bytes(right)) => left == right,
            (Self::Int(value), other) | (other, Self::Int(value)) => other.as_int() == Some(value),
        }
    }
}

impl Eq for Item<'_> {}

impl Hash for Item<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.text().hash(state);
    }
}

/// Items order as their bytes do, so 10 comes before 9.
impl Ord for Item<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.text()[..].cmp(&other.text())
    }
}

impl PartialOrd for Item<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl From<i64> for Item<'_> {
    fn from(value: i64) -> Self {
        Self::Int(value)
    }
}

impl<'a> From<&'a [u8]> for Item<'a> {
    fn from(bytes: &'a [u8]) -> Self {
        Self::Bytes(bytes)
    }
}

impl Deref for Text<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Spelling::Borrowed(bytes) => bytes,
            Spelling::Printed { digits, len } => &digits[..usize::from(*len)],
        }
    }
}

impl AsRef<[u8]> for Text<'_> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_integer_is_the_same_item_as_its_spelling() {
        assert_eq!(Item::Int(-7), Item::Bytes(b"-7"));
        assert_ne!(Item::Int(7), Item::Bytes(b"07"));
        assert_eq!(Item::Int(i64::MIN).to_vec(), b"-9223372036854775808");
        assert!(Item::Int(10) < Item::Int(9));
    }
}
