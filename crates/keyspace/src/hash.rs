//! Hashes: a listpack of fields and values while they are small, and a table after that.

use fastrand::Rng;

use crate::form::{ContentError, Form, check_distinct, estimate_total};
use crate::thin::ThinForm;
use crate::{Blob, Element, Item, Key, Limits, Listpack, Prefetch, Table};

/// A map from fields to values. Once large, it stays large.
#[derive(Debug)]
pub struct Hash(ThinForm<Table<Pair>>);

/// A field and its value in one allocation, after the field's length: one byte, or
/// [`LONG_FIELD`] and four more.
#[derive(Debug, Clone)]
struct Pair(Blob);

const LONG_FIELD: u8 = u8::MAX;

impl Hash {
    pub fn new() -> Self {
        Self(ThinForm::compact(Listpack::new()))
    }

    /// Takes over a listpack of fields, each followed by its value.
    pub fn from_listpack(pack: Listpack, limits: &Limits) -> Result<Self, ContentError> {
        if !pack.len().is_multiple_of(2) {
            return Err(ContentError::Unpaired);
        }
        let len = pack.len() / 2;
        check_distinct(pack.iter().pairs().map(|(field, _)| field), len)?;
        let mut hash = Self(ThinForm::compact(pack));
        hash.prepare_for(len, limits);
        Ok(hash)
    }

    pub fn as_listpack(&self) -> Option<&Listpack> {
        match self.0.get() {
            Form::Compact(pack) => Some(pack),
            Form::Large(_) => None,
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        match self.0.get() {
            Form::Compact(pack) => pack.len() / 2,
            Form::Large(table) => table.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn get(&self, field: &[u8]) -> Option<Item<'_>> {
        match self.0.get() {
            Form::Compact(pack) => {
                let mut items = pack.iter();
                items.seek(Item::Bytes(field), 2)?;
                items.next()
            }
            Form::Large(table) => table.get(Key::new(field)).map(|pair| pair.items().1),
        }
    }

    /// The fields with their values: in order of insertion if the hash is compact.
    pub fn iter(&self) -> impl Iterator<Item = (Item<'_>, Item<'_>)> {
        match self.0.get() {
            Form::Compact(pack) => Form::Compact(pack.iter().pairs()),
            Form::Large(table) => Form::Large(table.iter().map(Pair::items)),
        }
    }

    /// See [`Table::scan`]. A compact hash is visited whole.
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut((Item<'a>, Item<'a>))) -> u64 {
        let Form::Large(table) = self.0.get() else {
            self.iter().for_each(visit);
            return 0;
        };
        table.scan(cursor, |pair| visit(pair.items()))
    }

    /// A field chosen uniformly, with its value.
    pub fn random(&self, rng: &mut Rng) -> Option<(Item<'_>, Item<'_>)> {
        match self.0.get() {
            Form::Compact(_) => self.iter().nth(rng.usize(..self.len().max(1))),
            Form::Large(table) => table.random(rng).map(Pair::items),
        }
    }

    /// Takes the large form at once if that many fields are on their way.
    #[inline]
    pub fn prepare_for(&mut self, fields: usize, limits: &Limits) {
        if fields > limits.hash_max_listpack_entries {
            self.enlarge();
        }
    }

    /// Sets a field, and returns whether it is new.
    #[inline]
    pub fn insert(&mut self, field: &[u8], value: &[u8], limits: &Limits) -> bool {
        if let Form::Compact(pack) = self.0.get_mut()
            && field.len().max(value.len()) <= limits.hash_max_listpack_value
            && pack.has_room_for(field.len() + value.len())
        {
            let is_new = insert_compact(pack, field, value);
            self.prepare_for(self.len(), limits);
            return is_new;
        }

        let table = self.enlarge();
        let key = Key::new(field);
        let Some(slot) = table.find(key) else {
            table.insert_new(key, Pair::new(field, value));
            return true;
        };
        table[slot].set_value(value);
        false
    }

    /// Returns whether the field was there.
    pub fn remove(&mut self, field: &[u8]) -> bool {
        match self.0.get_mut() {
            Form::Compact(pack) => {
                let mut items = pack.iter();
                let Some(field) = items.seek(Item::Bytes(field), 2) else { return false };
                items.skip_front(1);
                pack.remove(field.start..items.offset());
                true
            }
            Form::Large(table) => table.remove(Key::new(field)).is_some(),
        }
    }

    pub(crate) fn table(&self) -> Option<&dyn Prefetch> {
        match self.0.get() {
            Form::Compact(_) => None,
            Form::Large(table) => Some(table),
        }
    }

    /// The name that `OBJECT ENCODING` reports.
    pub fn encoding(&self) -> &'static str {
        match self.0.get() {
            Form::Compact(_) => "listpack",
            Form::Large(_) => "hashtable",
        }
    }

    /// See [`crate::ValueMut::share`].
    pub fn share(&mut self) -> Self {
        Self(match self.0.get_mut() {
            Form::Compact(pack) => ThinForm::compact(pack.clone()),
            Form::Large(table) => ThinForm::large(table.share()),
        })
    }

    /// Bytes on the heap, judged from `samples` fields, or from all if that is 0.
    pub fn memory_usage(&self, samples: usize) -> usize {
        match self.0.get() {
            Form::Compact(pack) => pack.as_bytes().len(),
            Form::Large(table) => {
                let sizes = table.iter().map(|pair| pair.0.memory_usage());
                size_of::<Table<Pair>>()
                    + table.memory_usage()
                    + estimate_total(sizes, table.len(), samples)
            }
        }
    }

    /// See [`crate::ValueRef::free_effort`].
    pub fn free_effort(&self) -> usize {
        match self.0.get() {
            Form::Compact(_) => 1,
            Form::Large(table) => table.len(),
        }
    }

    #[inline]
    fn enlarge(&mut self) -> &mut Table<Pair> {
        if let Form::Compact(pack) = self.0.get() {
            let mut table = Table::new();
            for (field, value) in pack.iter().pairs() {
                let field = field.text();
                table.insert_new(Key::new(&field), Pair::new(&field, &value.text()));
            }
            self.0 = ThinForm::large(table);
        }
        let Form::Large(table) = self.0.get_mut() else { unreachable!("it was just converted") };
        table
    }
}

impl Default for Hash {
    fn default() -> Self {
        Self::new()
    }
}

#[inline]
fn insert_compact(pack: &mut Listpack, field: &[u8], value: &[u8]) -> bool {
    let mut items = pack.iter();
    let Some(found) = items.seek(Item::Bytes(field), 2) else {
        pack.append(&[Item::Bytes(field), Item::Bytes(value)]);
        return true;
    };
    items.skip_front(1);
    pack.splice(found.end..items.offset(), &[Item::Bytes(value)]);
    false
}

impl Pair {
    fn new(field: &[u8], value: &[u8]) -> Self {
        Self(match u8::try_from(field.len()) {
            Ok(len) if len < LONG_FIELD => Blob::concat(&[&[len], field, value]),
            _ => Blob::concat(&[&[LONG_FIELD], &(field.len() as u32).to_le_bytes(), field, value]),
        })
    }

    #[inline]
    fn split(&self) -> (&[u8], &[u8]) {
        match *self.0.as_bytes() {
            [LONG_FIELD, a, b, c, d, ref rest @ ..] => {
                rest.split_at(u32::from_le_bytes([a, b, c, d]) as usize)
            }
            [len, ref rest @ ..] => rest.split_at(len.into()),
            [] => unreachable!("a pair starts with a length"),
        }
    }

    #[inline]
    fn items(&self) -> (Item<'_>, Item<'_>) {
        let (field, value) = self.split();
        (Item::Bytes(field), Item::Bytes(value))
    }

    /// Allocates only if the length changes or a snapshot holds the old value.
    fn set_value(&mut self, value: &[u8]) {
        if self.split().1.len() == value.len()
            && let Some(bytes) = self.0.get_mut()
        {
            let start = bytes.len() - value.len();
            return bytes[start..].copy_from_slice(value);
        }
        *self = Self::new(self.key(), value);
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
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::listpack::tests::any_text;

    fn contents(hash: &Hash) -> BTreeMap<Vec<u8>, Vec<u8>> {
        hash.iter().map(|(field, value)| (field.to_vec(), value.to_vec())).collect()
    }

    proptest! {
            #![proptest_config(ProptestConfig::with_cases(48))]

            #[test]
            fn changes_match_a_map_and_leave_twins_alone(
                max_entries in 0..30usize,
                max_value in prop_oneof![Just(64), Just(200)],
                steps in vec((0..8, any_text(), any_text()), 1..80),
            ) {
                let limits = Limits { hash_max_listpack_value: max_value, ..Limits::small(max_entries) };
                let mut hash = Hash::new();
    let mut model = BTreeMap::new();
    let mut twins = Vec::new();
                for (kind, field, value) in steps {
                    prop_assert_eq!(hash.get(&field).map(Item::to_vec), model.get(&field).cloned());
                    match kind {
                        0 => twins.push((hash.share(), model.clone())),
                        1 | 2 => prop_assert_eq!(hash.remove(&field), model.remove(&field).is_some()),
                        _ => {
                            let is_new = hash.insert(&field, &value, &limits);
                            prop_assert_eq!(is_new, model.insert(field, value).is_none());
                        }
                    }
                    prop_assert_eq!(hash.len(), model.len());
                    prop_assert!(hash.len() <= max_entries || hash.encoding() == "hashtable");
                }
                twins.push((hash, model));
                for (twin, model) in twins {
                    prop_assert_eq!(contents(&twin), model);
                }
            }
        }

    #[test]
    fn a_field_of_any_length_is_told_from_its_value() {
        for len in [0, 254, 255, 256, 70_000] {
            let field = vec![0xFF; len];
            assert_eq!(Pair::new(&field, b"value").split(), (&field[..], &b"value"[..]));
        }
    }

    #[test]
    fn a_listpack_must_hold_pairs_with_distinct_fields() {
        let load = |items: &[i64]| {
            let pack = items.iter().copied().map(Item::Int).collect();
            Hash::from_listpack(pack, &Limits::small(1)).map(|hash| hash.encoding())
        };
        assert_eq!(load(&[1, 1]), Ok("listpack"));
        assert_eq!(load(&[1, 1, 2, 1]), Ok("hashtable"));
        assert_eq!(load(&[1, 1, 2]), Err(ContentError::Unpaired));
        assert_eq!(load(&[1, 2, 1, 3]), Err(ContentError::Duplicate));
    }
}
