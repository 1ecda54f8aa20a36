use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;

use super::*;
use crate::listpack::tests::{any_text, pick_range, texts};

type Model = Vec<(f64, Vec<u8>)>;

fn any_score() -> impl Strategy<Value = f64> + Clone {
    prop_oneof![
        6 => (-8..8).prop_map(|halves| f64::from(halves) / 2.0),
        1 => any::<f64>().prop_filter("a score is a number", |score| !score.is_nan()),
        1 => prop_oneof![Just(f64::INFINITY), Just(f64::NEG_INFINITY)],
    ]
}

fn any_bound<T: Clone + std::fmt::Debug>(
    value: impl Strategy<Value = T>,
) -> impl Strategy<Value = Bound<T>> {
    (0..5, value).prop_map(|(kind, value)| match kind {
        0 => Bound::Unbounded,
        1 | 2 => Bound::Included(value),
        _ => Bound::Excluded(value),
    })
}

fn contents<'a>(members: impl Iterator<Item = (Item<'a>, f64)>) -> Model {
    members.map(|(member, score)| (score, member.to_vec())).collect()
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn changes_match_a_sorted_vector_and_leave_twins_alone(
        max_entries in 0..40usize,
        steps in vec((0..20, any_text(), any_score(), any::<(Index, Index)>()), 1..120),
        scores in (any_bound(any_score()), any_bound(any_score())),
    ) {
        let limits = Limits { zset_max_listpack_value: 130, ..Limits::small(max_entries) };
        let mut set = SortedSet::new();
let mut model = Model::new();
let mut twins = Vec::new();
        for (kind, member, score, bounds) in steps {
            let rank = model.iter().position(|(_, other)| *other == member);
            prop_assert_eq!(set.rank(&member), rank.map(|rank| (rank, model[rank].0)));
            match kind {
                0 => twins.push((set.share(), model.clone())),
                1 => {
                    let ranks = pick_range(bounds, model.len());
                    set.remove_ranks(ranks.clone());
                    model.drain(ranks);
                }
                2..5 => prop_assert_eq!(set.remove(&member), rank.map(|rank| model.remove(rank)).is_some()),
                _ => {
                    let old_score = rank.map(|rank| model.remove(rank).0);
                    prop_assert_eq!(set.insert(&member, score, &limits), old_score);
                    let added = (score, member);
                    model.insert(model.partition_point(|other| *other < added), added);
                }
            }
            prop_assert!(set.len() <= max_entries || set.encoding() == "skiplist");
        }
        twins.push((set, model));
        for (twin, mut model) in twins {
            prop_assert_eq!(&contents(twin.iter()), &model);
            prop_assert!(model.iter().all(|(score, member)| twin.score(member) == Some(*score)));
            let rebuilt = SortedSet::from_members(twin.iter().rev().collect(), &limits);
            model.retain(|(score, _)| scores.contains(score));
            prop_assert_eq!(contents(rebuilt.range(rebuilt.ranks_by_score(scores))), model);
        }
    }

    #[test]
    fn names_bound_a_range_when_scores_are_equal(
        max_entries in prop_oneof![Just(0), Just(100)],
        mut names in proptest::collection::btree_set(any_text(), 0..40),
        bounds in (any_bound(any_text()), any_bound(any_text())),
    ) {
        let limits = Limits { zset_max_listpack_value: 200, ..Limits::small(max_entries) };
        let set = SortedSet::from_members(names.iter().map(|name| (Item::Bytes(name), 1.0)).collect(), &limits);
        let ranks = set.ranks_by_name(bounds.0.as_ref().map(Vec::as_slice), bounds.1.as_ref().map(Vec::as_slice));
        let found = texts(set.members(ranks));
        names.retain(|name| bounds.contains(name));
        prop_assert_eq!(found, Vec::from_iter(names));
    }
}

#[test]
fn scores_are_stored_as_redict_stores_them() {
    let mut set = SortedSet::new();
    for (member, score) in [("a", 1.5), ("c", f64::INFINITY), ("f", -0.0), ("g", 4e18), ("h", 5e18)]
    {
        set.insert(member.as_bytes(), score, &Limits::default());
    }
    let stored = texts(set.as_listpack().unwrap().iter()).join(&b' ');
    assert_eq!(stored, b"f 0 a 1.5 g 4000000000000000000 h 5e+18 c inf");
}

#[test]
fn a_listpack_must_hold_distinct_members_in_order() {
    let load = |text: &str| {
        let pack = text.split(' ').map(|item| Item::Bytes(item.as_bytes())).collect();
        SortedSet::from_listpack(pack, &Limits::small(2)).map(|set| set.encoding())
    };
    assert_eq!(load("b -inf a 0.10000000000000001"), Ok("listpack"));
    assert_eq!(load("a 1 b 1 c 2"), Ok("skiplist"));
    assert_eq!(load("a 1 b"), Err(ContentError::Unpaired));
    assert_eq!(load("a nan"), Err(ContentError::Score));
    assert_eq!(load("b 1 a 1"), Err(ContentError::Order));
    assert_eq!(load("a 1 a 2"), Err(ContentError::Duplicate));
}
