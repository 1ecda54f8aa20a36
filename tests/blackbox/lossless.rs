//! The ordinary ways in which a group loses data, and Regent by default does not.

use regent_tests::Program::Regent;
use regent_tests::{Group, Launch, Node, Reply, SteadyWriter, wait_until};

/// Nothing here may rely on a primary being found down.
const PATIENT: &str = "sentinel down-after-milliseconds mymaster 600000";

fn patient_group(adjust: impl Fn(usize, Launch) -> Launch) -> Group {
    Group::start([Regent; 3], PATIENT, adjust)
}

fn fill(group: &Group, prefix: &str) {
    group.servers[0].client().pipeline((0..1000).map(|key| format!("SET {prefix}:{key} v")));
    group.wait_in_sync_with(0);
}

#[test]
fn a_planned_failover_loses_nothing_and_needs_no_full_sync() {
    let group = patient_group(|_, launch| launch);
    let full_syncs =
        || group.servers.iter().map(|server| server.info().int("sync_full")).sum::<i64>();
    let (before, writer) = (full_syncs(), SteadyWriter::start(&group));
    let mut primary = 0;
    for _ in 0..3 {
        primary = group.fail_over();
        group.wait_in_sync_with(primary);
        writer.wait_for_progress();
    }
    assert_eq!(writer.stop().missing_from(&group.servers[primary]), 0);
    assert_eq!(full_syncs(), before);
}

#[test]
fn a_primary_that_does_not_cooperate_is_forced_unless_the_failover_is_coordinated() {
    let group = patient_group(|_, launch| launch.with_config_lines("rename-command failover \"\""));
    group.sentinels[0].check("SENTINEL FAILOVER mymaster COORDINATED => OK");
    group.sentinels[0].wait_for_log("-failover-abort-handover");
    group.servers[0].check("SET k v => OK");
    group.fail_over();
    group.sentinels[0].wait_for_log("the failover is forced");
}

#[test]
fn sentinels_adopt_a_servers_own_failover() {
    let group = patient_group(|_, launch| launch);
    group.servers[0].check(&format!("FAILOVER TO 127.0.0.1 {} => OK", group.servers[2].port()));
    assert_eq!(group.wait_for_primary_other_than(0), 2);
    group.wait_in_sync_with(2);
    wait_until("the new role is saved", || {
        !std::fs::read_to_string(group.servers[2].config_path()).unwrap().contains("replicaof")
    });
}

#[test]
fn a_shutdown_hands_over_to_a_replica_that_may_lead() {
    let mut group = patient_group(|index, launch| {
        launch.set("shutdown-on-sigterm", "failover").set("replica-priority", [100, 0, 100][index])
    });
    let writer = SteadyWriter::start(&group);
    group.servers[0].stop();
    assert_eq!(group.wait_for_primary_other_than(0), 2);
    assert_eq!(writer.stop().missing_from(&group.servers[2]), 0);
}

#[test]
fn a_primary_that_restarts_empty_or_from_an_old_file_is_replaced() {
    for has_old_file in [false, true] {
        let mut group = patient_group(|_, launch| launch);
        fill(&group, "old");
        if has_old_file {
            group.servers[0].check("SAVE");
        }
        fill(&group, "new");
        group.servers[0].restart();
        group.wait_in_sync_with(group.wait_for_primary_other_than(0));
        group
            .servers
            .iter()
            .for_each(|server| assert_eq!(server.info().part("db0", "keys"), Some("2000")));
    }
}

#[test]
fn a_primary_with_an_aof_is_not_stale_and_a_backup_can_be_restored_on_purpose() {
    let mut group = patient_group(|_, launch| launch.set("appendonly", "yes"));
    group.servers[0].check("SET backed up\nSAVE");
    fill(&group, "key");
    group.servers[0].restart();
    group.wait_in_sync_with(0);

    group.servers[0].add_flags(["--appendonly", "no", "--replica-sync-guard", "no"]);
    group.servers[0].restart();
    group.wait_in_sync_with(0);
    group.servers[1].check(r#"KEYS * => ["backed"]"#);
}

#[test]
fn without_sentinels_the_guard_holds_until_an_operator_decides() {
    for keeps_replicas_data in [true, false] {
        let mut primary = Node::primary().start();
        let replica = Node::replica(&primary).set("replica-sync-guard", "yes").start();
        replica.wait_in_sync_with(&primary);
        primary.check("SET k v\nWAIT 1 0");
        primary.restart();
        replica.wait_for_log("run REPLICAOF NO ONE");
        primary.check("GET k => -MASTERDOWN ...\nSET k w => -NOREPLICAS ...\nPING => PONG");
        replica.check(r#"GET k => "v""#);

        let (kept, dropped) =
            if keeps_replicas_data { (&replica, &primary) } else { (&primary, &replica) };
        kept.check("REPLICAOF NO ONE");
        dropped.check(&format!("REPLICAOF 127.0.0.1 {}", kept.port()));
        dropped.wait_in_sync_with(kept);
        assert_eq!(dropped.client().int("DBSIZE"), i64::from(keeps_replicas_data));
    }
}

#[test]
fn the_preferred_replica_first_copies_the_fresher_one() {
    let settings = "sentinel down-after-milliseconds mymaster 1000";
    let mut group = Group::start([Regent; 3], settings, |index, launch| {
        launch.set("replica-priority", [100, 1, 0][index])
    });
    // It can't log in again, and so misses what follows.
    group.servers[1]
        .check("CONFIG SET masteruser nobody masterauth wrong\nCLIENT KILL TYPE master");
    group.servers[0].check("SET k v\nWAIT 1 0");
    group.servers[0].kill();
    group.servers[1].check("CONFIG SET masteruser '' masterauth ''\nGET k => nil");
    assert_eq!(group.wait_for_primary_other_than(0), 1);
    group.servers[2].wait_in_sync_with(&group.servers[1]);
    assert_eq!(group.servers[1].info().part("db0", "keys"), Some("1"));
}

#[test]
fn another_groups_server_at_a_known_address_is_left_alone() {
    let (ours, theirs) = (Node::primary().start(), Node::primary().start());
    let watch = |primary: &Node, more: &str| {
        Node::sentinel(&format!("sentinel monitor mymaster 127.0.0.1 {} 1\n{more}", primary.port()))
            .start()
    };
    theirs.check("SET k v");
    let their_sentinel = watch(&theirs, "");
    wait_until("its Sentinel has said hello", || theirs.info().get("watcher0").is_some());

    let sentinel =
        watch(&ours, &format!("sentinel known-replica mymaster 127.0.0.1 {}", theirs.port()));
    sentinel.check("SENTINEL DEBUG publish-period 20");
    sentinel.wait_for_log("is left alone");
    // A hundred hellos are far more than a repair waits for.
    wait_until("time has passed", || {
        ours.info().part("cmdstat_publish", "calls").is_some_and(|calls| calls.len() > 2)
    });
    assert_eq!(theirs.info().text("role"), "master");
    assert!(their_sentinel.call("SENTINEL SENTINELS mymaster").items().is_empty());
    assert!(sentinel.call("SENTINEL SENTINELS mymaster").items().is_empty());
}
