//! Replicas and their primary.

use std::fs;

use regent_tests::{Node, Proxy, Reply, Signal, Writer, wait_until, write_all_types};

/// How many full and partial syncs a node has served.
fn syncs(node: &Node) -> (i64, i64) {
    let info = node.info();
    (info.int("sync_full"), info.int("sync_partial_ok"))
}

#[test]
fn a_chain_copies_every_type_under_writes_by_every_way_of_syncing() {
    for (streams, loads) in
        [("yes", "disabled"), ("no", "disabled"), ("yes", "swapdb"), ("no", "on-empty-db")]
    {
        let launch =
            || Node::primary().set("repl-diskless-sync", streams).set("repl-diskless-load", loads);
        let primary = launch().set("rdb-key-save-delay", 300).start();
        write_all_types(&mut primary.client(), 5000);
        let writer = Writer::start(&primary);
        let middle = launch().replica_of(primary.port()).start();
        let last = launch().start();
        last.check(&format!("SET stale 1\nSLAVEOF localhost {}", middle.port()));
        last.wait_for_info("master_link_status", "up");
        writer.stop();
        middle.assert_copies(&primary);
        last.assert_copies(&primary);
        last.check("SET k v => -READONLY You can't write against a read only replica.");
    }
}

#[test]
fn role_has_its_exact_shape() {
    let primary = Node::primary().set("repl-ping-replica-period", 3600).start();
    primary.check(r#"ROLE => ["master", 0, []]"#);
    let replica = Node::replica(&primary).start();
    replica.wait_in_sync_with(&primary);
    primary.check("SET k v\nWAIT 1 0 => 1");
    let offset = primary.info().int("master_repl_offset");
    let [primary_port, replica_port] = [&primary, &replica].map(Node::port);
    wait_until("all is acknowledged", || {
        primary.info().part("slave0", "offset") == Some(&offset.to_string())
    });
    primary.check(&format!(
        r#"ROLE => ["master", {offset}, [["127.0.0.1", "{replica_port}", "{offset}"]]]"#
    ));
    replica.check(&format!(
        r#"ROLE => ["slave", "127.0.0.1", {primary_port}, "connected", {offset}]"#
    ));
    drop(primary);
    wait_until("it is trying again", || replica.call("ROLE").items()[3].text() == "connect");
}

#[test]
fn sync_typed_by_hand_shows_a_snapshot_and_then_every_write() {
    let primary = Node::primary().start();
    let mut terminal = primary.client();
    terminal.send_raw("SYNC\r\n");
    let header = String::from_utf8(terminal.read_until("\r\n")).unwrap();
    assert!(
        terminal
            .read_bytes(header.trim().strip_prefix('$').unwrap().parse().unwrap())
            .starts_with(b"REDIS0011")
    );
    primary.check("SET k v");
    terminal.check("=> [\"SELECT\", \"0\"]\n=> [\"SET\", \"k\", \"v\"]");
}

#[test]
fn a_broken_link_resumes_where_it_stopped_even_inside_a_transaction() {
    let primary = Node::primary().password("pw").set("repl-ping-replica-period", 3600).start();
    let proxy = Proxy::to(primary.address());
    let replica = Node::primary().replica_of(proxy.port()).set("masterauth", "pw").start();
    replica.wait_in_sync_with(&primary);
    proxy.stall_after(70);
    primary.check("SELECT 3\nMULTI\nINCR a\nINCR b\nINCR c\nEXEC");
    wait_until("a part has arrived", || replica.info().int("slave_read_repl_offset") == 70);
    proxy.cut();
    proxy.heal();
    replica.assert_copies(&primary);
    assert_eq!(syncs(&primary), (1, 1));
}

#[test]
fn one_snapshot_serves_replicas_that_ask_together_while_clients_are_served() {
    let primary = Node::primary()
        .set("repl-diskless-sync-delay", 1000)
        .set("repl-diskless-sync-max-replicas", 8)
        .start();
    primary.check("DEBUG POPULATE 1000\nCONFIG SET rdb-key-save-delay 1000000");
    let replicas: Vec<_> = (0..8).map(|_| Node::replica(&primary).start()).collect();
    primary.wait_for_info("rdb_bgsave_in_progress", 1);
    primary.check("SET during 1 => OK\nCONFIG SET rdb-key-save-delay 0");
    replicas.iter().for_each(|replica| replica.assert_copies(&primary));
    assert_eq!(primary.log().matches("Starting BGSAVE for SYNC").count(), 1);
}

#[test]
fn a_replica_can_do_the_saving_and_resumes_after_a_restart() {
    for (setting, value) in [("save", "3600 1"), ("appendonly", "yes")] {
        let primary = Node::primary().start();
        let mut replica = Node::replica(&primary).set(setting, value).start();
        replica.wait_in_sync_with(&primary);
        primary.check("SELECT 2\nSET k 1\nWAIT 1 0");
        replica.wait_until_saved();
        replica.stop();
        primary.check("SELECT 2\nINCR k");
        replica.restart();
        replica.assert_copies(&primary);
        assert_eq!(syncs(&primary), (1, 1));
        assert!(!primary.dir().join("dump.rdb").exists());
    }
}

#[test]
fn a_primary_that_restarts_cleanly_is_resumed_from() {
    for (setting, value) in [("save", "3600 1"), ("appendonly", "yes")] {
        let mut primary = Node::primary().set(setting, value).start();
        let replica = Node::replica(&primary).start();
        replica.wait_in_sync_with(&primary);
        primary.check("SET k 1");
        primary.stop();
        primary.restart();
        primary.check("INCR k => 2");
        replica.assert_copies(&primary);
        assert_eq!(syncs(&primary), (0, 1));
    }
}

#[test]
fn a_planned_swap_of_roles_needs_no_full_sync() {
    let first = Node::primary().set("repl-ping-replica-period", 1).start();
    let [second, third] = [(); 2].map(|()| Node::replica(&first).start());
    first.check("SET k v");
    [&second, &third].iter().for_each(|replica| replica.wait_in_sync_with(&first));
    wait_until("both are online", || first.call("ROLE").items()[2].items().len() == 2);
    first.check(&format!("FAILOVER TO 127.0.0.1 {} => OK", second.port()));
    second.wait_for_info("role", "master");
    first.assert_copies(&second);

    // By hand, the old primary goes on pinging, so its history runs past the new one's start.
    third.wait_in_sync_with(&second);
    third.check("REPLICAOF NO ONE");
    let offset = second.info().int("master_repl_offset");
    second.check("PUBLISH news late");
    assert!(second.info().int("master_repl_offset") > offset);
    second.check(&format!("REPLICAOF 127.0.0.1 {} => OK", third.port()));
    third.check("SET k w");
    first.assert_copies(&third);
    assert_eq!([syncs(&second).0, syncs(&third).0], [0, 0]);
}

#[test]
fn writes_that_pile_up_during_a_slow_sync_wait_on_disk() {
    let primary = Node::primary().set("client-output-buffer-limit", "replica 1mb 0 0").start();
    primary.check("DEBUG POPULATE 100\nCONFIG SET rdb-key-save-delay 1000000");
    let replica = Node::replica(&primary).start();
    primary.wait_for_info("rdb_bgsave_in_progress", 1);
    let value = "x".repeat(10_000);
    primary
        .client()
        .pipeline((0..1000).map(|index| format!("APPEND k{} {index}{value}", index % 7)));
    wait_until("they are on disk", || primary.info().int("repl_overflow_bytes") > 8_000_000);
    assert!(primary.info().int("mem_total_replication_buffers") < 3_000_000);
    primary.check("CONFIG SET rdb-key-save-delay 0");
    replica.assert_copies(&primary);
    assert_eq!(syncs(&primary), (1, 0));
    assert_eq!(fs::read_dir(primary.dir()).unwrap().count(), 1, "only the log is left");
}

#[test]
fn a_sync_that_breaks_off_leaves_the_old_data_whole() {
    for loads in ["swapdb", "disabled"] {
        let primary = Node::primary().start();
        primary.check("DEBUG POPULATE 20000");
        let proxy = Proxy::to(primary.address());
        proxy.stall_after(100_000);
        let replica = Node::primary().set("repl-diskless-load", loads).start();
        replica.check(&format!("SET old 1\nREPLICAOF 127.0.0.1 {}", proxy.port()));
        wait_until("a part has arrived", || proxy.downstream_bytes() == 100_000);
        proxy.cut();
        wait_until("it has given up", || {
            replica.log().contains("I/O error trying to sync") && replica.info().int("loading") == 0
        });
        replica.check("KEYS * => [\"old\"]");
    }
}

#[test]
fn a_replica_hides_an_expired_key_and_leaves_its_fate_to_the_primary() {
    let primary = Node::primary().start();
    let proxy = Proxy::to(primary.address());
    let replica = Node::primary().replica_of(proxy.port()).start();
    replica.wait_in_sync_with(&primary);
    let mut client = primary.client();
    client.check("SET k v PX 3000\nWAIT 1 0 => 1");
    proxy.stall();
    client.check("PERSIST k => 1");
    wait_until("it is hidden", || replica.call("EXISTS k").int() == 0);
    replica.check("DBSIZE => 1");
    proxy.heal();
    replica.assert_copies(&primary);
    replica.check("GET k => \"v\"");
}

#[test]
fn writes_can_depend_on_replicas_and_reads_on_the_primary() {
    let mut primary = Node::primary().set("min-replicas-to-write", 1).start();
    primary.check("SET k v => -NOREPLICAS ...");
    let replica = Node::replica(&primary).set("replica-serve-stale-data", "no").start();
    wait_until("it takes writes", || primary.call("SET k v").as_error().is_none());
    primary.kill();
    wait_until("it refuses reads", || replica.call("GET k").is_error_with("MASTERDOWN"));
}

#[test]
fn a_shutdown_waits_for_a_lagging_replica() {
    let mut primary = Node::primary().set("shutdown-timeout", 1000).start();
    let mut replica = Node::replica(&primary).start();
    replica.wait_in_sync_with(&primary);
    primary.check("SET k 1\nWAIT 1 0");
    replica.signal(Signal::STOP);
    primary.check("INCR k");
    primary.signal(Signal::TERM);
    primary.wait_for_log("Waiting for replicas before shutting down.");
    replica.signal(Signal::CONT);
    assert!(primary.wait_for_exit().success());
    replica.check("GET k => \"2\"");
}

#[test]
fn a_server_refuses_to_follow_itself() {
    let node = Node::primary().start();
    node.check(&format!("REPLICAOF 127.0.0.1 {0} => -ERR A server can't be a replica of itself\nREPLICAOF localhost {0}", node.port()));
    node.wait_for_log("is undone");
    node.check("SET k v => OK");
}

#[test]
fn a_replica_that_expects_a_reply_is_dropped() {
    let primary = Node::primary().start();
    let mut replica = primary.client();
    replica.send_raw("SYNC\r\nGET k\r\n");
    replica.wait_for_close();
    primary.wait_for_log("Replica generated a reply to command 'get', disconnecting it");
}
