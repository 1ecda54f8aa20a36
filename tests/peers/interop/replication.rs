//! Following the peers, and being followed by them.

use std::process::Command;

use regent_tests::Program::{self, Redict, Redis, Regent, Valkey};
use regent_tests::{Node, Writer, write_all_types};

/// Builds a chain while its head takes writes of every type, and checks that all its nodes agree.
fn chain(programs: &[Program], adjust: impl Fn(&Node)) -> Vec<Node> {
    let mut nodes = vec![Node::primary().program(programs[0]).start()];
    adjust(&nodes[0]);
    write_all_types(&mut nodes[0].client(), 20_000);
    let writer = Writer::start(&nodes[0]);
    for &program in &programs[1..] {
        let replica = Node::replica(nodes.last().unwrap()).program(program).start();
        replica.wait_for_info("master_link_status", "up");
        nodes.push(replica);
    }
    writer.stop();
    assert_agree(&nodes);
    nodes
}

#[track_caller]
fn assert_agree(nodes: &[Node]) {
    for node in &nodes[1..] {
        node.wait_in_sync_with(&nodes[0]);
        assert_eq!(node.digest(), nodes[0].digest());
    }
}

#[test]
fn data_passes_from_the_oldest_peer_to_the_newest() {
    chain(&[Redis, Regent, Valkey, Regent, Redict], |_| {});
}

#[test]
fn regent_bridges_redict_to_valkey_and_takes_over_without_a_full_sync() {
    let nodes = chain(&[Redict, Regent, Valkey], |_| {});
    nodes[1].check("REPLICAOF NO ONE");
    write_all_types(&mut nodes[1].client(), 1000);
    assert_agree(&nodes[1..]);
    assert_eq!(nodes[1].info().int("sync_full"), 1);
}

#[test]
fn redict_follows_regent() {
    chain(&[Regent, Redict], |_| {});
}

#[test]
fn redis_7_0_follows_regent_at_the_older_format() {
    chain(&[Regent, Redis], |primary| primary.check("CONFIG SET rdb-version 10"));
}

#[test]
fn the_older_format_is_kept_across_restarts_until_it_is_raised() {
    let mut nodes = chain(&[Redis, Regent], |_| {});
    nodes[1].check("SAVE");
    nodes[0].kill();
    nodes[1].restart();
    assert_eq!(nodes[1].info().int("rdb_version"), 10);
    nodes[1].check("CONFIG SET rdb-version 11");
    assert_eq!(nodes[1].info().int("rdb_version"), 11);
}

#[test]
fn the_peers_client_fetches_a_snapshot() {
    let primary = Node::primary().start();
    write_all_types(&mut primary.client(), 5000);
    let launch = Node::primary().program(Redict);
    let mut fetch = Command::new(Redict.tool("cli"));
    fetch.args(["-p", &primary.port().to_string(), "--rdb"]).arg(launch.dir().join("dump.rdb"));
    assert!(fetch.output().unwrap().status.success());
    assert_eq!(launch.start().digest(), primary.digest());
}
