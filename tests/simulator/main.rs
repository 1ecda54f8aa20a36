//! Runs the production `sentinel` and `replication` machines on a virtual clock, network and disk.
//!
//! A seed decides the group and every fault. The rules in `referee` are checked at each step; then
//! the faults heal, and the group must settle on one primary. `scripts/simulate` sets the range.

mod faults;
mod ledger;
mod network;
mod referee;
mod rescue;
mod server;
mod storage;
mod watcher;
mod world;

use std::num::NonZero;
use std::panic::{self, AssertUnwindSafe};
use std::{env, thread};

use world::World;

#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

const MAX_FAILURES_PER_THREAD: usize = 10;

#[test]
fn a_group_stays_safe_through_any_faults_and_then_settles() {
    run_seeds(false);
}

#[test]
fn a_quorum_also_keeps_every_acknowledged_write_and_reads_nothing_stale() {
    run_seeds(true);
}

fn run_seeds(has_quorum: bool) {
    let setting = |name, default| {
        env::var(name).map_or(default, |text: String| text.parse::<u64>().expect(name))
    };
    let (first, count) = (setting("SIMULATOR_FIRST_SEED", 1), setting("SIMULATOR_SEEDS", 100));
    let threads = thread::available_parallelism().map_or(1, NonZero::get);
    let run_share = |share| {
        let seeds = (first + share..first + count).step_by(threads);
        let mut failures = 0;
        let is_worth_going_on = |outcome: &Result<_, String>| {
            failures += usize::from(outcome.is_err());
            failures <= MAX_FAILURES_PER_THREAD
        };
        seeds.map(|seed| run(seed, has_quorum)).take_while(is_worth_going_on).collect::<Vec<_>>()
    };
    let outcomes: Vec<_> = thread::scope(|scope| {
        let workers: Vec<_> =
            (0..threads as u64).map(|share| scope.spawn(move || run_share(share))).collect();
        workers.into_iter().flat_map(|worker| worker.join().expect("a failure is caught")).collect()
    });
    let (mut promotions, mut replies, mut splits) = (0, 0, 0);
    for outcome in outcomes {
        let tally = outcome.unwrap_or_else(|failure| panic!("{failure}"));
        promotions += tally.promotions;
        replies += tally.replies;
        splits += u64::from(tally.has_split);
    }
    println!(
        "{count} seeds passed, with {promotions} promotions and {replies} checked replies; {splits} ended as separate groups"
    );
    assert!(!has_quorum || replies > count, "clients were hardly answered");
    assert!(count < 100 || promotions > count / 2, "the faults are too mild to test anything");
}

#[test]
fn a_seed_replays_exactly() {
    let timeline = || {
        let mut world = World::new(7, true);
        world.run().unwrap();
        world.timeline
    };
    assert_eq!(timeline(), timeline());
}

/// In these runs, Sentinels come to name different primaries with the same config epoch.
#[test]
fn sentinels_come_together_after_a_reset_during_faults() {
    for seed in [16846, 18300, 81448] {
        assert!(!run(seed, false).unwrap().has_split, "seed {seed}");
    }
}

struct Tally {
    promotions: u64,
    replies: u64,
    has_split: bool,
}

fn run(seed: u64, has_quorum: bool) -> Result<Tally, String> {
    let mut world = World::new(seed, has_quorum);
    let outcome = panic::catch_unwind(AssertUnwindSafe(|| world.run()))
        .unwrap_or(Err("a machine panicked".into()));
    if let Err(cause) = outcome {
        println!("Seed {seed} failed: {cause}");
        return Err(format!("{}\nSeed {seed} failed: {cause}", world.timeline.join("\n")));
    }
    let has_split = world.has_split();
    if has_split {
        eprintln!("{}", world.timeline.join("\n"));
        println!("Seed {seed} ended as separate groups");
    }
    Ok(Tally { promotions: world.referee.promotions, replies: world.ledger.replies, has_split })
}
