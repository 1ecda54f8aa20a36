use std::collections::BTreeMap;

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::listpack::tests::any_text;

type Model = BTreeMap<Vec<u8>, (Vec<u8>, Option<UnixMs>)>;

fn contents(hash: &Hash) -> Model {
    hash.fields().map(|it| (it.name.to_vec(), (it.value.to_vec(), it.expiry))).collect()
}

fn remove_all_due(hash: &mut Hash, now: UnixMs) -> Vec<Vec<u8>> {
    let mut removed = Vec::new();
    while hash.may_have_expired(now) {
        removed.extend(hash.remove_due(now));
    }
    removed.sort();
    removed
}

fn any_name() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![any_text(), (0..12u8).prop_map(|number| number.to_string().into_bytes())]
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(96))]

    #[test]
    fn changes_match_a_map_and_leave_twins_alone(
        max_entries in 0..30usize,
        max_value in prop_oneof![Just(64), Just(200)],
        steps in vec((0..12, any_name(), any_text(), 0..20i64), 1..80),
    ) {
        let limits = Limits { hash_max_listpack_value: max_value, ..Limits::small(max_entries) };
        let mut hash = Hash::new();
        let mut model = Model::new();
        let mut twins = Vec::new();
        for (kind, field, value, time) in steps {
            let now = UnixMs(time);
            let is_due = |expiry: Option<UnixMs>| expiry.is_some_and(|expiry| expiry < now);
            let live = model.get(&field).filter(|old| !is_due(old.1)).map(|old| old.0.clone());
            prop_assert_eq!(hash.get_at(&field, now).map(Item::to_vec), live);
            prop_assert_eq!(hash.len_at(now), model.values().filter(|it| !is_due(it.1)).count());
            let expiry = (kind % 2 == 0).then_some(now);
            match kind {
                0 => twins.push((hash.share(), model.clone())),
                1 | 2 => prop_assert_eq!(hash.remove(&field), model.remove(&field).is_some()),
                3 | 4 => {
                    hash.set_expiry(&field, expiry);
                    model.entry(field).and_modify(|old| old.1 = expiry);
                }
                5 => {
                    let due = model.extract_if(.., |_, it| is_due(it.1)).map(|(name, _)| name);
                    prop_assert_eq!(remove_all_due(&mut hash, now), due.collect::<Vec<_>>());
                }
                _ => {
                    let is_new = hash.insert_with_expiry(&field, &value, expiry, &limits);
                    prop_assert_eq!(is_new, model.insert(field, (value, expiry)).is_none());
                }
            }
            prop_assert_eq!(hash.len(), model.len());
            prop_assert!(hash.len() <= max_entries || hash.encoding() == "hashtable");
            let earliest = model.values().filter_map(|it| it.1).min();
            prop_assert_eq!(hash.has_expiries(), earliest.is_some());
            prop_assert!(hash.earliest_expiry() <= earliest);
        }
        twins.push((hash, model));
        for (twin, model) in twins {
            prop_assert_eq!(contents(&twin), model);
        }
    }
}

#[test]
fn a_large_hash_gives_up_its_expired_fields_a_few_hundred_at_a_time() {
    let mut hash = Hash::new();
    for number in 0..20_000 {
        let name = number.to_string();
        hash.insert_with_expiry(name.as_bytes(), b"v", Some(UnixMs(number)), &Limits::default());
    }
    let first_len = hash.remove_due(UnixMs(15_000)).len();
    assert!((1..1000).contains(&first_len), "{first_len}");
    assert_eq!(first_len + remove_all_due(&mut hash, UnixMs(15_000)).len(), 15_000);
    assert_eq!(hash.earliest_expiry(), Some(UnixMs(15_000)));
}

#[test]
fn a_hash_whose_expiries_are_gone_is_as_small_as_one_that_never_had_any() {
    for max_entries in [0, 10] {
        let mut hash = Hash::new();
        hash.insert(b"field", b"value", &Limits::small(max_entries));
        let before = (hash.encoding(), hash.memory_usage(0));
        hash.set_expiry(b"field", Some(UnixMs(5)));
        assert!(hash.memory_usage(0) > before.1);
        hash.set_expiry(b"field", None);
        assert_eq!((hash.encoding(), hash.memory_usage(0)), before);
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
