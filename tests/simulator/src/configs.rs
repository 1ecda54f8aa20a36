//! The text of the servers' config files.

use crate::faults::Fault;
use crate::plan::{Persistence, Plan};
use crate::site::{DATA, GROUP, Node, PRIMARY_PORT, SERVER_PORT};
use crate::workload::Habit;

/// With the habit of filling a cache.
pub const MAXMEMORY_BYTES: u64 = 3 << 20;
/// With the habit of overwriting a store. That leaves room for the clients, and not for a second copy.
const STORE_MAXMEMORY_BYTES: u64 = 4 << 20;
/// Those of `primary-port` use about ten more commands, and each command's timings take 20 kB.
const RELAYED_CLIENTS_BYTES: u64 = 256 << 10;
/// A crowd's 24 clients each pipeline 32 kB, and their buffers count. With them a second copy still does not fit.
const CROWD_BYTES: u64 = 640 << 10;

pub fn server(plan: &Plan, announced: &str) -> String {
    let mut lines = vec![
        format!("dir {DATA}"),
        "protected-mode no".to_owned(),
        "enable-debug-command yes".to_owned(),
        "repl-diskless-sync-delay 0".to_owned(),
    ];
    if plan.has_group_line() {
        lines.extend(member_lines(plan));
    }
    lines.extend(plan.settings.iter().map(|&line| line.to_owned()));
    if plan.has_quorum() {
        lines.extend((!plan.has_group_line()).then(|| "durability quorum".to_owned()));
        lines.push(format!("quorum-voters {}", plan.voters));
        lines.extend((!plan.recovers).then(|| "quorum-auto-recovery no".to_owned()));
    }
    if plan.uses_names && !plan.has_group_line() {
        lines.push(format!("replica-announce-ip {announced}"));
    }
    if plan.habits.contains(&Habit::FillsCache) {
        lines.push(format!("maxmemory {MAXMEMORY_BYTES}\nmaxmemory-policy volatile-lru"));
        lines.push("repl-backlog-size 64kb".to_owned());
    }
    if plan.habits.contains(&Habit::OverwritesStore) {
        // Unrelated files bring a large key of their own.
        let foreign_bytes = if plan.faults.contains(&Fault::ForeignFolder) { 512 << 10 } else { 0 };
        let relayed_bytes = if plan.has_group_line() { RELAYED_CLIENTS_BYTES } else { 0 };
        let crowd_bytes = if plan.faults.contains(&Fault::Crowd) { CROWD_BYTES } else { 0 };
        let maxmemory_bytes = STORE_MAXMEMORY_BYTES + foreign_bytes + relayed_bytes + crowd_bytes;
        lines.push(format!("maxmemory {maxmemory_bytes}\nrepl-backlog-size 64kb"));
    }
    if plan.habits.contains(&Habit::BorrowsName) {
        lines.push("user reader on >secret ~* +@read +client|setname".to_owned());
    }
    lines.join("\n") + "\n"
}

pub fn group_line(listed: &[Node]) -> String {
    let entries: Vec<_> = listed.iter().map(|&server| entry(server)).collect();
    format!("group {GROUP} {}", entries.join(" "))
}

/// A server's place in a `group` line.
pub fn entry(server: Node) -> String {
    format!("{}:{SERVER_PORT}", server.announced())
}

pub fn with_group_line(config: &str, group_line: &str) -> String {
    let lines = config.lines().map(|it| if it.starts_with("group ") { group_line } else { it });
    lines.flat_map(|line| [line, "\n"]).collect()
}

/// The line's own defaults are left alone where the plan agrees with them.
fn member_lines(plan: &Plan) -> Vec<String> {
    let mut lines = vec![
        format!("group-secret {}", "5e".repeat(32)),
        format!("group-down-after {}", plan.down_after.as_millis()),
        format!("primary-port {PRIMARY_PORT}"),
    ];
    if !plan.has_quorum() {
        lines.push("durability async".to_owned());
    }
    if plan.persistence != Persistence::AofAlways {
        lines.push("appendonly no\nappendfsync everysec".to_owned());
    }
    lines
}
