//! Snapshots with a fault that the peers overlook, and servers that keep none.

use std::fs;

use regent_tests::{Node, Reply, run_tool};

use crate::drift::serving;

/// A snapshot without a checksum, whose stream `s` has three entries and states this length.
fn stream_stating(len: u8) -> Vec<u8> {
    let node = Node::primary().set("rdbchecksum", "no").set("rdbcompression", "no").start();
    node.check("XADD s 1-1 f v\nXADD s 2-1 f v\nXADD s 3-1 f v\nSAVE");
    let mut bytes = fs::read(node.dir().join("dump.rdb")).unwrap();
    // The end of the node, the length, and the last ID.
    let at = bytes.windows(4).rposition(|found| found == b"\xff\x03\x03\x01").unwrap();
    bytes[at + 1] = len;
    bytes
}

fn with_wrong_checksum() -> Vec<u8> {
    b"REDIS0011\0\x01k\x01v\xffchecksum".to_vec()
}

#[test]
fn a_stream_that_states_the_wrong_length_is_counted_in_a_file_and_in_a_sync() {
    for stated in [0, 2, 3, 4] {
        let snapshot = stream_stating(stated);
        let from_file = Node::primary().file("dump.rdb", &snapshot).start();
        let replica = Node::primary().start();
        replica.check(&format!("SET old 1\nREPLICAOF 127.0.0.1 {}", serving(snapshot)));
        replica.wait_for_info("master_link_status", "up");

        let checked = run_tool("--check-rdb", from_file.dir().join("dump.rdb"), &[]);
        assert_eq!(checked.code, 0, "{checked:?}");
        let warning = format!("\"s\" states a length of {stated} but holds 3 entries");
        assert_eq!(checked.stdout.contains(&warning), stated != 3);
        for node in [&from_file, &replica] {
            node.check("XLEN s => 3");
            node.wait_for_log("Done loading RDB");
            assert_eq!(node.log().contains(&warning), stated != 3);
        }
        from_file.check("XDEL s 1-1 2-1 3-1 => 3\nXLEN s => 0");
    }
}

#[test]
fn a_wrong_checksum_stops_the_start_unless_checksums_are_off() {
    let launch = || Node::primary().file("dump.rdb", with_wrong_checksum());
    assert!(launch().refusal().contains("RDB CRC error"));
    let node = launch().set("rdbchecksum", "no").start();
    node.check(r#"GET k => "v""#);
    node.wait_for_log("It is loaded, since rdbchecksum is no");
}

#[test]
fn a_damaged_transfer_replaces_nothing_even_with_checksums_off() {
    let node = Node::primary().set("rdbchecksum", "no").set("repl-diskless-load", "swapdb").start();
    node.check(&format!("SET k old\nREPLICAOF 127.0.0.1 {}", serving(with_wrong_checksum())));
    node.wait_for_log("RDB CRC error");
    node.check(r#"GET k => "old""#);
}

#[test]
fn an_empty_dbfilename_means_no_snapshot_file_and_stops_no_sync() {
    let launch = || Node::primary().set("dbfilename", "").set("repl-diskless-sync", "no");
    let mut primary = launch().set("appendonly", "yes").start();
    primary.check("SET k v\nSAVE => -ERR...");
    primary.wait_for_log("'dbfilename' is empty");
    let replica = launch().start();
    replica.check(&format!("SET old 1\nREPLICAOF 127.0.0.1 {}", primary.port()));
    replica.wait_in_sync_with(&primary);
    assert_eq!(replica.call("KEYS *").texts(), ["k"]);
    primary.stop();
    primary.restart();
    primary.check(r#"GET k => "v""#);
}
