//! Data that another history replaces is set aside, and no other data is.

use std::fs;
use std::path::PathBuf;

use regent_tests::{Launch, Node};

use crate::common::{copy_folder, count, fill, patient_group, wait_for_saved_role};

/// The folder that the log names.
#[track_caller]
fn folder_set_aside(server: &Node) -> PathBuf {
    server.wait_for_log("To make them the group's data");
    let log = server.log();
    let line = log.lines().find(|line| line.contains("Set aside")).unwrap();
    line.split('"').nth(1).unwrap().into()
}

/// Starts a server by the command that the log gives.
fn open_set_aside(server: &Node) -> Node {
    folder_set_aside(server);
    let log = server.log();
    let (_, rest) = log.split_once("regent-server --port 7777 ").unwrap();
    let flags = rest.lines().next().unwrap().split(' ').map(|word| word.trim_matches('"'));
    Node::primary().flags(flags).start()
}

fn sync_from(server: &Node, primary: &Node) {
    server.follow(primary);
    server.wait_in_sync_with(primary);
}

#[test]
fn a_primarys_own_writes_are_kept_however_it_stores_and_loads() {
    let set_ups: [fn(Launch) -> Launch; 5] = [
        |launch| launch,
        |launch| launch.set("dbfilename", "other.rdb").set("save", "3600 1"),
        |launch| launch.set("appendonly", "yes").set("appendfilename", "other.aof"),
        |launch| launch.set("repl-diskless-load", "swapdb"),
        |launch| launch.set("repl-diskless-load", "swapdb").set("appendonly", "yes"),
    ];
    let primary = Node::primary().start();
    fill(&primary, "theirs");
    for set_up in set_ups {
        let server = set_up(Node::primary()).start();
        fill(&server, "saved");
        server.check("SAVE");
        fill(&server, "later");
        sync_from(&server, &primary);
        server.wait_until_saved();
        assert_eq!((count(&server, "theirs"), count(&server, "later")), (1000, 0));

        assert!(folder_set_aside(&server).to_string_lossy().ends_with("-primary"));
        let kept = open_set_aside(&server);
        assert_eq!((count(&kept, "saved"), count(&kept, "later")), (1000, 1000));
        assert_eq!(count(&kept, "theirs"), 0);
    }
}

#[test]
fn nothing_is_set_aside_when_the_new_data_has_every_write() {
    let primary = Node::primary().set("repl-backlog-size", "16kb").start();
    let mut behind = Node::replica(&primary).set("appendonly", "yes").start();
    let successor = Node::replica(&primary).set("repl-backlog-size", "16kb").start();
    behind.wait_in_sync_with(&primary);
    behind.wait_until_saved();
    successor.wait_in_sync_with(&primary);
    fill(&primary, "first");
    primary.check("SET last 1\nWAIT 2 0\nWAITAOF 0 1 0");
    behind.kill();
    successor.check("REPLICAOF NO ONE");
    fill(&successor, "second");
    fill(&successor, "third");

    sync_from(&primary, &successor);
    behind.restart();
    behind.wait_in_sync_with(&primary);
    for server in [&primary, &behind] {
        assert!(server.log().contains("Flushing old data"));
        assert!(!server.dir().join("set-aside").exists());
    }
}

#[test]
fn settings_that_keep_data_off_the_disk_are_obeyed() {
    let primary = Node::primary().start();
    for (name, value) in [("set-aside-limit", "0"), ("rdb-del-sync-files", "yes")] {
        let server = Node::primary().set(name, value).start();
        fill(&server, "own");
        sync_from(&server, &primary);
        server.wait_for_log("The settings keep no copy");
        assert!(!server.dir().join("set-aside").exists());
    }
}

#[test]
fn a_backup_that_is_taken_for_a_stale_restart_is_kept_and_can_be_made_to_win() {
    let mut group = patient_group(|_, launch| launch);
    fill(&group.servers[0], "good");
    group.servers[0].check("SAVE");
    let backup = fs::read(group.servers[0].dir().join("dump.rdb")).unwrap();
    group.servers[0].check("FLUSHALL\nSET mistake 1\nWAIT 2 0");
    group.servers[0].restart();
    let primary = group.wait_for_primary_other_than(0);
    group.wait_in_sync_with(primary);

    let folder = folder_set_aside(&group.servers[0]);
    assert_eq!(fs::read(folder.join("dump.rdb")).unwrap(), backup);
    assert!(group.servers[0].log().contains("--replica-sync-guard no"));
    let primary_node = &mut group.servers[primary];
    wait_for_saved_role(primary_node);
    primary_node.kill();
    copy_folder(&folder, &primary_node.dir().join("restored"));
    primary_node.add_flags(["--dir", "restored", "--replica-sync-guard", "no"]);
    primary_node.restart();
    group.wait_in_sync_with(primary);
    group.servers.iter().for_each(|server| assert_eq!(count(server, "good"), 1000));
}

#[test]
fn a_backup_on_a_primary_that_is_demoted_is_kept_even_if_a_blank_replica_has_copied_it() {
    for is_copied in [false, true] {
        let mut former = Node::primary().start();
        let successor = Node::replica(&former).start();
        successor.wait_in_sync_with(&former);
        fill(&former, "good");
        former.check("SAVE\nFLUSHALL\nWAIT 1 0");
        successor.check("REPLICAOF NO ONE");
        former.restart();
        let blank = is_copied.then(|| Node::replica(&former).start());
        blank.iter().for_each(|blank| blank.wait_in_sync_with(&former));
        sync_from(&former, &successor);
        assert_eq!(count(&open_set_aside(&former), "good"), 1000);
    }
}

#[test]
fn a_server_on_the_folder_shares_no_changing_file_with_the_live_one() {
    let guarded = |launch: Launch| launch.set("replica-sync-guard", "yes");
    let mut primary = guarded(Node::primary()).set("appendonly", "yes").start();
    let replica = guarded(Node::replica(&primary)).start();
    replica.wait_in_sync_with(&primary);
    fill(&primary, "logged");
    primary.check("CONFIG SET appendonly no\nSET unlogged 1\nWAIT 1 0");
    primary.restart();
    open_set_aside(&primary).check("FLUSHALL");
    primary.add_flags(["--replica-sync-guard", "no"]);
    primary.restart();
    assert_eq!(count(&primary, "logged"), 1000);
}
