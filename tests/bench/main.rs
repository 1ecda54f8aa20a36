//! Measures Regent beside Redict, Valkey and Redis, in one run. `docs/performance.md` gives the
//! method.
//!
//! The arguments choose among the suites. Without any, all of them run. `chart` instead
//! redraws the chart of that page from its tables.

mod application;
mod cache;
mod chart;
mod durability;
mod eviction;
mod failover;
mod fragmentation;
mod growth;
mod history;
mod load;
mod memory;
mod mix;
mod paced;
mod process;
mod relay;
mod report;
mod scraping;
mod setup;
mod stalls;
mod throughput;

use std::fs;
use std::process::ExitCode;
use std::time::Instant;

use regent_tests::Program;

/// Regent comes first in every row.
const PROGRAMS: [Program; 4] =
    [Program::Regent, Program::Redict, Program::Valkey9, Program::Redis8];
/// The headings of their columns.
const NAMES: [&str; PROGRAMS.len()] = ["Regent", "Redict", "Valkey 9.1", "Redis 8.8"];

const SUITES: [(&str, fn()); 19] = [
    ("strings", throughput::strings),
    ("types", throughput::types),
    ("delivery", throughput::delivery),
    ("idle", throughput::idle_clients),
    ("scraping", scraping::cost),
    ("growth", growth::tenfold),
    ("memory", memory::per_element),
    ("fragmentation", fragmentation::after_deletion),
    ("snapshot", memory::snapshot),
    ("stalls", stalls::longest_waits),
    ("eviction", eviction::hit_rate),
    ("cache", cache::through_a_snapshot),
    ("failover", failover::times),
    ("primary-port", relay::beside_haproxy),
    ("durability", durability::costs),
    ("history", history::cost_of_keeping),
    ("restore", history::speed_of_restoring),
    ("groups", failover::many_groups),
    ("mix", mix::tail_latency),
];

fn main() -> ExitCode {
    let chosen: Vec<_> = std::env::args().skip(1).collect();
    if chosen == ["chart"] {
        let page = fs::read_to_string("docs/performance.md").expect("reading the page");
        fs::write("docs/performance.svg", chart::draw(&page)).expect("writing the chart");
        return ExitCode::SUCCESS;
    }
    if let Some(unknown) = chosen.iter().find(|name| SUITES.iter().all(|(known, _)| known != name))
    {
        eprintln!(
            "There is no suite {unknown:?}. Choose among: {}",
            SUITES.map(|(name, _)| name).join(", ")
        );
        return ExitCode::FAILURE;
    }
    for (name, run) in SUITES {
        if chosen.is_empty() || chosen.iter().any(|wanted| wanted == name) {
            println!("\n## {name}\n");
            let started = Instant::now();
            run();
            eprintln!("Suite {name} took {:.0} seconds.", started.elapsed().as_secs_f64());
        }
    }

    ExitCode::SUCCESS
}
