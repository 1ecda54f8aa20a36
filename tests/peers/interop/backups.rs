//! Backups and history, to and from every peer.

use std::fs;

use regent_tests::{
    Launch, Node, Program, Tool, mark_time, wait_until_restorable, write_all_types,
};

fn peers() -> impl Iterator<Item = Program> {
    Program::PEERS.into_iter().chain(Program::FROM_CONDA)
}

/// Redis 6.2 allows `DEBUG` without a setting, and has none.
fn launch(peer: Program) -> Launch {
    if peer == Program::Redis62 { Node::server() } else { Node::primary() }.program(peer)
}

/// A server that writes what this peer reads.
fn regent_for(peer: Program) -> Launch {
    match peer {
        Program::Redis62 => Node::primary().set("rdb-version", 9),
        Program::Redis => Node::primary().set("rdb-version", 10),
        _ => Node::primary(),
    }
}

#[test]
fn a_backup_of_each_peer_restores_into_regent_and_regents_loads_in_each() {
    for peer in peers() {
        let tool = Tool::default();
        let theirs = launch(peer).start();
        write_all_types(&mut theirs.client(), 3000);
        let ours = regent_for(peer).start();
        tool.restore(&tool.back_up(&theirs, "theirs.rdb"), &ours, "").unwrap();
        assert_eq!(ours.digest(), theirs.digest(), "{peer:?}");
        let backup = fs::read(tool.back_up(&ours, "ours.rdb")).unwrap();
        let loaded = launch(peer).file("dump.rdb", backup).start();
        assert_eq!(loaded.digest(), theirs.digest(), "{peer:?}");
    }
}

#[test]
fn a_peer_follows_a_primary_that_keeps_history_and_loads_its_aof() {
    for peer in peers().filter(|&peer| peer != Program::Redis62) {
        let launch = regent_for(peer).set("appendonly", "yes");
        let mut node = launch.config("").start();
        node.check("CONFIG SET keep-history 3600");
        let replica = Node::replica(&node).program(peer).start();
        replica.wait_in_sync_with(&node);
        write_all_types(&mut node.client(), 500);
        node.check("BGREWRITEAOF");
        node.wait_until_saved();
        write_all_types(&mut node.client(), 500);
        replica.wait_in_sync_with(&node);
        let digest = node.digest();
        assert_eq!(replica.digest(), digest, "{peer:?}");
        assert_eq!(replica.info().int("total_error_replies"), 0, "{peer:?}");
        node.stop();

        let folder = node.dir().join("appendonlydir");
        assert!(fs::read_dir(folder.join("history")).unwrap().count() == 1);
        let launch = Node::primary().program(peer).set("appendonly", "yes");
        let loaded = launch.set("dir", node.dir().display()).start();
        assert_eq!(loaded.digest(), digest, "{peer:?}");
    }
}

#[test]
fn a_replica_keeps_the_history_of_a_peer_which_can_then_be_restored() {
    let primary = Node::primary().program(Program::Redict).start();
    let replica = Node::replica(&primary).set("appendonly", "yes").set("keep-history", 60).start();
    wait_until_restorable(&replica, "");
    write_all_types(&mut primary.client(), 1000);
    replica.wait_in_sync_with(&primary);
    let digest = primary.digest();
    let moment = mark_time(&replica);
    primary.check("FLUSHALL\nSET list:0 wrong");
    wait_until_restorable(&replica, &moment);
    Tool::default().restore(replica.dir(), &primary, &format!("--until {moment}")).unwrap();
    assert_eq!(primary.digest(), digest);
}
