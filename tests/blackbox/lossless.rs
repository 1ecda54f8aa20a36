//! The ordinary ways in which a group loses data, and Regent by default does not.

use regent_tests::{Node, Reply, Signal, SteadyWriter, wait_until};

use crate::common::{cut_off, patient_group, quick_group, wait_for_saved_role};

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
fn failovers_that_several_sentinels_are_asked_for_at_once_lose_nothing() {
    for durability in ["async", "quorum"] {
        let group = patient_group(|_, launch| launch.set("durability", durability));
        let writer = SteadyWriter::start(&group);
        let mut primary = 0;
        for _ in 0..3 {
            writer.wait_for_progress();
            let mut askers: Vec<_> = group.sentinels.iter().map(Node::client).collect();
            askers.iter_mut().for_each(|asker| asker.check("SENTINEL CHECK mymaster"));
            askers.iter_mut().for_each(|asker| asker.send("SENTINEL FAILOVER mymaster"));
            askers.iter_mut().for_each(|asker| _ = asker.read());
            wait_until("every failover is over", || {
                askers.iter_mut().all(|asker| {
                    asker.call("SENTINEL MASTER mymaster").fields()["flags"].text() == "master"
                })
            });
            primary = group.wait_for_agreement();
            group.wait_in_sync_with(primary);
        }
        assert_eq!(writer.stop().missing_from(&group.servers[primary]), 0);
        let logs: String = group.sentinels.iter().map(Node::log).collect();
        assert!(logs.contains("+switch-master") && !logs.contains("is forced"), "{logs}");
    }
}

#[test]
fn a_sentinel_does_not_overrule_an_operators_failover() {
    // The pause holds a Sentinel's hello, and the requests behind it.
    for (durability, hello_ms) in [("async", 2000), ("async", 1), ("quorum", 2000), ("quorum", 1)] {
        let mut group = patient_group(|index, launch| {
            launch.set("durability", durability).set("replica-priority", [100, 1, 100][index])
        });
        group.servers[0].check("SET early 1 => OK");
        group.sentinels[0].check("SENTINEL CHECK mymaster");
        group.sentinels[0].check(&format!("SENTINEL DEBUG publish-period {hello_ms}"));
        group.servers[2].signal(Signal::STOP);
        let target = group.servers[2].port();
        group.servers[0].check(&format!("SET k v => OK\nFAILOVER TO 127.0.0.1 {target} => OK"));
        let sentinel = &group.sentinels[0];
        // It accepts the request only if it has not seen the handover yet.
        if sentinel.call("SENTINEL FAILOVER mymaster").as_error().is_none() {
            sentinel.wait_for_log("-failover-abort-in-progress");
        }
        wait_until("it says that a failover is under way", || {
            let reply = sentinel.call("SENTINEL FAILOVER mymaster");
            reply.as_error().is_some_and(|error| error.starts_with(b"INPROG"))
        });
        group.servers[2].signal(Signal::CONT);
        assert_eq!(group.wait_for_primary_other_than(0), 2);
        group.servers[2].check("GET k => \"v\"");
    }
}

#[test]
fn sentinels_adopt_a_servers_own_failover() {
    let group = patient_group(|_, launch| launch);
    group.servers[0].check(&format!("FAILOVER TO 127.0.0.1 {} => OK", group.servers[2].port()));
    assert_eq!(group.wait_for_primary_other_than(0), 2);
    group.wait_in_sync_with(2);
    wait_for_saved_role(&group.servers[2]);
}

#[test]
fn sentinels_adopt_a_handover_to_a_replica_that_they_have_not_met() {
    let mut group = patient_group(|_, launch| launch);
    group.sentinels.iter_mut().for_each(|sentinel| sentinel.signal(Signal::STOP));
    let newcomer = Node::replica(&group.servers[0]).start();
    newcomer.wait_in_sync_with(&group.servers[0]);
    let order = format!("FAILOVER TO 127.0.0.1 {}", newcomer.port());
    wait_until("it hands over", || group.servers[0].call(&order).as_error().is_none());
    newcomer.wait_for_info("role", "master");
    group.servers.push(newcomer);
    group.sentinels.iter_mut().for_each(|sentinel| sentinel.signal(Signal::CONT));
    assert_eq!(group.wait_for_primary_other_than(0), 3);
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
fn the_preferred_replica_first_copies_the_fresher_one() {
    let mut group =
        quick_group("", |index, launch| launch.set("replica-priority", [100, 1, 0][index]));
    cut_off(&group.servers[1]);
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
