//! Measures Regent beside Redict and Valkey, in one run. `docs/performance.md` gives the method.
//!
//! The arguments choose among the suites. Without any, all of them run. `chart` instead
//! redraws the chart of that page from its tables.

mod cache;
mod chart;
mod durability;
mod eviction;
mod failover;
mod growth;
mod load;
mod memory;
mod process;
mod report;
mod stalls;
mod throughput;

use std::fs;
use std::process::ExitCode;

use regent_tests::Program;

/// Regent comes first in every row.
const PROGRAMS: [Program; 3] = [Program::Regent, Program::Redict, Program::Valkey];

const SUITES: [(&str, fn()); 13] = [
    ("strings", throughput::strings),
    ("types", throughput::types),
    ("delivery", throughput::delivery),
    ("idle", throughput::idle_clients),
    ("growth", growth::tenfold),
    ("memory", memory::per_element),
    ("snapshot", memory::snapshot),
    ("stalls", stalls::longest_waits),
    ("eviction", eviction::hit_rate),
    ("cache", cache::through_a_snapshot),
    ("failover", failover::overhead),
    ("durability", durability::costs),
    ("groups", failover::many_groups),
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
            run();
        }
    }

    ExitCode::SUCCESS
}
