//! Stopping one program and starting another in its folder.

use std::path::Path;
use std::process::Command;

use regent_tests::{Node, Program, Reply, write_all_types};

fn assert_accepts(peer: Program, tool: &str, file: &Path) {
    let output = Command::new(peer.tool(tool)).arg(file).output().unwrap();
    assert!(
        output.status.success(),
        "{peer:?} {tool}: {}",
        String::from_utf8_lossy(&output.stdout)
    );
}

/// Has each peer hand its folder to Regent and take it back, with new writes on both sides.
/// The peer's `tool` must accept the `file` that Regent leaves.
fn cross(settings: &[&str], save: &str, tool: &str, file: &str) {
    for peer in Program::PEERS {
        let mut node = Node::primary().program(peer).flags(settings).start();
        for next in [Program::Regent, peer] {
            write_all_types(&mut node.client(), 15_000);
            node.check(save);
            node.wait_until_saved();
            if save != "SAVE" {
                write_all_types(&mut node.client(), 1000);
            }
            let digest = node.digest();
            node.stop();
            if next == peer {
                assert_accepts(peer, tool, &node.dir().join(file));
            }
            node.set_program(next);
            node.restart();
            assert_eq!(node.digest(), digest, "{next:?}, in a round with {peer:?}");
        }
    }
}

#[test]
fn rdb_files_cross_both_ways() {
    cross(&[], "SAVE", "check-rdb", "dump.rdb");
}

#[test]
fn aof_folders_cross_both_ways() {
    cross(
        &["--appendonly", "yes", "--aof-timestamp-enabled", "yes"],
        "BGREWRITEAOF",
        "check-aof",
        "appendonlydir/appendonly.aof.manifest",
    );
}

#[test]
fn payloads_cross_both_ways() {
    for peer in Program::PEERS {
        let version = if peer == Program::Redis { "10" } else { "11" };
        let nodes = [
            Node::primary().program(peer).start(),
            Node::primary().set("rdb-version", version).start(),
        ];
        for (source, target) in [(&nodes[0], &nodes[1]), (&nodes[1], &nodes[0])] {
            let (mut source, mut target) = (source.client(), target.client());
            write_all_types(&mut source, 15_000);
            for key in source.call("KEYS *").texts() {
                source.call(["PERSIST", &key]);
                target.ok([
                    b"RESTORE",
                    key.as_bytes(),
                    b"0",
                    source.call(["DUMP", &key]).bytes(),
                    b"REPLACE",
                ]);
                assert_eq!(
                    target.call(["DEBUG", "DIGEST-VALUE", &key]),
                    source.call(["DEBUG", "DIGEST-VALUE", &key]),
                    "{key}"
                );
            }
        }
    }
}

#[test]
fn the_peers_read_an_aof_with_the_longest_lineage_and_what_they_add_is_not_taken_for_old() {
    for peer in Program::PEERS {
        let launch = || Node::primary().set("rdb-version", 10).set("replica-sync-guard", "yes");
        let config = "appendonly yes\n";
        let mut node = Node::primary().config(config).start();
        node.check("CONFIG SET rdb-version 10\nBGREWRITEAOF");
        node.wait_until_saved();
        let replica = launch().replica_of(node.port()).start();
        replica.wait_in_sync_with(&node);
        for _ in 0..20 {
            node.check("INCR counter\nDEBUG CHANGE-REPL-ID");
        }
        node.stop();
        assert_accepts(
            peer,
            "check-aof",
            &node.dir().join("appendonlydir/appendonly.aof.manifest"),
        );

        node.set_program(peer);
        node.restart();
        node.check("INCR counter => 21");
        replica.follow(&node);
        replica.wait_in_sync_with(&node);
        node.check("INCR counter => 22\nWAIT 1 0");
        node.set_program(Program::Regent);
        node.restart();
        replica.wait_in_sync_with(&node);
        replica.check("GET counter => \"22\"");
        assert!(!node.log().contains("waits to be replaced"), "{peer:?}");
    }
}
