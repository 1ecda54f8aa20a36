//! Writes that wait for an AOF which is slow, or not yet complete.

use regent_tests::{Node, overwrite, wait_until};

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
    replica.assert_copies(&primary);
}

#[test]
fn a_held_write_is_not_acknowledged_when_other_data_replaces_it() {
    let other = Node::primary().start();
    let node = Node::primary().set("appendonly", "yes").start();
    node.check("DEBUG AOF-FLUSH-SLEEP 600000000");
    let mut writer = node.client();
    writer.send("SET k v");
    wait_until("it has run", || node.info().get("db0").is_some());
    node.follow(&other);
    assert_eq!(writer.wait_for_close(), b"");
}
