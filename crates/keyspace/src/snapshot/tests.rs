use std::collections::BTreeMap;

use fastrand::Rng;
use proptest::prelude::*;

use crate::{Entry, Freeing, Key, Keyspace, Record, UnixMs};

const DATABASES: usize = 3;

type Contents = BTreeMap<(usize, Vec<u8>), (Vec<u8>, Option<UnixMs>)>;

fn add_record(contents: &mut Contents, record: Record<'_>) {
    let value = (record.value.as_string().unwrap().to_vec(), record.expiry);
    let duplicate = contents.insert((record.db, record.key.to_vec()), value);
    assert_eq!(duplicate, None, "{record:?} came twice");
}

fn contents(keyspace: &Keyspace) -> Contents {
    let mut contents = Contents::new();
    for (db, database) in keyspace.databases().iter().enumerate() {
        database.table().iter().for_each(|entry| add_record(&mut contents, Record::of(db, entry)));
    }
    contents
}

fn change_a_key(keyspace: &mut Keyspace, rng: &mut Rng, removal_percent: u32) {
    let db = rng.usize(..DATABASES);
    let name = rng.u16(..2500).to_be_bytes();
    let key = Key::new(&name);
    let string = vec![rng.u8(..); rng.usize(..40)];
    let expiry = rng.bool().then(|| UnixMs(rng.i64(..1000)));
    let Some(at) = keyspace.find(db, key) else {
        if rng.u32(..100) >= removal_percent {
            keyspace.insert_new(db, key, Entry::with_string(&name, &string, expiry));
        }
        return;
    };
    match rng.u32(..4) {
        _ if rng.u32(..100) < removal_percent => drop(keyspace.remove(at)),
        0 => keyspace.overwrite(at, &string, expiry),
        1 => keyspace.set_expiry(at, expiry),
        2 => keyspace.value_mut(at).into_string().unwrap().push(b'+'),
        _ => {
            let entry = keyspace.remove(at);
            let to = rng.usize(..DATABASES);
            match keyspace.find(to, key) {
                Some(at) => keyspace.replace(at, entry),
                None => _ = keyspace.insert_new(to, key, entry),
            }
        }
    }
}

fn change_much(keyspace: &mut Keyspace, rng: &mut Rng) {
    let removal_percent = rng.choice([0, 30, 100]).unwrap();
    (0..rng.usize(..4000)).for_each(|_| change_a_key(keyspace, rng, removal_percent));
    let db = rng.usize(..DATABASES);
    match rng.u32(..10) {
        0 => _ = keyspace.flush(db, Freeing::Promptly),
        1 | 2 => keyspace.swap_databases(db, rng.usize(..DATABASES)),
        3 => _ = keyspace.expire_some(db, UnixMs(500), |_| {}),
        _ => {}
    }
}

fn filled(rng: &mut Rng) -> Keyspace {
    let mut keyspace = Keyspace::new(DATABASES);
    (0..8000).for_each(|_| change_a_key(&mut keyspace, rng, 0));
    keyspace
}

/// Takes a snapshot in the smallest slices, calling `between` before each.
fn check_snapshot(keyspace: &mut Keyspace, mut between: impl FnMut(&mut Keyspace)) {
    let expected = contents(keyspace);
    let mut saved = Contents::new();
    keyspace.begin_snapshot();
    while keyspace.is_snapshot_running() {
        between(keyspace);
        let max_bytes = keyspace.pending_snapshot_bytes() + 1;
        let slice = keyspace.advance_snapshot(max_bytes);
        slice.batch.records().for_each(|record| add_record(&mut saved, record));
    }
    assert!(saved == expected, "saved {} keys of {}", saved.len(), expected.len());
}

#[test]
fn any_number_of_abandoned_snapshots_hides_no_key_from_the_next() {
    let mut rng = Rng::with_seed(1);
    let mut keyspace = filled(&mut rng);
    for abandoned in [1, 14, 15, 16, 31] {
        for _ in 0..abandoned {
            keyspace.begin_snapshot();
            change_a_key(&mut keyspace, &mut rng, 0);
            keyspace.abandon_snapshot();
        }
        check_snapshot(&mut keyspace, |_| {});
    }
}

#[test]
fn a_snapshot_outlives_the_data_being_replaced() {
    let mut rng = Rng::with_seed(2);
    let mut keyspace = filled(&mut rng);
    let mut loaded = Some(filled(&mut rng));
    check_snapshot(&mut keyspace, |keyspace| {
        if let Some(loaded) = loaded.take() {
            keyspace.replace_data(loaded);
        }
    });
    check_snapshot(&mut keyspace, |_| {});
}

fn with_strings(count: u16, len: usize) -> Keyspace {
    let mut keyspace = Keyspace::new(1);
    for name in (0..count).map(u16::to_be_bytes) {
        keyspace.insert_new(0, Key::new(&name), Entry::with_string(&name, &vec![1; len], None));
    }
    keyspace
}

#[test]
fn a_slice_of_large_values_stops_within_a_segment() {
    let mut keyspace = with_strings(100, 100_000);
    keyspace.begin_snapshot();
    let mut keys = 0;
    while keyspace.is_snapshot_running() {
        let batch = keyspace.advance_snapshot(200_000).batch;
        assert!((batch.len() * 100_000..300_000).contains(&batch.size_bytes()));
        keys += batch.len();
    }
    assert_eq!(keys, 100);
}

#[test]
fn old_values_are_in_transit_from_their_removal_until_a_slice_takes_them() {
    for len in [1000, 10_000] {
        let mut keyspace = with_strings(1000, len);
        keyspace.begin_snapshot();
        assert_eq!(keyspace.transit_bytes(), 0);
        for name in (0..500).map(u16::to_be_bytes) {
            keyspace.remove(keyspace.find(0, Key::new(&name)).unwrap());
        }
        let removed_bytes = keyspace.transit_bytes();
        assert!((500 * len..1100 * len).contains(&removed_bytes), "{removed_bytes}");

        keyspace.flush(0, Freeing::Promptly);
        let flushed_bytes = keyspace.transit_bytes() - removed_bytes;
        assert!((500 * len..600 * len).contains(&flushed_bytes), "{flushed_bytes}");

        while !keyspace.advance_snapshot(100_000).is_last {}
        assert_eq!(keyspace.transit_bytes(), flushed_bytes);
        assert_eq!(keyspace.take_garbage().unwrap().bytes(), flushed_bytes);
        assert_eq!(keyspace.transit_bytes(), 0);
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(8))]

    #[test]
    fn a_snapshot_holds_each_key_once_as_it_was_at_the_start(seed: u64) {
        let mut rng = Rng::with_seed(seed);
        let mut keyspace = filled(&mut rng);
        for _ in 0..3 {
            check_snapshot(&mut keyspace, |keyspace| change_much(keyspace, &mut rng));
        }
    }
}
