//! What a server must never do, although the group may get over it. The operator reads it in the logs.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Breach;
use crate::kernel::{ProcessId, world};
use crate::report;
use crate::run::plan;

type Log = Vec<(Duration, String)>;

/// A replica that backs off waits a second at least. A change of primary lets it ask at once.
const MAX_FAILED_LOADS_PER_SECOND: usize = 5;

pub fn check_conduct() {
    for (process, log) in server_logs() {
        let misdeed = find_false_staleness(process, &log)
            .or_else(|| find_tight_loop(&log))
            .or_else(|| find_refusal_to_stop(&log));
        if let Some(misdeed) = misdeed {
            let name = world(|world| world.processes[process].name.clone());
            report::fail(Breach::Conduct, format_args!("{name} {misdeed}"));
        }
    }
}

fn server_logs() -> BTreeMap<ProcessId, Log> {
    let mut logs = BTreeMap::<_, Log>::new();
    world(|world| {
        for line in &world.output {
            if world.processes[line.process].name.starts_with("server") {
                logs.entry(line.process).or_default().push((line.at, line.text.clone()));
            }
        }
    });
    logs
}

/// Only a primary that has restarted can have lost writes.
fn find_false_staleness(process: ProcessId, log: &Log) -> Option<&'static str> {
    let has_restarted = world(|world| {
        let host = world.processes[process].host;
        world.processes[..process].iter().any(|earlier| earlier.host == host)
    });
    // A replica quotes the phrase when its primary turns it away.
    let says_so = |text: &str| text.contains("# This primary restarted without the data");
    let is_misjudged = !has_restarted && log.iter().any(|(_, text)| says_so(text));
    is_misjudged.then_some("took itself for stale, and had never restarted")
}

/// Each attempt costs the primary a snapshot.
fn find_tight_loop(log: &Log) -> Option<&'static str> {
    let failures = log.iter().filter(|(_, text)| text.contains("Failed trying to load the MASTER"));
    let times: Vec<_> = failures.map(|&(at, _)| at).collect();
    let is_tight = |run: &[Duration]| run[run.len() - 1] - run[0] < Duration::from_secs(1);
    let loops = times.windows(MAX_FAILED_LOADS_PER_SECOND + 1).any(is_tight);
    loops.then_some("asked again and again for a snapshot that it could not load")
}

/// With no snapshot to save, only an AOF's first base is worth staying up for.
fn find_refusal_to_stop(log: &Log) -> Option<&'static str> {
    let count = |phrase| log.iter().filter(|(_, text)| text.contains(phrase)).count();
    let has_refused = count("Errors trying to shut down") > count("Writing initial AOF");
    (plan().persistence.has_aof() && has_refused).then_some("refused to stop")
}
