//! A server that is started while it already runs.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use regent_tests::{Client, Launch, Node};

const FILES: &str = "unixsocket socket\npidfile pid\n";

/// Another server on the folder of `first`. It has a port of its own unless that is set.
fn beside(first: &Node, settings: &str) -> Launch {
    Node::primary().config(settings).set("dir", first.dir().display())
}

/// Each file's inode and contents.
fn survey(folder: &Path) -> BTreeMap<PathBuf, (u64, Vec<u8>)> {
    let mut found = BTreeMap::new();
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            found.extend(survey(&path));
        } else if path.extension().is_none_or(|extension| extension != "log") {
            let state = (path.metadata().unwrap().ino(), fs::read(&path).unwrap_or_default());
            found.insert(path, state);
        }
    }
    found
}

fn assert_owns_its_files(node: &Node) {
    let info = Client::connect_unix(node.dir().join("socket")).info("server");
    assert_eq!(info.text("process_id"), node.pid().to_string());
    assert_eq!(node.read("pid"), format!("{}\n", node.pid()));
}

#[test]
fn a_start_that_finds_its_port_or_its_only_socket_taken_touches_nothing() {
    let settings = format!("{FILES}appendonly yes\nappendfsync always\n");
    let first = Node::primary().config(&settings).start();
    first.check("SET k v");
    fs::write(first.dir().join("appendonlydir/temp-appendonly.aof.base"), "in progress").unwrap();
    let before = survey(first.dir());
    for (port, cause) in [(first.port(), "already in use"), (0, "another process listens there")] {
        let refusal = beside(&first, &settings).set("port", port).refusal();
        assert!(refusal.contains(cause), "{refusal}");
        assert_eq!(survey(first.dir()), before);
    }
    assert_owns_its_files(&first);
}

#[test]
fn a_second_sentinel_leaves_the_first_ones_file_alone() {
    let first = Node::sentinel(FILES).start();
    first.check("SENTINEL FLUSHCONFIG => OK");
    let before = survey(first.dir());
    let second = std::process::Command::new(regent_tests::Program::Regent.server())
        .current_dir(first.dir())
        .arg(first.config_path())
        .args(["--sentinel", "--bind", "127.0.0.1", "--port", &first.port().to_string()])
        .output();
    assert!(!second.unwrap().status.success());
    assert_eq!(survey(first.dir()), before);
    assert_owns_its_files(&first);
}

#[test]
fn a_server_on_another_port_takes_neither_the_socket_nor_the_pid_file() {
    let first = Node::primary().config(FILES).start();
    let mut second = beside(&first, FILES).start();
    second.wait_for_log("Give each server its own 'unixsocket'");
    second.wait_for_log("Give each its own 'pidfile'");
    second.stop();
    assert_owns_its_files(&first);

    fs::write(first.dir().join("bad.rdb"), "not a snapshot").unwrap();
    assert!(beside(&first, FILES).set("dbfilename", "bad.rdb").refusal().contains("bad.rdb"));
    assert_owns_its_files(&first);
}

#[test]
fn what_a_crash_leaves_is_replaced_and_a_stop_removes_it() {
    let mut node = Node::primary().config(FILES).set("appendonly", "yes").start();
    node.kill();
    assert!(node.dir().join("socket").exists());
    fs::write(node.dir().join("pid"), "1\nand a good deal more\n").unwrap();
    node.restart();
    assert_owns_its_files(&node);
    node.stop();
    assert!(!node.log().contains("Another server"));
    assert!(!node.dir().join("socket").exists() && !node.dir().join("pid").exists());
}

#[test]
fn a_server_waits_for_an_aof_that_another_appends_to_and_then_has_every_write() {
    let mut first = Node::primary().set("appendonly", "yes").start();
    first.check("SET before 1");
    let mut second = beside(&first, "appendonly yes").spawn();
    second.wait_for_log("Another server is using the AOF");
    first.check("BGREWRITEAOF");
    first.wait_until_saved();
    first.check("SET after 2");
    second.check("GET before => -LOADING...");

    let mut third = beside(&first, "appendonly yes").spawn();
    third.wait_for_log("Another server is using the AOF");
    third.stop();
    beside(&first, "appendonly yes\nappendfilename other.aof").start().check("DBSIZE => 0");

    first.stop();
    second.wait_until_ready();
    second.check(r#"MGET before after => ["1", "2"]"#);
}
