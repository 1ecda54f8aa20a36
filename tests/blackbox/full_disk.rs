//! The AOF on a disk that is full, read-only or stalled.

use std::fs;
use std::process::Command;
use std::time::Duration;

use regent_tests::{Client, Launch, Node, is_in_namespace, wait_until};
use tempfile::TempDir;

/// A small file system. The test must be in a mount namespace of its own.
struct Disk(TempDir);

impl Disk {
    fn new() -> Disk {
        let disk = Disk(tempfile::tempdir().unwrap());
        disk.mount(&["-t", "tmpfs", "-o", "size=8m", "tmpfs"]);
        disk
    }

    fn mount(&self, arguments: &[&str]) {
        assert!(
            Command::new("mount").args(arguments).arg(self.0.path()).status().unwrap().success()
        );
    }

    fn holds(&self, launch: Launch) -> Launch {
        launch.set("dir", self.0.path().display())
    }

    fn fill(&self) {
        assert!(fs::write(self.0.path().join("ballast"), vec![0; 9 << 20]).is_err());
    }

    fn free(&self) {
        fs::remove_file(self.0.path().join("ballast")).unwrap();
    }

    /// A replica that has its AOF here.
    fn replica(&self, primary: &Node, ignores_errors: &str) -> Node {
        let launch = self.holds(Node::replica(primary)).set("appendonly", "yes");
        let replica = launch.set("replica-ignore-disk-write-errors", ignores_errors).start();
        replica.wait_in_sync_with(primary);
        replica.wait_until_saved();
        replica
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("-l").arg(self.0.path()).status();
    }
}

/// Makes a write that is too long for what is left of the file's last page.
fn fail_write(writer: &Node, logger: &Node) -> Client {
    let mut client = writer.client();
    client.send(["SET", "unlogged", &"x".repeat(100_000)]);
    logger.wait_for_info("aof_last_write_status", "err");
    client
}

fn overwrite(primary: &Node, megabytes: usize) {
    let value = "x".repeat(1 << 20);
    let mut client = primary.client();
    (0..megabytes).for_each(|_| client.ok(["SET", "large", &value]));
}

/// Kills a replica, and checks what its AOF alone brings back.
fn assert_logged(replica: &mut Node, primary: &Node) {
    primary.check("SET last 1\nWAITAOF 0 1 0 => [0, 1]");
    replica.add_flags(["--replicaof", "127.0.0.1", "1"]);
    replica.restart();
    assert_eq!(replica.digest(), primary.digest());
}

fn is_silent(client: &mut Client) -> bool {
    client.is_silent_for(Duration::from_millis(50))
}

#[test]
fn reads_go_on_through_a_full_disk_and_no_write_is_acknowledged() {
    if !is_in_namespace("--mount") {
        return;
    }
    for policy in ["everysec", "always"] {
        let disk = Disk::new();
        let launch = disk.holds(Node::primary()).set("appendonly", "yes");
        let node = launch.set("appendfsync", policy).start();
        node.check("SET old 1\nDEBUG SET-ACTIVE-EXPIRE 0\nSET brief 1 PX 1");
        disk.fill();
        let mut writer = fail_write(&node, &node);
        node.check("MGET old brief => [\"1\", nil]\nSET k v => -MISCONF ...");
        let mut reader = node.client();
        reader.send("STRLEN unlogged");
        if policy == "always" {
            assert!(is_silent(&mut reader));
        } else {
            reader.check("=> 100000\nPUBLISH news x => 0\nEXISTS brief => 0\nKEYS o* => [\"old\"]");
            reader.send("STRLEN unlogged");
        }
        assert!(is_silent(&mut writer));
        disk.free();
        writer.check("=> OK");
        reader.check("=> 100000");
    }
}

#[test]
fn a_full_disk_does_not_keep_the_server_from_stopping() {
    if !is_in_namespace("--mount") {
        return;
    }
    let disk = Disk::new();
    let mut node = disk.holds(Node::primary()).set("appendonly", "yes").start();
    node.check("SET old 1");
    for request in [None, Some("SHUTDOWN NOSAVE"), Some("SHUTDOWN FORCE")] {
        disk.fill();
        let mut writer = fail_write(&node, &node);
        match request {
            None => node.stop(),
            Some(request) => {
                node.client().send(request);
                assert!(node.wait_for_exit().success());
            }
        }
        assert_eq!(writer.wait_for_close(), b"");
        disk.free();
        node.restart();
        node.check(r#"KEYS * => ["old"]"#);
    }
}

#[test]
fn an_aof_that_waits_for_a_save_holds_no_write_and_is_completed_at_a_stop() {
    let launch = Node::primary().set("appendfsync", "always").set("rdb-key-save-delay", 1_000_000);
    let mut node = launch.start();
    node.check("DEBUG POPULATE 1000\nBGSAVE\nCONFIG SET appendonly yes\nSET k v => OK");
    let info = node.info();
    assert_eq!((info.int("rdb_bgsave_in_progress"), info.int("aof_rewrite_scheduled")), (1, 1));
    node.wait_for_info("aof_write_stall_ms", 0);
    node.stop();
    node.add_flags(["--appendonly", "yes"]);
    node.restart();
    node.check("DBSIZE => 1001");
}

#[test]
fn a_first_base_that_is_being_written_still_keeps_the_server_from_stopping() {
    let node = Node::primary().set("rdb-key-save-delay", 1_000_000).start();
    node.check("DEBUG POPULATE 1000\nCONFIG SET appendonly yes");
    node.wait_for_info("aof_rewrite_in_progress", 1);
    node.check("SHUTDOWN => -ERR Errors trying to SHUTDOWN...\nSET k v => OK");
}

#[test]
fn the_aof_is_not_turned_on_where_it_cannot_be() {
    if !is_in_namespace("--mount") {
        return;
    }
    let refused = r#"
        CONFIG SET appendonly yes => -ERR CONFIG SET failed...Unable to turn on AOF...
        CONFIG GET appendonly => ["appendonly", "no"]
        SET k v => OK
    "#;
    let disk = Disk::new();
    let node = disk.holds(Node::primary()).set("appendfsync", "always").start();
    let folder = disk.0.path().join("appendonlydir");
    fs::write(&folder, "").unwrap();
    node.check(refused);
    fs::remove_file(&folder).unwrap();
    fs::create_dir(&folder).unwrap();
    disk.mount(&["-o", "remount,ro,bind"]);
    node.check(refused);
    disk.mount(&["-o", "remount,rw,bind"]);
    node.check("CONFIG SET appendonly yes => OK");
}

#[test]
fn an_aof_that_is_turned_on_on_a_full_disk_holds_nothing_up_and_completes_itself() {
    if !is_in_namespace("--mount") {
        return;
    }
    for is_freed in [true, false] {
        let disk = Disk::new();
        let mut node = disk.holds(Node::primary()).set("appendfsync", "always").start();
        disk.fill();
        node.check("SET old 1\nCONFIG SET appendonly yes");
        node.wait_for_info("aof_last_bgrewrite_status", "err");
        wait_until("it takes a write", || node.call("SET new 1").as_error().is_none());
        if !is_freed {
            node.stop();
            continue;
        }
        disk.free();
        node.wait_until_saved();
        node.add_flags(["--appendonly", "yes"]);
        node.restart();
        node.check("DBSIZE => 2");
    }
}

#[test]
fn a_replica_that_cannot_log_stops_following_until_it_can() {
    if !is_in_namespace("--mount") {
        return;
    }
    let disk = Disk::new();
    let primary = Node::primary().set("min-replicas-max-lag", 2).start();
    let mut replica = disk.replica(&primary, "no");
    disk.fill();
    fail_write(&primary, &replica);
    overwrite(&primary, 60);
    primary.check("SET later 1\nWAIT 1 50 => 0\nCONFIG SET min-replicas-to-write 1");
    primary.wait_for_info("min_slaves_good_slaves", 0);
    primary.check("CONFIG SET min-replicas-to-write 0");
    replica.wait_for_info("master_link_status", "down");
    replica.check("EXISTS later => 0\nEVAL \"return 1\" 0 => 1\nPING => -MISCONF...");
    assert!(replica.info().int("used_memory") < 30 << 20);

    disk.mount(&["-o", "remount,size=128m"]);
    replica.wait_in_sync_with(&primary);
    replica.wait_until_saved();
    assert_logged(&mut replica, &primary);
}

#[test]
fn a_full_sync_does_not_hide_a_replicas_failure() {
    if !is_in_namespace("--mount") {
        return;
    }
    let disk = Disk::new();
    let primary = Node::primary().start();
    let mut replica = disk.replica(&primary, "yes");
    replica.check("CONFIG SET repl-diskless-load swapdb");
    disk.fill();
    fail_write(&primary, &replica);
    primary.check("DEBUG CHANGE-REPL-ID\nCLIENT KILL TYPE replica");
    replica.wait_for_info("aof_last_bgrewrite_status", "err");
    replica.check("PING => -MISCONF...\nCONFIG SET replica-ignore-disk-write-errors no");
    primary.check("SET later 1\nWAIT 1 50 => 0");
    disk.free();
    assert_logged(&mut replica, &primary);
}

#[test]
fn a_replica_that_ignores_the_errors_follows_within_a_bound_and_mends_its_aof() {
    if !is_in_namespace("--mount") {
        return;
    }
    for is_turned_off in [false, true] {
        let disk = Disk::new();
        let primary = Node::primary().start();
        let mut replica = disk.replica(&primary, "yes");
        disk.fill();
        fail_write(&primary, &replica);
        overwrite(&primary, if is_turned_off { 10 } else { 140 });
        primary.check("SET later 1\nWAIT 1 0 => 1\nWAITAOF 0 1 50 => [0, 0]");
        replica.check("EXISTS later => 1");
        replica.wait_for_info("aof_last_write_status", "err");
        wait_until("it holds little", || replica.info().int("used_memory") < 64 << 20);

        if is_turned_off {
            replica.check("CONFIG SET appendonly no\nCONFIG SET appendonly yes");
        }
        disk.free();
        replica.wait_until_saved();
        replica.wait_for_info("aof_last_write_status", "ok");
        replica.wait_for_info("aof_buffer_length", 0);
        assert_logged(&mut replica, &primary);
    }
}

#[test]
fn a_replica_whose_disk_stalls_shows_its_lag() {
    let primary = Node::primary().start();
    let replica = Node::replica(&primary).set("appendonly", "yes").start();
    replica.wait_in_sync_with(&primary);
    replica.wait_until_saved();
    replica.check("DEBUG AOF-FLUSH-SLEEP 600000000");
    primary.check("SET k v\nCONFIG SET min-replicas-to-write 1 min-replicas-max-lag 2");
    primary.wait_for_info("min_slaves_good_slaves", 0);
    replica.check("CONFIG SET appendonly no");
    primary.wait_for_info("min_slaves_good_slaves", 1);
}

#[test]
fn a_paused_replica_leaves_the_stream_with_its_primary() {
    let primary = Node::primary().start();
    let replica = Node::replica(&primary).start();
    replica.wait_in_sync_with(&primary);
    replica.check("CLIENT PAUSE 600000 WRITE");
    overwrite(&primary, 60);
    assert!(replica.info().int("used_memory") < 30 << 20);
    replica.check("CLIENT UNPAUSE");
    replica.wait_in_sync_with(&primary);
    assert_eq!(replica.digest(), primary.digest());
}

#[test]
fn a_held_write_is_not_acknowledged_when_other_data_replaces_it() {
    let other = Node::primary().start();
    let node = Node::primary().set("appendonly", "yes").start();
    node.check("DEBUG AOF-FLUSH-SLEEP 600000000");
    let mut writer = node.client();
    writer.send("SET k v");
    wait_until("it has run", || node.info().get("db0").is_some());
    node.check(&format!("REPLICAOF 127.0.0.1 {}", other.port()));
    assert_eq!(writer.wait_for_close(), b"");
}
