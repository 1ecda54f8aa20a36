//! What a server must never do, although the group may get over it. The operator reads it in the logs.

use std::time::Duration;

use super::Breach;
use super::logs::{self, Run};
use crate::faults::Fault;
use crate::report;
use crate::run::{plan, state};

/// A replica that backs off waits a second at least. A change of primary lets it ask at once.
const MAX_FAILED_LOADS_PER_SECOND: usize = 5;

pub fn check_conduct() {
    let runs = logs::runs("server");
    for run in &runs {
        let misdeed = find_false_staleness(run, &runs)
            .or_else(|| find_tight_loop(run))
            .or_else(|| find_refusal_to_stop(run))
            .or_else(|| find_dropped_sync(run))
            .or_else(|| find_lost_folder(run));
        if let Some(misdeed) = misdeed {
            report::fail(Breach::Conduct, format_args!("{} {misdeed}", run.name));
        }
    }
}

/// Only a primary that has restarted can have lost writes.
fn find_false_staleness(run: &Run, all: &[Run]) -> Option<&'static str> {
    let has_restarted = all.iter().any(|it| it.node == run.node && it.began_at < run.began_at);
    // A replica quotes the phrase when its primary turns it away.
    let says_so = run.times("# This primary restarted without the data").next().is_some();
    (says_so && !has_restarted).then_some("took itself for stale, and had never restarted")
}

/// Each attempt costs the primary a snapshot.
fn find_tight_loop(run: &Run) -> Option<&'static str> {
    let times: Vec<_> = run.times("Failed trying to load the MASTER").collect();
    let is_tight = |times: &[Duration]| times[times.len() - 1] - times[0] < Duration::from_secs(1);
    let loops = times.windows(MAX_FAILED_LOADS_PER_SECOND + 1).any(is_tight);
    loops.then_some("asked again and again for a snapshot that it could not load")
}

/// With no snapshot to save, only an AOF's first base is worth staying up for.
fn find_refusal_to_stop(run: &Run) -> Option<&'static str> {
    let count = |phrase| run.times(phrase).count();
    let has_refused = count("Errors trying to shut down") > count("Writing initial AOF");
    (plan().persistence.has_aof() && has_refused).then_some("refused to stop")
}

/// Writes wait on disk until a replica has loaded its snapshot. One with no port is a tool, and those
/// that are simulated never get that far.
fn find_dropped_sync(run: &Run) -> Option<&'static str> {
    let is_drop = |text: &str| text.contains(":0: ") && text.contains("output buffer limits");
    let has_dropped = run.log.iter().any(|(_, text)| is_drop(text));
    has_dropped.then_some("dropped a replica at its output limit, in a full sync")
}

/// Nothing takes a folder from a running server, though it may be renamed.
fn find_lost_folder(run: &Run) -> Option<&'static str> {
    let was_renamed = state(|state| state.past_faults.contains(&Fault::RenamedFolder));
    let is_miss = |text: &str| text.contains("/data/") && text.contains("No such file");
    let has_missed = run.log.iter().any(|(_, text)| is_miss(text));
    (was_renamed && has_missed).then_some("looked for its folder under a former name")
}
