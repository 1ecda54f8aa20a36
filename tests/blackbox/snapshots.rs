//! The RDB file.

use std::fs;

use std::time::{Duration, Instant};

use regent_tests::{Node, Reply, Request, children_of, run_tool, wait_until, write_all_types};

#[test]
fn a_background_save_holds_the_data_as_it_was_when_it_began() {
    let mut node = Node::primary().start();
    write_all_types(&mut node.client(), 20_000);
    node.check("DEBUG POPULATE 50000\nCONFIG SET rdb-key-save-delay 100000");
    let digest = node.digest();
    node.check("BGSAVE\nBGSAVE => -ERR Background save already in progress");
    write_all_types(&mut node.client(), 5_000);
    node.check("SWAPDB 0 2\nFLUSHDB\nSET late 1");
    assert_eq!(node.info().int("rdb_bgsave_in_progress"), 1);
    assert!(children_of(node.pid()).is_empty(), "it has forked");
    node.check("CONFIG SET rdb-key-save-delay 0");
    node.wait_until_saved();
    node.restart();
    assert_eq!(node.digest(), digest);
}

#[test]
fn a_save_point_saves_by_itself() {
    let mut node = Node::server().set("save", "1 2").start();
    node.check("SET a 1\nSET b 2");
    node.wait_for_info("rdb_changes_since_last_save", 0);
    node.restart();
    node.check("DBSIZE => 2");
}

#[test]
fn a_save_that_is_killed_leaves_the_last_file() {
    let mut node = Node::primary().start();
    node.check(
        "SET old 1\nSAVE => OK\nDEBUG POPULATE 1000\nCONFIG SET rdb-key-save-delay 100000\nBGSAVE",
    );
    wait_until("it is writing", || node.info().int("current_save_keys_processed") > 0);
    node.restart();
    node.check("KEYS * => [\"old\"]");
}

#[test]
fn flushed_keys_do_not_come_back_from_the_file() {
    let mut node = Node::server().start();
    node.check("SET k v\nSAVE\nFLUSHALL");
    node.restart();
    node.check("DBSIZE => 0");
}

#[test]
fn a_damaged_file_stops_the_start_and_is_left_alone() {
    let node = Node::primary().start();
    node.check("DEBUG POPULATE 100\nSAVE");
    let sound = fs::read(node.dir().join("dump.rdb")).unwrap();
    let mut flipped = sound.clone();
    *flipped.iter_mut().rfind(|byte| **byte == b'v').unwrap() = b'w';
    for (bytes, cause) in [
        (&flipped[..], "CRC error"),
        (&sound[..sound.len() / 2], "unexpected end"),
        (b"REDIS0099", "version 99"),
        (b"", "unexpected end"),
    ] {
        let mut node = Node::server().file("dump.rdb", bytes).spawn();
        assert_eq!(node.wait_for_exit().code(), Some(1));
        assert!(
            ["dump.rdb", "at offset", cause].iter().all(|part| node.log().contains(part)),
            "{}",
            node.log()
        );
        let path = node.dir().join("dump.rdb");
        assert_eq!(fs::read(&path).unwrap(), bytes);
        assert_ne!(run_tool("--check-rdb", path, &[]).code, 0);
    }
}

#[test]
fn while_loading_it_says_so_and_a_shutdown_saves_nothing() {
    let mut node = Node::primary().set("save", "1 0").start();
    node.check("DEBUG POPULATE 1000\nSAVE");
    node.add_flags(["--key-load-delay", "1000000"]);
    node.respawn();
    wait_until("it listens", || node.try_client().is_ok());
    node.check("GET key:1 => -LOADING ...");
    assert_eq!(node.info().int("loading"), 1);
    node.stop();
    node.add_flags(["--key-load-delay", "0"]);
    node.restart();
    node.check("DBSIZE => 1000");
}

#[test]
fn a_long_script_in_an_old_aof_does_not_keep_requests_waiting() {
    let launch = Node::primary().set("appendonly", "yes").set("busy-reply-threshold", "1");
    let mut node = launch.start();
    node.kill();
    let script = ["EVAL", "while true do end", "0"].encode();
    fs::write(node.dir().join("appendonlydir/appendonly.aof.1.incr.aof"), script).unwrap();
    node.respawn();
    wait_until("it listens", || node.try_client().is_ok());
    node.check("PING => -LOADING ...");
    node.kill();
}

#[test]
fn requests_wait_out_a_short_load() {
    let (primary, replica) =
        (Node::primary().set("repl-diskless-sync-delay", "0").start(), Node::primary().start());
    primary.check("SET key value");
    let mut client = replica.client();
    for mode in ["disabled", "swapdb"] {
        client.check(&format!("REPLICAOF NO ONE\nSET key old\nCONFIG SET repl-diskless-load {mode} key-load-delay 10000"));
        let started = Instant::now();
        client.ok(format!("REPLICAOF 127.0.0.1 {}", primary.port()));
        loop {
            let reply = client.call("GET key");
            if reply.as_str() == Some("value") {
                break;
            }
            // On a busy machine the load may not be short.
            let may_refuse = started.elapsed() >= Duration::from_millis(100);
            assert!(
                reply.as_str() == Some("old") || may_refuse && reply.is_error_with("LOADING"),
                "{mode}: {reply:?}"
            );
            assert!(started.elapsed() < Duration::from_secs(60), "it never synced");
        }
    }
}

/// The files were written by the first release, and every later one must open them.
#[test]
fn the_files_of_earlier_releases_open() {
    let fixtures = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/0.1");
    let digest = fs::read_to_string(format!("{fixtures}/digest")).unwrap();
    let with = |names: &[&str]| {
        names.iter().fold(Node::primary(), |launch, name| {
            launch.file(name, fs::read(format!("{fixtures}/{name}")).unwrap())
        })
    };
    for name in ["version-10.rdb", "version-11.rdb"] {
        assert_eq!(with(&[name]).set("dbfilename", name).start().digest(), digest.trim());
    }
    let aof = [
        "appendonlydir/appendonly.aof.manifest",
        "appendonlydir/appendonly.aof.2.base.rdb",
        "appendonlydir/appendonly.aof.2.incr.aof",
    ];
    assert_eq!(with(&aof).set("appendonly", "yes").start().digest(), digest.trim());
}
