//! Clients that hoard, stall or flood, beside one that must still be served.

use std::net::TcpStream;

use regent_tests::{Node, Reply, Request, wait_until};
use rustix::process::Resource;

#[test]
fn without_descriptors_it_serves_its_clients_and_accepts_again_later() {
    let node = Node::primary().start();
    let mut client = node.client();
    client.check("PING");
    let open = node.open_descriptors();
    node.cap(Resource::Nofile, open as u64 + 10);
    let crowd: Vec<_> = (0..40).map(|_| TcpStream::connect(node.address()).unwrap()).collect();
    node.wait_for_log("Too many open files");
    client.check("SET k v => OK\nSAVE => -ERR...");
    drop(crowd);
    // It queues behind the crowd, whose last connections are closed at the end of the same turn.
    node.check("PING => PONG");
    wait_until("they are all gone", || node.open_descriptors() <= open);
    node.check("SAVE => OK");
}

#[test]
fn a_storm_of_reconnections_leaves_nothing_behind() {
    let node = Node::primary().start();
    let mut client = node.client();
    let (memory, open) = (client.info("memory").int("used_memory"), node.open_descriptors());
    let farewells =
        ["SUBSCRIBE c", "BLPOP l 0", "WATCH k", "MONITOR", "CLIENT TRACKING ON", "MULTI"];
    for farewell in farewells.repeat(500) {
        node.client().send(farewell);
        client.check("PING => PONG");
    }
    wait_until("they are all gone", || node.open_descriptors() <= open);
    wait_until("their memory is back", || {
        client.info("memory").int("used_memory") < memory + (1 << 20)
    });
}

#[test]
fn a_stalled_subscriber_is_dropped_and_the_others_get_everything() {
    let node = Node::primary().start();
    let (mut stalled, mut keen, mut publisher) = (node.client(), node.client(), node.client());
    [&mut stalled, &mut keen].iter_mut().for_each(|client| client.check("SUBSCRIBE c"));
    let message = "m".repeat(1 << 20);
    for _ in 0..60 {
        publisher.int(["PUBLISH", "c", &message]);
        assert_eq!(keen.read().items()[2].bytes(), message.as_bytes());
    }
    node.check("PUBLISH c last => 1");
    assert!(node.info().int("used_memory_peak") < 100 << 20);
}

/// The order is fixed by a pause, under which the whole pipeline arrives before any of it runs.
#[test]
fn a_deep_pipeline_takes_turns_with_other_clients() {
    const DEPTH: usize = 100_000;
    let node = Node::primary().start();
    let (mut deep, mut other) = (node.client(), node.client());
    node.check("CLIENT PAUSE 100000 WRITE");
    let pipeline = "INCR n".encode().repeat(DEPTH);
    deep.send_raw(&pipeline);
    wait_until("it has arrived", || {
        node.info().int("total_net_input_bytes") > pipeline.len() as i64
    });
    other.send("INCR n");
    node.wait_for_info("blocked_clients", 2);
    node.check("CLIENT UNPAUSE");
    assert!(other.read().int() < DEPTH as i64 / 4);
}

#[test]
fn a_short_pipeline_of_slow_requests_takes_turns_too() {
    let node = Node::primary().start();
    let (mut slow, mut other) = (node.client(), node.client());
    node.check("CLIENT PAUSE 100000 WRITE");
    slow.send_raw(["INCR n".encode(), "DEBUG SLEEP 0.001".encode()].concat().repeat(100));
    node.wait_for_info("blocked_clients", 1);
    other.send("INCR n");
    node.wait_for_info("blocked_clients", 2);
    node.check("CLIENT UNPAUSE");
    assert_eq!(other.read().int(), 17);
    let mut count = 0;
    for _ in 0..100 {
        count = slow.read().int();
        slow.check("=> OK");
    }
    assert_eq!(count, 101);
}

#[test]
fn text_from_clients_forges_no_field_reply_or_directive() {
    const FORGERY: &str = "a\r\nforged:1\r\n";
    let mut node = Node::primary().config("").start();
    let mut client = node.client();
    for request in [
        &[FORGERY, FORGERY][..],
        &["CLIENT", "SETNAME", FORGERY],
        &["CLIENT", "SETINFO", "LIB-NAME", FORGERY],
        &["EVAL", "return {err=ARGV[1]}", "0", FORGERY],
        &["EVAL", "return {ok=ARGV[1]}", "0", FORGERY],
        &["EVAL", "redis.log(redis.LOG_WARNING, ARGV[1])", "0", FORGERY],
        &["ACL", "SETUSER", FORGERY],
        &["ACL", "SETUSER", "user", &format!("~{FORGERY}")],
        &["ACL", "SETUSER", "user", &format!("+select|{FORGERY}")],
        &["REPLICAOF", FORGERY, "1"],
        &["REPLCONF", "ip-address", FORGERY],
        &["CONFIG", "SET", "masteruser", FORGERY],
        &["CONFIG", "SET", "replica-announce-ip", FORGERY],
        &["CONFIG", "SET", "proc-title-template", FORGERY],
    ] {
        client.call(request.to_vec());
        client.check("PING => PONG");
    }
    client.check("CONFIG REWRITE => OK");
    let config = node.config_text();
    for text in [client.text("INFO everything"), client.text("CLIENT LIST"), node.log(), config] {
        assert!(!text.lines().any(|line| line.starts_with("forged")), "{text}");
    }
    node.stop();
    node.restart();
    assert_eq!(node.call("CONFIG GET masteruser").texts()[1], FORGERY);
}
