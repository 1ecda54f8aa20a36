//! The steps of `docs/migrating.md`, and the peers' stock files.

use std::fs;

use regent_tests::Program::{self, Regent};
use regent_tests::{Group, Node, SteadyWriter, run_command, write_all_types};

use crate::forecast::status;
use crate::newer::FAR;
use crate::sentinel::SETTINGS;

pub fn replace(node: &mut Node, program: Program) {
    node.stop();
    node.set_program(program);
    node.restart();
}

fn replace_sentinels(group: &mut Group, program: Program) {
    for index in 0..3 {
        replace(&mut group.sentinels[index], program);
        group.wait_until_acquainted();
    }
}

/// Returns the new primary.
fn replace_servers(group: &mut Group, old: usize, program: Program) -> usize {
    for index in (0..3).filter(|&index| index != old) {
        replace(&mut group.servers[index], program);
        group.wait_in_sync_with(old);
    }
    group.wait_until_acquainted();
    let primary = group.fail_over();
    group.wait_in_sync_with(primary);
    replace(&mut group.servers[old], program);
    group.wait_in_sync_with(primary);
    primary
}

fn go_there_and_back(peer: Program) {
    let mut group = Group::start([peer; 3], SETTINGS, |_, launch| {
        launch.program(peer).set("shutdown-on-sigterm", "save")
    });
    write_all_types(&mut group.servers[0].client(), 2000);
    let has_field_expiry = Program::NEWEST.contains(&peer);
    let lease = |server: &Node, field: &str| {
        if has_field_expiry {
            server.check(&format!(
                "HSETEX leases PXAT {FAR} FIELDS 1 {field} 1\nHINCRBYFLOAT leases {field} 0.5"
            ));
        }
    };
    lease(&group.servers[0], "before");
    let writer = SteadyWriter::start(&group);

    replace_sentinels(&mut group, Regent);
    let primary = replace_servers(&mut group, 0, Regent);
    writer.wait_for_progress();
    lease(&group.servers[primary], "between");
    let primary = replace_servers(&mut group, primary, peer);
    replace_sentinels(&mut group, peer);

    assert_eq!(writer.stop().missing_from(&group.servers[primary]), 0, "{peer:?}");
    group.wait_in_sync_with(primary);
    for server in &group.servers {
        assert_eq!(server.digest(), group.servers[primary].digest(), "{peer:?}");
        if has_field_expiry {
            server.check(&format!("HPEXPIRETIME leases FIELDS 2 before between => [{FAR}, {FAR}]"));
        }
    }
}

#[test]
fn a_group_goes_to_regent_and_back_under_a_steady_writer() {
    Program::PEERS.into_iter().for_each(go_there_and_back);
}

#[test]
fn a_group_of_valkey_9_goes_to_regent_and_back_with_its_field_expiries() {
    go_there_and_back(Program::Valkey9);
}

#[test]
fn a_group_of_redis_8_goes_to_regent_and_back_with_its_field_expiries() {
    go_there_and_back(Program::Redis8);
}

#[test]
fn a_peer_that_restarts_empty_cannot_wipe_regent() {
    let patient = "sentinel down-after-milliseconds mymaster 600000";
    let mut group = Group::start([Regent; 3], patient, |index, launch| {
        launch.program([Program::Redict, Regent, Regent][index])
    });
    group.servers[0].check("SET k v\nWAIT 2 0");
    group.servers[0].restart();
    group.wait_in_sync_with(group.wait_for_primary_other_than(0));
    assert_eq!(group.servers[0].info().part("db0", "keys"), Some("1"));
}

/// The options move only what would reach outside the test. The stock Sentinel files name a
/// primary on port 6379, which is why this has a network of its own.
#[test]
fn debians_stock_files_start_regent_and_the_peer_starts_from_its_rewrite() {
    if !regent_tests::is_in_namespace("--net") {
        return;
    }
    run_command("ip link set lo up");
    for peer in Program::PEERS {
        let name = format!("{peer:?}").to_lowercase();
        let stock = |file: &str| {
            fs::read_to_string(
                peer.server().with_file_name(format!("../files/etc/{name}/{file}.conf")),
            )
            .unwrap()
        };
        for (launch, file) in [(Node::server(), name.as_str()), (Node::sentinel(""), "sentinel")] {
            let options = [
                "--port",
                "{port}",
                "--dir",
                "{dir}",
                "--logfile",
                "",
                "--pidfile",
                "pid",
                "--daemonize",
                "no",
                "--shutdown-on-sigterm",
                "nosave",
            ];
            let mut node = launch.config(&stock(file)).flags(options).start();
            node.check(if file == "sentinel" {
                "SENTINEL FLUSHCONFIG => OK"
            } else {
                "CONFIG REWRITE => OK"
            });
            replace(&mut node, peer);
        }
    }
}

#[test]
fn status_reads_a_group_of_peers() {
    let group = Group::start(Program::PEERS, SETTINGS, |index, launch| {
        launch.program(Program::PEERS[2 - index])
    });
    let (is_promised, tree) = status(&group.sentinels[0]);
    assert!(is_promised, "{tree}");
    for name in ["Redis 7.0", "Valkey 8", "Redict 7"] {
        assert!(tree.contains(name), "{tree}");
    }
}
