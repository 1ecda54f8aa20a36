//! The large form of a sorted set: a table to find a member's score, and a tree for the order.

use std::ops::Range;

use fastrand::Rng;

use super::tree::Tree;
use crate::form::estimate_total;
use crate::{Blob, Element, Item, Key, Moves, Prefetch, Table};

#[derive(Debug)]
pub(super) struct Large {
    table: Table<Member>,
    tree: Tree<Member>,
}

/// A score and then a name, in one allocation that the table and the tree share.
#[derive(Debug, Clone)]
struct Member(Blob);

const SCORE_BYTES: usize = size_of::<f64>();

impl Large {
    pub(super) fn new() -> Self {
        Self { table: Table::new(), tree: Tree::new() }
    }

    /// The members must be distinct and in order.
    pub(super) fn from_sorted<'a>(members: impl Iterator<Item = (Item<'a>, f64)>) -> Self {
        let mut large = Self::new();
        for (rank, (name, score)) in members.enumerate() {
            let name = name.text();
            let member = Member::new(&name, score);
            large.tree.insert(rank, score, member.clone());
            large.table.insert_new(Key::new(&name), member);
        }
        large
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.table.len()
    }

    #[inline]
    pub(super) fn score(&self, name: &[u8]) -> Option<f64> {
        self.table.get(Key::new(name)).map(Member::score)
    }

    pub(super) fn table(&self) -> &dyn Prefetch {
        &self.table
    }

    /// The rank that a member with this name and score has, or would have.
    #[inline]
    pub(super) fn rank(&self, name: &[u8], score: f64) -> usize {
        self.tree.rank_of(score, |other| other.key() < name)
    }

    /// How many scores are below this one, or also equal to it.
    pub(super) fn count_below(&self, score: f64, or_equal: bool) -> usize {
        self.tree.rank_of(score, |_| or_equal)
    }

    pub(super) fn partition_by_name(&self, is_before: impl Fn(&[u8]) -> bool) -> usize {
        self.tree.partition_point(|member| is_before(member.key()))
    }

    #[inline]
    pub(super) fn range(
        &self,
        ranks: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = (Item<'_>, f64)> {
        self.tree
            .range(ranks, Member::prefetch)
            .map(|(score, member)| (Item::Bytes(member.key()), score))
    }

    pub(super) fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut((Item<'a>, f64))) -> u64 {
        self.table.scan(cursor, |member| visit(member.scored()))
    }

    pub(super) fn random(&self, rng: &mut Rng) -> Option<(Item<'_>, f64)> {
        self.table.random(rng).map(Member::scored)
    }

    /// See [`super::SortedSet::update`].
    #[inline]
    pub(super) fn update(&mut self, name: &[u8], decide: impl FnOnce(Option<f64>) -> Option<f64>) {
        let key = Key::new(name);
        let slot = self.table.find(key);
        let old_score = slot.map(|slot| self.table[slot].score());
        let Some(score) = decide(old_score).filter(|&score| Some(score) != old_score) else {
            return;
        };

        let slot = match slot.zip(old_score) {
            Some((slot, old_score)) => {
                // With the tree's reference gone, the score can usually change in place.
                self.unlink(name, old_score);
                self.table[slot].set_score(score);
                slot
            }
            None => self.table.insert_new(key, Member::new(name, score)),
        };
        self.tree.insert(self.rank(name, score), score, self.table[slot].clone());
    }

    pub(super) fn remove(&mut self, name: &[u8]) -> bool {
        let removed = self.table.remove(Key::new(name));
        removed.map(|member| self.unlink(name, member.score())).is_some()
    }

    pub(super) fn remove_ranks(&mut self, ranks: Range<usize>) {
        self.tree.remove(ranks, |member| {
            self.table.remove(Key::new(member.key()));
        });
    }

    pub(super) fn share(&mut self) -> Self {
        Self { table: self.table.share(), tree: self.tree.clone() }
    }

    pub(super) fn memory_usage(&self, samples: usize) -> usize {
        let sizes = self.table.iter().map(|member| member.0.memory_usage());
        let members = estimate_total(sizes, self.len(), samples);
        size_of::<Self>() + self.table.memory_usage() + self.tree.memory_usage() + members
    }

    /// A member can move only while the tree has no reference to it.
    pub(super) fn defrag_members(&mut self, cursor: u64, moves: &mut Moves) -> u64 {
        let Self { table, tree } = self;
        table.defrag_segment(cursor, |member| {
            if !member.0.should_move() {
                moves.count(false);
                return;
            }
            let rank = tree.rank_of(member.score(), |other| other.key() < member.key());
            tree.remove(rank..rank + 1, drop);
            moves.count(member.0.defrag());
            tree.insert(rank, member.score(), member.clone());
        })
    }

    fn unlink(&mut self, name: &[u8], score: f64) {
        let rank = self.rank(name, score);
        self.tree.remove(rank..rank + 1, drop);
    }
}

impl Member {
    fn new(name: &[u8], score: f64) -> Self {
        Self(Blob::concat([&score.to_ne_bytes(), name]))
    }

    #[inline]
    fn score(&self) -> f64 {
        f64::from_ne_bytes(
            *self.0.as_bytes().first_chunk().expect("a member starts with its score"),
        )
    }

    fn scored(&self) -> (Item<'_>, f64) {
        (Item::Bytes(self.key()), self.score())
    }

    fn set_score(&mut self, score: f64) {
        match self.0.get_mut() {
            Some(bytes) => bytes[..SCORE_BYTES].copy_from_slice(&score.to_ne_bytes()),
            None => *self = Self::new(self.key(), score),
        }
    }
}

impl Element for Member {
    #[inline]
    fn key(&self) -> &[u8] {
        &self.0.as_bytes()[SCORE_BYTES..]
    }

    #[inline]
    fn prefetch(&self) {
        self.0.prefetch();
    }
}
