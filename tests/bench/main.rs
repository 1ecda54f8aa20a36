//! Measures Regent beside Redict and Valkey, in one run. `docs/performance.md` gives the method.
//!
//! The arguments choose among the suites. Without any, all of them run.

mod durability;
mod eviction;
mod failover;
mod load;
mod memory;
mod process;
mod report;
mod throughput;

use std::process::ExitCode;

use regent_tests::Program;

/// Regent comes first in every row.
const PROGRAMS: [Program; 3] = [Program::Regent, Program::Redict, Program::Valkey];

const SUITES: [(&str, fn()); 8] = [
    ("strings", throughput::strings),
    ("types", throughput::types),
    ("memory", memory::per_element),
    ("snapshot", memory::snapshot),
    ("eviction", eviction::hit_rate),
    ("failover", failover::overhead),
    ("durability", durability::costs),
    ("groups", failover::many_groups),
];

fn main() -> ExitCode {
    let chosen: Vec<String> = std::env::args().skip(1).collect();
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
