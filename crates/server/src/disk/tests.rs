use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::*;

/// More than any disk has.
const HUGE_BYTES: u64 = 1 << 60;

fn budget(limit_bytes: u64) -> (TempDir, Budget) {
    let dir = tempfile::tempdir().unwrap();
    let config =
        Config { dir: dir.path().into(), set_aside_limit: limit_bytes, ..Config::default() };
    (dir, Budget::new(Needs::new(&config, 0)))
}

fn run_short(budget: &Budget) {
    budget.0.needs.lock().data_bytes = HUGE_BYTES;
}

fn fill(budget: &Budget, role: Role, len: usize) -> PathBuf {
    let folder = budget.set_aside(role).unwrap();
    assert!(folder.has_room(len as u64));
    fs::write(folder.path().join("dump.rdb"), vec![1; len]).unwrap();
    folder.path().to_owned()
}

fn plant(dir: &Path, name: &str) -> PathBuf {
    let path = dir.join("set-aside").join(name);
    fs::create_dir_all(path.join("appendonlydir")).unwrap();
    fs::write(path.join("appendonlydir/base"), [1; 100]).unwrap();
    path
}

fn exist<const N: usize>(paths: [&PathBuf; N]) -> [bool; N] {
    paths.map(|path| path.exists())
}

#[test]
fn beyond_the_limit_the_oldest_from_a_replica_go() {
    let (_dir, budget) = budget(350);
    let primary = fill(&budget, Role::Primary, 100);
    let first = fill(&budget, Role::Replica, 100);
    let second = fill(&budget, Role::Replica, 100);
    assert_eq!(exist([&primary, &first, &second]), [true; 3]);
    let third = fill(&budget, Role::Replica, 100);
    assert_eq!(exist([&primary, &first, &second, &third]), [true, false, true, true]);
    assert_eq!(budget.0.set_aside_count.load(Relaxed), 3);
    assert_eq!(budget.0.set_aside_bytes.load(Relaxed), 300);
}

#[test]
fn the_newest_outlasts_the_limit_and_a_clock_put_back_but_not_a_shortage() {
    let (dir, budget) = budget(10);
    let from_the_future = plant(dir.path(), "29990101T000000Z-replica");
    let newest = fill(&budget, Role::Replica, 100);
    budget.survey();
    assert_eq!(exist([&from_the_future, &newest]), [false, true]);
    run_short(&budget);
    budget.survey();
    assert!(!newest.exists());
}

#[test]
fn a_shortage_spares_a_primarys_folders_an_operators_and_one_being_filled() {
    let (dir, budget) = budget(1000);
    let primary = plant(dir.path(), "20200101T000000Z-primary");
    let renamed = plant(dir.path(), "20200101T000000Z-replica-keep");
    let old = plant(dir.path(), "20200101T000000Z-replica-2");
    let open = budget.set_aside(Role::Replica).unwrap();
    fs::write(open.path().join("dump.rdb"), "data").unwrap();
    run_short(&budget);
    budget.survey();
    assert_eq!(exist([&primary, &renamed, &old, &open.shown()]), [true, true, false, true]);
    assert!(budget.is_short());
    assert!(!open.has_room(1));
    assert!(budget.set_aside(Role::Primary).is_ok());
}

#[test]
fn nothing_is_deleted_for_what_cannot_fit() {
    let (dir, budget) = budget(1000);
    let old = plant(dir.path(), "20200101T000000Z-replica");
    let folder = budget.set_aside(Role::Replica).unwrap();
    assert!(!folder.has_room(HUGE_BYTES));
    let unused = folder.shown();
    drop(folder);
    assert_eq!(exist([&old, &unused]), [true, false]);
}

#[test]
fn copies_that_nothing_deletes_stop_at_the_limit() {
    let (_dir, budget) = budget(50);
    let first = fill(&budget, Role::Primary, 100);
    let second = budget.set_aside(Role::Primary).unwrap();
    assert!(!second.has_room(1));
    fs::remove_dir_all(first).unwrap();
    assert!(second.has_room(1));
}

#[test]
fn a_limit_of_zero_sets_nothing_aside() {
    let (dir, budget) = budget(0);
    assert!(budget.set_aside(Role::Replica).is_err());
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);
}

#[test]
fn a_running_job_reserves_room_whatever_the_settings() {
    let dir = tempfile::tempdir().unwrap();
    let config = Config { dir: dir.path().into(), save: Default::default(), ..Config::default() };
    let budget = Budget::new(Needs::new(&config, 0));
    let spill = || budget.create_scratch("test").unwrap().write_all_at(b"bytes", 0);
    for writing in [Writing::Snapshot, Writing::AofBase, Writing::Copy] {
        let claim = budget.claim(writing, HUGE_BYTES);
        budget.survey();
        assert!(budget.is_short() && spill().is_err(), "{writing:?}");
        drop(claim);
        budget.survey();
        assert!(!budget.is_short() && spill().is_ok(), "{writing:?}");
    }
}

#[test]
fn a_scratch_file_has_no_name_and_stops_growing_in_a_shortage() {
    let (dir, budget) = budget(0);
    let mut file = budget.create_scratch("test").unwrap();
    file.write_all_at(b"first", 0).unwrap();
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);
    run_short(&budget);
    let refusal = file.write_all_at(&vec![0; 2 << 20], 5).unwrap_err();
    assert_eq!(refusal.kind(), io::ErrorKind::StorageFull);
    let mut read = [0; 5];
    file.read_exact_at(&mut read, 0).unwrap();
    assert_eq!(&read, b"first");
    assert_eq!(budget.0.scratch_bytes.load(Relaxed), 5);
    drop(file);
    assert_eq!(budget.0.scratch_bytes.load(Relaxed), 0);
}
