//! A B+ tree that knows how many members lie under each child, and so finds a rank, or the member
//! at a rank, in logarithmic time.
//!
//! Nodes are reference-counted. A clone shares them all, and a write copies the path to one leaf.

use std::ops::Range;
use std::sync::Arc;

use super::row::{CAPACITY, Row};

/// Members in order of score. The caller chooses the order among equal scores, and keeps to it.
#[derive(Debug, Clone)]
pub(super) struct Tree<T> {
    root: Node<T>,
    len: usize,
}

/// The members at some ranks, with their scores.
pub(super) struct Iter<'a, T> {
    tree: &'a Tree<T>,
    ranks: Range<usize>,
    front: Option<LeafAt<'a, T>>,
    back: Option<LeafAt<'a, T>>,
    /// Called ahead of time for each member that is going to be visited.
    prefetch: fn(&T),
}

/// Every leaf is at the same depth, and every branch has at least two children.
#[derive(Debug, Clone)]
enum Node<T> {
    Leaf(Arc<Row<T>>),
    /// Each child is filed under the score of its first member.
    Branch(Arc<Row<Child<T>>>),
}

#[derive(Debug, Clone)]
struct Child<T> {
    first: T,
    members: usize,
    node: Node<T>,
}

/// A leaf, and the rank of its first member.
type LeafAt<'a, T> = (&'a Row<T>, usize);

/// A node that shrinks below this takes from a neighbour, or joins it. It is well under half, so
/// that a node which has just been split is not joined again by the next removal.
const MIN_LEN: usize = CAPACITY / 3;

impl<T: Clone> Tree<T> {
    pub(super) fn new() -> Self {
        Self { root: Node::Leaf(Arc::new(Row::new())), len: 0 }
    }

    /// How many members come before a point: those with a lower score, and of those with the same
    /// score, the ones that `is_before` accepts.
    pub(super) fn rank_of(&self, score: f64, is_before: impl Fn(&T) -> bool) -> usize {
        self.descend(&Search { score: Some(score), is_before })
    }

    /// How many members `is_before` accepts, if they all come before those that it rejects.
    pub(super) fn partition_point(&self, is_before: impl Fn(&T) -> bool) -> usize {
        self.descend(&Search { score: None, is_before })
    }

    pub(super) fn range(&self, ranks: Range<usize>, prefetch: fn(&T)) -> Iter<'_, T> {
        Iter { tree: self, ranks, front: None, back: None, prefetch }
    }

    pub(super) fn insert(&mut self, rank: usize, score: f64, member: T) {
        // Members often arrive in order, as timestamps and loaded files do. Splitting near the
        // growing edge then leaves full nodes behind.
        let split_at = match rank {
            0 => 1,
            _ if rank == self.len => CAPACITY - 1,
            _ => CAPACITY / 2,
        };
        self.len += 1;
        let Some(sibling) = self.root.insert(rank, score, member, split_at) else { return };
        let mut root = Row::new();
        for (index, node) in [self.root.clone(), sibling].into_iter().enumerate() {
            let (score, child) = Child::new(node);
            root.insert(index, score, child);
        }
        self.root = Node::Branch(Arc::new(root));
    }

    /// Removes the members at `ranks`, a leaf at a time, and passes each on in order.
    pub(super) fn remove(&mut self, ranks: Range<usize>, mut removed: impl FnMut(T)) {
        let new_len = self.len - ranks.len();
        while self.len > new_len {
            self.len -= self.root.remove(ranks.start, self.len - new_len, &mut removed);
            if let Node::Branch(children) = &self.root
                && children.len() == 1
            {
                self.root = children.get(0).1.node.clone();
            }
        }
    }

    /// Roughly the bytes that the nodes take, given that they are about two thirds full.
    pub(super) fn memory_usage(&self) -> usize {
        self.len.div_ceil(CAPACITY * 2 / 3) * size_of::<Row<T>>()
    }

    fn descend(&self, search: &Search<impl Fn(&T) -> bool>) -> usize {
        let mut node = &self.root;
        let mut rank = 0;
        loop {
            let children = match node {
                Node::Leaf(members) => return rank + search.count_before(members, |member| member),
                Node::Branch(children) => children,
            };
            let index = search.count_before(children, |child| &child.first).saturating_sub(1);
            rank += children.things(0..index).map(|child| child.members).sum::<usize>();
            node = &children.get(index).1.node;
        }
    }

    fn leaf_at(&self, rank: usize) -> LeafAt<'_, T> {
        let mut node = &self.root;
        let mut rank_in_node = rank;
        loop {
            let children = match node {
                Node::Leaf(members) => return (members, rank - rank_in_node),
                Node::Branch(children) => children,
            };
            let index;
            (index, rank_in_node) = child_at(children, rank_in_node);
            node = &children.get(index).1.node;
        }
    }
}

struct Search<F> {
    score: Option<f64>,
    is_before: F,
}

impl<F> Search<F> {
    #[inline]
    fn count_before<R, T>(&self, row: &Row<R>, member: impl Fn(&R) -> &T) -> usize
    where
        F: Fn(&T) -> bool,
    {
        // Counting has no branch to mispredict, and loads all of the row's cache lines at once.
        let mut low = 0;
        let mut high = row.len();
        if let Some(score) = self.score {
            low = row.scores().iter().filter(|&&other| other < score).count();
            high = low + row.scores()[low..].iter().take_while(|&&other| other == score).count();
        }
        while low < high {
            let middle = low.midpoint(high);
            if (self.is_before)(member(row.get(middle).1)) {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        low
    }
}

impl<T: Clone> Node<T> {
    /// Returns the new node to the right of this one, if it had to split.
    fn insert(&mut self, rank: usize, score: f64, member: T, split_at: usize) -> Option<Self> {
        let children = match self {
            Self::Leaf(members) => {
                let members = Arc::make_mut(members);
                return insert_or_split(members, rank, (score, member), split_at).map(Self::Leaf);
            }
            Self::Branch(children) => Arc::make_mut(children),
        };
        let (index, rank) = child_at(children, rank);
        let (_, child) = children.get_mut(index);
        child.members += 1;
        let sibling = child.node.insert(rank, score, member, split_at);
        if rank == 0 || sibling.is_some() {
            refresh(children, index);
        }
        insert_or_split(children, index + 1, Child::new(sibling?), split_at).map(Self::Branch)
    }

    /// Removes up to `count` members from `rank` on, all from one leaf, and returns how many.
    fn remove(&mut self, rank: usize, count: usize, removed: &mut impl FnMut(T)) -> usize {
        let children = match self {
            Self::Leaf(members) => {
                let count = count.min(members.len() - rank);
                Arc::make_mut(members).remove(rank..rank + count, removed);
                return count;
            }
            Self::Branch(children) => Arc::make_mut(children),
        };
        let (index, rank) = child_at(children, rank);
        let (_, child) = children.get_mut(index);
        let count = child.node.remove(rank, count, removed);
        child.members -= count;
        if child.node.len() < MIN_LEN {
            even_out(children, index.max(1));
        } else if rank == 0 {
            refresh(children, index);
        }
        count
    }

    fn len(&self) -> usize {
        match self {
            Self::Leaf(members) => members.len(),
            Self::Branch(children) => children.len(),
        }
    }

    /// The score and identity of the first member, and the number of members.
    fn summary(&self) -> (f64, T, usize) {
        match self {
            Self::Leaf(members) => (members.get(0).0, members.get(0).1.clone(), members.len()),
            Self::Branch(children) => {
                let members = children.things(0..children.len()).map(|child| child.members).sum();
                (children.get(0).0, children.get(0).1.first.clone(), members)
            }
        }
    }
}

impl<T: Clone> Child<T> {
    fn new(node: Node<T>) -> (f64, Self) {
        let (score, first, members) = node.summary();
        (score, Self { first, members, node })
    }
}

/// The child that holds `rank`, and the rank within it. The rank past the end is the last child's.
#[inline]
fn child_at<T>(children: &Row<Child<T>>, mut rank: usize) -> (usize, usize) {
    let mut index = 0;
    for child in children.things(0..children.len() - 1) {
        if rank < child.members {
            break;
        }
        rank -= child.members;
        index += 1;
    }
    (index, rank)
}

fn refresh<T: Clone>(children: &mut Row<Child<T>>, index: usize) {
    let (score, child) = children.get_mut(index);
    (*score, child.first, child.members) = child.node.summary();
}

fn insert_or_split<R>(
    row: &mut Row<R>,
    index: usize,
    (score, thing): (f64, R),
    split_at: usize,
) -> Option<Arc<Row<R>>> {
    if row.len() < CAPACITY {
        row.insert(index, score, thing);
        return None;
    }
    let mut next = Row::new();
    row.rebalance(&mut next, split_at);
    if index <= split_at {
        row.insert(index, score, thing);
    } else {
        next.insert(index - split_at, score, thing);
    }
    Some(Arc::new(next))
}

/// Joins the child at `index` to the one before it if they fit in one node, and otherwise gives
/// each half.
fn even_out<T: Clone>(children: &mut Row<Child<T>>, index: usize) {
    fn share_out<R: Clone>(left: &mut Arc<Row<R>>, right: &mut Arc<Row<R>>) {
        let total = left.len() + right.len();
        let len = if total <= CAPACITY { total } else { total / 2 };
        Arc::make_mut(left).rebalance(Arc::make_mut(right), len);
    }

    let mut taken = None;
    children.remove(index..index + 1, |child| taken = Some(child.node));
    let mut right = taken.expect("a branch has at least two children");
    match (&mut children.get_mut(index - 1).1.node, &mut right) {
        (Node::Leaf(left), Node::Leaf(right)) => share_out(left, right),
        (Node::Branch(left), Node::Branch(right)) => share_out(left, right),
        _ => unreachable!("siblings are at the same depth"),
    }
    refresh(children, index - 1);
    if right.len() > 0 {
        let (score, child) = Child::new(right);
        children.insert(index, score, child);
    }
}

impl<'a, T: Clone> Iter<'a, T> {
    /// Leaves are not linked, since a link would stop them from being shared. Each is found from
    /// the root instead, which is cheap next to visiting its members.
    #[inline]
    fn leaf_with(&self, rank: usize, current: Option<LeafAt<'a, T>>) -> LeafAt<'a, T> {
        let holds_rank =
            |(leaf, first): &LeafAt<'a, T>| (*first..first + leaf.len()).contains(&rank);
        current.filter(holds_rank).unwrap_or_else(|| {
            let (leaf, first) = self.tree.leaf_at(rank);
            let end = (self.ranks.end - first).min(leaf.len());
            leaf.things(self.ranks.start.saturating_sub(first)..end).for_each(self.prefetch);
            (leaf, first)
        })
    }
}

impl<'a, T: Clone> Iterator for Iter<'a, T> {
    type Item = (f64, &'a T);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let rank = self.ranks.clone().next()?;
        let (leaf, first) = *self.front.insert(self.leaf_with(rank, self.front));
        self.ranks.start += 1;
        Some(leaf.get(rank - first))
    }
}

impl<T: Clone> DoubleEndedIterator for Iter<'_, T> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let rank = self.ranks.clone().next_back()?;
        let (leaf, first) = *self.back.insert(self.leaf_with(rank, self.back));
        self.ranks.end -= 1;
        Some(leaf.get(rank - first))
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::Index;

    use super::*;

    /// Checks every invariant below `node`, and returns its depth and its number of leaves.
    fn check(node: &Node<u16>) -> (usize, usize) {
        let Node::Branch(children) = node else { return (0, 1) };
        assert!(children.len() >= 2);
        let shapes = Vec::from_iter((0..children.len()).map(|index| {
            let (score, child) = children.get(index);
            assert_eq!((score, child.first, child.members), child.node.summary());
            check(&child.node)
        }));
        assert!(shapes.iter().all(|shape| shape.0 == shapes[0].0));
        (shapes[0].0 + 1, shapes.iter().map(|shape| shape.1).sum())
    }

    fn contents(tree: &Tree<u16>) -> Vec<(f64, u16)> {
        tree.range(0..tree.len, |_| {}).map(|(score, member)| (score, *member)).collect()
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(24))]

        #[test]
        fn changes_match_a_sorted_vector_and_leave_clones_alone(
            steps in vec((0..40, 0..30u8, any::<u16>(), any::<Index>()), 1..500),
        ) {
            let mut tree = Tree::new();
            let mut model = Vec::new();
            let mut clones = Vec::new();
            for (kind, score, member, at) in steps {
                let start = at.index(model.len() + 1);
                let ranks = |len: usize| start..model.len().min(start + len);
                match kind {
                    0 => clones.push((tree.clone(), model.clone())),
                    1..8 => {
                        let ranks = ranks(if kind == 1 { score.into() } else { 1 });
                        let backwards = tree.range(ranks.clone(), |_| {}).rev();
                        prop_assert!(backwards.map(|(score, member)| (score, *member))
                            .eq(model[ranks.clone()].iter().rev().copied()));
                        let mut removed = Vec::new();
                        tree.remove(ranks.clone(), |member| removed.push(member));
                        prop_assert!(model.drain(ranks).map(|(_, member)| member).eq(removed));
                    }
                    _ => {
                        let score = f64::from(score);
                        let rank = tree.rank_of(score, |other| *other < member);
                        prop_assert_eq!(rank, model.partition_point(|other| *other < (score, member)));
                        tree.insert(rank, score, member);
                        model.insert(rank, (score, member));
                    }
                }
                check(&tree.root);
            }
            clones.push((tree, model));
            for (clone, model) in clones {
                prop_assert_eq!(contents(&clone), model);
            }
        }
    }

    #[test]
    fn members_that_arrive_in_order_fill_their_leaves() {
        let mut ascending = Tree::new();
        let mut descending = Tree::new();
        for member in 0..1000 {
            ascending.insert(member.into(), member.into(), member);
            descending.insert(0, -f64::from(member), member);
        }
        for mut tree in [ascending, descending] {
            assert!(check(&tree.root).1 <= 1000 / (CAPACITY - 1) + 1);
            tree.remove(1..1000, drop);
            assert_eq!((check(&tree.root), contents(&tree).len()), ((0, 1), 1));
        }
    }
}
