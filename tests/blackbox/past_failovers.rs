//! The history of failovers, in `/status`, `--status` and the metrics.

use regent_tests::{Group, Launch, Members, Node, Reply, Signal, wait_for, wait_until};
use serde_json::Value;

use crate::status::status;

/// Oldest first.
fn failovers(node: &Node) -> Vec<Value> {
    let json: Value = serde_json::from_str(&node.get("/status").body).unwrap();
    json["groups"][0]["failovers"].as_array().into_iter().flatten().rev().cloned().collect()
}

/// Waits until the latest has this cause and outcome, and returns it.
#[track_caller]
fn wait_for_latest(node: &Node, cause: &str, outcome: &str) -> Value {
    wait_for(&format!("the latest failover is {cause} and {outcome}"), || {
        let latest = failovers(node).pop()?;
        (latest["cause"] == cause && latest["outcome"] == outcome).then_some(latest)
    })
}

/// No pause of a loaded machine starts a failover of its own.
fn start_patient_members() -> Members {
    Members::start(|launch| launch.http().set("group-down-after", 30_000))
}

#[test]
fn each_failover_is_listed_once_with_its_cause_and_outlasts_a_restart_of_every_member() {
    let mut members = start_patient_members();
    let first = members.primary();
    assert!(failovers(&members.servers[first]).is_empty());

    members.servers[first].kill();
    let second = members.wait_for_primary_other_than(first);
    let crash = wait_for_latest(&members.servers[second], "gone", "promoted");
    assert_eq!(crash["from"], members.servers[first].address().to_string());
    assert_eq!(crash["to"], members.servers[second].address().to_string());
    let unplanned = r#"regent_unplanned_failovers_total{master_name="mymaster"}"#;
    let count = |it: &Node| it.get("/metrics").metric(unplanned).unwrap();
    let counts: Vec<_> =
        (0..3).filter(|&it| it != first).map(|it| count(&members.servers[it])).collect();
    assert!(counts.contains(&1.0), "{counts:?}");
    members.servers[first].restart();
    members.wait_until_settled();

    members.servers[second].stop();
    let third = members.wait_for_primary_other_than(second);
    wait_for_latest(&members.servers[third], "handover", "promoted");
    members.servers[second].restart();
    members.wait_until_settled();
    assert_eq!(count(&members.servers[second]), 0.0);

    members.fail_over();
    wait_for_latest(&members.servers[0], "requested", "promoted");
    members.wait_until_settled();
    let promotions = |node: &Node| {
        failovers(node).into_iter().filter(|it| it["outcome"] == "promoted").collect::<Vec<_>>()
    };
    let before = promotions(&members.servers[0]);
    assert_eq!(before.len(), 3, "{before:?}");

    wait_until("the last one is on disk", || {
        members.servers[0].read("dump.rdb.sentinel").contains(" requested promoted ")
    });
    members.servers.iter_mut().for_each(|server| server.signal(Signal::STOP));
    members.servers.iter_mut().for_each(Node::kill);
    members.servers.iter_mut().for_each(Node::respawn);
    members.wait_until_settled();
    wait_until("they are listed as before", || {
        promotions(&members.servers[1]).starts_with(&before)
    });
    let (_, tree) = status(members.servers[2].address(), &["--timeout", "30000"]);
    let [from, to] = ["from", "to"].map(|end| crash[end].as_str().unwrap());
    let line = format!(" ms  the primary's process was gone: {to} replaced {from}\n");
    assert!(tree.contains("Past failovers:\n") && tree.contains(&line), "{tree}");
}

#[test]
fn the_election_after_a_cold_start_is_put_down_to_the_restart() {
    let mut members = start_patient_members();
    let primary = members.primary();
    members.servers.iter_mut().for_each(|server| server.signal(Signal::STOP));
    members.servers.iter_mut().for_each(Node::kill);
    // The primary is up before any Sentinel can find its process gone.
    for index in [primary, primary + 1, primary + 2] {
        let server = &mut members.servers[index % 3];
        server.respawn();
        wait_until("its Sentinel listens", || server.try_sentinel().is_ok());
    }
    members.wait_until_settled();
    wait_for_latest(&members.servers[primary], "restarted", "promoted");
}

#[test]
fn a_primary_that_falls_silent_is_timed_from_its_first_missed_answer() {
    let mut members = Members::start(Launch::http);
    let old = members.primary();
    members.servers[old].signal(Signal::STOP);
    let entry = wait_for_latest(&members.servers[(old + 1) % 3], "silent", "promoted");
    assert!(entry["duration_ms"].as_u64() >= Some(1000), "{entry}");
}

#[test]
fn an_outage_that_nobody_could_end_is_pending_until_the_primary_returns_and_is_saved() {
    let mut primary = Node::primary().start();
    let lines = format!(
        "sentinel monitor {0} 127.0.0.1 {1} 1\nsentinel down-after-milliseconds {0} 500",
        Group::NAME,
        primary.port()
    );
    let mut sentinel = Node::sentinel(&lines).http().start();
    wait_until("the Sentinel has heard the primary", || {
        let known = sentinel.call(["SENTINEL", "MASTER", Group::NAME]).fields();
        known["flags"].text() == "master" && !known["runid"].text().is_empty()
    });
    primary.signal(Signal::STOP);
    wait_for_latest(&sentinel, "silent", "pending");
    primary.signal(Signal::CONT);
    let entry = wait_for_latest(&sentinel, "silent", "returned");

    sentinel.stop();
    sentinel.restart();
    assert!(failovers(&sentinel).contains(&entry));
    sentinel.check("SENTINEL HISTORY nothing => -ERR No such master...");
}
