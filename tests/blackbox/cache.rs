//! A cache at its limit, through snapshots, syncs and the AOF.

use std::ops::Range;

use regent_tests::cache::{
    Churn, LIMIT, MAX_TRANSIT, MB, begin_stalled, cache, finish_stalled, put,
    wait_until_nothing_is_in_transit,
};
use regent_tests::{Client, Node, Proxy, Reply, Request, wait_until};

/// Writes fields of a hash. Returns how many requests were refused.
fn put_fields(client: &mut Client, key: &str, fields: Range<i64>, len: usize) -> usize {
    let value = "v".repeat(len);
    let request = |field: i64| ["HSET".into(), key.into(), field.to_string(), value.clone()];
    let replies = client.pipeline(fields.map(request));
    replies.iter().filter(|reply| reply.is_error_with("OOM")).count()
}

fn counted_bytes(node: &Node) -> i64 {
    let info = node.info();
    info.int("used_memory") - info.int("mem_not_counted_for_evict")
}

#[test]
fn a_full_cache_stays_full_through_a_stalled_save_whose_file_is_right() {
    for (policy, len) in [
        ("allkeys-lru", 300),
        ("allkeys-lfu", 4000),
        ("volatile-ttl", 10_000),
        ("allkeys-random", 500_000),
    ] {
        let mut node = cache(policy).start();
        let mut churn = Churn::fill(&node, len);
        // Nothing may be evicted between the digest and the snapshot.
        node.check("CONFIG SET maxmemory 0");
        let digest = node.digest();
        begin_stalled(&node, &format!("BGSAVE\nCONFIG SET maxmemory {LIMIT}"));
        churn.check_steady(&node, MAX_TRANSIT);
        assert!(node.info().int("current_snapshot_spilled_bytes") > 0, "{policy}");
        finish_stalled(&node);
        wait_until_nothing_is_in_transit(&node);
        node.add_flags(["--maxmemory", "0"]);
        node.restart();
        assert_eq!(node.digest(), digest, "{policy}");
    }
}

#[test]
fn a_full_cache_stays_full_through_a_stalled_rewrite() {
    for preamble in ["yes", "no"] {
        let launch = cache("allkeys-lru").set("aof-use-rdb-preamble", preamble);
        let mut node =
            launch.set("appendonly", "yes").set("auto-aof-rewrite-percentage", 0).start();
        let mut churn = Churn::fill(&node, 10_000);
        begin_stalled(&node, "BGREWRITEAOF");
        churn.check_steady(&node, MAX_TRANSIT);
        finish_stalled(&node);
        node.check("CONFIG SET maxmemory 0");
        let digest = node.digest();
        node.add_flags(["--maxmemory", "0"]);
        node.restart();
        assert_eq!(node.digest(), digest);
    }
}

#[test]
fn a_stalled_replica_costs_no_keys_holds_no_writer_and_then_catches_up() {
    for diskless in ["yes", "no"] {
        let primary = cache("allkeys-lru").set("repl-diskless-sync", diskless).start();
        primary.check("CONFIG SET repl-backlog-size 16kb");
        let mut churn = Churn::fill(&primary, 10_000);
        let link = Proxy::to(primary.address());
        link.stall_after(100_000);
        let replica = Node::primary().replica_of(link.port()).start();
        wait_until("the transfer has stalled", || link.downstream_bytes() >= 100_000);
        churn.check_steady(&primary, MAX_TRANSIT);
        link.heal();
        primary.check("CONFIG SET maxmemory 0");
        replica.assert_copies(&primary);
        assert_eq!(primary.info().int("sync_full"), 1);
        wait_until_nothing_is_in_transit(&primary);
    }
}

#[test]
fn a_cancelled_snapshot_costs_no_keys_and_leaves_nothing_behind() {
    let primary = cache("allkeys-lru").set("repl-backlog-size", "16kb").start();
    let mut churn = Churn::fill(&primary, 10_000);
    let mut replica = primary.client();
    replica.check("REPLCONF capa eof");
    replica.send("PSYNC ? -1");
    primary.wait_for_info("rdb_bgsave_in_progress", 1);
    churn.check_steady(&primary, MAX_TRANSIT);
    drop(replica);
    churn.check_steady(&primary, MAX_TRANSIT);
    wait_until_nothing_is_in_transit(&primary);
    assert!((counted_bytes(&primary) - LIMIT).abs() < MB);
}

#[test]
fn a_save_with_no_writes_puts_nothing_on_disk_however_large_a_value() {
    let node = Node::primary().set("rdbcompression", "no").start();
    put_fields(&mut node.client(), "hash", 0..3000, 10_000);
    node.check("SETRANGE string 30000000 x\nDEBUG POPULATE 1000");
    let link = Proxy::to(node.address());
    link.throttle(30_000_000);
    let replica = Node::primary().replica_of(link.port());
    node.check("CONFIG SET repl-diskless-sync-delay 0");
    replica.start().wait_in_sync_with(&node);
    assert!(!node.log().contains("waits on disk"), "{}", node.log());
}

#[test]
fn in_a_save_overwrites_are_taken_and_growth_is_refused() {
    for len in [300, 10_000, 500_000] {
        let node = cache("noeviction").start();
        let mut client = node.client();
        let step = MB / (len as i64 + 60);
        let mut count = 0;
        while counted_bytes(&node) < LIMIT * 85 / 100 {
            put(&mut client, count..count + step, len);
            count += step;
        }
        begin_stalled(&node, "BGSAVE");
        assert_eq!(put(&mut client, 0..count, len), 0);
        assert!(put(&mut client, count..count * 3 / 2, len) > 0);
        let keys = client.int("DBSIZE");
        assert!((count * 108 / 100..count * 130 / 100).contains(&keys), "{keys} from {count}");
    }
}

#[test]
fn what_is_copied_of_a_large_collection_for_a_save_is_not_growth() {
    const FIELDS: i64 = 30_000;
    let node = cache("noeviction").start();
    let mut client = node.client();
    assert_eq!(put_fields(&mut client, "hash", 0..FIELDS, 1000), 0);
    begin_stalled(&node, "BGSAVE");
    assert_eq!(put_fields(&mut client, "hash", 0..FIELDS, 1000), 0);
    wait_until("the old hash is on disk", || node.info().int("mem_in_transit") < MAX_TRANSIT / 2);
    assert!(put_fields(&mut client, "hash", FIELDS..2 * FIELDS, 1000) > 0);
    assert!(client.int("HLEN hash") < FIELDS * 14 / 10);
}

#[test]
fn a_full_cache_of_collections_stays_full_through_a_stalled_save() {
    // The first are listpacks, which a snapshot copies. The others are tables, which it shares.
    for (fields, len) in [(100, 60), (100, 1000)] {
        let node = cache("allkeys-lru").start();
        let mut client = node.client();
        let value = "v".repeat(len);
        let pairs: String = (0..fields).map(|field| format!(" {field} {value}")).collect();
        let mut names = 0..;
        let mut write = |client: &mut Client| {
            client.pipeline(names.by_ref().take(10).map(|name| format!("HSET {name}{pairs}")));
            client.int("DBSIZE")
        };
        let mut before = 0;
        while client.info("stats").int("evicted_keys") == 0 {
            before = write(&mut client);
        }
        begin_stalled(&node, "BGSAVE");
        let fewest = (0..before / 10).map(|_| write(&mut client)).min().unwrap();
        assert!(fewest >= before * 95 / 100, "{fewest} of {before} keys are left");
    }
}

#[test]
fn collections_with_one_large_member_stay_through_a_stalled_save() {
    let large = "v".repeat(100_000);
    let members = |prefix: &str| (0..60).map(|n| format!(" {prefix}m{n}")).collect::<String>();
    for (command, rest) in [
        (
            "HSET",
            format!("{} body {large}", (0..60).map(|n| format!(" {n} v")).collect::<String>()),
        ),
        ("SADD", format!("{} {large}", members(""))),
        ("ZADD", format!("{} 1 {large}", members("1 "))),
        ("RPUSH", format!("{} {large}", members(""))),
    ] {
        let node = cache("allkeys-lru").set("list-max-listpack-size", 2).start();
        let mut client = node.client();
        let mut names = 0..;
        let mut write = |client: &mut Client| {
            let name = names.next().unwrap();
            assert!(client.int(format!("{command} {name}{rest}")) > 1);
            client.int("DBSIZE")
        };
        let mut before = 0;
        while client.info("stats").int("evicted_keys") == 0 {
            before = write(&mut client);
        }
        begin_stalled(&node, "BGSAVE");
        let fewest = (0..before / 2).map(|_| write(&mut client)).min().unwrap();
        assert!(fewest >= before * 95 / 100, "{command}: {fewest} of {before} keys are left");
    }
}

#[test]
fn a_few_large_items_among_many_leave_room_when_removed_and_the_limit_then_applies() {
    for (is_hash, removal) in [
        (false, "BGSAVE\nFLUSHDB"),
        (false, "FLUSHALL ASYNC"),
        (true, "BGSAVE\nUNLINK hash"),
        (true, "UNLINK hash"),
    ] {
        let node = cache("noeviction").start();
        let mut client = node.client();
        if is_hash {
            put_fields(&mut client, "hash", 0..30_000, 10);
            assert_eq!(put_fields(&mut client, "hash", 0..6, 5_000_000), 0);
        } else {
            put(&mut client, 0..30_000, 10);
            assert_eq!(put(&mut client, 0..6, 5_000_000), 0);
        }
        node.check("CONFIG SET rdb-key-save-delay 100000000");
        let mut requests: Vec<_> = removal.lines().map(str::to_owned).collect();
        requests.extend((0..30).map(|name| format!("SETRANGE {name} 1000000 x")));
        let replies = client.pipeline(requests);
        assert!(replies.iter().all(|reply| reply.as_error().is_none()), "{removal}");
        wait_until("the old data has gone", || node.info().int("mem_in_transit") < 6 * MB);
        wait_until("growth is refused", || {
            let keys = client.int("DBSIZE");
            put(&mut client, keys..keys + 1, 1_000_000) > 0
        });
        assert!(client.int("DBSIZE") < 50, "{removal}");
    }
}

#[test]
fn replies_that_wait_for_the_aof_cost_no_keys_and_are_bounded() {
    let launch = cache("allkeys-lru").set("appendonly", "yes");
    let node = launch.set("auto-aof-rewrite-percentage", 0).start();
    let mut writer = node.client();
    put(&mut writer, 0..3400, 10_000);
    assert_eq!(node.info().int("evicted_keys"), 0, "the data fits");
    let value = "v".repeat(100_000);
    node.check("DEBUG AOF-FLUSH-SLEEP 3000000");
    writer.send(format!("SET hot {value}"));
    wait_until("the write has run", || node.info().int("aof_buffer_length") >= 100_000);
    let mut readers: Vec<_> = (0..10).map(|_| node.client()).collect();
    readers.iter_mut().for_each(|reader| reader.send_raw("GET hot".encode().repeat(300)));
    wait_until("replies are held", || node.info().int("mem_clients_normal") > 10 * MB);
    let info = node.info();
    assert!(info.int("aof_buffer_length") >= 100_000, "the stall has not ended");
    assert!(info.int("mem_clients_normal") < 25 * MB);
    assert_eq!(info.int("evicted_keys"), 0);
    readers.truncate(1);
    node.check("DEBUG AOF-FLUSH-SLEEP 0");
    node.wait_for_info("aof_buffer_length", 0);
    wait_until("the requests that waited have run", || {
        node.info().int("mem_clients_normal") > 16 * MB
    });
    (0..300).for_each(|_| assert_eq!(readers[0].read().as_str(), Some(value.as_str())));
    assert_eq!(node.info().int("evicted_keys"), 0);
    wait_until("nothing is exempt", || node.info().int("mem_not_counted_for_evict") < 2 * MB);
}

#[test]
fn flushed_data_that_a_save_still_needs_leaves_room_for_new_data() {
    let mut node = cache("allkeys-lru").start();
    let mut client = node.client();
    put(&mut client, 0..3400, 10_000);
    let digest = node.digest();
    begin_stalled(&node, "BGSAVE\nFLUSHDB");
    put(&mut client, 3400..6800, 10_000);
    node.check("DBSIZE => 3400");
    wait_until("the old data is on disk", || node.info().int("mem_in_transit") < MAX_TRANSIT / 2);
    finish_stalled(&node);
    node.restart();
    assert_eq!(node.digest(), digest);
}

#[test]
fn what_waits_to_be_freed_is_not_counted() {
    for policy in ["allkeys-lru", "noeviction"] {
        for removal in ["UNLINK hash", "FLUSHALL ASYNC"] {
            let node = cache(policy).start();
            let mut client = node.client();
            assert_eq!(put_fields(&mut client, "hash", 0..30_000, 1000), 0);
            // These run in one turn, before the other thread has even been given the hash.
            let mut requests = vec![removal.to_owned()];
            requests.extend((0..30).map(|name| format!("SETRANGE {name} 1000000 x")));
            assert!(client.pipeline(requests).iter().all(|reply| reply.as_error().is_none()));
            node.check("DBSIZE => 30");
            wait_until_nothing_is_in_transit(&node);
        }
    }
}

#[test]
fn a_script_s_garbage_costs_no_keys() {
    let node = cache("allkeys-lru").start();
    put(&mut node.client(), 0..3400, 10_000);
    let script = "local t = {} for n = 1, 200 do t[n] = string.rep('x', 100000 + n) end";
    node.call(["EVAL", script, "0"]);
    assert!(node.info().int("used_memory_vm_eval") > 15 * MB);
    node.check("SET one more\nDBSIZE => 3401");
}

#[test]
fn writes_that_wait_for_a_stalled_aof_cost_no_keys() {
    let launch = cache("allkeys-lru").set("appendonly", "yes");
    let node = launch.set("auto-aof-rewrite-percentage", 0).start();
    let mut client = node.client();
    put(&mut client, 0..3400, 10_000);
    let counted_before = counted_bytes(&node);
    node.check("DEBUG AOF-FLUSH-SLEEP 60000000");
    // More than the AOF may buffer, so the rest must wait in the socket.
    let writer = std::thread::spawn(move || {
        let value = "v".repeat(100_000);
        let request = format!("*3\r\n$3\r\nSET\r\n$5\r\nkey:0\r\n$100000\r\n{value}\r\n");
        (0..3000).try_for_each(|_| client.try_send_raw(&request))
    });
    wait_until("the writer is held", || node.info().int("blocked_clients") == 1);
    assert_eq!(node.info().int("evicted_keys"), 0);
    assert!((counted_bytes(&node) - counted_before).abs() < MB);

    node.check(&format!("CONFIG SET maxmemory {}", LIMIT / 2));
    wait_until("eviction works meanwhile", || counted_bytes(&node) <= LIMIT / 2 + MB);
    assert!(node.info().int("evicted_keys") > 1000);
    drop(node);
    assert!(writer.join().unwrap().is_err());
}

#[test]
fn a_replica_that_evicts_counts_neither_its_own_save_nor_a_load_beside_its_data() {
    let primary = Node::primary().set("rdbcompression", "no").set("repl-diskless-sync-delay", 0);
    let primary = primary.set("repl-backlog-size", "16kb").start();
    let mut client = primary.client();
    put(&mut client, 0..3000, 10_000);
    let link = Proxy::to(primary.address());
    let launch = cache("allkeys-lru").set("replica-ignore-maxmemory", "no");
    let replica = launch.set("repl-diskless-load", "swapdb").replica_of(link.port()).start();
    replica.wait_in_sync_with(&primary);

    begin_stalled(&replica, "BGSAVE");
    put(&mut client, 0..3000, 10_000);
    replica.wait_in_sync_with(&primary);
    finish_stalled(&replica);

    link.cut();
    primary.wait_for_info("connected_slaves", 0);
    put(&mut client, 0..100, 10_000);
    link.heal();
    link.stall_after(25_000_000);
    wait_until("most is loaded", || replica.info().int("mem_in_transit") > 15 * MB);
    replica.check("DBSIZE => 3000");
    link.heal();
    replica.wait_in_sync_with(&primary);
    assert_eq!(replica.info().int("evicted_keys"), 0);

    put(&mut client, 3000..5000, 10_000);
    wait_until("growth evicts", || replica.info().int("evicted_keys") > 500);
}

#[test]
fn the_count_of_memory_does_not_drift() {
    let node = Node::primary().set("appendonly", "yes").set("appendfsync", "always");
    let node = node.set("repl-diskless-sync-delay", 0).set("latency-tracking", "no");
    let node = node.set("slowlog-log-slower-than", -1).set("loglevel", "debug").start();
    let replica = Node::replica(&node).start();
    let round = |diskless| {
        let mut client = node.client();
        for name in 0..300 {
            put(&mut client, name..name + 1, 5000);
        }
        put_fields(&mut client, "hash", 0..1000, 100);
        for command in ["BGSAVE", "BGREWRITEAOF"] {
            client.check(command);
            node.wait_until_saved();
        }
        client.check(&format!("CONFIG SET repl-diskless-sync {diskless}"));
        client.check("DEBUG CHANGE-REPL-ID\nCLIENT KILL TYPE replica\nFLUSHALL ASYNC");
        replica.wait_in_sync_with(&node);
        wait_until_nothing_is_in_transit(&node);
    };
    ["yes", "no"].into_iter().for_each(round);
    let before = counted_bytes(&node);
    ["yes", "no"].repeat(4).into_iter().for_each(round);
    wait_until("the count is back", || (counted_bytes(&node) - before).abs() < 48 * 1024);
}

#[test]
fn a_save_keeps_pace_with_slow_commands() {
    /// One slice in each would take seventy.
    const TURNS: usize = 45;
    let node = Node::primary().set("rdbcompression", "no").start();
    node.check("DEBUG POPULATE 300000");
    // A turn ends after 32 slow requests.
    let turn = ["DEBUG SLEEP 0.01".encode().repeat(31), "INFO persistence".encode()].concat();
    let mut client = node.client();
    client.send_raw(["BGSAVE".encode(), turn.repeat(TURNS)].concat());
    let mut replies = (0..=32 * TURNS).map(|_| client.read());
    let is_saved = |text: &str| text.contains("rdb_bgsave_in_progress:0");
    assert!(replies.any(|reply| reply.as_str().is_some_and(is_saved)));
}
