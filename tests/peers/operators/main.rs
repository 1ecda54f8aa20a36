//! Runs the same seeded operator actions on real processes of Redict and of Regent.
//!
//! Whenever both are at rest, Regent's primary must have every acknowledged write that Redict's
//! has, unless Regent has set the write aside and logged where. It must also take writes if Redict
//! does. `scripts/operators` runs hundreds of seeds, through the variables below.

mod action;
mod disk;
mod host;
mod remote;
mod setup;
mod site;
mod situation;
mod trial;

use std::env;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Instant;

use regent_tests::is_in_namespace;

use action::{Action, Ending};
use setup::{Persistence, Setup};
use trial::{Tally, Trial};

const DEFAULT_SEEDS: u64 = 12;
/// A seed mostly waits, so this many share two cores well.
const DEFAULT_JOBS: u64 = 4;

#[test]
fn regent_keeps_every_write_that_redict_keeps() {
    if !is_in_namespace("--mount") {
        return;
    }
    let first = setting("OPERATORS_FIRST_SEED", 1);
    let count = setting("OPERATORS_SEEDS", DEFAULT_SEEDS);
    let next = AtomicU64::new(first);
    let outcomes = parking_lot::Mutex::new(Vec::new());
    thread::scope(|scope| {
        for _ in 0..setting("OPERATORS_JOBS", DEFAULT_JOBS) {
            scope.spawn(|| {
                let seeds = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
                for seed in seeds.take_while(|&seed| seed < first + count) {
                    let outcome = run_and_print(seed);
                    outcomes.lock().push((seed, outcome));
                }
            });
        }
    });

    let mut total = Tally::default();
    let mut failed = Vec::new();
    for (seed, outcome) in outcomes.into_inner() {
        match outcome {
            Some(tally) => total += tally,
            None => failed.push(seed),
        }
    }
    failed.sort_unstable();
    println!("{} of {count} seeds failed. In the others: {total}.", failed.len());
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
    assert!(total.compared > 0, "Redict kept no write, so nothing was compared");
}

/// Shows that the comparison can fail: only Redict is given an AOF.
#[test]
fn a_lost_write_is_found() {
    if !is_in_namespace("--mount") {
        return;
    }
    let durable = Setup { persistence: Persistence::Aof("always"), ..Setup::plain() };
    let mut trial = Trial::start(Setup::plain(), durable);
    trial.apply(Action::Write { to: None, count: 10 });
    trial.rest_and_judge().unwrap();
    trial.apply(Action::StopServers(Ending::Kill));
    let fault = trial.rest_and_judge().unwrap_err();
    assert!(fault.starts_with("Regent lost 10 writes"), "{fault}");
}

fn run_and_print(seed: u64) -> Option<Tally> {
    let started = Instant::now();
    let outcome = std::panic::catch_unwind(|| trial::run(seed));
    let seconds = started.elapsed().as_secs_f64();
    match outcome.unwrap_or_else(|_| Err("the test itself panicked, as printed above".into())) {
        Ok(tally) => {
            println!("Seed {seed} passed in {seconds:.1} s: {tally}.");
            Some(tally)
        }
        Err(report) => {
            println!("Seed {seed} failed: {report}\nTo replay it: scripts/operators 1 {seed}\n");
            None
        }
    }
}

fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |value| value.parse().expect("a number"))
}
