//! What is optional on disk gives way when the disk runs short.

use std::fs;

use regent_tests::cache::{
    Churn, LIMIT, MAX_TRANSIT, MB, begin_stalled, cache, finish_stalled, put,
    wait_until_nothing_is_in_transit,
};
use regent_tests::{Node, Proxy, is_in_namespace, overwrite, plant_set_aside, wait_until};

use crate::disk::Disk;

#[test]
fn without_room_on_disk_a_slow_replica_is_served_and_a_stalled_one_is_dropped() {
    if !is_in_namespace("--mount") {
        return;
    }
    let disk = Disk::new(1);
    let primary = disk.holds(cache("allkeys-lru")).set("repl-backlog-size", "16kb").start();
    let mut churn = Churn::fill(&primary, 10_000);

    let link = Proxy::to(primary.address());
    link.throttle(1_000_000);
    let replica = Node::primary().replica_of(link.port()).start();
    primary.wait_for_info("rdb_bgsave_in_progress", 1);
    churn.check_steady(&primary, LIMIT + MAX_TRANSIT);
    primary.wait_for_log("must wait in memory");
    link.heal();
    replica.wait_in_sync_with(&primary);
    assert_eq!(primary.info().int("sync_full"), 1);

    let mut stalled = primary.client();
    stalled.check("REPLCONF capa eof");
    stalled.send("PSYNC ? -1");
    primary.wait_for_info("sync_full", 2);
    churn.check_steady(&primary, LIMIT + MAX_TRANSIT);
    primary.wait_for_log("one has stopped reading");
    wait_until_nothing_is_in_transit(&primary);
}

#[test]
fn a_save_that_an_operator_asks_for_keeps_the_room_that_it_needs() {
    if !is_in_namespace("--mount") {
        return;
    }
    let disk = Disk::new(50);
    let node = disk.holds(cache("noeviction")).set("save", "").start();
    let mut client = node.client();
    put(&mut client, 0..3000, 10_000);
    begin_stalled(&node, "BGSAVE");
    put(&mut client, 0..3000, 10_000);
    node.wait_for_log("must wait in memory");
    assert!(node.info().int("disk_scratch_bytes") < 15 * MB);
    finish_stalled(&node);
    node.wait_for_info("rdb_last_bgsave_status", "ok");
}

#[test]
fn a_rewrite_gives_up_its_spill_to_the_growing_aof() {
    if !is_in_namespace("--mount") {
        return;
    }
    let disk = Disk::new(170);
    let launch = disk.holds(cache("noeviction")).set("appendonly", "yes");
    let node = launch.set("auto-aof-rewrite-min-size", "25mb").start();
    let mut client = node.client();
    node.check("CONFIG SET auto-aof-rewrite-percentage 0");
    put(&mut client, 0..3000, 10_000);
    begin_stalled(&node, "CONFIG SET auto-aof-rewrite-percentage 100");
    node.wait_for_info("aof_rewrite_in_progress", 1);
    put(&mut client, 0..3000, 10_000);
    node.wait_for_log("waits on disk");
    for _ in 0..2 {
        put(&mut client, 0..3000, 10_000);
    }
    node.wait_for_info("disk_scratch_bytes", 0);
    finish_stalled(&node);
    node.wait_for_info("aof_last_bgrewrite_status", "ok");
    node.wait_for_info("aof_last_write_status", "ok");
}

#[test]
fn a_sync_goes_on_from_memory_when_the_disk_runs_short() {
    if !is_in_namespace("--mount") {
        return;
    }
    let disk = Disk::new(100);
    let launch = cache("noeviction").set("save", "3600 1").set("repl-backlog-size", "16kb");
    let primary = disk.holds(launch).start();
    let mut client = primary.client();
    put(&mut client, 0..3000, 10_000);
    let link = Proxy::to(primary.address());
    link.throttle(1_000_000);
    let replica = Node::primary().replica_of(link.port()).start();
    primary.wait_for_info("rdb_bgsave_in_progress", 1);
    put(&mut client, 0..3000, 10_000);
    primary.wait_for_log("waits on disk");
    disk.take_up(65);
    primary.wait_for_log("now waits in memory");
    primary.wait_for_info("disk_scratch_bytes", 0);
    link.heal();
    replica.assert_copies(&primary);
    assert_eq!(primary.info().int("sync_full"), 1);
}

#[test]
fn overflow_yields_to_the_aof_first_and_what_is_set_aside_last() {
    if !is_in_namespace("--mount") {
        return;
    }
    let disk = Disk::new(80);
    let names = ["01T000000Z-primary", "02T000000Z-replica", "03T000000Z-replica"];
    let folders = names.map(|name| plant_set_aside(disk.path(), &format!("202001{name}"), 8 << 20));
    let mut primary = disk
        .holds(Node::primary())
        .set("appendonly", "yes")
        .set("auto-aof-rewrite-min-size", "4mb")
        .set("client-output-buffer-limit", "replica 1mb 0 0")
        .start();
    primary.check("SET k v");
    let _replica = Node::replica(&primary).set("key-load-delay", 1_000_000_000).spawn();
    wait_until("the snapshot has been sent", || {
        primary.info().part("slave0", "state") == Some("online")
    });
    let (mut client, value) = (primary.client(), "x".repeat(100_000));
    wait_until("the replica is dropped", || {
        (0..20).for_each(|_| client.ok(["SET", "k", &value]));
        // Rewrites run on the tick, and a writer that outran them would fill any disk.
        wait_until("the AOF is small", || primary.info().int("aof_current_size") <= 4 << 20);
        primary.log().contains("can't be kept on disk")
    });
    primary.wait_for_info("disk_scratch_bytes", 0);
    assert!(!primary.log().contains("No space left"));
    assert_eq!(folders.each_ref().map(|it| it.exists()), [true; 3]);

    primary.check("BGREWRITEAOF");
    primary.wait_until_saved();
    fs::write(disk.path().join("ballast"), vec![0; 47 << 20]).unwrap();
    primary.wait_for_info("set_aside_count", 2);
    assert_eq!(folders.each_ref().map(|it| it.exists()), [true, false, true]);
    assert!(fs::write(disk.path().join("more"), vec![0; 80 << 20]).is_err());
    primary.wait_for_log("Files set aside from a primary take room");
    assert_eq!(folders.each_ref().map(|it| it.exists()), [true, false, false]);
    primary.kill();
}

#[test]
fn history_goes_first_when_the_disk_runs_short_and_writes_carry_on() {
    if !is_in_namespace("--mount") {
        return;
    }
    let disk = Disk::new(40);
    let set_aside = plant_set_aside(disk.path(), "20200101T000000Z-replica", 1 << 20);
    let launch = disk.holds(Node::primary()).set("appendonly", "yes").set("keep-history", 3600);
    let node = launch.set("auto-aof-rewrite-min-size", "4mb").start();
    for round in 0..25 {
        overwrite(&node, 2);
        node.check("BGREWRITEAOF");
        node.wait_until_saved();
        wait_until("there is room", || disk.free_bytes() > 8 * MB);
        assert!(round > 3 || !node.log().contains("before its time"));
    }
    node.wait_for_log("before its time");
    assert!(node.info().int("history_generations") > 0);
    assert!(set_aside.exists() && !node.log().contains("No space left"));
}
