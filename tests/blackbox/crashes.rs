//! Being killed at any moment.

use std::env;
use std::thread::{self, sleep};
use std::time::Duration;

use regent_tests::{Client, Node, Reply};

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
        let policy = ["always", "everysec", "no"][crash % 3];
        let job = ["BGSAVE", "BGREWRITEAOF", "DEBUG CHANGE-REPL-ID", "PING"][crash % 4];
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
    replica.assert_copies(&node);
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
