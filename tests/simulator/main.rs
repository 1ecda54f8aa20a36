//! Runs the production `sentinel` and `replication` machines on a virtual clock, network and disk.
//!
//! A seed decides the group and every fault. The rules in `referee` are checked at each step; then
//! the faults heal, and the group must settle on one primary. `scripts/simulate` sets the range.

mod faults;
mod network;
mod referee;
mod server;
mod watcher;
mod world;

use std::num::NonZero;
use std::panic::{self, AssertUnwindSafe};
use std::{env, thread};

use world::World;

const MAX_FAILURES_PER_THREAD: usize = 10;

#[test]
fn a_group_stays_safe_through_any_faults_and_then_settles() {
    let setting = |name, default| {
        env::var(name).map_or(default, |text: String| text.parse::<u64>().expect(name))
    };
    let (first, count) = (setting("SIMULATOR_FIRST_SEED", 1), setting("SIMULATOR_SEEDS", 100));
    let threads = thread::available_parallelism().map_or(1, NonZero::get);
    let run_share = |share| {
        let seeds = (first + share..first + count).step_by(threads);
        let mut failures = 0;
        let is_worth_going_on = |outcome: &Result<u64, String>| {
            failures += usize::from(outcome.is_err());
            failures <= MAX_FAILURES_PER_THREAD
        };
        seeds.map(run).take_while(is_worth_going_on).collect::<Vec<_>>()
    };
    let outcomes: Vec<_> = thread::scope(|scope| {
        let workers: Vec<_> =
            (0..threads as u64).map(|share| scope.spawn(move || run_share(share))).collect();
        workers.into_iter().flat_map(|worker| worker.join().expect("a failure is caught")).collect()
    });
    let promotions =
        outcomes.into_iter().sum::<Result<u64, _>>().unwrap_or_else(|failure| panic!("{failure}"));
    println!("{count} seeds passed, with {promotions} promotions");
    assert!(count < 100 || promotions > count / 2, "the faults are too mild to test anything");
}

#[test]
fn a_seed_replays_exactly() {
    let timeline = || {
        let mut world = World::new(7);
        world.run().unwrap();
        world.timeline
    };
    assert_eq!(timeline(), timeline());
}

/// Returns how many promotions there were.
fn run(seed: u64) -> Result<u64, String> {
    let mut world = World::new(seed);
    let outcome = panic::catch_unwind(AssertUnwindSafe(|| world.run()))
        .unwrap_or(Err("a machine panicked".into()));
    outcome
        .map(|()| world.referee.promotions)
        .inspect_err(|cause| println!("Seed {seed} failed: {cause}"))
        .map_err(|cause| format!("{}\nSeed {seed} failed: {cause}", world.timeline.join("\n")))
}
