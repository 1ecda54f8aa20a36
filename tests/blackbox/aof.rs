//! The append-only file.

use std::io::Write;
use std::path::PathBuf;

use std::{fs, time::Duration};

use regent_tests::{Launch, Node, Writer, wait_until, write_all_types};

use crate::common::repair_aof;

fn appending() -> Launch {
    Node::primary().set("appendonly", "yes")
}

fn first_increment(node: &Node) -> PathBuf {
    node.dir().join("appendonlydir/appendonly.aof.1.incr.aof")
}

fn append(node: &Node, text: &str) {
    let mut file = fs::File::options().append(true).open(first_increment(node)).unwrap();
    file.write_all(text.as_bytes()).unwrap();
}

#[test]
fn a_rewrite_under_writes_loses_nothing_in_either_layout() {
    for preamble in ["yes", "no"] {
        let mut node = appending()
            .set("aof-use-rdb-preamble", preamble)
            .set("rdb-key-save-delay", 500)
            .start();
        write_all_types(&mut node.client(), 10_000);
        let writer = Writer::start(&node);
        node.check("BGREWRITEAOF");
        node.wait_until_saved();
        writer.stop();
        assert!(!first_increment(&node).exists());
        let digest = node.digest();
        node.restart();
        assert_eq!(node.digest(), digest);
    }
}

#[test]
fn it_is_rewritten_when_it_has_grown() {
    let node = appending().set("auto-aof-rewrite-min-size", "10kb").start();
    node.client().pipeline(vec!["INCR counter"; 2000]);
    wait_until("it has shrunk", || {
        node.info().int("aof_rewrites") > 0 && node.info().int("aof_current_size") < 10_240
    });
}

#[test]
fn it_can_be_switched_on_at_run_time_or_beside_an_rdb_file() {
    let mut node = Node::primary().start();
    node.check("SET saved 1\nSAVE");
    node.add_flags(["--appendonly", "yes"]);
    node.restart();
    fs::remove_file(node.dir().join("dump.rdb")).unwrap();
    node.restart();
    node.check("GET saved => \"1\"\nCONFIG SET appendonly no\nSET while-off 2\nCONFIG SET appendonly yes\nSET after 3");
    node.wait_until_saved();
    node.restart();
    node.check("MGET saved while-off after => [\"1\", \"2\", \"3\"]");
}

#[test]
fn the_single_file_of_old_versions_is_taken_over() {
    let mut node =
        appending().file("appendonly.aof", "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1\r\n1\r\n").start();
    node.check("INCR k => 2");
    node.restart();
    node.check("GET k => \"2\"");
}

#[test]
fn a_torn_end_is_cut_off_only_when_that_is_allowed() {
    let mut node = appending().set("aof-load-truncated", "no").start();
    node.check("SET k v");
    node.kill();
    append(&node, "*1\r\n$5\r\nMULTI\r\n*2\r\n$3\r\nDEL\r\n$1\r\nk\r\n");
    node.respawn();
    assert_eq!(node.wait_for_exit().code(), Some(1));
    node.wait_for_log(
        "Unexpected end of file reading the append only file appendonly.aof.1.incr.aof",
    );

    repair_aof(&node);
    node.restart();
    node.kill();

    append(&node, "*2\r\n$3\r\nDE");
    node.add_flags(["--aof-load-truncated", "yes"]);
    node.restart();
    node.check("GET k => \"v\"");
}

#[test]
fn a_stalled_disk_holds_back_writes_replies_and_nothing_else() {
    let node = appending().set("appendfsync", "no").start();
    let mut writer = node.client();
    node.check("DEBUG AOF-FLUSH-SLEEP 60000000");
    writer.send("SET k v");
    wait_until("it reports the stall", || node.info().int("aof_write_stall_ms") > 100);
    node.check("PING => PONG");
    assert!(writer.is_silent_for(Duration::from_millis(1)));
}

#[test]
fn waitaof_waits_for_the_sync_here_and_on_a_replica() {
    let primary = appending().start();
    let replica = Node::replica(&primary).set("appendonly", "yes").start();
    replica.wait_in_sync_with(&primary);
    primary.check("SET k v\nWAITAOF 1 1 0 => [1, 1]\nCONFIG SET appendfsync no\nSET k w\nWAITAOF 1 0 50 => [0, ...]");
}

#[test]
fn an_expiry_that_a_script_meets_is_logged_whatever_it_replicates() {
    let mut node = appending().set("appendfsync", "always").start();
    node.check(
        r#"DEBUG SET-ACTIVE-EXPIRE 0
           SET count 7 PX 1
           DEBUG SLEEP 0.01
           EVAL "redis.set_repl(redis.REPL_NONE) return redis.call('get', 'count')" 0 => nil
           INCR count => 1"#,
    );
    node.restart();
    node.check(r#"GET count => "1""#);
}

#[test]
fn writes_are_refused_after_a_failed_reload_until_one_succeeds() {
    let mut node = appending().set("appendfsync", "always").start();
    node.check("SET before 1");
    let whole = fs::read(first_increment(&node)).unwrap();
    append(&node, "?damage\r\n*1\r\n$4\r\nPING\r\n");
    node.check("DEBUG LOADAOF => -ERR ...\nSET refused 1 => -MISCONF ...could not be reloaded...");
    fs::write(first_increment(&node), whole).unwrap();
    node.check("DEBUG LOADAOF => OK\nSET after 1 => OK");
    node.restart();
    node.check("EXISTS before after => 2\nEXISTS refused => 0");
}
