//! A replica that cannot load a snapshot or apply a write.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::{fs, thread};

use regent_tests::{Launch, Node};

use crate::common::{count, fill};
use crate::status::status;

/// A primary that answers every request to sync with this snapshot. Returns its port.
pub fn serving(snapshot: Vec<u8>) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let mut sync =
        format!("+FULLRESYNC {} 0\r\n${}\r\n", "a".repeat(40), snapshot.len()).into_bytes();
    sync.extend(snapshot);
    thread::spawn(move || {
        for mut link in listener.incoming().flatten() {
            let mut has_synced = false;
            for line in BufReader::new(link.try_clone().unwrap()).lines().map_while(Result::ok) {
                let _unless_closed = match line.as_str() {
                    _ if has_synced => Ok(()),
                    "PING" | "REPLCONF" => link.write_all(b"+OK\r\n"),
                    "PSYNC" => link.write_all(&sync),
                    _ => Ok(()),
                };
                has_synced |= line == "PSYNC";
            }
        }
    });
    port
}

#[test]
fn a_snapshot_that_cannot_be_loaded_costs_no_data_and_is_asked_for_less_and_less() {
    let rdb = |body: &[u8]| [b"REDIS0011", body, b"\xff\0\0\0\0\0\0\0\0"].concat();
    let snapshots = [
        b"REDIS0099\xff\0\0\0\0\0\0\0\0".to_vec(),
        rdb(b"\0\x01k\x01v\x63\x01x"),
        rdb(b"\xfe\x20\0\x01k\x01v"),
        rdb(b"\0\x01k\x01v\0\x01k\x01v"),
        b"REDIS0011\0\x01k\x01v\xffchecksum".to_vec(),
        b"REDIS0011\0\x01k\x05v".to_vec(),
    ];
    let start = |snapshot: &Vec<u8>, load: &str| {
        let server =
            Node::primary().set("repl-diskless-load", load).set("appendonly", "yes").start();
        fill(&server, "key");
        server.check("SAVE");
        let saved = fs::read(server.dir().join("dump.rdb")).unwrap();
        server.check(&format!("REPLICAOF 127.0.0.1 {}", serving(snapshot.clone())));
        (server, saved)
    };
    let servers: Vec<_> = snapshots
        .iter()
        .flat_map(|snapshot| ["disabled", "swapdb"].map(|load| start(snapshot, load)))
        .collect();
    for (mut server, saved) in servers {
        server.wait_for_log("Asking again in 2 s");
        assert!(server.info().get("repl_load_failure").is_some());
        assert_eq!(count(&server, "key"), 1000);
        assert_eq!(fs::read(server.dir().join("dump.rdb")).unwrap(), saved);
        server.restart();
        assert_eq!(count(&server, "key"), 1000);
    }
}

fn pair(adjust: impl Fn(Launch) -> Launch) -> (Node, Node) {
    let primary = Node::primary().start();
    let replica = adjust(Node::replica(&primary)).start();
    fill(&primary, "key");
    replica.wait_in_sync_with(&primary);
    (primary, replica)
}

#[test]
fn a_write_that_fails_is_reported_and_unacknowledged_until_a_full_sync_mends_it() {
    let (primary, replica) = pair(|launch| launch.set("databases", 4));
    let config = format!("sentinel monitor m 127.0.0.1 {} 1", primary.port());
    let sentinel = Node::sentinel(&config).start();
    sentinel.wait_for_log("+slave");

    let mut writer = primary.client();
    writer.check("MULTI\nSET before 1\nSELECT 9\nSET misplaced 1\nEXEC\nWAIT 1 300 => 0");
    replica.wait_for_log("could not apply a write");
    replica.wait_for_log("Failed trying to load");
    replica.check("GET misplaced => nil");
    assert_eq!(count(&replica, "key"), 1000);
    assert!(replica.info().text("repl_unapplied_write").contains("select"));
    assert_eq!(replica.info().int("slave_priority"), 0);
    let (code, tree) = status(sentinel.address(), &["--timeout", "30000"]);
    assert!(code == 1 && tree.contains("could not apply a write"), "{tree}");
    assert!(sentinel.call("SENTINEL FAILOVER m").as_error().is_some());

    writer.check("FLUSHDB");
    replica.assert_copies(&primary);
    assert_eq!(replica.info().get("repl_unapplied_write"), None);
    assert_eq!(replica.info().int("slave_priority"), 100);
}

#[test]
fn an_unknown_or_failing_command_is_mended_here_and_further_down() {
    for command in ["NOSUCHCOMMAND k", "LSET missing 0 v"] {
        let (primary, replica) = pair(|launch| launch);
        let chained = Node::replica(&replica).start();
        chained.wait_in_sync_with(&replica);
        primary.check(&format!("DEBUG REPLICATE {command}\nSET after 1"));
        primary.wait_for_info("sync_full", 2);
        chained.wait_in_sync_with(&primary);
        chained.check("GET after => \"1\"");
        assert!(!replica.dir().join("set-aside").exists());
    }
}

#[test]
fn a_relayed_stream_that_is_already_in_a_missing_database_is_not_taken_for_another() {
    let primary = Node::primary().set("repl-ping-replica-period", 3600).start();
    let relay = Node::replica(&primary).start();
    relay.wait_in_sync_with(&primary);
    let mut writer = primary.client();
    writer.check("SELECT 9\nSET k v\nDEL k\nWAIT 1 0");
    let small = Node::replica(&relay).set("databases", 4).start();
    small.wait_in_sync_with(&primary);
    writer.check("SET k v");
    small.wait_for_log("could not apply a write");
}

#[test]
fn a_replica_that_may_differ_by_design_carries_on() {
    let (primary, replica) = pair(|launch| launch.set("replica-read-only", "no"));
    replica.check("SET list text");
    primary.check("RPUSH list a\nSET after 1\nWAIT 1 0 => 1");
    replica.check("GET after => \"1\"");
    assert_eq!(primary.info().int("sync_full"), 1);
}

#[test]
fn a_member_of_a_quorum_shows_nothing_that_it_loaded_without_a_position() {
    let start =
        |launch: Launch| launch.set("durability", "quorum").set("appendonly", "yes").start();
    let mut primary = start(Node::primary());
    let mut replica = start(Node::replica(&primary));
    replica.wait_in_sync_with(&primary);
    replica.wait_until_saved();
    primary.check("SET k v => OK\nWAITAOF 0 1 0");
    primary.kill();
    replica.restart();
    replica.check("GET k => -MASTERDOWN ...");
}
