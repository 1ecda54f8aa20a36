//! Sentinel on real processes. The simulator covers partitions and races.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use redis::sentinel::{SentinelClient, SentinelServerType};
use regent_tests::{Group, Node, Port, Reply, Signal, wait_for, wait_until};

use crate::common::{QUICK, names, quick_group};

/// One Sentinel that needs nobody's agreement.
fn lone_sentinel(primary: &Node, settings: &str) -> Node {
    Node::sentinel(&format!(
        "sentinel monitor mymaster 127.0.0.1 {} 1\n{QUICK}\n{settings}\n",
        primary.port()
    ))
    .start()
}

fn wait_for_promotion(sentinel: &Node, replica: &Node) {
    wait_until("it is named", || names(sentinel, replica));
}

#[test]
fn a_client_library_writes_through_a_failover_and_the_old_primary_is_demoted() {
    let mut group = Group::regent();
    let urls = group.sentinels.iter().map(|node| format!("redis://{}", node.address())).collect();
    let mut client =
        SentinelClient::build(urls, Group::NAME.to_owned(), None, SentinelServerType::Master)
            .unwrap();
    let mut increment = || {
        let mut connection = client.get_connection().ok()?;
        redis::pipe()
            .incr("count", 1)
            .cmd("WAIT")
            .arg(1)
            .arg(0)
            .query::<(i64, i64)>(&mut connection)
            .ok()
    };
    (1..=10).for_each(|count| assert_eq!(wait_for("a write is taken", &mut increment).0, count));
    group.servers[1..].iter().for_each(|replica| replica.wait_in_sync_with(&group.servers[0]));
    let mut events = group.sentinels[0].client();
    events.check("SUBSCRIBE +switch-master");

    group.servers[0].kill();
    assert_eq!(wait_for("a write is taken", &mut increment).0, 11);
    let new = group.wait_for_primary_other_than(0);
    let [old_port, new_port] = [0, new].map(|index| group.servers[index].port());
    events.check(&format!(
        r#"=> ["message", "+switch-master", "mymaster 127.0.0.1 {old_port} 127.0.0.1 {new_port}"]"#
    ));
    let logs = || group.sentinels.iter().map(Node::log).collect::<String>();
    wait_until("the failover has ended", || logs().contains("+failover-end"));
    for event in [
        "+slave slave",
        "+sentinel sentinel",
        "+sdown master",
        "+odown master",
        "#quorum 2/2",
        "+elected-leader",
        "+slave-reconf-done",
    ] {
        assert!(logs().contains(event), "{event}");
    }

    group.servers[0].restart();
    group.servers[0].wait_in_sync_with(&group.servers[new]);
    group.servers[0].check("GET count => \"11\"");
    assert!(group.servers[0].config_text().contains(&format!("replicaof 127.0.0.1 {new_port}")));
}

#[test]
fn it_describes_the_group_and_remembers_it_across_a_restart() {
    let mut group = Group::regent();
    let port = group.servers[0].port();
    group.sentinels[0].check(&format!(
        r#"ROLE => ["sentinel", ["mymaster"]]
           SENTINEL MASTERS => [["name", "mymaster", "ip", "127.0.0.1", "port", "{port}", ..."num-slaves", "2", "num-other-sentinels", "2", "quorum", "2", ...]]
           SENTINEL SLAVES mymaster => [["name", "127.0.0.1:..."master-port", "{port}", "slave-priority", "100", ...]]
           SENTINEL MASTER other => -ERR No such master with that name
           SENTINEL CKQUORUM mymaster => OK 3 usable Sentinels...
           INFO sentinel => "...master0:name=mymaster,status=ok,address=127.0.0.1:{port},slaves=2,sentinels=3..."
           GET k => -ERR unknown command...
           SENTINEL FLUSHCONFIG => OK"#
    ));
    let id = group.sentinels[0].call("SENTINEL MYID");
    group.servers.iter_mut().chain(&mut group.sentinels).for_each(Node::kill);
    group.sentinels[0].restart();
    assert_eq!(group.sentinels[0].call("SENTINEL MYID"), id);
    group.sentinels[0].check(
        r#"INFO sentinel => "...slaves=2,sentinels=3..."
           SENTINEL RESET my* => 1
           INFO sentinel => "...slaves=0,sentinels=1...""#,
    );
}

#[test]
fn the_lowest_priority_wins_and_zero_never_does() {
    for (priorities, winner) in [([100, 50, 10], 2), ([100, 200, 0], 1)] {
        let mut group =
            quick_group("", |index, launch| launch.set("replica-priority", priorities[index]));
        group.servers[0].kill();
        assert_eq!(group.wait_for_primary_other_than(0), winner);
    }
}

#[test]
fn among_equals_the_greatest_offset_wins() {
    let mut primary = Node::primary().start();
    let proxy = regent_tests::Proxy::to(primary.address());
    let (behind, ahead) =
        (Node::primary().replica_of(proxy.port()).start(), Node::replica(&primary).start());
    [&behind, &ahead].iter().for_each(|replica| replica.wait_in_sync_with(&primary));
    let sentinel = lone_sentinel(&primary, "sentinel can-failover mymaster no");
    wait_until("both are known", || sentinel.call("SENTINEL REPLICAS mymaster").items().len() == 2);
    proxy.stall();
    primary.check("SET k v\nWAIT 1 0");
    ahead.wait_in_sync_with(&primary);
    primary.kill();
    sentinel.wait_for_log("+odown");
    sentinel.check("SENTINEL SET mymaster can-failover yes");
    wait_for_promotion(&sentinel, &ahead);
}

#[test]
fn a_minority_never_fails_over() {
    let mut group = Group::regent();
    group.sentinels[0].check("SENTINEL SET mymaster quorum 1");
    group.sentinels[1..].iter_mut().chain(&mut group.servers[..2]).for_each(Node::kill);
    let survivor = &group.sentinels[0];
    survivor.wait_for_log("-failover-abort-not-elected");
    survivor.check("SENTINEL CKQUORUM mymaster => -NOQUORUM 1 usable...SENTINEL FORGET...");
    assert!(survivor.log().contains("+sdown slave") && !survivor.log().contains("+odown slave"));
    assert_eq!(group.named_by(&mut survivor.client()), 0);

    for dead in &group.sentinels[1..] {
        survivor.check(&format!("SENTINEL FORGET mymaster {} => OK", dead.address()));
    }
    wait_for_promotion(survivor, &group.servers[2]);
}

#[test]
fn a_file_from_redis_2_6_starts_it() {
    let primary = Node::primary().start();
    let port = primary.port();
    let sentinel = Node::sentinel(&format!(
        "sentinel monitor mymaster localhost {port} 2
         sentinel down-after-milliseconds mymaster 5000
         sentinel failover-timeout mymaster 900000
         sentinel can-failover mymaster yes
         sentinel parallel-syncs mymaster 1"
    ))
    .start();
    wait_until("the name resolves", || {
        sentinel.call("SENTINEL GET-MASTER-ADDR-BY-NAME mymaster").texts()[0] == "127.0.0.1"
    });
    let id = sentinel.call("SENTINEL MYID").text();
    sentinel.check(&format!("SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 {port} => [0, \"{id}\"]"));
    assert!(!sentinel.log().contains("+vote-for-leader"));
    let refusal =
        Node::sentinel("sentinel resolve-hostnames no\nsentinel monitor m localhost 1 2\n")
            .refusal();
    assert!(refusal.contains("line 2") && refusal.contains("resolve-hostnames"), "{refusal}");
}

#[test]
fn one_that_cannot_fail_over_votes_and_never_leads() {
    let mut group = quick_group("sentinel can-failover mymaster no", |_, launch| launch);
    group.sentinels[2].check("SENTINEL SET mymaster can-failover yes");
    group.servers[0].kill();
    group.wait_for_primary_other_than(0);
    let has_tried = group.sentinels.iter().map(|sentinel| sentinel.log().contains("+try-failover"));
    assert_eq!(has_tried.collect::<Vec<_>>(), [false, false, true]);
}

#[test]
fn a_vote_is_cast_once_and_only_when_it_is_on_disk() {
    let port = Port::reserve();
    let mut sentinel = Node::sentinel(&format!(
        "sentinel monitor m 127.0.0.1 {port} 2\nsentinel state-config-file {{dir}}/state\n"
    ))
    .start();
    let written = fs::read(sentinel.config_path()).unwrap();
    let ask =
        |epoch, id| format!("SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 {port} {epoch} {id} =>");
    sentinel.check(&format!("{} [0, \"a\", 5]\n{} [0, \"a\", 5]", ask(5, "a"), ask(5, "b")));
    sentinel.restart();
    sentinel.check(&format!("{} [0, \"*\", 5]", ask(5, "b")));
    assert_eq!(fs::read(sentinel.config_path()).unwrap(), written);

    let state = sentinel.dir().join("state");
    // The save that follows a start must not meet the folder.
    sentinel.check("SENTINEL FLUSHCONFIG => OK");
    fs::remove_file(&state).unwrap();
    fs::create_dir(&state).unwrap();
    sentinel.check(&format!("{} [0, \"*\", 0]", ask(6, "b")));
    fs::remove_dir(&state).unwrap();
    sentinel.wait_for_info("sentinel_last_save_status", "ok");
    sentinel.check(&format!("{} [0, \"b\", 6]", ask(6, "b")));
}

#[test]
fn one_that_cannot_save_runs_and_warns_and_votes_only_once_it_can() {
    let primary = Node::primary().start();
    let sentinel = lone_sentinel(&primary, "sentinel state-config-file {dir}/absent/state");
    sentinel.wait_for_info("sentinel_last_save_status", "err");
    sentinel.wait_for_log("set 'sentinel state-config-file PATH'");
    let ask = format!("SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 {} 5 a", primary.port());
    assert_eq!(sentinel.call(&ask).items()[1].text(), "*");

    fs::create_dir(sentinel.dir().join("absent")).unwrap();
    sentinel.wait_for_log("can save its configuration again");
    assert!(!sentinel.log().contains("+vote-for-leader"));
    assert_eq!(sentinel.call(&ask).items()[1].text(), "a");
}

#[test]
fn a_replica_in_its_first_sync_is_not_promoted_and_the_log_says_why() {
    let mut primary = Node::primary().set("repl-diskless-sync-delay", 1000).start();
    primary.check("SET k v");
    let replica = Node::replica(&primary).start();
    let sentinel = lone_sentinel(&primary, "");
    sentinel.wait_for_log("+slave");
    primary.kill();
    sentinel.wait_for_log("can't be promoted: it has no data: it has not finished a sync");
    assert_eq!(replica.info().text("role"), "slave");
}

/// The only copy goes with the primary, while two replicas wait for their first sync.
fn group_without_a_copy() -> (Node, [Node; 2]) {
    let mut primary = Node::primary().set("repl-diskless-sync-delay", 1000).start();
    primary.check("SET k v");
    let replicas = [(); 2].map(|()| Node::replica(&primary).start());
    primary.wait_for_info("connected_slaves", 2);
    let sentinel = lone_sentinel(&primary, "");
    for replica in &replicas {
        sentinel.wait_for_log(&format!("+slave slave {}", replica.address()));
    }
    primary.kill();
    sentinel.wait_for_log("it has no data");
    (sentinel, replicas)
}

/// The server that `SENTINEL CHECK` names after these words, and then the other one.
fn advised<'a>(sentinel: &Node, cure: &str, servers: &'a [Node; 2]) -> [&'a Node; 2] {
    let index = wait_for("the advice", || {
        let check = format!("{:?}", sentinel.call("SENTINEL CHECK mymaster"));
        servers.iter().position(|it| check.contains(&format!("{cure} {}.", it.address())))
    });
    [&servers[index], &servers[1 - index]]
}

#[test]
fn a_group_with_no_copy_left_goes_on_from_the_blank_replica_that_an_operator_promotes() {
    let (sentinel, replicas) = group_without_a_copy();
    let [chosen, other] = advised(&sentinel, "run REPLICAOF NO ONE on", &replicas);
    sentinel.wait_for_log("to go on without the data, run REPLICAOF NO ONE on");
    chosen.check("REPLICAOF NO ONE");
    wait_for_promotion(&sentinel, chosen);
    other.wait_in_sync_with(chosen);
}

#[test]
fn a_blank_server_that_merely_starts_as_a_primary_leads_only_once_it_is_monitored() {
    let (sentinel, mut servers) = group_without_a_copy();
    for server in &mut servers {
        server.kill();
        server.add_flags(["--replicaof", "no", "one"]);
        server.restart();
        sentinel.wait_for_log(&format!("+reboot slave {}", server.address()));
    }
    let [chosen, other] = advised(&sentinel, "and then MONITOR", &servers);
    assert!(!sentinel.log().contains("+try-failover"));
    sentinel.check("SENTINEL REMOVE mymaster");
    sentinel.check(&format!("SENTINEL MONITOR mymaster 127.0.0.1 {} 1", chosen.port()));
    wait_for_promotion(&sentinel, chosen);
    other.wait_in_sync_with(chosen);
}

#[test]
fn a_promoted_blank_replica_is_not_adopted_while_a_server_with_the_data_answers() {
    let mut primary = Node::primary().start();
    primary.check("SET k v");
    let mut holder = Node::replica(&primary).set("replica-priority", 0).start();
    holder.wait_in_sync_with(&primary);
    primary.check("CONFIG SET repl-diskless-sync-delay 1000");
    let blank = Node::replica(&primary).start();
    primary.wait_for_info("connected_slaves", 2);
    let sentinel = lone_sentinel(&primary, "");
    sentinel.wait_for_log(&format!("+slave slave {}", blank.address()));
    primary.kill();
    sentinel.wait_for_log("it has no data");

    blank.check("REPLICAOF NO ONE");
    let check = format!("{:?}", sentinel.call("SENTINEL CHECK mymaster 5000"));
    assert!(check.contains("No replica can be promoted."), "{check}");
    assert!(!check.contains("REPLICAOF NO ONE"), "{check}");
    holder.kill();
    wait_for_promotion(&sentinel, &blank);
}

#[test]
fn a_primary_that_is_frozen_loading_or_stalled_on_its_disk_is_failed_over() {
    let faults: [fn(&mut Node); 3] = [
        |primary| primary.signal(Signal::STOP),
        |primary| {
            primary.add_flags(["--key-load-delay", "100000000"]);
            primary.respawn();
        },
        |primary| {
            primary.check("DEBUG AOF-FLUSH-SLEEP 100000000");
            primary.client().send("SET k w");
        },
    ];
    for fault in faults {
        let mut primary = Node::primary().set("appendonly", "yes").start();
        primary.check("SET k v");
        let replica = Node::replica(&primary).start();
        replica.wait_in_sync_with(&primary);
        let sentinel = lone_sentinel(&primary, "");
        sentinel.wait_for_log("+slave");
        fault(&mut primary);
        wait_for_promotion(&sentinel, &replica);
    }
}

#[test]
fn it_fails_over_with_the_documented_user_and_runs_its_scripts() {
    let user = "user sentinel on >pw allchannels +multi +slaveof +ping +exec +subscribe +config|rewrite +role +publish +info \
                +client|setname +client|kill +script|kill";
    let mut primary = Node::primary().config(user).start();
    let replica = Node::replica(&primary).config(user).start();
    replica.wait_in_sync_with(&primary);
    let script = primary.dir().join("script");
    fs::write(&script, "#!/bin/sh\necho \"$#: $*\" >> \"$0.log\"\n")
        .and_then(|()| fs::set_permissions(&script, PermissionsExt::from_mode(0o755)))
        .unwrap();
    let settings = [
        "auth-user mymaster sentinel",
        "auth-pass mymaster pw",
        "notification-script mymaster S",
        "client-reconfig-script mymaster S",
    ];
    let sentinel = lone_sentinel(
        &primary,
        &settings
            .map(|line| format!("sentinel {line}").replace('S', &script.to_string_lossy()))
            .join("\n"),
    );
    sentinel.wait_for_log("+slave");
    primary.kill();
    let addresses = format!("127.0.0.1 {} 127.0.0.1 {}", primary.port(), replica.port());
    for line in [
        format!("7: mymaster leader start {addresses}"),
        format!("2: +switch-master mymaster {addresses}"),
    ] {
        wait_until(&line, || {
            fs::read_to_string(script.with_extension("log")).is_ok_and(|log| log.contains(&line))
        });
    }
    replica.check("ACL LOG => []");
}

#[test]
fn one_server_under_two_addresses_is_one_node() {
    let primary = Node::primary().flags(["--bind", "127.0.0.1", "127.0.0.2"]).start();
    let sentinel = lone_sentinel(
        &primary,
        &format!("sentinel known-replica mymaster 127.0.0.2 {}", primary.port()),
    );
    sentinel.wait_for_log("-dup-slave");
    sentinel.check("SENTINEL REPLICAS mymaster => []");
}
