//! What it costs to lose nothing.

use std::thread::sleep;
use std::time::Duration;

use regent_tests::{Group, Node, Program, SteadyWriter};

use crate::process::{self, LOAD_CORE};
use crate::report::{self, Better};
use crate::throughput::{CONNECTIONS, GET, KEYS, ROUND, ROUNDS, SET};
use crate::{PROGRAMS, load, setup};

pub fn costs() {
    planned_failover();
    println!();
    quorum_throughput();
}

fn planned_failover() {
    let results = PROGRAMS.map(|program| {
        // A peer's run is long, since its Sentinels wait before they demote the old primary.
        let runs = if program == Program::Regent { 5 } else { 3 };
        (0..runs).map(|_| fail_over(program)).unzip::<_, _, Vec<_>, Vec<_>>()
    });
    report::peer_header("SENTINEL FAILOVER under a writer", &[]);
    report::row(
        "Longest pause, ms",
        &results.clone().map(|(pauses, _)| pauses),
        Better::Lower,
        &[],
    );
    report::row("Acknowledged writes lost", &results.map(|(_, losses)| losses), Better::Lower, &[]);
}

/// Returns the writer's longest pause in milliseconds, and how many of its writes were lost.
fn fail_over(program: Program) -> (f64, f64) {
    let group = Group::start([program; 3], "", |_, launch| launch.program(program));
    let writer = SteadyWriter::start(&group);
    sleep(Duration::from_millis(500));
    let primary = group.fail_over();
    group.wait_in_sync_with(primary);
    let acknowledged = writer.stop();
    (
        acknowledged.longest_pause.as_secs_f64() * 1000.0,
        acknowledged.missing_from(&group.servers[primary]) as f64,
    )
}

fn quorum_throughput() {
    process::pin_self(LOAD_CORE);
    let groups = ["quorum", "async"].map(start);
    report::header(&["Thousands a second, with two replicas", "`quorum`", "`async`", "Ratio"]);
    for (case, request, depth) in
        [("SET, pipeline 32", SET, 32), ("GET, pipeline 32", GET, 32), ("SET, no pipeline", SET, 1)]
    {
        let mut rates = [Vec::new(), Vec::new()];
        for _ in 0..ROUNDS {
            for (rates, [primary, replicas @ ..]) in rates.iter_mut().zip(&groups) {
                let outcome =
                    load::run(primary, request, KEYS, (CONNECTIONS, depth), load::lasting(ROUND));
                rates.push(outcome.per_second / 1000.0);
                replicas.iter().for_each(|replica| replica.wait_in_sync_with(primary));
            }
        }
        report::paired_row(case, &rates, Better::Higher, &[]);
    }
    process::pin_self(process::BOTH_CORES);
}

/// The replicas share the load's core.
fn start(durability: &str) -> [Node; 3] {
    let servers = setup::primary_and_replicas(|launch| launch.set("durability", durability));
    load::preload(&servers[0], SET, KEYS);
    servers
}
