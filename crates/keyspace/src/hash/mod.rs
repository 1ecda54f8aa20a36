//! Hashes: fields and values end to end while they are small, and a table after that.
//!
//! A hash takes a third form for as long as some field has an expiry, so no other hash pays for that.

mod expiring;
mod packed;
mod pair;
#[cfg(test)]
mod tests;

use fastrand::Rng;

use self::expiring::Expiring;
use self::packed::Packed;
use self::pair::Pair;
use crate::either::Either;
use crate::form::{ContentError, check_distinct, estimate_total};
use crate::heap::SlabBox;
use crate::{Item, Key, Limits, Listpack, Moves, Prefetch, Table, UnixMs};

/// A map from fields to values. Once large, it stays large.
///
/// It stores what it is given: a field that has expired is there until it is removed. Whoever changes
/// the expiries of a hash in a keyspace must then call [`crate::Keyspace::reindex`].
#[derive(Debug)]
pub struct Hash(Fields);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Field<'a> {
    pub name: Item<'a>,
    pub value: Item<'a>,
    pub expiry: Option<UnixMs>,
}

#[derive(Debug)]
enum Fields {
    Packed(Packed),
    Table(SlabBox<Table<Pair>>),
    Expiring(SlabBox<Expiring>),
}

impl Field<'_> {
    /// Like a key, a field lives through the millisecond of its expiry.
    #[inline]
    pub fn is_expired(&self, now: UnixMs) -> bool {
        self.expiry.is_some_and(|expiry| expiry < now)
    }
}

/// Reads.
impl Hash {
    pub fn new() -> Self {
        Self(Fields::Packed(Packed::empty()))
    }

    /// The hash in a listpack of fields, each followed by its value.
    pub fn from_listpack(pack: Listpack, limits: &Limits) -> Result<Self, ContentError> {
        if !pack.len().is_multiple_of(2) {
            return Err(ContentError::Unpaired);
        }
        let len = pack.len() / 2;
        check_distinct(pack.iter().pairs().map(|(field, _)| field), len)?;
        let mut hash = Self(Fields::Packed(Packed::new(pack.iter().pairs())));
        hash.prepare_for(len, limits);
        Ok(hash)
    }

    /// Whether the hash is compact and has no expiries.
    pub fn is_packed(&self) -> bool {
        matches!(self.0, Fields::Packed(_))
    }

    /// If it is, a listpack of its fields and values.
    pub fn to_listpack_bytes(&self) -> Option<Vec<u8>> {
        let Fields::Packed(pack) = &self.0 else { return None };
        Some(pack.to_listpack_bytes())
    }

    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Fields::Packed(pack) => pack.len(),
            Fields::Table(table) => table.len(),
            Fields::Expiring(expiring) => expiring.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn get(&self, field: &[u8]) -> Option<Item<'_>> {
        self.get_at(field, UnixMs::MIN)
    }

    /// A field's value, unless it expired before `now`.
    #[inline]
    pub fn get_at(&self, field: &[u8], now: UnixMs) -> Option<Item<'_>> {
        match &self.0 {
            Fields::Packed(pack) => pack.get(field),
            Fields::Table(table) => table.get(Key::new(field)).map(|pair| pair.items().1),
            Fields::Expiring(expiring) => {
                expiring.get(field).filter(|it| !it.is_expired(now)).map(|it| it.value)
            }
        }
    }

    pub fn field<'a>(&'a self, name: &'a [u8]) -> Option<Field<'a>> {
        match self.expiring() {
            Some(expiring) => expiring.get(name),
            None => Some(Field { name: Item::Bytes(name), value: self.get(name)?, expiry: None }),
        }
    }

    /// The fields with their values: in order of insertion if the hash is compact.
    pub fn iter(&self) -> impl Iterator<Item = (Item<'_>, Item<'_>)> {
        self.iter_at(UnixMs::MIN)
    }

    /// The same, without those that expired before `now`.
    pub fn iter_at(&self, now: UnixMs) -> impl Iterator<Item = (Item<'_>, Item<'_>)> {
        match &self.0 {
            Fields::Packed(pack) => Either::Left(pack.iter()),
            Fields::Table(table) => Either::Right(Either::Left(table.iter().map(Pair::items))),
            Fields::Expiring(expiring) => {
                let live = expiring.iter().filter(move |field| !field.is_expired(now));
                Either::Right(Either::Right(live.map(|field| (field.name, field.value))))
            }
        }
    }

    /// How many fields [`Hash::iter_at`] gives. This visits them all if any may have expired.
    pub fn len_at(&self, now: UnixMs) -> usize {
        if self.may_have_expired(now) { self.iter_at(now).count() } else { self.len() }
    }

    pub fn fields(&self) -> impl Iterator<Item = Field<'_>> {
        let lasting = |(name, value)| Field { name, value, expiry: None };
        match self.expiring() {
            Some(expiring) => Either::Right(expiring.iter()),
            None => Either::Left(self.iter().map(lasting)),
        }
    }

    /// No field expires before this. It is `None` exactly if no field has an expiry.
    #[inline]
    pub fn earliest_expiry(&self) -> Option<UnixMs> {
        self.expiring().map(Expiring::earliest)
    }

    #[inline]
    pub fn has_expiries(&self) -> bool {
        self.expiring().is_some()
    }

    #[inline]
    pub fn may_have_expired(&self, now: UnixMs) -> bool {
        self.earliest_expiry().is_some_and(|earliest| earliest < now)
    }

    /// See [`Table::scan`]. A compact hash is visited whole.
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut((Item<'a>, Item<'a>))) -> u64 {
        self.scan_fields(cursor, |field| visit((field.name, field.value)))
    }

    pub fn scan_fields<'a>(&'a self, cursor: u64, mut visit: impl FnMut(Field<'a>)) -> u64 {
        let Some(table) = self.table() else {
            self.fields().for_each(visit);
            return 0;
        };
        table.scan(cursor, |pair| visit(pair.field()))
    }

    /// A field chosen uniformly, with its value.
    pub fn random(&self, rng: &mut Rng) -> Option<(Item<'_>, Item<'_>)> {
        match self.table() {
            None => self.iter().nth(rng.usize(..self.len().max(1))),
            Some(table) => table.random(rng).map(Pair::items),
        }
    }

    /// The name that `OBJECT ENCODING` reports.
    pub fn encoding(&self) -> &'static str {
        match self.table() {
            Some(_) => "hashtable",
            None if self.has_expiries() => "listpackex",
            None => "listpack",
        }
    }

    /// Bytes on the heap, judged from `samples` fields, or from all if that is 0.
    pub fn memory_usage(&self, samples: usize) -> usize {
        match &self.0 {
            Fields::Packed(pack) => pack.memory_usage(),
            Fields::Table(table) => table_bytes(table, samples),
            Fields::Expiring(expiring) => expiring.memory_usage(samples),
        }
    }

    /// See [`crate::ValueRef::free_effort`].
    pub fn free_effort(&self) -> usize {
        self.table().map_or(1, Table::len)
    }

    pub(crate) fn member_table(&self) -> Option<&dyn Prefetch> {
        self.table().map(|table| table as &dyn Prefetch)
    }

    #[inline]
    fn table(&self) -> Option<&Table<Pair>> {
        match &self.0 {
            Fields::Packed(_) => None,
            Fields::Table(table) => Some(table),
            Fields::Expiring(expiring) => expiring.table(),
        }
    }

    #[inline]
    fn expiring(&self) -> Option<&Expiring> {
        match &self.0 {
            Fields::Expiring(expiring) => Some(expiring),
            _ => None,
        }
    }
}

/// Writes. An expiry before 1970 is stored as the start of that year.
impl Hash {
    /// Takes the large form at once if that many fields are on their way.
    #[inline]
    pub fn prepare_for(&mut self, fields: usize, limits: &Limits) {
        if fields > limits.hash_max_listpack_entries {
            self.enlarge();
        }
    }

    /// Sets a field, which then has no expiry. Returns whether it is new.
    #[inline]
    pub fn insert(&mut self, field: &[u8], value: &[u8], limits: &Limits) -> bool {
        if let Fields::Packed(pack) = &mut self.0
            && field.len().max(value.len()) <= limits.hash_max_listpack_value
            && pack.has_room_for(field.len() + value.len())
        {
            let is_new = pack.insert(field, value);
            self.prepare_for(self.len(), limits);
            return is_new;
        }

        let Some(table) = self.enlarge() else {
            return self.change_expiring(|it| it.insert(field, value, None, limits));
        };
        let key = Key::new(field);
        let Some(slot) = table.find(key) else {
            table.insert_new(key, Pair::new(field, value, None));
            return true;
        };
        table[slot].set(value, None);
        false
    }

    /// Like [`Hash::insert`], for a field that may have an expiry.
    pub fn insert_with_expiry(
        &mut self,
        field: &[u8],
        value: &[u8],
        expiry: Option<UnixMs>,
        limits: &Limits,
    ) -> bool {
        let Some(expiry) = expiry else { return self.insert(field, value, limits) };
        self.change_expiring(|it| it.insert(field, value, Some(storable(expiry)), limits))
    }

    /// Does nothing if there is no such field.
    pub fn set_expiry(&mut self, field: &[u8], expiry: Option<UnixMs>) {
        if self.field(field).is_some_and(|field| field.expiry != expiry) {
            self.change_expiring(|it| it.set_expiry(field, expiry.map(storable)));
        }
    }

    /// Returns whether the field was there.
    pub fn remove(&mut self, field: &[u8]) -> bool {
        match &mut self.0 {
            Fields::Packed(pack) => pack.remove(field),
            Fields::Table(table) => table.remove(Key::new(field)).is_some(),
            Fields::Expiring(_) => self.change_expiring(|it| it.remove(field)),
        }
    }

    /// Removes fields that expired before `now`, and returns their names. In a large hash it looks
    /// at a few hundred, so call it for as long as [`Hash::may_have_expired`].
    pub fn remove_due(&mut self, now: UnixMs) -> Vec<Vec<u8>> {
        if !self.may_have_expired(now) {
            return Vec::new();
        }
        self.change_expiring(|it| it.remove_due(now))
    }

    /// See [`crate::ValueMut::share`].
    pub fn share(&mut self) -> Self {
        Self(match &mut self.0 {
            Fields::Packed(pack) => Fields::Packed(pack.clone()),
            Fields::Table(table) => Fields::Table(table.share().into()),
            Fields::Expiring(expiring) => Fields::Expiring(expiring.share().into()),
        })
    }

    /// See [`crate::ValueMut::defrag`].
    pub(crate) fn defrag(&mut self) -> bool {
        match &mut self.0 {
            Fields::Packed(pack) => pack.defrag(),
            Fields::Table(table) => table.defrag(),
            Fields::Expiring(expiring) => expiring.defrag() | expiring.defrag_listpack(),
        }
    }

    /// See [`crate::ValueMut::defrag_elements`].
    pub(crate) fn defrag_elements(&mut self, cursor: u64, moves: &mut Moves) -> u64 {
        let table = match &mut self.0 {
            Fields::Packed(_) => None,
            Fields::Table(table) => Some(&mut **table),
            Fields::Expiring(expiring) => expiring.table_mut(),
        };
        table.map_or(0, |it| it.defrag_segment(cursor, |pair| _ = moves.count(pair.defrag())))
    }

    /// Takes the form with expiries for a change, and leaves it again if none is left.
    #[inline(never)]
    fn change_expiring<T>(&mut self, change: impl FnOnce(&mut Expiring) -> T) -> T {
        let converted = match &mut self.0 {
            Fields::Packed(pack) => Some(Expiring::from_packed(pack)),
            Fields::Table(table) => Some(Expiring::from_table(std::mem::take(&mut **table))),
            Fields::Expiring(_) => None,
        };
        if let Some(expiring) = converted {
            self.0 = Fields::Expiring(expiring.into());
        }
        let Fields::Expiring(expiring) = &mut self.0 else { unreachable!("it was just converted") };
        let outcome = change(expiring);
        if let Some(plain) = expiring.take_plain() {
            self.0 = plain;
        }
        outcome
    }

    /// `None` if the hash has expiries, and so minds its own size.
    #[inline]
    fn enlarge(&mut self) -> Option<&mut Table<Pair>> {
        if let Fields::Packed(pack) = &self.0 {
            let mut table = Table::new();
            for (field, value) in pack.iter() {
                let field = field.text();
                table.insert_new(Key::new(&field), Pair::new(&field, &value.text(), None));
            }
            self.0 = Fields::Table(table.into());
        }
        match &mut self.0 {
            Fields::Table(table) => Some(table),
            _ => None,
        }
    }
}

impl Default for Hash {
    fn default() -> Self {
        Self::new()
    }
}

fn storable(expiry: UnixMs) -> UnixMs {
    expiry.max(UnixMs(0))
}

fn table_bytes(table: &Table<Pair>, samples: usize) -> usize {
    let sizes = table.iter().map(Pair::memory_usage);
    size_of::<Table<Pair>>() + table.memory_usage() + estimate_total(sizes, table.len(), samples)
}
