//! What it costs to scrape `/metrics` each second.
//!
//! Two processes of one binary differ by more than that, and so does one process from second to
//! second. So one server takes turns with and without scrapes, and its work is counted for each second
//! that its threads, the HTTP port's included, have spent on a core.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use regent_tests::{Node, http, write_all_types};

use crate::load;
use crate::process::{self, BOTH_CORES, LOAD_CORE, SERVER_CORE};
use crate::report::{self, Better};
use crate::throughput::{CONNECTIONS, GET, KEYS, SET};

const PAIRS: usize = 30;
const SECOND: Duration = Duration::from_secs(1);
/// Enough to lift the cost out of the noise, and few enough that the port does not merge any.
const MAGNIFIED: u32 = 50;
const IDLE_SECS: u32 = 15;

pub fn cost() {
    let server = Node::primary().http().start();
    // Each command that has run adds nine series.
    write_all_types(&mut server.client(), 100);
    load::preload(&server, SET, KEYS);
    process::pin(&server, SERVER_CORE);
    process::pin_self(LOAD_CORE);
    let series = server.get("/metrics").body.lines().filter(|line| !line.starts_with('#')).count();

    report::header(&["Thousands for each second of CPU", "Scraped", "Not scraped", "Ratio"]);
    for (case, request, scrapes) in [
        ("GET, pipeline 32", GET, 1),
        ("SET, pipeline 32", SET, 1),
        ("GET, pipeline 32", GET, MAGNIFIED),
    ] {
        let mut rates = [Vec::new(), Vec::new()];
        for pair in 0..PAIRS {
            // Each goes first in half of the pairs.
            for side in [pair % 2, 1 - pair % 2] {
                rates[side].push(rate(&server, request, [scrapes, 0][side]));
            }
        }
        let [scraped, alone] = rates.each_ref().map(|rates| report::median(rates));
        let ratio = report::paired_ratio(&rates, Better::Higher);
        println!(
            "| {case}, {scrapes} scrapes a second | {scraped:.0} | {alone:.0} | {ratio:.3}× |"
        );
    }

    let [scraped, alone] = [1, 0].map(|scrapes| {
        let idle = || thread::sleep(IDLE_SECS * SECOND);
        100.0 * cpu_secs_of(&server, scrapes, idle) / f64::from(IDLE_SECS)
    });
    println!();
    report::header(&["An idle server", "Scraped", "Not scraped", "Difference"]);
    println!(
        "| Percent of a core, for {series} series | {scraped:.3} | {alone:.3} | {:.3} |",
        scraped - alone
    );
    process::pin_self(BOTH_CORES);
}

fn rate(server: &Node, request: &str, scrapes_per_sec: u32) -> f64 {
    let mut requests = 0;
    let cpu_secs = cpu_secs_of(server, scrapes_per_sec, || {
        let outcome = load::run(server, request, KEYS, (CONNECTIONS, 32), load::lasting(SECOND));
        requests = outcome.latencies.len() * 32;
    });
    requests as f64 / cpu_secs / 1000.0
}

/// What the server spends while `work` runs. The first scrape comes at once.
fn cpu_secs_of(server: &Node, scrapes_per_sec: u32, work: impl FnOnce()) -> f64 {
    // A scrape has the server sample its allocator for a minute. This ends that.
    server.client().ok("MEMORY PURGE");
    let address = server.http_address();
    let is_over = AtomicBool::new(false);
    let scrape = || {
        let mut due_at = Instant::now();
        while scrapes_per_sec > 0 && !is_over.load(Relaxed) {
            let answer = http::get(address, "/metrics").expect("scraping");
            assert_eq!(answer.code, 200);
            due_at += SECOND / scrapes_per_sec;
            thread::sleep(due_at.saturating_duration_since(Instant::now()));
        }
    };
    let before = process::cpu_secs(server);
    thread::scope(|scope| {
        scope.spawn(scrape);
        work();
        is_over.store(true, Relaxed);
    });
    process::cpu_secs(server) - before
}
