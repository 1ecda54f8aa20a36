//! Runs many seeds, each in a process of its own, and sums up their reports.

use std::collections::BTreeMap;
use std::env;
use std::ops::Range;
use std::process::Command;
use std::sync::Mutex;
use std::thread;
use std::time::Instant;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::plan::Mode;
use crate::report::{self, COUNT_PREFIX, FAILURE_PREFIX};

#[derive(Default)]
struct Tally {
    /// The seeds that reported each count.
    seeds: BTreeMap<String, Vec<u64>>,
    failures: BTreeMap<u64, String>,
}

/// A run this long must reach every rare path.
const LONG_RUN_SEEDS: u64 = 2000;
const MAX_SEEDS_SHOWN: usize = 3;

/// Returns whether all is well.
pub fn run(seeds: Range<u64>, mode: Mode) -> bool {
    let started = Instant::now();
    let count = seeds.end - seeds.start;
    let queue = Mutex::new(seeds);
    let tally = Mutex::new(Tally::default());
    let allowed = sched_getaffinity(None).expect("reading which cores may be used");
    thread::scope(|scope| {
        for core in (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)) {
            let (queue, tally) = (&queue, &tally);
            scope.spawn(move || work(core, mode, queue, tally));
        }
    });
    let tally = tally.into_inner().expect("no worker has panicked");
    let seconds = started.elapsed().as_secs();
    println!("\n{}: {count} seeds in {seconds} s, {} failed", mode.name(), tally.failures.len());
    tally.print_counts();
    if let Some((seed, output)) = tally.failures.first_key_value() {
        println!("\n{output}To replay it: scripts/simulate --one {seed} {}", mode.name());
    }
    let missed = report::expected_counts(mode).filter(|name| !tally.seeds.contains_key(name));
    let missed: Vec<_> = missed.filter(|_| count >= LONG_RUN_SEEDS).collect();
    missed.iter().for_each(|name| println!("No seed had this {name}"));
    tally.failures.is_empty() && missed.is_empty()
}

/// A seed stays on the core that it starts on, so each worker starts its seeds on another.
fn work(core: usize, mode: Mode, queue: &Mutex<Range<u64>>, tally: &Mutex<Tally>) {
    let mut cores = CpuSet::new();
    cores.set(core);
    sched_setaffinity(None, &cores).expect("choosing a core");
    let program = env::current_exe().expect("finding this program");
    loop {
        let Some(seed) = queue.lock().expect("no worker has panicked").next() else { return };
        let mut command = Command::new(&program);
        command.args(["--one", &seed.to_string(), mode.name()]);
        let output = command.output().expect("running a seed");
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        let mut tally = tally.lock().expect("no worker has panicked");
        for name in text.lines().filter_map(|line| line.strip_prefix(COUNT_PREFIX)) {
            tally.seeds.entry(name.to_owned()).or_default().push(seed);
        }
        if !output.status.success() {
            let cause = text.lines().find_map(|line| line.strip_prefix(FAILURE_PREFIX));
            let cause = cause.map_or(output.status.to_string(), str::to_owned);
            println!("Seed {seed} of {} failed: {cause}", mode.name());
            let timeline = text.lines().filter(|line| !line.starts_with(COUNT_PREFIX));
            tally.failures.insert(seed, timeline.flat_map(|line| [line, "\n"]).collect());
        }
    }
}

impl Tally {
    fn print_counts(&self) {
        for (name, seeds) in &self.seeds {
            let mut examples = seeds.clone();
            examples.sort_unstable();
            examples.truncate(MAX_SEEDS_SHOWN);
            println!("{:>7}  {name}  {examples:?}", seeds.len());
        }
    }
}
