//! What it costs to keep history, and how long a restore takes.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use regent_tests::{Launch, Node, Program, Reply, Request, Tool, wait_until};

use crate::process::{self, LOAD_CORE, SERVER_CORE};
use crate::report::{self, Better};
use crate::throughput::{CONNECTIONS, ROUND, ROUNDS, SET};
use crate::{load, setup};

const RESTORE_ROUNDS: usize = 5;

pub fn cost_of_keeping() {
    process::pin_self(LOAD_CORE);
    report::header(&["Thousands a second, with the AOF on", "With history", "Without", "Ratio"]);
    compare("alone", |seconds| {
        let node = with_history(Node::primary(), seconds).start();
        process::pin(&node, SERVER_CORE);
        vec![node]
    });
    compare("in a quorum", |seconds| {
        let adjust = |launch| with_history(launch, seconds).set("durability", "quorum");
        setup::primary_and_replicas(adjust).into()
    });
    process::pin_self(process::BOTH_CORES);
}

/// The tool and the server each have both cores to use, as do Redict and its client.
pub fn speed_of_restoring() {
    let keys = key_count();
    let tool = Tool::default();
    let [backup, large_backup] = [keys, 10 * keys].map(|count| {
        let node = Node::primary().start();
        load::preload(&node, SET, count);
        tool.back_up(&node, &format!("{count}.rdb"))
    });
    let requests = tool.path("requests");
    write_requests(&requests, keys);

    let mut restores = Vec::new();
    let mut pipes = Vec::new();
    let mut loads = Vec::new();
    let mut large_restores = Vec::new();
    for _ in 0..RESTORE_ROUNDS {
        restores.push(time_restore(&backup, keys));
        pipes.push(time_pipe(&requests, keys));
        loads.push(time_load(&backup, keys));
        large_restores.push(time_restore(&large_backup, 10 * keys));
    }
    let allowed = pipes.iter().zip(&loads).map(|(pipe, load)| pipe + load).collect();
    let columns =
        ["Seconds", "`--restore`", "`redict-cli --pipe` and the load", "Ratio", "The load"];
    report::header(&columns);
    let load = format!("{:.2}", report::median(&loads));
    report::paired_row(
        &format!("{keys} keys"),
        &[restores.clone(), allowed],
        Better::Lower,
        &[load],
    );
    println!();
    report::header(&["Seconds", &format!("{} keys", 10 * keys), &format!("{keys} keys"), "Ratio"]);
    report::paired_row("`--restore`", &[large_restores, restores], Better::Lower, &[]);
}

fn key_count() -> u64 {
    std::env::var("BENCH_KEYS")
        .map_or(1_000_000, |text| text.parse().expect("BENCH_KEYS is a number"))
}

fn with_history(launch: Launch, seconds: u32) -> Launch {
    launch.set("appendonly", "yes").set("keep-history", seconds)
}

/// `start` is given `keep-history`, and returns the primary first. Rewrites run as they fall due.
fn compare(setting: &str, start: impl Fn(u32) -> Vec<Node>) {
    let keys = key_count();
    let groups = [3600, 0].map(start);
    groups.iter().for_each(|servers| load::preload(&servers[0], SET, keys));
    wait_until("it keeps history", || groups[0][0].info().int("history_start_time") > 0);
    for (case, depth) in [("SET, pipeline 32", 32), ("SET, no pipeline", 1)] {
        let mut rates = [Vec::new(), Vec::new()];
        for _ in 0..ROUNDS {
            for (rates, servers) in rates.iter_mut().zip(&groups) {
                let outcome =
                    load::run(&servers[0], SET, keys, (CONNECTIONS, depth), load::lasting(ROUND));
                rates.push(outcome.per_second / 1000.0);
                // What is left of this round must not slow the other group's.
                servers[1..].iter().for_each(|replica| replica.wait_in_sync_with(&servers[0]));
                servers.iter().for_each(Node::wait_until_saved);
            }
        }
        report::paired_row(&format!("{case}, {setting}"), &rates, Better::Higher, &[]);
    }
}

/// The same keys and lengths as [`SET`] has.
fn write_requests(path: &Path, keys: u64) {
    let mut out = BufWriter::new(File::create(path).expect("creating the requests"));
    let value = "x".repeat(64);
    for key in 0..keys {
        out.write_all(&["SET", &format!("key:{key:012}"), &value].encode()).expect("writing them");
    }
    out.flush().expect("writing them");
}

fn time_restore(backup: &Path, keys: u64) -> f64 {
    let node = Node::primary().start();
    let tool = Tool::default();
    time_filling(&node, keys, || drop(tool.restore(backup, &node, "").expect("restoring")))
}

fn time_pipe(requests: &Path, keys: u64) -> f64 {
    let node = Node::primary().program(Program::Redict).start();
    let mut pipe = Command::new(Program::Redict.tool("cli"));
    pipe.args(["-p", &node.port().to_string(), "--pipe"]);
    pipe.stdin(File::open(requests).expect("opening the requests"));
    time_filling(&node, keys, || assert!(pipe.output().expect("piping").status.success()))
}

/// As a Regent server that starts on the file reports it.
fn time_load(backup: &Path, keys: u64) -> f64 {
    let node = Node::primary().file("dump.rdb", fs::read(backup).expect("reading it")).start();
    assert_eq!(node.call("DBSIZE").int(), keys as i64);
    let log = node.log();
    let (_, rest) = log.split_once("DB loaded from disk: ").expect("it has loaded the file");
    rest.split(' ').next().and_then(|seconds| seconds.parse().ok()).expect("it gives the time")
}

fn time_filling(node: &Node, keys: u64, fill: impl FnOnce()) -> f64 {
    let started = Instant::now();
    fill();
    let seconds = started.elapsed().as_secs_f64();
    assert_eq!(node.call("DBSIZE").int(), keys as i64);
    seconds
}
