//! What a pattern of `BY` or `GET` names for an element.

use keyspace::{Entry, Item, UnixMs, ValueRef};
use memchr::{memchr, memmem};

use crate::Db;

#[derive(Clone, Copy)]
pub(super) struct Pattern<'a> {
    text: &'a [u8],
    target: Target<'a>,
}

#[derive(Clone, Copy)]
enum Target<'a> {
    /// `#`
    Element,
    /// `prefix*suffix` is a string, and `prefix*suffix->field` a field of a hash. The element takes
    /// the place of the star.
    Key { prefix: &'a [u8], suffix: &'a [u8], field: Option<&'a [u8]> },
    /// Any other pattern.
    Nothing,
}

const ARROW: &[u8] = b"->";

impl<'a> Pattern<'a> {
    pub const ELEMENT: Self = Self { text: b"#", target: Target::Element };

    pub fn parse(text: &'a [u8]) -> Self {
        if text == Self::ELEMENT.text {
            return Self::ELEMENT;
        }
        let Some(star) = memchr(b'*', text) else { return Self { text, target: Target::Nothing } };
        let rest = &text[star + 1..];
        let (suffix, field) = match memmem::find(rest, ARROW) {
            Some(at) if at + ARROW.len() < rest.len() => {
                (&rest[..at], Some(&rest[at + ARROW.len()..]))
            }
            _ => (rest, None),
        };
        Self { text, target: Target::Key { prefix: &text[..star], suffix, field } }
    }

    pub fn len(&self) -> usize {
        self.text.len()
    }

    pub fn may_name_field(&self) -> bool {
        memmem::find(self.text, ARROW).is_some()
    }

    /// Looks the value up, which counts as a read. The key is spelt in `scratch`.
    pub fn read<'d>(
        &self,
        db: &'d mut Db<'_>,
        element: &'d [u8],
        scratch: &mut Vec<u8>,
    ) -> Option<Item<'d>> {
        let now = db.field_time();
        self.resolve(element, scratch, now, |key| db.read(key))
    }

    /// The same, without counting as a read.
    pub fn peek<'d>(
        &self,
        db: &'d Db<'_>,
        element: &'d [u8],
        scratch: &mut Vec<u8>,
    ) -> Option<Item<'d>> {
        self.resolve(element, scratch, db.field_time(), |key| db.peek(key))
    }

    fn resolve<'d>(
        &self,
        element: &'d [u8],
        key: &mut Vec<u8>,
        now: UnixMs,
        look_up: impl FnOnce(&[u8]) -> Option<&'d Entry>,
    ) -> Option<Item<'d>> {
        let (prefix, suffix, field) = match self.target {
            Target::Element => return Some(Item::Bytes(element)),
            Target::Nothing => return None,
            Target::Key { prefix, suffix, field } => (prefix, suffix, field),
        };
        key.clear();
        for part in [prefix, element, suffix] {
            key.extend_from_slice(part);
        }
        match (look_up(key)?.value(), field) {
            (ValueRef::String(string), None) => Some(Item::Bytes(string)),
            (ValueRef::Hash(hash), Some(field)) => hash.get_at(field, now),
            _ => None,
        }
    }
}
