//! `durability quorum`, on real processes. The simulator and `scripts/chaos` try the partitions.

use std::time::Duration;

use regent_tests::{Group, Launch, Node, Signal, SteadyWriter, wait_for, wait_until};

use crate::common::quick_group;

pub const SYNCED: [&str; 4] = ["--appendonly", "yes", "--appendfsync", "always"];

pub fn group(adjust: impl Fn(Launch) -> Launch) -> Group {
    let group = quick_group("", |_, launch| adjust(launch.set("durability", "quorum")));
    group.servers.iter().for_each(|server| server.wait_for_voters(3));
    group
}

/// Three servers and no Sentinel, with a `quorum-timeout` that no test reaches.
pub fn trio_with(adjust: impl Fn(Launch) -> Launch) -> [Node; 3] {
    let primary = adjust(member(Node::primary())).start();
    let [one, other] = [(); 2].map(|()| adjust(member(Node::replica(&primary))).start());
    let servers = [primary, one, other];
    for server in &servers {
        server.wait_for_voters(3);
        server.wait_for_info("quorum_level", 2);
    }
    servers[0].check("SET founded 1");
    servers
}

pub fn member(launch: Launch) -> Launch {
    launch.set("durability", "quorum").set("quorum-timeout", 600_000)
}

/// Three servers and no Sentinel.
fn trio(timeout_ms: u32) -> [Node; 3] {
    let start = |launch: Launch| {
        launch.set("durability", "quorum").set("quorum-timeout", timeout_ms).start()
    };
    let primary = start(Node::primary());
    primary.check(&format!(
        "CONFIG SET quorum-timeout 10
         SET k v => -NOREPLICAS ...waits for its first replica.
         CONFIG SET quorum-timeout {timeout_ms}"
    ));
    let servers = [start(Node::replica(&primary)), start(Node::replica(&primary))];
    servers.iter().for_each(|server| server.wait_for_voters(3));
    let [one, other] = servers;
    [primary, one, other]
}

pub fn wait_for_leader(group: &Group) -> usize {
    let leader = wait_for("a server leads", || {
        group
            .servers
            .iter()
            .position(|server| server.info().get("quorum_status") == Some("leading"))
    });
    group.wait_in_sync_with(leader);
    leader
}

#[test]
fn nothing_shows_a_write_until_a_majority_has_it() {
    let [primary, mut one, mut other] = trio(600_000);
    let [mut writer, mut reader, mut script, mut blocked, mut listener] =
        [(); 5].map(|()| primary.client());
    listener.check("CONFIG SET notify-keyspace-events KA\nSUBSCRIBE __keyspace@0__:list");
    blocked.send("BLPOP list 0");
    primary.wait_for_info("blocked_clients", 1);
    [&mut one, &mut other].into_iter().for_each(|replica| replica.signal(Signal::STOP));

    writer.send("RPUSH list a b");
    primary.wait_for_info("blocked_clients", 0);
    reader.send("LLEN list");
    script.send(["EVAL", "return redis.call('llen', 'list')", "0"]);
    for client in [&mut writer, &mut reader, &mut script, &mut blocked, &mut listener] {
        assert!(client.is_silent_for(Duration::from_millis(50)));
    }
    primary.check("PING => PONG\nPUBLISH __sentinel__:hello x => 0");

    one.signal(Signal::CONT);
    writer.check("=> 2");
    [reader, script].into_iter().for_each(|mut client| client.check("=> 1"));
    blocked.check(r#"=> ["list", "a"]"#);
    listener.check(r#"=> ["message", ..., "rpush"]"#);
}

#[test]
fn a_replica_shows_only_what_is_committed() {
    let [primary, one, mut other] = trio(600_000);
    let more = [(); 2].map(|()| Node::replica(&primary).set("durability", "quorum").start());
    one.wait_for_voters(5);
    let mut settled = primary.client();
    settled.check("DEL k\nPUBLISH settled 1\nWAIT 4 0 => 4");
    drop(more);
    other.signal(Signal::STOP);
    let (mut writer, mut reader) = (primary.client(), one.client());
    writer.send("SET k v");
    wait_until("it has run", || primary.info().get("db0").is_some());
    let end = primary.info().int("master_repl_offset");
    wait_until("the replica holds it", || one.info().int("quorum_offset") >= end);
    reader.check("GET k => nil");
    other.signal(Signal::CONT);
    writer.check("=> OK\nWAIT 2 0 => 2");
    reader.check(r#"GET k => "v""#);
}

#[test]
fn without_a_majority_an_unknown_outcome_gets_no_reply_and_later_writes_get_an_error() {
    let [primary, mut one, mut other] = trio(600_000);
    [&mut one, &mut other].into_iter().for_each(|replica| replica.signal(Signal::STOP));
    let mut writer = primary.client();
    writer.send("SET unknown v");
    wait_until("it has run", || primary.info().get("db0").is_some());
    primary.check("CONFIG SET quorum-timeout 100");
    assert_eq!(writer.wait_for_close(), b"");
    primary.wait_for_info("quorum_status", "stalled");
    primary.check("SET refused v => -NOREPLICAS No majority...\nGET unknown => -MASTERDOWN ...\nCONFIG SET quorum-timeout 600000");
    one.signal(Signal::CONT);
    primary.check(r#"KEYS * => ["unknown"]"#);
}

#[test]
fn only_an_election_or_force_promotes() {
    let [mut primary, one, _other] = trio(600_000);
    primary.check("SET k v");
    one.wait_in_sync_with(&primary);
    primary.kill();
    one.check(
        r#"
        REPLICAOF NO ONE => -ERR With durability quorum...
        QUORUM LEAD 2 => -ERR This server can't lead...
        QUORUM FORCE => OK
        GET k => "v"
    "#,
    );
}

#[test]
fn a_voter_is_replaced_at_its_address_or_removed() {
    let [primary, mut one, other] = trio(600_000);
    let old_id = one.info().text("quorum_id").to_owned();
    one.kill();
    std::fs::remove_file(one.dir().join("dump.rdb.quorum")).unwrap();
    one.restart();
    let new_id = one.info().text("quorum_id").to_owned();
    wait_until("it has joined", || primary.info().text("quorum_voters").contains(&new_id));
    assert!(!primary.info().text("quorum_voters").contains(&old_id));

    let remove = format!("QUORUM REMOVE {}", other.address());
    primary.check(&format!("SET k v\n{remove} => -ERR That voter is running..."));
    drop(other);
    primary.wait_for_info("connected_slaves", 1);
    primary.check(&format!("{remove} => OK\nSET k w => OK"));
    one.wait_for_voters(2);
}

#[test]
fn kills_and_planned_failovers_lose_nothing() {
    let mut group = group(|launch| launch);
    let writer = SteadyWriter::start(&group);
    for _ in 0..2 {
        let old = wait_for_leader(&group);
        group.servers[old].kill();
        group.wait_for_primary_other_than(old);
        writer.wait_for_progress();
        group.servers[old].restart();
        group.servers[old].wait_for_info("quorum_status", "following");
        group.wait_in_sync_with(group.fail_over());
    }
    assert_eq!(writer.stop().missing_from(&group.servers[wait_for_leader(&group)]), 0);
}

#[test]
fn the_whole_group_comes_back_from_a_crash_with_synced_aofs_or_from_a_clean_stop() {
    for is_crash in [true, false] {
        let mut group = group(|launch| match is_crash {
            true => launch.set("appendonly", "yes").set("appendfsync", "always"),
            false => launch.set("shutdown-on-sigterm", "save"),
        });
        group.servers.iter().for_each(Node::wait_until_saved);
        let writer = SteadyWriter::start(&group);
        group.servers.iter_mut().for_each(if is_crash { Node::kill } else { Node::stop });
        group.servers.iter_mut().for_each(Node::restart);
        assert_eq!(writer.stop().missing_from(&group.servers[wait_for_leader(&group)]), 0);
    }
}

#[test]
fn a_running_group_takes_it_up_one_server_at_a_time() {
    let mut group = Group::regent();
    let writer = SteadyWriter::start(&group);
    for index in [1, 2, 0] {
        if index == 0 {
            group.wait_until_acquainted();
            group.wait_in_sync_with(group.fail_over());
        }
        group.servers[index].stop();
        group.servers[index].add_flags(["--durability", "quorum"]);
        group.servers[index].restart();
        group.servers[index].wait_for_info("master_link_status", "up");
    }
    group.servers[0].wait_for_voters(3);
    assert_eq!(writer.stop().missing_from(&group.servers[wait_for_leader(&group)]), 0);
}
