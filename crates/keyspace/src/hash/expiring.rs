//! The form of a hash in which some field has an expiry.

use std::ops::Range;

use super::packed::Packed;
use super::pair::Pair;
use super::{Field, Fields, table_bytes};
use crate::either::Either;
use crate::form::Form;
use crate::listpack::Iter;
use crate::{Element, Item, Key, Limits, Listpack, Sweep, Table, UnixMs};

#[derive(Debug)]
pub(super) struct Expiring {
    /// While compact, each field is followed by its value, and by its expiry or [`NEVER`].
    fields: Form<Listpack, Box<Table<Pair>>>,
    /// How many fields have an expiry.
    count: usize,
    /// No field expires before this. Changes leave it too early until [`Expiring::remove_due`].
    earliest: UnixMs,
}

/// An expiry is never negative.
const NEVER: i64 = -1;
const ITEMS_PER_FIELD: usize = 3;

impl Expiring {
    pub fn from_packed(pack: &Packed) -> Self {
        let items = pack.iter().flat_map(|(name, value)| [name, value, Item::Int(NEVER)]);
        Self { fields: Form::Compact(items.collect()), count: 0, earliest: UnixMs::MAX }
    }

    pub fn from_table(table: Table<Pair>) -> Self {
        Self { fields: Form::Large(Box::new(table)), count: 0, earliest: UnixMs::MAX }
    }

    /// The plain form, if no field has an expiry any more. This one is then left empty.
    pub fn take_plain(&mut self) -> Option<Fields> {
        (self.count == 0).then(|| match &mut self.fields {
            Form::Compact(pack) => Fields::Packed(Packed::new(
                packed_fields(pack.iter()).map(|it| (it.name, it.value)),
            )),
            Form::Large(table) => Fields::Table(std::mem::take(&mut **table).into()),
        })
    }

    pub fn len(&self) -> usize {
        match &self.fields {
            Form::Compact(pack) => pack.len() / ITEMS_PER_FIELD,
            Form::Large(table) => table.len(),
        }
    }

    pub fn earliest(&self) -> UnixMs {
        self.earliest
    }

    pub fn table(&self) -> Option<&Table<Pair>> {
        match &self.fields {
            Form::Compact(_) => None,
            Form::Large(table) => Some(table),
        }
    }

    pub fn table_mut(&mut self) -> Option<&mut Table<Pair>> {
        match &mut self.fields {
            Form::Compact(_) => None,
            Form::Large(table) => Some(table),
        }
    }

    pub fn defrag_listpack(&mut self) -> bool {
        let Form::Compact(pack) = &mut self.fields else { return false };
        pack.defrag()
    }

    pub fn get(&self, name: &[u8]) -> Option<Field<'_>> {
        match &self.fields {
            Form::Compact(pack) => find_packed(pack, name).map(|(field, _)| field),
            Form::Large(table) => table.get(Key::new(name)).map(Pair::field),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Field<'_>> {
        match &self.fields {
            Form::Compact(pack) => Either::Left(packed_fields(pack.iter())),
            Form::Large(table) => Either::Right(table.iter().map(Pair::field)),
        }
    }

    /// Returns whether the field is new.
    pub fn insert(
        &mut self,
        name: &[u8],
        value: &[u8],
        expiry: Option<UnixMs>,
        limits: &Limits,
    ) -> bool {
        let old = self.get(name).map(|field| field.expiry);
        let len = self.len() + usize::from(old.is_none());
        self.recount(old.flatten(), expiry);
        if let Form::Compact(pack) = &mut self.fields
            && len <= limits.hash_max_listpack_entries
            && name.len().max(value.len()) <= limits.hash_max_listpack_value
            && pack.has_room_for(name.len() + value.len())
        {
            let end = pack.end_offset();
            let span = find_packed(pack, name).map_or(end..end, |(_, span)| span);
            pack.splice(span, &[Item::Bytes(name), Item::Bytes(value), time_item(expiry)]);
            return old.is_none();
        }

        let table = self.enlarge();
        let key = Key::new(name);
        match table.find(key) {
            Some(slot) => {
                table[slot].set(value, expiry);
                table.note_expiry(slot);
            }
            None => _ = table.insert_new(key, Pair::new(name, value, expiry)),
        }
        old.is_none()
    }

    /// Does nothing if there is no such field.
    pub fn set_expiry(&mut self, name: &[u8], expiry: Option<UnixMs>) {
        let Some(old) = self.get(name).map(|field| field.expiry) else { return };
        self.recount(old, expiry);
        match &mut self.fields {
            Form::Compact(pack) => {
                let (_, span) = find_packed(pack, name).expect("the field was just found");
                let mut items = pack.iter_span(span);
                items.skip_front(ITEMS_PER_FIELD - 1);
                pack.splice(items.span(), &[time_item(expiry)]);
            }
            Form::Large(table) => {
                let slot = table.find(Key::new(name)).expect("the field was just found");
                table[slot].set_expiry(expiry);
                table.note_expiry(slot);
            }
        }
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        let expiry = match &mut self.fields {
            Form::Compact(pack) => {
                let Some((Field { expiry, .. }, span)) = find_packed(pack, name) else {
                    return false;
                };
                pack.remove(span);
                expiry
            }
            Form::Large(table) => {
                let Some(pair) = table.remove(Key::new(name)) else { return false };
                pair.expiry()
            }
        };
        self.recount(expiry, None);
        true
    }

    /// See [`super::Hash::remove_due`].
    pub fn remove_due(&mut self, now: UnixMs) -> Vec<Vec<u8>> {
        let mut due = Vec::new();
        match &mut self.fields {
            Form::Compact(pack) => {
                let (expired, kept): (Vec<_>, Vec<_>) =
                    packed_fields(pack.iter()).partition(|field| field.is_expired(now));
                due.extend(expired.iter().map(|field| field.name.to_vec()));
                let expiries = kept.iter().filter_map(|field| field.expiry);
                self.earliest = expiries.min().unwrap_or(UnixMs::MAX);
                let items = kept.iter().flat_map(|it| [it.name, it.value, time_item(it.expiry)]);
                *pack = items.collect();
            }
            Form::Large(table) => {
                table.sweep(&mut Sweep::default(), now, |pair| due.push(pair.key().to_vec()));
                due.iter().for_each(|name| drop(table.remove(Key::new(name))));
                self.earliest = table.earliest_expiry();
            }
        }
        self.count -= due.len();
        due
    }

    pub fn share(&mut self) -> Self {
        let fields = match &mut self.fields {
            Form::Compact(pack) => Form::Compact(pack.clone()),
            Form::Large(table) => Form::Large(Box::new(table.share())),
        };
        Self { fields, ..*self }
    }

    pub fn memory_usage(&self, samples: usize) -> usize {
        size_of::<Self>()
            + match &self.fields {
                Form::Compact(pack) => pack.as_bytes().len(),
                Form::Large(table) => table_bytes(table, samples),
            }
    }

    fn recount(&mut self, old: Option<UnixMs>, new: Option<UnixMs>) {
        self.count = self.count + usize::from(new.is_some()) - usize::from(old.is_some());
        self.earliest = self.earliest.min(new.unwrap_or(UnixMs::MAX));
    }

    fn enlarge(&mut self) -> &mut Table<Pair> {
        if let Form::Compact(pack) = &self.fields {
            let mut table = Table::new();
            for Field { name, value, expiry } in packed_fields(pack.iter()) {
                let name = name.text();
                table.insert_new(Key::new(&name), Pair::new(&name, &value.text(), expiry));
            }
            self.fields = Form::Large(Box::new(table));
        }
        let Form::Large(table) = &mut self.fields else { unreachable!("it was just converted") };
        table
    }
}

fn time_item(expiry: Option<UnixMs>) -> Item<'static> {
    Item::Int(expiry.map_or(NEVER, |expiry| expiry.0))
}

fn next_packed<'a>(items: &mut Iter<'a>) -> Option<Field<'a>> {
    let name = items.next()?;
    let value = items.next()?;
    let expiry = items.next()?.as_int().filter(|&time| time != NEVER).map(UnixMs);
    Some(Field { name, value, expiry })
}

fn packed_fields(mut items: Iter<'_>) -> impl Iterator<Item = Field<'_>> {
    std::iter::from_fn(move || next_packed(&mut items))
}

/// A field, with the offsets of its three items.
fn find_packed<'a>(pack: &'a Listpack, name: &[u8]) -> Option<(Field<'a>, Range<usize>)> {
    let start = pack.iter().seek(Item::Bytes(name), ITEMS_PER_FIELD)?.start;
    let mut items = pack.iter_span(start..pack.end_offset());
    let field = next_packed(&mut items)?;
    Some((field, start..items.offset()))
}
