//! A run of consecutive entries, in the listpack layout that RDB files use.
//!
//! ```text
//! node   = live-count deleted-count name-count name* 0 record*
//! record = flags ms-offset seq-offset (value* | field-count (name value)*) item-count
//! ```
//!
//! The names at the start are those of the node's first entry; a record with the same names holds
//! only values. IDs are offsets from the node's base ID. `item-count` lets a reader walk backwards.
//! A deleted entry keeps its record, flagged, until the whole node goes.

use super::StreamId;
use crate::listpack::entry::Encoded;
use crate::listpack::{Item, Iter, Listpack};

const DELETED: i64 = 1;
const SAME_NAMES: i64 = 2;
/// The size of a listpack entry that holds a number below 128 in its first byte.
const FLAGS_BYTES: usize = 2;

/// The two counts are kept apart from the bytes, so that an append only ever adds to the end.
#[derive(Clone, Debug)]
pub(super) struct Node {
    base: StreamId,
    live: usize,
    deleted: usize,
    /// Listpack entries, from `name-count` on.
    body: Vec<u8>,
    body_items: usize,
    name_count: usize,
    names_offset: usize,
    records_offset: usize,
    /// Every record before this is deleted. It spares a capped stream walking them at each append.
    trimmed_offset: usize,
}

/// An entry of a stream, borrowed.
#[derive(Clone, Debug)]
pub struct StreamEntry<'a> {
    pub id: StreamId,
    field_count: usize,
    /// The node's names, if `items` holds only values.
    names: Option<Iter<'a>>,
    items: Iter<'a>,
}

impl<'a> StreamEntry<'a> {
    pub fn field_count(&self) -> usize {
        self.field_count
    }

    /// Each field's name and value, in the order in which they were added.
    pub fn fields(&self) -> impl Iterator<Item = (Item<'a>, Item<'a>)> + use<'a> {
        let Self { mut names, mut items, .. } = self.clone();
        std::iter::from_fn(move || {
            let name = names.as_mut().unwrap_or(&mut items).next()?;
            Some((name, items.next()?))
        })
    }
}

impl Node {
    /// A node with one entry. `fields` alternates names and values.
    pub fn new(id: StreamId, fields: &[&[u8]]) -> Self {
        let mut node = Self {
            base: id,
            live: 0,
            deleted: 0,
            body: Vec::new(),
            body_items: 0,
            name_count: fields.len() / 2,
            names_offset: 0,
            records_offset: 0,
            trimmed_offset: 0,
        };
        node.push(Item::Int(node.name_count as i64));
        node.names_offset = node.body.len();
        for name in fields.iter().step_by(2) {
            node.push(Item::Bytes(name));
        }
        node.push(Item::Int(0));
        node.records_offset = node.body.len();
        node.trimmed_offset = node.records_offset;
        node.append(id, fields);
        node
    }

    /// Checks the structure of an untrusted node. The order of its IDs is left to the caller.
    pub fn from_listpack(base: StreamId, listpack: &Listpack) -> Option<Self> {
        let mut head = listpack.iter();
        let live = count(head.next())?;
        let deleted = count(head.next())?;
        let body = listpack.entries()[head.offset()..].to_vec();

        let mut items = Iter::new(&body, 0..body.len());
        let name_count = count(items.next())?;
        let names_offset = items.offset();
        items.skip_front(name_count);
        if integer(items.next())? != 0 {
            return None;
        }
        let records_offset = items.offset();
        let body_items = listpack.len() - 2;
        let node = Self {
            base,
            live,
            deleted,
            body,
            body_items,
            name_count,
            names_offset,
            records_offset,
            trimmed_offset: records_offset,
        };

        let mut records = Records { is_lone: false, ..node.records() };
        let mut found_live = 0;
        let mut found_deleted = 0;
        while !records.rest.is_empty() {
            match records.next()?.is_deleted {
                true => found_deleted += 1,
                false => found_live += 1,
            }
        }
        (found_live == live && found_deleted == deleted).then_some(node)
    }

    pub fn to_listpack(&self) -> Listpack {
        let mut entries = Vec::with_capacity(self.listpack_bytes());
        for count in self.counts() {
            count.append_to(&mut entries);
        }
        entries.extend_from_slice(&self.body);
        Listpack::from_entries(&entries, self.body_items + 2)
    }

    /// The size of [`Self::to_listpack`], by which the peers decide that a node is full.
    pub fn listpack_bytes(&self) -> usize {
        let [live, deleted] = self.counts();
        Listpack::EMPTY_BYTES + live.size() + deleted.size() + self.body.len()
    }

    pub fn live(&self) -> usize {
        self.live
    }

    /// Deleted entries included.
    pub fn record_count(&self) -> usize {
        self.live + self.deleted
    }

    /// The ID of the newest record, deleted or not.
    pub fn last_recorded_id(&self) -> StreamId {
        self.records().next_back().map_or(self.base, |record| record.entry.id)
    }

    /// Every record's ID, and whether its entry is deleted.
    pub fn recorded_ids(&self) -> impl Iterator<Item = (StreamId, bool)> {
        self.records().map(|record| (record.entry.id, record.is_deleted))
    }

    pub fn entries(&self) -> impl DoubleEndedIterator<Item = StreamEntry<'_>> {
        let records = self.records_from(self.trimmed_offset);
        records.filter(|record| !record.is_deleted).map(|record| record.entry)
    }

    pub fn append(&mut self, id: StreamId, fields: &[&[u8]]) {
        let field_count = fields.len() / 2;
        let names = fields.iter().step_by(2).map(|name| Item::Bytes(name));
        let same_names = field_count == self.name_count && self.names().eq(names);

        let items_before = self.body_items;
        self.push(Item::Int(if same_names { SAME_NAMES } else { 0 }));
        self.push(Item::Int(id.ms.wrapping_sub(self.base.ms) as i64));
        self.push(Item::Int(id.seq.wrapping_sub(self.base.seq) as i64));
        if !same_names {
            self.push(Item::Int(field_count as i64));
        }
        for field in fields.chunks_exact(2) {
            if !same_names {
                self.push(Item::Bytes(field[0]));
            }
            self.push(Item::Bytes(field[1]));
        }
        self.push(Item::Int((self.body_items - items_before) as i64));
        self.live += 1;
    }

    /// Returns whether the node had such an entry.
    pub fn delete(&mut self, id: StreamId) -> bool {
        let found = self.records().find(|record| !record.is_deleted && record.entry.id == id);
        found.map(|record| record.offset).map(|offset| self.mark_deleted(offset)).is_some()
    }

    /// Deletes entries, oldest first, until `doomed` spares one. Returns how many went.
    pub fn delete_while(&mut self, mut doomed: impl FnMut(StreamId) -> bool) -> usize {
        let live_before = self.live;
        loop {
            let mut records = self.records_from(self.trimmed_offset);
            match records.find(|record| !record.is_deleted) {
                Some(record) if doomed(record.entry.id) => {
                    let found = record.offset;
                    self.trimmed_offset = records.rest.offset();
                    self.mark_deleted(found);
                }
                _ => return live_before - self.live,
            }
        }
    }

    /// Gives back the room that was kept for appends.
    pub fn seal(&mut self) {
        self.body.shrink_to_fit();
    }

    pub fn memory_usage(&self) -> usize {
        size_of::<(usize, usize, Self)>() + self.body.capacity()
    }

    fn mark_deleted(&mut self, record_offset: usize) {
        self.body[record_offset] |= DELETED as u8;
        self.live -= 1;
        self.deleted += 1;
    }

    #[inline]
    fn push(&mut self, item: Item<'_>) {
        Encoded::new(item).append_to(&mut self.body);
        self.body_items += 1;
    }

    fn counts(&self) -> [Encoded<'static>; 2] {
        [self.live, self.deleted].map(|count| Encoded::new(Item::Int(count as i64)))
    }

    fn names(&self) -> std::iter::Take<Iter<'_>> {
        self.names_and_terminator().take(self.name_count)
    }

    fn names_and_terminator(&self) -> Iter<'_> {
        Iter::new(&self.body, self.names_offset..self.records_offset)
    }

    fn records(&self) -> Records<'_> {
        self.records_from(self.records_offset)
    }

    fn records_from(&self, offset: usize) -> Records<'_> {
        let rest = Iter::new(&self.body, offset..self.body.len());
        Records { node: self, rest, is_lone: self.record_count() == 1 }
    }
}

struct Record<'a> {
    offset: usize,
    is_deleted: bool,
    entry: StreamEntry<'a>,
}

/// Yields `None` at a malformed record, which only a node that is being loaded can have.
struct Records<'a> {
    node: &'a Node,
    rest: Iter<'a>,
    /// A huge entry gets a node to itself, and so its end is found without walking its fields.
    is_lone: bool,
}

impl<'a> Iterator for Records<'a> {
    type Item = Record<'a>;

    fn next(&mut self) -> Option<Record<'a>> {
        let Self { node, rest, is_lone } = self;
        let offset = rest.offset();
        let flags = integer(rest.next())?;
        if flags & !(DELETED | SAME_NAMES) != 0 || rest.offset() != offset + FLAGS_BYTES {
            return None;
        }
        let ms = node.base.ms.wrapping_add_signed(integer(rest.next())?);
        let seq = node.base.seq.wrapping_add_signed(integer(rest.next())?);

        let names = (flags & SAME_NAMES != 0).then(|| node.names_and_terminator());
        let (field_count, items_per_field, header_items) = match names {
            Some(_) => (node.name_count, 1, 3),
            None => (count(rest.next())?, 2, 4),
        };
        let start = rest.offset();
        if *is_lone {
            rest.next_back();
            *rest = Iter::new(&node.body, rest.end_offset()..node.body.len());
        } else {
            rest.skip_front(field_count * items_per_field);
        }
        let items = Iter::new(&node.body, start..rest.offset());
        if count(rest.next())? != header_items + field_count * items_per_field {
            return None;
        }
        let entry = StreamEntry { id: StreamId::new(ms, seq), field_count, names, items };
        Some(Record { offset, is_deleted: flags & DELETED != 0, entry })
    }
}

impl DoubleEndedIterator for Records<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        if self.is_lone {
            return self.next();
        }
        let item_count = count(self.rest.next_back())?;
        self.rest.skip_back(item_count);
        self.node.records_from(self.rest.end_offset()).next()
    }
}

fn integer(item: Option<Item<'_>>) -> Option<i64> {
    match item? {
        Item::Int(value) => Some(value),
        Item::Bytes(_) => None,
    }
}

/// No count can exceed a listpack's 32-bit size.
fn count(item: Option<Item<'_>>) -> Option<usize> {
    u32::try_from(integer(item)?).ok().map(|count| count as usize)
}
