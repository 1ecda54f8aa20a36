//! Sorted sets: a listpack while they are small, and a table with a counted tree after that.

mod compact;
mod large;
mod row;
#[cfg(test)]
mod tests;
mod tree;

use std::ops::{Bound, Range, RangeBounds};

use fastrand::Rng;

use self::compact::{Compact, read_score};
use self::large::Large;
use crate::either::Either;
use crate::form::{ContentError, Form};
use crate::heap::SlabBox;
use crate::{Item, Limits, Listpack, Moves};

/// Distinct members in order of score, and of their bytes where scores are equal. Once large, it
/// stays large.
///
/// Every kind of range is first turned into ranks, which must be within bounds. No score is NaN.
#[derive(Debug)]
pub struct SortedSet(Form<Compact, SlabBox<Large>>);

impl SortedSet {
    pub fn new() -> Self {
        Self(Form::Compact(Compact::default()))
    }

    /// The set of these members, which must be distinct but may come in any order.
    pub fn from_members(mut members: Vec<(Item<'_>, f64)>, limits: &Limits) -> Self {
        Self::sort(&mut members);
        let sizes = || members.iter().map(|(member, _)| member.text().len());
        let is_small = members.len() <= limits.zset_max_listpack_entries
            && sizes().all(|size| size <= limits.zset_max_listpack_value)
            && sizes().sum::<usize>() <= Listpack::MAX_SAFE_BYTES;
        Self(if is_small {
            Form::Compact(Compact::from_sorted(members.into_iter()))
        } else {
            Form::Large(SlabBox::new(Large::from_sorted(members.into_iter())))
        })
    }

    /// Puts distinct members in the order that a sorted set would have them.
    pub fn sort(members: &mut [(Item<'_>, f64)]) {
        members.sort_unstable_by(|(left, left_score), (right, right_score)| {
            let by_score = left_score.partial_cmp(right_score).expect("no score is NaN");
            by_score.then_with(|| left.cmp(right))
        });
    }

    /// Takes over a listpack of members, each followed by its score.
    pub fn from_listpack(pack: Listpack, limits: &Limits) -> Result<Self, ContentError> {
        let mut set = Self(Form::Compact(Compact::from_listpack(pack)?));
        set.prepare_for(set.len(), limits);
        Ok(set)
    }

    pub fn as_listpack(&self) -> Option<&Listpack> {
        match &self.0 {
            Form::Compact(compact) => Some(compact.as_listpack()),
            Form::Large(_) => None,
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Compact(compact) => compact.len(),
            Form::Large(large) => large.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn score(&self, member: &[u8]) -> Option<f64> {
        match &self.0 {
            Form::Compact(compact) => compact.find(Item::Bytes(member)).map(|found| found.score),
            Form::Large(large) => large.score(member),
        }
    }

    /// The member's rank from the lowest, and its score.
    #[inline]
    pub fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        match &self.0 {
            Form::Compact(compact) => {
                compact.find(Item::Bytes(member)).map(|found| (compact.rank(&found), found.score))
            }
            Form::Large(large) => {
                large.score(member).map(|score| (large.rank(member, score), score))
            }
        }
    }

    /// The ranks of the members whose scores are in a range.
    pub fn ranks_by_score(&self, scores: impl RangeBounds<f64>) -> Range<usize> {
        self.ranks(scores.start_bound().cloned(), scores.end_bound().cloned(), |score, or_equal| {
            match &self.0 {
                Form::Compact(_) => {
                    let is_below = |other| if or_equal { other <= score } else { other < score };
                    self.iter().take_while(|&(_, other)| is_below(other)).count()
                }
                Form::Large(large) => large.count_below(score, or_equal),
            }
        })
    }

    /// The ranks of the members between two strings. They mean something only if all the scores
    /// are equal.
    pub fn ranks_by_name(&self, min: Bound<&[u8]>, max: Bound<&[u8]>) -> Range<usize> {
        self.ranks(min, max, |name, or_equal| {
            let is_below = |other: &[u8]| if or_equal { other <= name } else { other < name };
            match &self.0 {
                Form::Compact(_) => {
                    self.members(0..self.len()).take_while(|other| is_below(&other.text())).count()
                }
                Form::Large(large) => large.partition_by_name(is_below),
            }
        })
    }

    /// All the members with their scores, from the lowest.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (Item<'_>, f64)> {
        self.range(0..self.len())
    }

    #[inline]
    pub fn range(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = (Item<'_>, f64)> {
        match &self.0 {
            Form::Compact(compact) => Either::Left(
                compact.pairs(ranks).map(|(member, score)| (member, read_score(score))),
            ),
            Form::Large(large) => Either::Right(large.range(ranks)),
        }
    }

    /// Like [`Self::range`], without the cost of reading scores.
    #[inline]
    pub fn members(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = Item<'_>> {
        match &self.0 {
            Form::Compact(compact) => Either::Left(compact.pairs(ranks).map(|(member, _)| member)),
            Form::Large(large) => Either::Right(large.range(ranks).map(|(member, _)| member)),
        }
    }

    /// See [`crate::Table::scan`]. A compact set is visited whole.
    pub fn scan<'a>(&'a self, cursor: u64, visit: impl FnMut((Item<'a>, f64))) -> u64 {
        let Form::Large(large) = &self.0 else {
            self.iter().for_each(visit);
            return 0;
        };
        large.scan(cursor, visit)
    }

    /// A member chosen uniformly, with its score.
    pub fn random(&self, rng: &mut Rng) -> Option<(Item<'_>, f64)> {
        match &self.0 {
            Form::Compact(_) if self.is_empty() => None,
            Form::Compact(_) => self.range(rng.usize(..self.len())..self.len()).next(),
            Form::Large(large) => large.random(rng),
        }
    }

    /// Takes the large form at once if that many members are on their way.
    #[inline]
    pub fn prepare_for(&mut self, members: usize, limits: &Limits) {
        if members > limits.zset_max_listpack_entries {
            self.enlarge();
        }
    }

    /// Adds a member or changes its score, and returns the score that it had.
    pub fn insert(&mut self, member: &[u8], score: f64, limits: &Limits) -> Option<f64> {
        let mut old_score = None;
        self.update(member, limits, |old| {
            old_score = old;
            Some(score)
        });
        old_score
    }

    /// With one search: shows `decide` the member's score if it has one, and then gives the member
    /// the score that `decide` returns, if it returns one.
    #[inline]
    pub fn update(
        &mut self,
        member: &[u8],
        limits: &Limits,
        decide: impl FnOnce(Option<f64>) -> Option<f64>,
    ) {
        let compact = match &mut self.0 {
            Form::Compact(compact) => compact,
            Form::Large(large) => return large.update(member, decide),
        };
        let found = compact.find(Item::Bytes(member));
        let Some(score) = decide(found.as_ref().map(|found| found.score)) else { return };
        let has_room = compact.len() < limits.zset_max_listpack_entries
            && member.len() <= limits.zset_max_listpack_value
            && compact.as_listpack().has_room_for(member.len());
        match found {
            Some(found) if found.score == score => return,
            Some(found) => compact.remove(found),
            None if has_room => {}
            None => return self.enlarge().update(member, |_| Some(score)),
        }
        compact.insert(Item::Bytes(member), score);
    }

    /// Returns whether it was a member.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Form::Compact(compact) => {
                compact.find(Item::Bytes(member)).map(|found| compact.remove(found)).is_some()
            }
            Form::Large(large) => large.remove(member),
        }
    }

    pub fn remove_ranks(&mut self, ranks: Range<usize>) {
        match &mut self.0 {
            Form::Compact(compact) => compact.remove_ranks(ranks),
            Form::Large(large) => large.remove_ranks(ranks),
        }
    }

    pub(crate) fn member_table(&self) -> Option<&dyn crate::Prefetch> {
        match &self.0 {
            Form::Compact(_) => None,
            Form::Large(large) => Some(large.table()),
        }
    }

    /// The name that `OBJECT ENCODING` reports. Tools know the large form by the peers' name.
    pub fn encoding(&self) -> &'static str {
        match self.0 {
            Form::Compact(_) => "listpack",
            Form::Large(_) => "skiplist",
        }
    }

    /// See [`crate::ValueMut::share`].
    pub fn share(&mut self) -> Self {
        Self(match &mut self.0 {
            Form::Compact(compact) => Form::Compact(compact.clone()),
            Form::Large(large) => Form::Large(SlabBox::new(large.share())),
        })
    }

    /// Bytes on the heap, judged from `samples` members, or from all if that is 0.
    pub fn memory_usage(&self, samples: usize) -> usize {
        match &self.0 {
            Form::Compact(compact) => compact.as_listpack().as_bytes().len(),
            Form::Large(large) => large.memory_usage(samples),
        }
    }

    /// See [`crate::ValueRef::free_effort`].
    pub fn free_effort(&self) -> usize {
        match &self.0 {
            Form::Compact(_) => 1,
            Form::Large(large) => large.len(),
        }
    }

    /// See [`crate::ValueMut::defrag`].
    pub(crate) fn defrag(&mut self) -> bool {
        match &mut self.0 {
            Form::Compact(members) => members.defrag(),
            Form::Large(large) => large.defrag(),
        }
    }

    /// See [`crate::ValueMut::defrag_elements`].
    pub(crate) fn defrag_elements(&mut self, cursor: u64, moves: &mut Moves) -> u64 {
        let Form::Large(large) = &mut self.0 else { return 0 };
        large.defrag_members(cursor, moves)
    }

    /// `count_below` counts the members below a bound, or also those equal to it.
    fn ranks<B>(
        &self,
        min: Bound<B>,
        max: Bound<B>,
        count_below: impl Fn(B, bool) -> usize,
    ) -> Range<usize> {
        let start = match min {
            Bound::Included(min) => count_below(min, false),
            Bound::Excluded(min) => count_below(min, true),
            Bound::Unbounded => 0,
        };
        let end = match max {
            Bound::Included(max) => count_below(max, true),
            Bound::Excluded(max) => count_below(max, false),
            Bound::Unbounded => self.len(),
        };
        start..end.max(start)
    }

    fn enlarge(&mut self) -> &mut Large {
        if let Form::Compact(_) = self.0 {
            self.0 = Form::Large(SlabBox::new(Large::from_sorted(self.iter())));
        }
        let Form::Large(large) = &mut self.0 else { unreachable!("it was just converted") };
        large
    }
}

impl Default for SortedSet {
    fn default() -> Self {
        Self::new()
    }
}
