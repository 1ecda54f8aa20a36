//! Sets: an intset or a listpack while they are small, and a table after that.

use fastrand::Rng;

use crate::either::Either;
use crate::form::{ContentError, check_distinct, estimate_total};
use crate::heap::SlabBox;
use crate::{Blob, Intset, Item, Key, Limits, Listpack, Moves, Prefetch, Table};

/// Distinct strings. A set moves only towards its larger forms.
#[derive(Debug)]
pub struct Set(Members);

#[derive(Debug)]
enum Members {
    Integers(Intset),
    Compact(Listpack),
    Large(SlabBox<Table<Blob>>),
}

impl Set {
    pub fn new() -> Self {
        Self(Members::Integers(Intset::new()))
    }

    /// An empty set in the form that suits `len` members like `first`.
    pub fn for_members(first: Item<'_>, len: usize, limits: &Limits) -> Self {
        if first.as_int().is_some() && len <= limits.set_max_intset_entries {
            Self::new()
        } else if len <= limits.set_max_listpack_entries {
            Self(Members::Compact(Listpack::new()))
        } else {
            Self(Members::Large(SlabBox::default()))
        }
    }

    pub fn from_intset(integers: Intset, limits: &Limits) -> Self {
        let mut set = Self(Members::Integers(integers));
        set.prepare_for(set.len(), limits);
        set
    }

    pub fn from_listpack(pack: Listpack, limits: &Limits) -> Result<Self, ContentError> {
        check_distinct(pack.iter(), pack.len())?;
        let mut set = Self(Members::Compact(pack));
        set.prepare_for(set.len(), limits);
        Ok(set)
    }

    pub fn as_intset(&self) -> Option<&Intset> {
        match &self.0 {
            Members::Integers(integers) => Some(integers),
            _ => None,
        }
    }

    pub fn as_listpack(&self) -> Option<&Listpack> {
        match &self.0 {
            Members::Compact(pack) => Some(pack),
            _ => None,
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Members::Integers(integers) => integers.len(),
            Members::Compact(pack) => pack.len(),
            Members::Large(table) => table.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn contains(&self, member: Item<'_>) -> bool {
        match &self.0 {
            Members::Integers(integers) => {
                member.as_int().is_some_and(|value| integers.contains(value))
            }
            Members::Compact(pack) => pack.iter().seek(member, 1).is_some(),
            Members::Large(table) => table.find(Key::new(&member.text())).is_some(),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Item<'_>> {
        match &self.0 {
            Members::Integers(integers) => {
                Either::Left(Either::Left(integers.iter().map(Item::Int)))
            }
            Members::Compact(pack) => Either::Left(Either::Right(pack.iter())),
            Members::Large(table) => Either::Right(table.iter().map(as_item)),
        }
    }

    /// See [`Table::scan`]. A compact set is visited whole.
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(Item<'a>)) -> u64 {
        let Members::Large(table) = &self.0 else {
            self.iter().for_each(visit);
            return 0;
        };
        table.scan(cursor, |member| visit(as_item(member)))
    }

    /// A member chosen uniformly.
    pub fn random(&self, rng: &mut Rng) -> Option<Item<'_>> {
        match &self.0 {
            _ if self.is_empty() => None,
            Members::Integers(integers) => {
                Some(Item::Int(integers.get(rng.usize(..integers.len()))))
            }
            Members::Compact(pack) => pack.iter().nth(rng.usize(..pack.len())),
            Members::Large(table) => table.random(rng).map(as_item),
        }
    }

    /// Takes the large form at once if that many members are on their way.
    #[inline]
    pub fn prepare_for(&mut self, members: usize, limits: &Limits) {
        let max_members = match self.0 {
            Members::Integers(_) => limits.set_max_intset_entries.min(Intset::MAX_SAFE_LEN),
            Members::Compact(_) => limits.set_max_listpack_entries,
            Members::Large(_) => return,
        };
        if members > max_members {
            self.enlarge();
        }
    }

    /// Returns whether the member is new.
    #[inline]
    pub fn insert(&mut self, member: Item<'_>, limits: &Limits) -> bool {
        if let Members::Integers(integers) = &mut self.0 {
            if let Some(value) = member.as_int() {
                let is_new = integers.insert(value);
                if is_new {
                    self.prepare_for(self.len(), limits);
                }
                return is_new;
            }
            if fits_listpack(integers, limits) {
                self.0 = Members::Compact(integers.iter().map(Item::Int).collect());
            }
        }

        let text = member.text();
        if let Members::Compact(pack) = &mut self.0 {
            if pack.iter().seek(member, 1).is_some() {
                return false;
            }
            if pack.len() < limits.set_max_listpack_entries
                && text.len() <= limits.set_max_listpack_value
                && pack.has_room_for(text.len())
            {
                pack.append(&[member]);
                return true;
            }
        }

        let table = self.enlarge();
        let key = Key::new(&text);
        let is_new = table.find(key).is_none();
        if is_new {
            table.insert_new(key, Blob::new(&text));
        }
        is_new
    }

    /// Returns whether it was a member.
    pub fn remove(&mut self, member: Item<'_>) -> bool {
        match &mut self.0 {
            Members::Integers(integers) => {
                member.as_int().is_some_and(|value| integers.remove(value))
            }
            Members::Compact(pack) => {
                pack.iter().seek(member, 1).map(|span| pack.remove(span)).is_some()
            }
            Members::Large(table) => table.remove(Key::new(&member.text())).is_some(),
        }
    }

    pub(crate) fn member_table(&self) -> Option<&dyn Prefetch> {
        match &self.0 {
            Members::Large(table) => Some(&**table),
            _ => None,
        }
    }

    /// The name that `OBJECT ENCODING` reports.
    pub fn encoding(&self) -> &'static str {
        match self.0 {
            Members::Integers(_) => "intset",
            Members::Compact(_) => "listpack",
            Members::Large(_) => "hashtable",
        }
    }

    /// See [`crate::ValueMut::share`].
    pub fn share(&mut self) -> Self {
        Self(match &mut self.0 {
            Members::Integers(integers) => Members::Integers(integers.clone()),
            Members::Compact(pack) => Members::Compact(pack.clone()),
            Members::Large(table) => Members::Large(SlabBox::new(table.share())),
        })
    }

    /// Bytes on the heap, judged from `samples` members, or from all if that is 0.
    pub fn memory_usage(&self, samples: usize) -> usize {
        match &self.0 {
            Members::Integers(integers) => integers.as_bytes().len(),
            Members::Compact(pack) => pack.as_bytes().len(),
            Members::Large(table) => {
                let sizes = table.iter().map(Blob::memory_usage);
                size_of::<Table<Blob>>()
                    + table.memory_usage()
                    + estimate_total(sizes, table.len(), samples)
            }
        }
    }

    /// See [`crate::ValueRef::free_effort`].
    pub fn free_effort(&self) -> usize {
        match &self.0 {
            Members::Large(table) => table.len(),
            _ => 1,
        }
    }

    /// See [`crate::ValueMut::defrag`].
    pub(crate) fn defrag(&mut self) -> bool {
        match &mut self.0 {
            Members::Integers(integers) => integers.defrag(),
            Members::Compact(pack) => pack.defrag(),
            Members::Large(table) => table.defrag(),
        }
    }

    /// See [`crate::ValueMut::defrag_elements`].
    pub(crate) fn defrag_elements(&mut self, cursor: u64, moves: &mut Moves) -> u64 {
        let Members::Large(table) = &mut self.0 else { return 0 };
        table.defrag_segment(cursor, |member| _ = moves.count(member.defrag()))
    }

    #[inline]
    fn enlarge(&mut self) -> &mut Table<Blob> {
        if !matches!(self.0, Members::Large(_)) {
            let mut table = Table::new();
            for member in self.iter().map(Item::text) {
                table.insert_new(Key::new(&member), Blob::new(&member));
            }
            self.0 = Members::Large(SlabBox::new(table));
        }
        let Members::Large(table) = &mut self.0 else { unreachable!("it was just converted") };
        table
    }
}

impl Default for Set {
    fn default() -> Self {
        Self::new()
    }
}

fn as_item(member: &Blob) -> Item<'_> {
    Item::Bytes(member.as_bytes())
}

/// Whether the integers and one more member are few and short enough for a listpack.
fn fits_listpack(integers: &Intset, limits: &Limits) -> bool {
    const MAX_INTEGER_ENTRY_BYTES: usize = 10;
    let mut extremes = integers.iter().take(1).chain(integers.iter().next_back());
    integers.len() < limits.set_max_listpack_entries
        && integers.len() < Listpack::MAX_SAFE_BYTES / MAX_INTEGER_ENTRY_BYTES
        && extremes.all(|value| Item::Int(value).text().len() <= limits.set_max_listpack_value)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::listpack::tests::any_text;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(48))]

        #[test]
        fn changes_match_a_set_and_leave_twins_alone(
            max_entries in 0..30usize,
            integers in vec((0..8, (0..30u8).prop_map(|value| value.to_string().into_bytes())), 0..30),
            others in vec((0..8, any_text()), 0..50),
        ) {
            let limits = Limits::small(max_entries);
            let mut set = Set::new();
            let mut model = BTreeSet::new();
            let mut twins = Vec::new();
            for (kind, member) in integers.into_iter().chain(others) {
                let item = Item::Bytes(&member);
                prop_assert_eq!(set.contains(item), model.contains(&member));
                match kind {
                    0 => twins.push((set.share(), model.clone())),
                    1 | 2 => prop_assert_eq!(set.remove(item), model.remove(&member)),
                    _ => prop_assert_eq!(set.insert(item, &limits), model.insert(member.clone())),
                }
                prop_assert_eq!(set.len(), model.len());
                prop_assert!(set.len() <= max_entries || set.encoding() == "hashtable");
            }
            twins.push((set, model));
            for (twin, model) in twins {
                prop_assert_eq!(twin.iter().map(Item::to_vec).collect::<BTreeSet<_>>(), model);
            }
        }
    }

    #[test]
    fn a_set_takes_the_smallest_form_that_holds_it() {
        let encoding = |members: &[&str]| {
            let mut set = Set::new();
            for member in members {
                set.insert(Item::Bytes(member.as_bytes()), &Limits::small(2));
            }
            set.encoding()
        };
        assert_eq!(encoding(&["1", "2"]), "intset");
        assert_eq!(encoding(&["1", "02"]), "listpack");
        assert_eq!(encoding(&["1", "2", "3"]), "hashtable");
        assert_eq!(encoding(&["1", "2", "a"]), "hashtable");
        assert_eq!(encoding(&[&"a".repeat(65)]), "hashtable");
    }

    #[test]
    fn a_listpack_with_a_repeated_member_is_refused() {
        let pack = [1, 2, 1].map(Item::Int).into_iter().collect();
        assert_eq!(
            Set::from_listpack(pack, &Limits::default()).err(),
            Some(ContentError::Duplicate)
        );
    }
}
