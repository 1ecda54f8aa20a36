//! The guard against a stale primary: when it acts, and when it must not.

use std::fs;

use regent_tests::Program::Regent;
use regent_tests::{Group, Launch, Node, Reply, Signal, Writer, wait_until};

use crate::common::{copy_folder, count, cut_off, fill, patient_group, quick_group};

fn fill_group(group: &Group, prefix: &str) {
    fill(&group.servers[0], prefix);
    group.wait_in_sync_with(0);
}

fn with_aof(_: usize, launch: Launch) -> Launch {
    launch.set("appendonly", "yes")
}

#[track_caller]
fn expect_replacement(group: &Group, prefix: &str) {
    group.wait_in_sync_with(group.wait_for_primary_other_than(0));
    group.servers.iter().for_each(|server| assert_eq!(count(server, prefix), 1000));
}

#[track_caller]
fn expect_no_failover(group: &Group, prefix: &str) {
    group.wait_in_sync_with(0);
    group.servers.iter().for_each(|server| assert_eq!(count(server, prefix), 1000));
    assert!(!group.servers[0].log().contains("waits to be replaced"));
    group.sentinels.iter().for_each(|sentinel| assert!(!sentinel.log().contains("+odown")));
}

#[test]
fn a_primary_that_restarts_empty_or_from_an_old_snapshot_is_replaced() {
    for has_old_file in [false, true] {
        let mut group = patient_group(|_, launch| launch);
        fill_group(&group, "old");
        if has_old_file {
            group.servers[0].check("SAVE");
        }
        fill_group(&group, "new");
        group.servers[0].restart();
        expect_replacement(&group, "new");
    }
}

#[test]
fn a_primary_that_restarts_on_an_old_aof_is_replaced_under_every_policy() {
    for policy in ["always", "everysec", "no"] {
        let mut group = patient_group(|at, launch| with_aof(at, launch).set("appendfsync", policy));
        let live = group.servers[0].dir().join("appendonlydir");
        let copy = group.servers[0].dir().join("copy");
        fill_group(&group, "old");
        if policy == "no" {
            group.servers[0].check("BGREWRITEAOF");
            group.servers[0].wait_until_saved();
        }
        copy_folder(&live, &copy);
        fill_group(&group, "new");
        group.servers[0].kill();
        copy_folder(&copy, &live);
        group.servers[0].restart();
        expect_replacement(&group, "new");
    }
}

#[test]
fn the_guard_holds_after_the_replicas_and_the_sentinels_have_crashed_too() {
    let mut group = patient_group(|at, launch| if at == 0 { launch } else { with_aof(at, launch) });
    group.servers.iter().for_each(Node::wait_until_saved);
    fill_group(&group, "key");
    group.servers[0].check("SET last 1\nWAITAOF 0 2 0");
    let history = group.servers[0].info().text("master_replid").to_owned();
    for sentinel in &mut group.sentinels {
        wait_until("the history is saved", || sentinel.config_text().contains(&history));
        sentinel.kill();
    }
    group.servers.iter_mut().for_each(Node::kill);
    group.sentinels.iter_mut().for_each(Node::restart);
    group.servers[1..].iter_mut().for_each(Node::restart);
    for replica in &group.servers[1..] {
        wait_until("a Sentinel has called", || replica.call("CLIENT LIST").text().contains("-cmd"));
    }
    group.servers[0].restart();
    expect_replacement(&group, "key");
}

#[test]
fn a_primary_that_is_killed_under_load_has_all_in_its_aof_and_stays() {
    let mut group = patient_group(with_aof);
    fill_group(&group, "key");
    for _ in 0..3 {
        // Each write then reaches the file long after it could have reached the replicas.
        group.servers[0].check("DEBUG AOF-FLUSH-SLEEP 20000");
        let start = group.servers[1].info().int("master_repl_offset");
        let mut writer = group.servers[0].client();
        wait_until("the replica has had some of the writes", || {
            writer.send("INCR counter");
            group.servers[1].info().int("master_repl_offset") > start + 500
        });
        writer.send("INCR counter");
        group.servers[0].restart();
        expect_no_failover(&group, "key");
    }
}

#[test]
fn replicas_that_return_after_the_backlog_has_gone_copy_the_primary() {
    for restarts in [false, true] {
        let mut group = patient_group(|_, launch| launch.set("repl-backlog-ttl", 1));
        fill_group(&group, "early");
        group.servers[1..].iter_mut().for_each(|replica| replica.signal(Signal::STOP));
        group.servers[0].check("CLIENT KILL TYPE replica");
        group.servers[0].wait_for_info("repl_backlog_active", 0);
        fill(&group.servers[0], "later");
        if restarts {
            group.servers[0].check("SAVE");
            group.servers[0].restart();
        }
        group.servers[1..].iter_mut().for_each(|replica| replica.signal(Signal::CONT));
        expect_no_failover(&group, "later");
        assert!(!group.servers[1].log().contains("Set aside"));
    }
}

#[test]
fn a_replica_on_an_unrelated_snapshot_is_told_to_follow_and_sets_it_aside() {
    let other = Node::primary().start();
    let other_replica = Node::replica(&other).start();
    other_replica.wait_in_sync_with(&other);
    (0..5).for_each(|_| fill(&other, "foreign"));
    other.check("SAVE");

    let mut group = patient_group(|_, launch| launch);
    group.sentinels.iter().for_each(|it| it.check("SENTINEL DEBUG publish-period 200"));
    fill_group(&group, "key");
    group.servers[1].kill();
    fs::copy(other.dir().join("dump.rdb"), group.servers[1].dir().join("dump.rdb")).unwrap();
    group.servers[1].restart();
    let writer = Writer::start(&group.servers[0]);
    group.servers[1].wait_for_log("Set aside");
    writer.stop();
    expect_no_failover(&group, "key");
    assert_eq!(count(&group.servers[1], "foreign"), 0);
}

#[test]
fn a_replicas_word_does_not_stop_a_primary_that_has_lost_nothing() {
    let mut primary = Node::primary().set("replica-sync-guard", "yes").start();
    let claim = |primary: &Node, history: &str| {
        for lineage in [format!("capa regent-lineage:{history}@999999"), String::new()] {
            let mut caller = primary.client();
            caller.ok(format!("REPLCONF capa regent-guard {lineage}"));
            caller.send(format!("PSYNC {history} 999999"));
            caller.read_until("\r\n");
            primary.check("SET k v => OK\nGET k => \"v\"");
        }
    };
    claim(&primary, &"a".repeat(40));
    claim(&primary, primary.info().text("master_replid"));
    primary.check("SAVE");
    primary.restart();
    claim(&primary, &"a".repeat(40));
}

#[test]
fn without_a_sentinel_a_claim_to_more_of_its_own_history_does_not_stop_a_restarted_primary() {
    let mut primary = Node::primary().start();
    primary.check("SET k v\nSAVE");
    primary.restart();
    let claim = format!("regent-lineage:{}999", primary.info().text("repl_lineage"));
    primary.check(&format!(
        "REPLCONF capa regent-guard capa {claim}\nPSYNC ? -1 => -STALE ...\nSET k w => OK"
    ));
}

fn guarded(launch: Launch) -> Launch {
    launch.set("replica-sync-guard", "yes")
}

#[test]
fn a_replica_that_was_seeded_from_a_snapshot_does_not_replace_a_primary_with_a_later_aof() {
    let mut primary = guarded(Node::primary()).set("appendonly", "yes").start();
    fill(&primary, "old");
    primary.check("SAVE");
    fill(&primary, "new");
    primary.restart();
    let seed = fs::read(primary.dir().join("dump.rdb")).unwrap();
    let replica = guarded(Node::replica(&primary)).file("dump.rdb", seed).start();
    replica.wait_in_sync_with(&primary);
    assert_eq!(count(&replica, "new"), 1000);
}

#[test]
fn a_copy_of_a_running_primary_that_went_its_own_way_is_no_proof_against_it() {
    let primary = guarded(Node::primary()).start();
    fill(&primary, "old");
    primary.check("SAVE");
    let seed = fs::read(primary.dir().join("dump.rdb")).unwrap();
    let mut staging = guarded(Node::primary()).file("dump.rdb", seed).start();
    staging.check("SET staged 1\nSAVE");
    fill(&primary, "new");
    staging.add_flags(["--replicaof", "127.0.0.1", &primary.port().to_string()]);
    staging.restart();
    staging.wait_in_sync_with(&primary);
    assert_eq!(count(&staging, "new"), 1000);
}

#[test]
fn a_restart_on_the_snapshot_that_the_group_began_with_is_stale() {
    let seed = fs::read(concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/0.1/version-11.rdb"));
    let mut primary = guarded(Node::primary()).file("dump.rdb", seed.unwrap()).start();
    let replica = guarded(Node::replica(&primary)).start();
    replica.wait_in_sync_with(&primary);
    fill(&primary, "new");
    replica.wait_in_sync_with(&primary);
    primary.restart();
    primary.wait_for_log("waits to be replaced");
}

#[test]
fn the_guard_holds_for_a_replica_that_caught_up_across_a_failover() {
    let first = Node::primary().start();
    let [mut second, lagging] = [(); 2].map(|()| guarded(Node::replica(&first)).start());
    first.check("SET early 1\nWAIT 2 0");
    cut_off(&lagging);
    first.check("SET missed 1\nWAIT 1 0");
    second.check("SAVE\nREPLICAOF NO ONE");
    lagging.follow(&second);
    lagging.check("CONFIG SET masteruser '' masterauth ''");
    fill(&second, "new");
    lagging.wait_in_sync_with(&second);
    assert_eq!(second.info().int("sync_full"), 0);
    second.add_flags(["--replicaof", "no", "one"]);
    second.restart();
    second.wait_for_log("waits to be replaced");
}

#[test]
fn a_replica_that_copied_a_blank_primary_is_promoted_if_no_other_can_be() {
    let settings = "sentinel down-after-milliseconds mymaster 2000";
    let mut group = Group::start([Regent; 3], settings, |at, launch| {
        launch.set("replica-priority", [100, 0, 100][at])
    });
    fill_group(&group, "old");
    group.servers[2].kill();
    group.sentinels.iter().for_each(|sentinel| sentinel.wait_for_log("+sdown slave"));
    group.servers[0].restart();
    group.servers[2].restart();
    group.servers[1].wait_for_log("No full sync");
    fill(&group.servers[0], "new");
    group.servers[2].wait_in_sync_with(&group.servers[0]);
    group.servers[0].kill();
    assert_eq!(group.wait_for_primary_other_than(0), 2);
    assert_eq!(count(&group.servers[2], "new"), 1000);
}

#[test]
fn the_sentinels_name_arms_the_guard_only_for_a_user_who_may_promote() {
    for (rights, arms) in [("+client|setname", false), ("+client|setname +slaveof", true)] {
        let mut primary = Node::primary().start();
        let replica = Node::replica(&primary).start();
        replica.wait_in_sync_with(&primary);
        primary.check("SET k v\nWAIT 1 0");
        replica.check(&format!(
            "ACL SETUSER u on >p {rights}\nAUTH u p\nCLIENT SETNAME regent-sentinel => OK"
        ));
        primary.restart();
        match arms {
            true => replica.wait_for_log("No full sync"),
            false => replica.wait_in_sync_with(&primary),
        }
        assert_eq!(replica.client().int("DBSIZE"), i64::from(arms));
    }
}

#[test]
fn a_replica_that_a_sentinel_points_at_a_blank_primary_keeps_its_data_until_it_insists() {
    for (name, holds_out) in [("sentinel-1-cmd", true), ("operator", false)] {
        let primary = Node::primary().start();
        let replica = guarded(Node::replica(&primary)).start();
        fill(&primary, "old");
        replica.wait_in_sync_with(&primary);
        let blank = Node::primary().start();
        let order = format!("CLIENT SETNAME {name}\nREPLICAOF 127.0.0.1 {}", blank.port());
        replica.check(&order);
        if holds_out {
            replica.wait_for_log("No full sync");
            assert_eq!(count(&replica, "old"), 1000);
            replica.check(&order);
        }
        replica.wait_in_sync_with(&blank);
        assert_eq!(count(&replica, "old"), 0);
    }
}

#[test]
fn a_stale_primary_that_nobody_can_replace_serves_again() {
    let mut group = patient_group(|_, launch| launch.set("replica-priority", 0));
    fill_group(&group, "old");
    group.servers[0].check("SAVE");
    fill_group(&group, "new");
    group.servers[0].restart();
    group.servers[0].wait_for_log("waits to be replaced");
    wait_until("it takes writes", || group.servers[0].call("SET k v").as_error().is_none());
    assert!(!group.sentinels[0].log().contains("+sdown master"));
    assert_eq!(count(&group.servers[1], "new"), 1000);
}

#[test]
fn without_sentinels_the_guard_holds_until_an_operator_decides() {
    for (has_old_file, keeps_replicas_data) in [(true, true), (true, false), (false, true)] {
        let mut primary = Node::primary().set("replica-sync-guard", "yes").start();
        let replica = Node::replica(&primary).set("replica-sync-guard", "yes").start();
        replica.wait_in_sync_with(&primary);
        if has_old_file {
            primary.check("SAVE");
        }
        primary.check("SET k v\nWAIT 1 0");
        primary.restart();
        replica.wait_for_log("run REPLICAOF NO ONE");
        match has_old_file {
            true => primary.check("GET k => -MASTERDOWN ...\nSET k w => -NOREPLICAS ..."),
            false => primary.check("GET k => nil"),
        }
        replica.check(r#"GET k => "v""#);

        let (kept, dropped) =
            if keeps_replicas_data { (&replica, &primary) } else { (&primary, &replica) };
        kept.check("REPLICAOF NO ONE");
        dropped.follow(kept);
        dropped.wait_in_sync_with(kept);
        assert_eq!(dropped.client().int("DBSIZE"), i64::from(keeps_replicas_data));
    }
}

#[test]
fn in_a_cold_start_a_former_primary_does_not_undo_later_writes() {
    // The former primary has the best priority, so only its data speaks against it.
    let mut group = quick_group("", |at, launch| {
        with_aof(at, launch).set("replica-priority", [1, 50, 100][at])
    });
    group.servers.iter().for_each(Node::wait_until_saved);
    fill_group(&group, "early");
    group.sentinels[0].kill();
    group.servers[0].kill();
    let primary = group.wait_for_primary_other_than(0);
    let replica = 3 - primary;
    group.servers[replica].wait_in_sync_with(&group.servers[primary]);
    group.servers[replica].wait_until_saved();
    fill(&group.servers[primary], "later");
    group.servers[primary].check("SET last 1\nWAITAOF 1 1 0");
    group.sentinels[replica].check("SENTINEL FLUSHCONFIG");
    group.sentinels.iter_mut().chain(&mut group.servers).for_each(Node::kill);

    for host in [replica, 0] {
        group.servers[host].restart();
        group.sentinels[host].restart();
    }
    group.sentinels[0].wait_for_log("+switch-master");
    let successor = group.wait_for_primary_other_than(primary);
    group.servers[primary].restart();
    group.wait_in_sync_with(successor);
    group.servers.iter().for_each(|server| assert_eq!(count(server, "later"), 1000));
}

#[test]
fn a_blank_former_primary_is_not_promoted_because_the_real_one_restarts_as_its_replica() {
    let mut group = Group::regent();
    let first_configs: Vec<_> =
        group.servers.iter().map(|server| std::fs::read(server.config_path()).unwrap()).collect();
    let primary = group.fail_over();
    group.wait_in_sync_with(primary);
    group.servers[primary].insist("SET k v");
    group.wait_in_sync_with(primary);
    group.servers[primary].insist("SAVE");
    group.sentinels.iter_mut().for_each(|sentinel| sentinel.signal(Signal::STOP));
    for index in [0, primary] {
        group.servers[index].kill();
        std::fs::write(group.servers[index].config_path(), &first_configs[index]).unwrap();
    }
    for index in [0, primary] {
        group.servers[index].restart();
    }
    group.sentinels.iter_mut().for_each(|sentinel| sentinel.signal(Signal::CONT));
    wait_until("the blank server has the key again", || {
        group.servers[0].info().get("db0").is_some()
    });
}

#[test]
fn a_former_primary_on_an_old_snapshot_is_not_promoted_for_a_write_since_its_restart() {
    let mut group = Group::regent();
    let first_configs: Vec<_> =
        group.servers.iter().map(|server| fs::read(server.config_path()).unwrap()).collect();
    let primary = group.fail_over();
    group.wait_in_sync_with(primary);
    fill(&group.servers[primary], "old");
    group.wait_in_sync_with(primary);
    group.servers[0].check("SAVE");
    fill(&group.servers[primary], "new");
    group.wait_in_sync_with(primary);

    let holder = 3 - primary;
    group.sentinels.iter_mut().for_each(|sentinel| sentinel.signal(Signal::STOP));
    for index in [0, primary] {
        group.servers[index].kill();
        fs::write(group.servers[index].config_path(), &first_configs[index]).unwrap();
    }
    group.servers[0].restart();
    group.servers[0].insist("SET since-the-restart v");
    group.servers[primary].restart();
    group.servers[holder].wait_for_log("No full sync");
    group.sentinels.iter_mut().for_each(|sentinel| sentinel.signal(Signal::CONT));
    assert_eq!(group.wait_for_primary_other_than(primary), holder);
    assert_eq!(count(&group.servers[holder], "new"), 1000);
}
