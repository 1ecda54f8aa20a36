//! Replicas that are fed under heavy load, or are slow.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use regent_tests::{Node, Signal, wait_until};

use crate::common::Stopper;

/// Each sends one request, and they are all served in the same turn.
const WRITERS: usize = 60;

/// A short request that makes 200 kB of stream.
fn large_write(key: usize) -> String {
    format!(r#"EVAL "redis.call('SET', KEYS[1], string.rep('x', 200000))" 1 key:{key}"#)
}

fn write_megabytes(node: &Node, megabytes: usize) {
    node.client().pipeline((0..megabytes * 5).map(large_write));
}

fn limited_primary() -> regent_tests::Launch {
    Node::primary().set("client-output-buffer-limit", "replica 4mb 0 0")
}

fn drops(node: &Node) -> i64 {
    node.info().int("client_output_buffer_limit_disconnections")
}

/// Keeps twenty clients busy with slow commands during `work`, and returns how many they ran.
fn slow_commands_during(node: &Node, work: impl FnOnce()) -> usize {
    let goes_on = AtomicBool::new(true);
    thread::scope(|scope| {
        let start = |_| {
            let mut client = node.client();
            let goes_on = &goes_on;
            scope.spawn(move || {
                let mut count = 0;
                while goes_on.load(Relaxed) {
                    client.ok("DEBUG SLEEP 0.01");
                    count += 1;
                }
                count
            })
        };
        let stopper = Stopper(&goes_on);
        let clients: Vec<_> = (0..20).map(start).collect();
        work();
        drop(stopper);
        clients.into_iter().map(|client| client.join().unwrap()).sum()
    })
}

#[test]
fn replicas_are_fed_within_a_turn_that_writes_more_than_their_limit() {
    let mut primary = limited_primary().start();
    let replicas = [Node::replica(&primary).start(), Node::replica(&primary).start()];
    primary.check("SET k v\nWAIT 2 0 => 2");
    let mut writers: Vec<_> = (0..WRITERS).map(|_| primary.client()).collect();
    writers.iter_mut().for_each(|writer| writer.check("PING"));
    primary.signal(Signal::STOP);
    for (key, writer) in writers.iter_mut().enumerate() {
        writer.send(large_write(key));
        // The replicas have the processor meanwhile, however busy the machine is.
        writer.send("DEBUG SLEEP 0.03");
    }
    primary.signal(Signal::CONT);
    writers.iter_mut().for_each(|writer| writer.check("=> nil\n=> OK"));
    replicas.iter().for_each(|replica| replica.assert_copies(&primary));
    assert_eq!((drops(&primary), primary.info().int("sync_full")), (0, 2));
}

#[test]
fn a_replica_that_stops_reading_after_its_sync_is_still_dropped_at_its_limit() {
    let primary = limited_primary().set("repl-diskless-sync", "no").start();
    let mut replica = Node::replica(&primary).start();
    primary.check("SET k v\nWAIT 1 0 => 1");
    replica.signal(Signal::STOP);
    write_megabytes(&primary, 40);
    assert_eq!((drops(&primary), primary.info().int("disk_scratch_bytes")), (1, 0));
    replica.signal(Signal::CONT);
    replica.assert_copies(&primary);
}

/// One read in each turn would let some 5,000 slow commands run first.
#[test]
fn a_replica_with_slow_clients_takes_in_its_stream_and_passes_it_on() {
    let primary = Node::primary().start();
    let middle = Node::replica(&primary).start();
    middle.wait_in_sync_with(&primary);
    let last = Node::replica(&middle).start();
    last.wait_in_sync_with(&primary);
    let slow_commands = slow_commands_during(&middle, || {
        write_megabytes(&primary, 40);
        last.wait_in_sync_with(&primary);
    });
    assert!(slow_commands < 2000, "{slow_commands}");
    assert_eq!(last.digest(), primary.digest());
}

/// One read in each turn would let some 4,500 slow commands run first.
#[test]
fn a_replica_with_slow_clients_takes_in_its_snapshot() {
    let primary = Node::primary().set("rdbcompression", "no").start();
    write_megabytes(&primary, 60);
    let replica = Node::primary().start();
    let slow_commands = slow_commands_during(&replica, || {
        replica.follow(&primary);
        replica.wait_for_info("master_link_status", "up");
    });
    assert!(slow_commands < 2000, "{slow_commands}");
    replica.assert_copies(&primary);
}

#[test]
fn writes_wait_on_disk_while_a_replica_loads_a_snapshot_that_has_all_been_sent() {
    for streams in ["no", "yes"] {
        let primary = limited_primary().set("repl-diskless-sync", streams).start();
        primary.check("DEBUG POPULATE 100");
        let replica = Node::replica(&primary).set("key-load-delay", 100_000_000).spawn();
        wait_until("the snapshot has been sent", || {
            primary.info().part("slave0", "state") == Some("online")
        });
        write_megabytes(&primary, 40);
        wait_until("writes are on disk", || primary.info().int("disk_scratch_bytes") > 0);
        replica.check("CONFIG SET key-load-delay 0");
        replica.assert_copies(&primary);
        assert_eq!((drops(&primary), primary.info().int("sync_full")), (0, 1));
        primary.wait_for_info("disk_scratch_bytes", 0);
    }
}
