//! What a seed prints: what it reached and, if it fails, its timeline.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{panic, process};

use crate::checks::{Breach, Limit};
use crate::faults::Fault;
use crate::kernel::{World, clock, try_world, world};
use crate::plan::Mode;

pub const COUNT_PREFIX: &str = "Counted: ";
pub const FAILURE_PREFIX: &str = "Failed: ";

struct Report {
    prints_log: bool,
    notes: Vec<(Duration, String)>,
    counts: BTreeSet<String>,
}

/// A path that few runs take, and a phrase that a node logs on it.
struct Path {
    name: &'static str,
    phrase: &'static str,
    modes: &'static [Mode],
}

const fn path(name: &'static str, phrase: &'static str, modes: &'static [Mode]) -> Path {
    Path { name, phrase, modes }
}

const ALL: &[Mode] = &[Mode::Async, Mode::Quorum, Mode::Members, Mode::CacheMembers];
const ASYNC: &[Mode] = &[Mode::Async, Mode::CacheMembers];
const QUORUM: &[Mode] = &[Mode::Quorum, Mode::Members];
const GROUP_LINE: &[Mode] = &[Mode::Members, Mode::CacheMembers];
const PATHS: &[Path] = &[
    path("a failover", "+switch-master", ALL),
    path("a handover", "failover request from its primary", ALL),
    path("a handover that is aborted", "FAILOVER aborted", ALL),
    path("a forced failover", "the failover is forced", ALL),
    path("a lost election of Sentinels", "-failover-abort-not-elected", ALL),
    path("a Sentinel in tilt", "+tilt", ALL),
    path("a stray primary is demoted", "+convert-to-slave", ALL),
    path("a partial resync", "Successful partial resynchronization", ALL),
    path("a resync that goes back", "Going back to offset", ALL),
    path("data is set aside", "Set aside", ALL),
    path("a failed write to the AOF", "Error writing to the AOF", ALL),
    path("a failed sync of the AOF", "Can't fsync the AOF", ALL),
    path("an AOF rewrite", "AOF rewrite finished", ALL),
    path("a replica copies a fresher one", "+failover-state-catch-up", ASYNC),
    path("a stale primary", "waits to be replaced", ASYNC),
    path("an election of servers", "Granting epoch", QUORUM),
    path("a voter has forgotten", "has no vote until it catches up", QUORUM),
    path("a voter is removed", "is no longer a voter", QUORUM),
    path("a clone takes a new ID", "Another running server has this one's ID", QUORUM),
    path("a blank primary is told of its group", "founds no new one", QUORUM),
    path("a winner only hands over", "+failover-state-interim", QUORUM),
    path("an election without proof", "+quorum-recovery", QUORUM),
    path("a QUORUM FORCE is refused", "QUORUM FORCE is refused", QUORUM),
    path("a founding waits for a member", "can't be founded yet", GROUP_LINE),
    path("a member waits for a primary", "waits for group", GROUP_LINE),
    path("a Sentinel that has gone is forgotten", "-forgotten", GROUP_LINE),
    path("sessions are passed on", "clients of primary-port on to", GROUP_LINE),
    path("a restarted primary goes on", "goes on as one", &[Mode::CacheMembers]),
];

/// The nodes' lines that a timeline keeps, besides the operator's.
const MILESTONES: &[&str] = &[
    "+switch-master",
    "+promoted-slave",
    "+convert-to-slave",
    "-failover-abort",
    "is forced",
    "MASTER MODE",
    "REPLICAOF",
    "Leading epoch",
    "No longer leading",
    "Founding",
    "a voter",
    "gives up the ID",
    "Full resync",
    "Set aside",
    "can't be promoted",
    "waits to be replaced",
    "Exiting",
    "has joined group",
    "can't be founded",
    "goes on as one",
];
const MAX_TIMELINE_LINES: usize = 60;

static REPORT: Mutex<Report> =
    Mutex::new(Report { prints_log: false, notes: Vec::new(), counts: BTreeSet::new() });

fn report() -> MutexGuard<'static, Report> {
    REPORT.lock().unwrap_or_else(PoisonError::into_inner)
}

/// From here on a panic, in a node or anywhere else, fails the seed.
pub fn begin(prints_log: bool) {
    report().prints_log = prints_log;
    let print_panic = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        try_world(print_timeline);
        print_panic(info);
        println!("{FAILURE_PREFIX}{}", info.to_string().replace('\n', " "));
        process::exit(1);
    }));
}

/// Adds a line to the timeline.
pub fn note(text: impl Into<String>) {
    report().notes.push((clock::now(), text.into()));
}

pub fn count_fault(fault: Fault) {
    count("fault", format_args!("{fault:?}"));
}

/// A check has been waived, since the manual says that the product has this limit.
pub fn count_limit(limit: Limit) {
    if count("limit", limit) {
        note(format!("excused by a limit: {limit}"));
    }
}

/// Returns whether it is the first time.
fn count(kind: &str, name: impl Display) -> bool {
    report().counts.insert(format!("{kind}: {name}"))
}

/// What a long run must count at least once.
pub fn expected_counts(mode: Mode) -> impl Iterator<Item = String> {
    let paths = PATHS.iter().filter(move |path| path.modes.contains(&mode));
    let faults = Fault::of(mode).map(|fault| format!("fault: {fault:?}"));
    paths.map(|path| format!("path: {}", path.name)).chain(faults)
}

/// Whether any node has logged this since then.
pub fn was_logged(phrase: &str, since: Duration) -> bool {
    world(|world| {
        let recent = world.output.iter().rev().take_while(|line| line.at >= since);
        recent.into_iter().any(|line| line.text.contains(phrase))
    })
}

pub fn pass() -> ! {
    if report().prints_log {
        world(|world| print_timeline(world));
    }
    finish(0)
}

pub fn fail(breach: Breach, detail: impl Display) -> ! {
    note(format!("{breach}: {detail}"));
    world(|world| print_timeline(world));
    println!("{FAILURE_PREFIX}{breach}: {detail}");
    finish(1)
}

fn finish(code: i32) -> ! {
    for path in PATHS.iter().filter(|path| was_logged(path.phrase, Duration::ZERO)) {
        count("path", path.name);
    }
    report().counts.iter().for_each(|name| println!("{COUNT_PREFIX}{name}"));
    println!("Trace {:016x} after {:.3?}", world(|world| world.trace()), clock::now());
    process::exit(code)
}

fn print_timeline(world: &World) {
    let report = report();
    let mut said = BTreeSet::new();
    let mut lines = Vec::new();
    for line in &world.output {
        // What follows the process ID and the time.
        let text = line.text.splitn(6, ' ').nth(5).filter(|_| !line.text.starts_with('#'));
        let text = text.unwrap_or(&line.text);
        let is_milestone = || MILESTONES.iter().any(|phrase| text.contains(phrase));
        // One that recurs is shown once after each of the operator's notes, whoever says it.
        if report.prints_log
            || (is_milestone()
                && said.insert((text, report.notes.partition_point(|(at, _)| *at < line.at))))
        {
            lines.push((line.at, format!("{:<11} {text}", world.processes[line.process].name)));
        }
    }
    if !report.prints_log {
        lines.truncate(MAX_TIMELINE_LINES);
    }
    lines.extend(report.notes.iter().map(|(at, text)| (*at, format!("--> {text}"))));
    lines.sort_by_key(|&(at, _)| at);
    for (at, text) in lines {
        let width = if report.prints_log || text.starts_with("-->") { usize::MAX } else { 150 };
        println!("{:8.3} {}", at.as_secs_f64(), text.chars().take(width).collect::<String>());
    }
}
