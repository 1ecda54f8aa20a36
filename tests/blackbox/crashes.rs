//! Being killed at any moment, and running out of disk.

use std::process::Command;
use std::thread::{self, sleep};
use std::time::Duration;
use std::{env, fs};

use regent_tests::{Client, Node, Reply, wait_until};

/// `scripts/crashes` sets `$CRASHES` for the long run.
#[test]
fn no_acknowledged_write_is_lost_to_a_kill() {
    let crashes = env::var("CRASHES").map_or(36, |count| count.parse().unwrap());
    let mut node = Node::primary()
        .set("appendonly", "yes")
        .set("auto-aof-rewrite-min-size", "50kb")
        .set("repl-diskless-sync", "no")
        .start();
    node.client().pipeline((0..3000).map(|key| format!("SET filler:{key} {key}")));
    let mut replica = Node::replica(&node).set("appendonly", "yes").start();
    for crash in 0..crashes {
        let (policy, job) = (
            ["always", "everysec", "no"][crash % 3],
            ["BGSAVE", "BGREWRITEAOF", "DEBUG CHANGE-REPL-ID", "PING"][crash % 4],
        );
        node.check(&format!(
            "CONFIG SET appendfsync {policy} rdb-key-save-delay {}",
            -fastrand::i32(1..50)
        ));
        let client = node.client();
        let writer = thread::spawn(move || write_until_cut_off(client));
        sleep(Duration::from_millis(fastrand::u64(..20)));
        node.client().pipeline([job, "CLIENT KILL TYPE replica"]);
        sleep(Duration::from_millis(fastrand::u64(..150)));
        node.kill();
        if crash % 5 == 0 {
            replica.restart();
        }
        let acknowledged = writer.join().unwrap();
        node.restart();
        let (count, len) = (node.call("INCRBY count 0").int(), node.call("LLEN log").int());
        assert!(
            count >= acknowledged,
            "with {policy}, during {job}: {count} of {acknowledged} writes are left"
        );
        assert_eq!(count, len, "a transaction was torn");
        node.check("EXISTS filler:0 filler:2999 => 2");
    }
    replica.wait_in_sync_with(&node);
    assert_eq!(replica.digest(), node.digest());
}

/// Returns the last count that the server acknowledged.
fn write_until_cut_off(mut client: Client) -> i64 {
    let mut acknowledged = 0;
    while client.try_send_raw("MULTI\r\nINCR count\r\nRPUSH log x\r\nEXEC\r\n").is_ok() {
        let Ok(replies) = (0..4).map(|_| client.try_read()).collect::<Result<Vec<_>, _>>() else {
            break;
        };
        acknowledged = replies[3].items()[0].int();
    }
    acknowledged
}

/// Runs itself again in a mount namespace, where it can have a small file system of its own.
#[test]
fn a_full_disk_refuses_writes_and_recovers() {
    if !regent_tests::is_in_namespace("--mount") {
        return;
    }
    let disk = tempfile::tempdir().unwrap();
    assert!(
        Command::new("mount")
            .args(["-t", "tmpfs", "-o", "size=1m", "tmpfs"])
            .arg(disk.path())
            .status()
            .unwrap()
            .success()
    );
    let ballast = disk.path().join("ballast");
    let fill = || assert!(fs::write(&ballast, vec![0; 2 << 20]).is_err());
    let recover = |node: &Node| {
        fs::remove_file(&ballast).unwrap();
        wait_until("it takes writes again", || node.call("SET again 1").as_error().is_none());
    };

    let mut node = Node::primary().set("dir", disk.path().display()).set("save", "3600 1").start();
    node.check("SET first 1\nSAVE");
    let good = fs::read(disk.path().join("dump.rdb")).unwrap();
    fill();
    node.check("SET second 2\nBGSAVE");
    node.wait_for_info("rdb_last_bgsave_status", "err");
    node.check("SET k v => -MISCONF ...\nGET first => \"1\"");
    assert_eq!(fs::read(disk.path().join("dump.rdb")).unwrap(), good);
    recover(&node);

    node.add_flags(["--appendonly", "yes"]);
    node.restart();
    fill();
    let mut writer = node.client();
    writer.send(["SET", "held", &"x".repeat(50_000)]);
    node.wait_for_info("aof_last_write_status", "err");
    node.check("SET k v => -MISCONF Errors writing to the AOF file...");
    assert!(writer.is_silent_for(Duration::from_millis(1)));
    recover(&node);
    writer.check("=> OK");
    node.restart();
    node.check("EXISTS first second held again k => 4");
}
