//! `/live`, `/ready`, `/primary`, `/replica` and `/safe-to-stop`.

use regent_tests::{Group, Launch, Members, Node, Port, Signal, http, wait_until};

const SPARED: &str = "can spare";

/// The codes of `/live`, `/ready`, `/primary` and `/replica`.
#[track_caller]
fn check_codes(node: &Node, expected: [u16; 4]) {
    let answers = ["/live", "/ready", "/primary", "/replica"].map(|path| node.get(path));
    assert_eq!(answers.each_ref().map(|it| it.code), expected, "{answers:?}");
}

#[track_caller]
fn check_ready(node: &Node) {
    let answer = node.get("/ready");
    assert_eq!(answer.code, 200, "{answer:?}");
}

/// Returns the primary's index first.
fn start_members(adjust: impl Fn(Launch) -> Launch) -> (Members, [usize; 3]) {
    let members = Members::start(|launch| adjust(launch.http()));
    members.servers.iter().for_each(|server| _ = server.wait_for_code("/ready", 200, ""));
    let primary = members.primary();
    (members, [0, 1, 2].map(|offset| (primary + offset) % 3))
}

#[test]
fn each_mode_says_what_it_is() {
    let mut primary = Node::primary().http().start();
    let replica = Node::replica(&primary).http().start();
    replica.wait_in_sync_with(&primary);
    check_codes(&primary, [200, 200, 200, 503]);
    check_codes(&replica, [200, 200, 503, 200]);
    check_codes(&Node::sentinel("").http().start(), [200, 200, 503, 503]);

    primary.check("CONFIG SET min-replicas-to-write 2");
    primary.wait_for_code("/primary", 503, "Not enough good replicas");
    primary.kill();
    replica.wait_for_code("/replica", 503, "not in sync");
    check_ready(&replica);
}

#[test]
fn a_replica_that_has_never_synced_is_not_ready() {
    let absent = Port::reserve();
    let replica = Node::primary().replica_of(absent.number()).http().start();
    replica.wait_for_code("/ready", 503, "not in sync");
    replica.check("REPLICAOF NO ONE");
    check_codes(&replica, [200, 200, 200, 503]);
}

#[test]
fn a_node_is_live_and_not_ready_through_a_long_load() {
    let mut node = Node::primary().http().start();
    node.check("DEBUG POPULATE 1000\nSAVE");
    node.add_flags(["--key-load-delay", "1000000"]);
    node.respawn();
    node.wait_for_code("/ready", 503, "loading");
    check_codes(&node, [200, 503, 503, 503]);
    assert_eq!(node.get("/metrics").metric("redis_loading_dump_file"), Some(1.0));
}

#[test]
fn a_node_is_live_through_a_slow_command_and_ready_after_it() {
    let node = Node::primary().http().set("busy-reply-threshold", 100).start();
    let mut client = node.client();
    client.send(["EVAL", "while true do end", "0"]);
    let ask = |path| http::get(node.http_address(), path).unwrap();
    wait_until("it is busy", || ask("/ready").is_busy());
    assert_eq!(
        ["/live", "/ready", "/primary", "/status"].map(|path| ask(path).code),
        [200, 503, 503, 503]
    );
    let metrics = ask("/metrics");
    assert!(
        metrics.metric("redis_up") == Some(0.0)
            && metrics.metric("regent_busy_seconds") > Some(0.0)
    );

    node.check("SCRIPT KILL => OK");
    check_codes(&node, [200, 200, 200, 503]);
    assert_eq!(node.get("/metrics").metric("regent_busy_seconds"), Some(0.0));
}

#[test]
fn a_member_that_waits_for_its_founding_says_for_whom() {
    let mut launches = Members::launches(3);
    let alone = launches.remove(0).http().spawn();
    alone.wait_for_code("/ready", 503, "can't be founded yet");
    check_codes(&alone, [200, 503, 503, 503]);
    alone.wait_for_code("/status", 200, "can't be founded yet");
}

#[test]
fn the_survivors_of_one_failure_stay_ready_and_may_not_stop() {
    for durability in ["quorum", "async"] {
        let (mut members, [old, one, other]) = start_members(|it| it.set("durability", durability));
        members.servers.iter().for_each(|it| _ = it.wait_for_code("/safe-to-stop", 200, SPARED));

        members.servers[old].kill();
        let survivors = [one, other].map(|index| &members.servers[index]);
        wait_until("there is a new primary, with a replica", || {
            survivors.into_iter().for_each(check_ready);
            let is_any = |path| survivors.iter().any(|it| it.get(path).code == 200);
            is_any("/primary") && is_any("/replica")
        });
        for survivor in survivors {
            assert_eq!(survivor.get("/safe-to-stop").code, 503);
            survivor
                .wait_for_metric(r#"regent_failover_would_succeed{master_name="mymaster"}"#, 0.0);
            // Some use this as a probe too.
            survivor.try_sentinel().unwrap().check("SENTINEL CKQUORUM mymaster => OK 2 usable...");
        }

        members.servers[old].respawn();
        members.servers[old].wait_for_code("/ready", 200, "");
        members.servers.iter().for_each(|it| _ = it.wait_for_code("/safe-to-stop", 200, SPARED));
    }
}

#[test]
fn a_member_is_ready_only_once_it_has_rejoined_and_a_primary_without_a_majority_is_no_primary() {
    // Nobody is deposed while the primary is frozen.
    let (mut members, [primary, one, other]) =
        start_members(|it| it.set("group-down-after", 600_000));
    members.servers[one].kill();
    members.servers[other].wait_for_code("/safe-to-stop", 503, "1 of 3 voters would be left");
    members.servers[primary].signal(Signal::STOP);
    members.servers[one].restart();
    assert_eq!(members.servers[one].get("/ready").code, 503);
    check_ready(&members.servers[other]);
    members.servers[primary].signal(Signal::CONT);
    members.servers[one].wait_for_code("/ready", 200, "votes");

    members.wipe(one);
    members.servers[one].respawn();
    members.servers[one].wait_for_code("/ready", 200, "");
    assert_eq!(members.servers[one].info().text("quorum_role"), "voter");

    let primary = members.primary();
    (0..3).filter(|&index| index != primary).for_each(|index| members.servers[index].kill());
    members.servers[primary].wait_for_code("/primary", 503, "No majority");
}

#[test]
fn a_read_replica_is_ready_without_a_vote_and_can_be_spared_when_no_voter_can() {
    let (mut members, [_, one, other]) = start_members(|launch| launch);
    let lines = Members::lines(members.servers.iter().map(Node::port));
    let reader = Members::launch().config(&lines).http().spawn();
    reader.wait_for_code("/ready", 200, "serves");
    members.servers[one].kill();
    members.servers[other].wait_for_code("/safe-to-stop", 503, "voters would be left");
    reader.wait_for_code("/safe-to-stop", 200, SPARED);
}

#[test]
fn with_separate_sentinels_each_node_knows_whether_it_can_be_spared() {
    let mut group = Group::start_with("", |_, it| it.http(), |_, it| it.http());
    for node in group.servers.iter().chain(&group.sentinels) {
        node.wait_for_code("/safe-to-stop", 200, SPARED);
    }
    group.servers[0].check("CONFIG SET min-replicas-to-write 2");
    group.servers[1].wait_for_code("/safe-to-stop", 503, "min-replicas-to-write is 2");
    group.servers[0].check("CONFIG SET min-replicas-to-write 1");
    group.servers[1].wait_for_code("/safe-to-stop", 200, SPARED);

    group.sentinels[2].kill();
    group.sentinels[0].wait_for_code("/safe-to-stop", 503, "1 of the 3 Sentinels");
    group.sentinels[1].kill();
    group.servers[0].wait_for_code("/safe-to-stop", 503, "no failover would succeed");
    group.servers[0].kill();
    group.servers[1].wait_for_code("/safe-to-stop", 503, "The primary is down");
}

#[test]
fn a_server_that_is_shutting_down_is_not_ready() {
    let mut primary = Node::primary().http().set("shutdown-timeout", 600).start();
    let mut replica = Node::replica(&primary).start();
    replica.wait_in_sync_with(&primary);
    replica.signal(Signal::STOP);
    primary.check("SET k v");
    primary.signal(Signal::TERM);
    primary.wait_for_code("/ready", 503, "shutting down");
    primary.check("SHUTDOWN ABORT => OK");
    check_codes(&primary, [200, 200, 200, 503]);
}
