//! The AOF and snapshots on a disk that is full or read-only.

use std::fs;
use std::time::Duration;

use regent_tests::{Client, Group, Members, Node, is_in_namespace, overwrite, show, wait_until};

use crate::disk::Disk;

/// A replica that has its AOF on `disk`.
fn logging_replica(disk: &Disk, primary: &Node, ignores_errors: &str) -> Node {
    let launch = disk.holds(Node::replica(primary)).set("appendonly", "yes");
    let replica = launch.set("replica-ignore-disk-write-errors", ignores_errors).start();
    replica.wait_in_sync_with(primary);
    replica.wait_until_saved();
    replica
}

/// Makes a write that is too long for what is left of the file's last page.
fn fail_write(writer: &Node, logger: &Node) -> Client {
    let mut client = writer.client();
    client.send(["SET", "unlogged", &"x".repeat(100_000)]);
    logger.wait_for_info("aof_last_write_status", "err");
    client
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
fn a_full_disk_refuses_writes_and_recovers() {
    if !is_in_namespace("--mount") {
        return;
    }
    let disk = Disk::new(1);
    let recover = |node: &Node| {
        disk.free();
        wait_until("it takes writes again", || node.call("SET again 1").as_error().is_none());
    };

    let mut node = disk.holds(Node::primary()).set("save", "3600 1").start();
    node.check("SET first 1\nSAVE");
    let good = fs::read(disk.path().join("dump.rdb")).unwrap();
    disk.fill();
    node.check("SET second 2\nBGSAVE");
    node.wait_for_info("rdb_last_bgsave_status", "err");
    node.check("SET k v => -MISCONF ...\nGET first => \"1\"");
    assert_eq!(fs::read(disk.path().join("dump.rdb")).unwrap(), good);
    recover(&node);

    node.add_flags(["--appendonly", "yes"]);
    node.restart();
    disk.fill();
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

#[test]
fn a_client_is_not_left_waiting_for_a_full_disk() {
    if !is_in_namespace("--mount") {
        return;
    }
    let disk = Disk::new(1);
    let node = disk.holds(Node::primary()).set("appendonly", "yes").start();
    let mut bystander = node.client();
    bystander.check("SET old 1");
    disk.fill();
    let mut writer = fail_write(&node, &node);
    assert!(writer.wait_for_close().is_empty());
    bystander.check(r#"GET old => "1""#);
}

#[test]
fn a_primary_with_a_full_disk_is_replaced_and_not_taken_for_busy() {
    if !is_in_namespace("--mount") {
        return;
    }
    let disks = [(); 3].map(|()| Disk::new(8));
    let launches = Members::launches(3).into_iter().zip(&disks);
    let members = Members::spawn(launches.map(|(launch, disk)| disk.holds(launch)));
    let old = members.wait_until_settled();
    disks[old].fill();
    let mut writer = fail_write(&members.servers[old], &members.servers[old]);
    let new = &members.servers[members.wait_for_primary_other_than(old)];
    assert!(writer.wait_for_close().is_empty());
    assert!(!new.log().contains("too busy to answer"));
    wait_until("its Sentinel names the cause", || {
        let check = new.try_sentinel().unwrap().call(["SENTINEL", "CHECK", Group::NAME]);
        show(&check).contains("promoted: its disk has failed")
    });
}

#[test]
fn reads_go_on_through_a_full_disk_and_no_write_is_acknowledged() {
    if !is_in_namespace("--mount") {
        return;
    }
    for policy in ["everysec", "always"] {
        let disk = Disk::new(8);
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
    let disk = Disk::new(8);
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
fn the_aof_is_not_turned_on_where_it_cannot_be() {
    if !is_in_namespace("--mount") {
        return;
    }
    let refused = r#"
        CONFIG SET appendonly yes => -ERR CONFIG SET failed...Unable to turn on AOF...
        CONFIG GET appendonly => ["appendonly", "no"]
        SET k v => OK
    "#;
    let disk = Disk::new(8);
    let node = disk.holds(Node::primary()).set("appendfsync", "always").start();
    let folder = disk.path().join("appendonlydir");
    fs::write(&folder, "").unwrap();
    node.check(refused);
    fs::remove_file(&folder).unwrap();
    fs::create_dir(&folder).unwrap();
    disk.remount("ro,bind");
    node.check(refused);
    disk.remount("rw,bind");
    node.check("CONFIG SET appendonly yes => OK");
}

#[test]
fn an_aof_that_is_turned_on_on_a_full_disk_holds_nothing_up_and_completes_itself() {
    if !is_in_namespace("--mount") {
        return;
    }
    for is_freed in [true, false] {
        let disk = Disk::new(8);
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
    let disk = Disk::new(8);
    let primary = Node::primary().set("min-replicas-max-lag", 2).start();
    let mut replica = logging_replica(&disk, &primary, "no");
    disk.fill();
    fail_write(&primary, &replica);
    overwrite(&primary, 60);
    primary.check("SET later 1\nWAIT 1 50 => 0\nCONFIG SET min-replicas-to-write 1");
    primary.wait_for_info("min_slaves_good_slaves", 0);
    primary.check("CONFIG SET min-replicas-to-write 0");
    replica.wait_for_info("master_link_status", "down");
    replica.check("EXISTS later => 0\nEVAL \"return 1\" 0 => 1\nPING => -MISCONF...");
    assert!(replica.info().int("used_memory") < 30 << 20);

    disk.remount("size=128m");
    replica.wait_in_sync_with(&primary);
    replica.wait_until_saved();
    assert_logged(&mut replica, &primary);
}

#[test]
fn a_full_sync_does_not_hide_a_replicas_failure() {
    if !is_in_namespace("--mount") {
        return;
    }
    let disk = Disk::new(8);
    let primary = Node::primary().start();
    let mut replica = logging_replica(&disk, &primary, "yes");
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
        let disk = Disk::new(8);
        let primary = Node::primary().start();
        let mut replica = logging_replica(&disk, &primary, "yes");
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
