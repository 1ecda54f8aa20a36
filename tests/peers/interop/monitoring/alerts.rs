//! Each alert fires for its cause, on real processes, and none fires on a healthy group.

use std::fs;
use std::process::Command;

use regent_tests::{Client, Group, Node, Port, Signal, SteadyWriter, on_path, wait_until};

use super::prometheus::{Prometheus, RULES};
use super::start_patient_members;
use crate::clients::run;

#[test]
fn promtool_accepts_the_rules_and_each_has_a_test_and_a_line_in_the_manual() {
    run(Command::new(on_path("promtool")).args(["check", "rules", "--lint-fatal", RULES]));
    let rules = fs::read_to_string(RULES).unwrap();
    let names: Vec<_> =
        rules.lines().filter_map(|it| it.trim().strip_prefix("- alert: ")).collect();
    assert!(!names.is_empty());
    for name in names {
        let tests = include_str!("alerts.rs");
        assert!(tests.contains(&format!("wait_for_alert(\"{name}\")")), "{name}");
        let manual = include_str!("../../../../docs/monitoring.md");
        assert!(manual.contains(&format!("`{name}`")), "{name}");
    }
}

#[test]
fn nothing_fires_on_a_healthy_group_through_a_snapshot_and_a_handover() {
    let members = start_patient_members(|launch| launch.set("maxmemory", "1gb"));
    let prometheus = Prometheus::watching(&members.servers);
    let writer = SteadyWriter::following(members.sentinel_addresses());
    writer.wait_for_progress();
    members.servers[members.primary()].check("BGSAVE SCHEDULE");
    members.fail_over();
    prometheus.wait_for("regent_failovers_total == 1");
    prometheus.wait_for_verdicts();
    writer.stop();
    assert_eq!(prometheus.fired(), [].into());
}

#[test]
fn nothing_fires_on_a_full_cache_with_separate_sentinels() {
    let group = Group::start_with(
        "sentinel down-after-milliseconds mymaster 30000",
        |_, launch| launch.http().set("maxmemory-policy", "allkeys-lru"),
        |_, launch| launch.http(),
    );
    fill(&group.servers[0]);
    group.sentinels.iter().for_each(|it| _ = it.wait_for_code("/safe-to-stop", 200, ""));
    let prometheus = Prometheus::watching(group.servers.iter().chain(&group.sentinels));
    prometheus.wait_for_verdicts();
    assert_eq!(prometheus.fired(), [].into());
}

#[test]
fn a_group_is_scraped_through_a_crash_of_its_primary_and_its_return() {
    let mut members = start_patient_members(|launch| launch);
    let prometheus = Prometheus::watching(&members.servers);
    let writer = SteadyWriter::following(members.sentinel_addresses());
    let is_primary =
        |node: &Node| format!(r#"regent_takes_writes{{instance="{}"}} == 1"#, node.http_address());
    let old = members.primary();
    prometheus.wait_for(&is_primary(&members.servers[old]));
    prometheus.wait_for("rate(regent_quorum_wait_seconds_total[1m]) > 0");
    prometheus.wait_for("sum(regent_failover_would_succeed) == 3");

    members.servers[old].kill();
    let new = members.wait_for_primary_other_than(old);
    prometheus.wait_for(&is_primary(&members.servers[new]));
    prometheus.wait_for("regent_last_failover_duration_seconds > 0");
    prometheus.wait_for_alert("RegentFailedOver");
    prometheus.wait_for_alert("RegentDown");
    prometheus.wait_for_alert("RegentCannotFailOver");

    members.servers[old].restart();
    prometheus.wait_for("sum(regent_failover_would_succeed) == 3");
    prometheus.wait_for("count(regent_replica_lag_bytes) == 2");
    wait_until("the alerts have ended", || {
        !prometheus.is_firing("RegentDown") && !prometheus.is_firing("RegentCannotFailOver")
    });
    assert_eq!(writer.stop().missing_from(&members.servers[new]), 0);
    assert!(!prometheus.fired().contains("RegentWritesMayBeLost"));
}

#[test]
fn a_quorum_that_is_slow_then_gone_and_then_forced_raises_an_alert_each_time() {
    let mut members = start_patient_members(|launch| launch);
    let prometheus = Prometheus::watching(&members.servers);
    let primary = members.servers.remove(members.primary());
    let mut sleepers: Vec<_> = members.servers.iter().map(Node::client).collect();
    wait_until("slow replicas have made the replies wait", || {
        sleepers.iter_mut().for_each(|sleeper| sleeper.send("DEBUG SLEEP 0.7"));
        // A reply that has waited too long is a closed connection.
        let _ = primary.client().try_call("INCR counter");
        sleepers.iter_mut().for_each(|sleeper| _ = sleeper.read());
        prometheus.is_firing("RegentSlowQuorum")
    });
    prometheus.wait_for_alert("RegentSlowQuorum");

    members.servers.iter_mut().for_each(Node::kill);
    prometheus.wait_for_alert("RegentNoQuorum");
    primary.check("QUORUM FORCE => OK");
    prometheus.wait_for_alert("RegentWritesMayBeLost");
}

#[test]
fn a_primary_that_stays_down_is_reported_by_its_sentinel_and_its_replica() {
    let mut primary = Node::primary().start();
    let replica = Node::replica(&primary).set("replica-priority", 0).http().start();
    let lines = format!(
        "sentinel monitor main 127.0.0.1 {} 1\nsentinel down-after-milliseconds main 500",
        primary.port()
    );
    let sentinel = Node::sentinel(&lines).http().start();
    replica.wait_in_sync_with(&primary);
    let prometheus = Prometheus::watching([&replica, &sentinel]);
    primary.kill();
    prometheus.wait_for_alert("RegentPrimaryDown");
    prometheus.wait_for_alert("RegentReplicaLinkDown");
}

#[test]
fn a_server_that_is_stuck_or_never_syncs_is_reported() {
    let absent = Port::reserve();
    let unsynced = Node::primary().replica_of(absent.number()).http().start();
    let stuck = Node::primary().http().start();
    let prometheus = Prometheus::watching([&unsynced, &stuck]);
    stuck.client().send("DEBUG SLEEP 600");
    prometheus.wait_for_alert("RegentNotReady");
    prometheus.wait_for_alert("RegentBusy");
}

#[test]
fn a_replica_that_falls_behind_is_reported() {
    let primary = Node::primary().http().start();
    let mut replica = Node::replica(&primary).start();
    replica.wait_in_sync_with(&primary);
    let prometheus = Prometheus::watching([&primary]);
    replica.signal(Signal::STOP);
    primary.client().ok(["SET", "large", &"x".repeat(17 << 20)]);
    prometheus.wait_for_alert("RegentReplicaLagging");
}

#[test]
fn data_that_a_sync_has_replaced_is_reported() {
    let [kept, other] = [(); 2].map(|()| Node::primary().http().start());
    let prometheus = Prometheus::watching([&kept]);
    kept.check(&format!("SET k v\nSAVE\nREPLICAOF 127.0.0.1 {}", other.port()));
    prometheus.wait_for_alert("RegentDataSetAside");
}

#[test]
fn a_server_without_room_for_files_keys_or_clients_is_reported() {
    let node = Node::primary().http().start();
    let prometheus = Prometheus::watching([&node]);
    fs::create_dir(node.dir().join("dump.rdb")).unwrap();
    fill(&node);
    let mut only = node.client();
    only.check("BGSAVE\nCONFIG SET maxclients 1 => OK");
    Client::connect(node.address()).check("=> -ERR max number of clients reached");
    prometheus.wait_for_alert("RegentCannotSave");
    prometheus.wait_for_alert("RegentMemoryFull");
    prometheus.wait_for_alert("RegentRejectsConnections");
}

/// Leaves the data at 95% of `maxmemory`.
fn fill(node: &Node) {
    let mut client = node.client();
    client.check("SETRANGE filler 8000000 x");
    let memory = client.info("memory");
    let counted = memory.int("used_memory") - memory.int("mem_not_counted_for_evict");
    client.ok(format!("CONFIG SET maxmemory {}", counted * 100 / 95));
}
