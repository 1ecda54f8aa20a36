//! `/metrics` beside what redis_exporter makes of the same node.

use std::collections::BTreeSet;
use std::io::Write;
use std::process::{Command, Stdio};

use regent_tests::{Group, Node, Port, Process, http, on_path, wait_for, wait_until};

/// What the exporter says of its own work.
const LEFT_OUT: [&str; 3] = ["redis_exporter_", "redis_target_", "redis_last_key_groups_scrape_"];
/// This release of the exporter lacks these, or has them only on request.
const NEWER: [&str; 3] = ["redis_max_clients", "redis_net_repl_", "redis_total_system_memory_"];
/// The exporter gives a Sentinel empty databases and no limit of clients, and makes a whole reply a label.
const OF_A_SENTINEL: [&str; 3] =
    ["redis_db_keys", "redis_config_maxclients", "redis_sentinel_master_ckquorum_status"];

#[test]
fn each_mode_has_the_exporters_series_in_a_form_that_promtool_reads() {
    let group = Group::start_with("", |_, it| it.http(), |_, it| it.http());
    group.servers[0].check(
        "CONFIG SET appendonly yes latency-monitor-threshold 1
         SET a 1 EX 1000
         SET b x
         INCR b => -ERR ...
         DEBUG SLEEP 0.02",
    );
    group.wait_in_sync_with(0);
    compare(&group.servers[0], &[]);
    compare(&group.servers[1], &[]);
    compare(&group.sentinels[0], &OF_A_SENTINEL);
}

fn compare(node: &Node, excused: &[&str]) {
    check_format(&node.get("/metrics").body);
    let port = Port::reserve();
    let mut command = Command::new(on_path("prometheus-redis-exporter"));
    command.arg(format!("-redis.addr={}", node.address()));
    command.arg(format!("-web.listen-address={}", port.address()));
    let _exporter = Process::spawn(command.stderr(Stdio::null())).unwrap();
    let scrape = || wait_for("the exporter answers", || http::get(port.address(), "/metrics").ok());
    // Its own commands add series.
    scrape();
    let mut last_seen = String::new();
    wait_until("the two agree", || {
        let (theirs, ours) = (scrape(), node.get("/metrics"));
        let [their_series, our_series] = [&theirs, &ours].map(|it| series(&it.body, excused));
        let missing = their_series.difference(&our_series);
        let missing: Vec<_> = missing.filter(|it| !starts_with_any(it, &LEFT_OUT)).collect();
        let extra = our_series.difference(&their_series);
        let extra: Vec<_> = extra.filter(|it| !starts_with_any(it, &NEWER)).collect();
        let seen = format!("missing: {missing:#?}\nextra: {extra:#?}");
        if seen != last_seen {
            eprintln!("{seen}");
            last_seen = seen;
        }
        let steady =
            [r#"redis_commands_total{cmd="set"}"#, "redis_connected_slaves", "redis_process_id"];
        let agree = steady.iter().all(|it| theirs.metric(it) == ours.metric(it));
        our_series.len() > 20 && missing.is_empty() && extra.is_empty() && agree
    });
}

/// Each name that begins with `redis_`, with its labels.
fn series<'a>(text: &'a str, excused: &[&str]) -> BTreeSet<&'a str> {
    let samples =
        text.lines().filter(|it| it.starts_with("redis_") && !starts_with_any(it, excused));
    samples.filter_map(|line| Some(line.rsplit_once(' ')?.0)).collect()
}

fn starts_with_any(series: &str, prefixes: &[&str]) -> bool {
    prefixes.iter().any(|prefix| series.starts_with(prefix))
}

/// The exporter's names break some of promtool's rules of style. Regent's own must break none.
fn check_format(text: &str) {
    let mut command = Command::new(on_path("promtool"));
    command.args(["check", "metrics"]).stdin(Stdio::piped()).stderr(Stdio::piped());
    let mut promtool = command.spawn().unwrap();
    promtool.stdin.take().unwrap().write_all(text.as_bytes()).unwrap();
    let complaints = String::from_utf8(promtool.wait_with_output().unwrap().stderr).unwrap();
    assert!(complaints.lines().all(|line| line.starts_with("redis_")), "{complaints}");
}
