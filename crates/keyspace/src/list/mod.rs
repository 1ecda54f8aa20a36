//! Lists: one listpack while they are short, and a deque of shared chunks after that.

mod chunk;
mod chunks;
mod fill;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::ops::Range;

use self::chunk::Chunk;
use self::chunks::Chunks;
use self::fill::Fill;
use crate::either::Either;
use crate::form::{Form, estimate_total};
use crate::heap::SlabBox;
use crate::listpack::Iter;
use crate::{Item, Limits, Listpack};

/// A sequence of strings. Work at either end takes constant time; reaching an index steps over
/// whole chunks from the nearer end.
///
/// Indexes and counts must be within bounds.
#[derive(Debug)]
pub struct List(Form<Listpack, SlabBox<Chunks>>);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum End {
    Front,
    Back,
}

impl End {
    /// The indexes of the `count` items nearest to this end of a sequence of `len`.
    #[inline]
    pub fn nearest(self, count: usize, len: usize) -> Range<usize> {
        match self {
            Self::Front => 0..count,
            Self::Back => len - count..len,
        }
    }
}

impl List {
    pub fn new() -> Self {
        Self(Form::Compact(Listpack::new()))
    }

    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Compact(pack) => pack.len(),
            Form::Large(chunks) => chunks.len(),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn get(&self, index: usize) -> Option<Item<'_>> {
        (index < self.len()).then(|| self.range(index..index + 1).next())?
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Item<'_>> {
        self.range(0..self.len())
    }

    #[inline]
    pub fn range(&self, indexes: Range<usize>) -> impl DoubleEndedIterator<Item = Item<'_>> {
        match &self.0 {
            Form::Compact(pack) => Either::Left(pack.range(indexes)),
            Form::Large(_) if indexes.is_empty() => Either::Left(Iter::default()),
            Form::Large(chunks) => Either::Right(chunks.range(indexes)),
        }
    }

    #[inline]
    pub fn push(&mut self, end: End, item: Item<'_>, limits: &Limits) {
        self.push_all(end, std::iter::once(item), limits);
    }

    /// Pushes each item in turn, so at the front they end up in reverse.
    #[inline]
    pub fn push_all<'a>(
        &mut self,
        end: End,
        items: impl Iterator<Item = Item<'a>> + Clone,
        limits: &Limits,
    ) {
        let fill = Fill::new(limits);
        self.make_room(items.clone(), fill);
        for item in items {
            match &mut self.0 {
                Form::Compact(pack) if end == End::Front => pack.splice(0..0, &[item]),
                Form::Compact(pack) => pack.append(&[item]),
                Form::Large(chunks) => chunks.push(end, item, fill),
            }
        }
    }

    /// Removes `count` items from one end.
    #[inline]
    pub fn pop(&mut self, end: End, count: usize, limits: &Limits) {
        match &mut self.0 {
            Form::Compact(pack) => pack.remove(pack.range(end.nearest(count, pack.len())).span()),
            Form::Large(chunks) => chunks.pop(end, count),
        }
        self.compact_if_small(limits);
    }

    /// Takes the large form at once if this item would need it.
    pub fn prepare_for(&mut self, item: Item<'_>, limits: &Limits) {
        self.make_room(std::iter::once(item), Fill::new(limits));
    }

    /// Puts an item before the one at `index`, or last if that is the length.
    pub fn insert(&mut self, index: usize, item: Item<'_>, limits: &Limits) {
        let fill = Fill::new(limits);
        self.make_room(std::iter::once(item), fill);
        match &mut self.0 {
            Form::Compact(pack) => pack.splice(pack.range(index..index).span(), &[item]),
            Form::Large(chunks) => chunks.insert(index, item, fill),
        }
    }

    pub fn set(&mut self, index: usize, item: Item<'_>, limits: &Limits) {
        let fill = Fill::new(limits);
        self.make_room(std::iter::once(item), fill);
        match &mut self.0 {
            Form::Compact(pack) => pack.splice(pack.range(index..index + 1).span(), &[item]),
            Form::Large(chunks) => chunks.set(index, item, fill),
        }
        self.compact_if_small(limits);
    }

    /// Removes up to `limit` items equal to `unwanted`, nearest to `from` first, and returns how
    /// many there were.
    pub fn remove_equal(
        &mut self,
        unwanted: Item<'_>,
        from: End,
        limit: usize,
        limits: &Limits,
    ) -> usize {
        let old_len = self.len();
        match &mut self.0 {
            Form::Compact(pack) if limit == 1 => {
                if let Some(span) = nearest_equal(pack.iter(), unwanted, from) {
                    pack.remove(span);
                }
            }
            Form::Compact(pack) => {
                if let Some(rest) = without(pack.iter(), unwanted, from, limit) {
                    *pack = rest;
                }
            }
            Form::Large(chunks) => {
                if chunks.remove_equal(unwanted, from, limit) > 0 {
                    self.compact_if_small(limits);
                }
            }
        }
        old_len - self.len()
    }

    /// The items as a sequence of listpacks, which is how RDB files hold them.
    pub fn listpacks(&self) -> impl Iterator<Item = Cow<'_, Listpack>> {
        match &self.0 {
            Form::Compact(pack) => Either::Left(std::iter::once(Cow::Borrowed(pack))),
            Form::Large(chunks) => {
                Either::Right(chunks.chunks().map(Chunk::to_listpack).map(Cow::Owned))
            }
        }
    }

    pub fn listpack_count(&self) -> usize {
        match &self.0 {
            Form::Compact(_) => 1,
            Form::Large(chunks) => chunks.chunks().len(),
        }
    }

    /// Adds the items of a listpack at the back, without copying them.
    pub fn append_listpack(&mut self, pack: Listpack, limits: &Limits) {
        if self.is_empty() && Fill::new(limits).allows(pack.len(), pack.as_bytes().len()) {
            self.0 = Form::Compact(pack);
        } else if !pack.is_empty() {
            self.enlarge().append_chunk(Chunk::from_listpack(pack));
        }
    }

    /// Whether it is one listpack.
    pub fn is_compact(&self) -> bool {
        matches!(self.0, Form::Compact(_))
    }

    /// The name that `OBJECT ENCODING` reports.
    pub fn encoding(&self) -> &'static str {
        match self.0 {
            Form::Compact(_) => "listpack",
            Form::Large(_) => "quicklist",
        }
    }

    /// See [`crate::ValueMut::share`].
    pub fn share(&mut self) -> Self {
        Self(match &self.0 {
            Form::Compact(pack) => Form::Compact(pack.clone()),
            Form::Large(chunks) => Form::Large(chunks.clone()),
        })
    }

    /// Bytes on the heap, judged from `samples` chunks, or from all if that is 0.
    pub fn memory_usage(&self, samples: usize) -> usize {
        // A pointer in the deque, and two reference counts.
        const CHUNK_OVERHEAD_BYTES: usize = 3 * size_of::<usize>();
        match &self.0 {
            Form::Compact(pack) => pack.as_bytes().len(),
            Form::Large(chunks) => {
                let sizes =
                    chunks.chunks().map(|chunk| chunk.memory_usage() + CHUNK_OVERHEAD_BYTES);
                size_of::<Chunks>() + estimate_total(sizes, self.listpack_count(), samples)
            }
        }
    }

    /// See [`crate::ValueRef::free_effort`].
    pub fn free_effort(&self) -> usize {
        self.listpack_count()
    }

    /// See [`crate::ValueMut::defrag`].
    pub(crate) fn defrag(&mut self) -> bool {
        match &mut self.0 {
            Form::Compact(pack) => pack.defrag(),
            Form::Large(chunks) => chunks.defrag(),
        }
    }

    #[inline]
    fn make_room<'a>(&mut self, items: impl Iterator<Item = Item<'a>>, fill: Fill) {
        let Form::Compact(pack) = &self.0 else { return };
        let mut len = pack.len();
        let mut bytes = pack.as_bytes().len();
        for item in items {
            len += 1;
            bytes += item.text().len();
        }
        if !fill.allows(len, bytes) {
            self.enlarge();
        }
    }

    fn enlarge(&mut self) -> &mut Chunks {
        if let Form::Compact(pack) = &mut self.0 {
            let mut chunks = Chunks::default();
            chunks.append_chunk(Chunk::from_listpack(std::mem::take(pack)));
            self.0 = Form::Large(SlabBox::new(chunks));
        }
        let Form::Large(chunks) = &mut self.0 else { unreachable!("it was just converted") };
        chunks
    }

    #[inline]
    fn compact_if_small(&mut self, limits: &Limits) {
        let Form::Large(chunks) = &self.0 else { return };
        if chunks.chunks().len() != 1 {
            return;
        }
        let small = chunks.chunks().find(|chunk| Fill::new(limits).is_small(chunk));
        if let Some(pack) = small.map(Chunk::to_listpack) {
            self.0 = Form::Compact(pack);
        }
    }
}

impl Default for List {
    fn default() -> Self {
        Self::new()
    }
}

/// The span of the item nearest to `from` that equals `wanted`.
fn nearest_equal(mut items: Iter<'_>, wanted: Item<'_>, from: End) -> Option<Range<usize>> {
    if from == End::Front {
        return items.seek(wanted, 1);
    }
    loop {
        let end = items.end_offset();
        if items.next_back()? == wanted {
            return Some(items.end_offset()..end);
        }
    }
}

/// The items without the first `limit` that equal `unwanted`, counted from one end. `None` if
/// there is none to remove.
fn without(items: Iter<'_>, unwanted: Item<'_>, from: End, limit: usize) -> Option<Listpack> {
    let mut search = items.clone();
    let matches = std::iter::from_fn(|| search.seek(unwanted, 1)).count();
    if matches.min(limit) == 0 {
        return None;
    }
    let removed = from.nearest(matches.min(limit), matches);
    let mut match_number = 0..;
    let is_kept = |item: &Item<'_>| {
        *item != unwanted || match_number.next().is_some_and(|number| !removed.contains(&number))
    };
    Some(items.filter(is_kept).collect())
}
