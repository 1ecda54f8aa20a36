//! The protocol, and the commands that concern connections.

use regent_tests::{Node, Reply, Request, wait_until};

#[test]
fn inline_commands_and_both_protocols_are_understood() {
    let node = Node::primary().start();
    let mut client = node.client();
    client.send_raw("SET k \"a b\"\r\n\r\nGET k\n");
    client.check(
        r#"=> OK
           => "a b"
           HSET h f v
           HGETALL h => ["f", "v"]
           HELLO 3 => {"server": "redis", "version": "7.4.0", "proto": 3, ...}
           HGETALL h => {"f": "v"}
           HELLO 4 => -NOPROTO ...
           RESET => RESET
           HGETALL h => ["f", "v"]"#,
    );
}

#[test]
fn a_request_may_arrive_a_byte_at_a_time() {
    let node = Node::primary().start();
    let (mut client, mut other) = (node.client(), node.client());
    for byte in "ECHO hello".encode() {
        client.send_raw([byte]);
        other.check("PING => PONG");
    }
    client.check(r#"=> "hello""#);
}

#[test]
fn long_and_short_requests_keep_their_bounds_in_one_pipeline() {
    let node = Node::primary().start();
    let lens = [100_000, 100_000, 1, 131_072, 0, 900_000, 3_000_000, 70_000].repeat(3);
    let text = |len: usize| len.to_string().repeat(len)[..len].to_owned();
    let replies = node.client().pipeline(lens.iter().map(|&len| ["ECHO".to_owned(), text(len)]));
    assert!(replies.iter().zip(lens).all(|(reply, len)| reply.text() == text(len)));
}

#[test]
fn a_protocol_error_is_answered_and_closes_the_connection() {
    let node = Node::primary().start();
    for (bytes, cause) in [
        ("*1\r\n+x\r\n", "expected '$', got '+'"),
        ("*1\r\n$-5\r\n", "invalid bulk length"),
        ("\"x\r\n", "unbalanced quotes in request"),
    ] {
        let mut client = node.client();
        client.send_raw(format!("PING\r\n{bytes}PING\r\n"));
        assert_eq!(
            String::from_utf8(client.wait_for_close()).unwrap(),
            format!("+PONG\r\n-ERR Protocol error: {cause}\r\n")
        );
    }
}

#[test]
fn a_client_that_does_not_read_is_held_back_and_loses_nothing() {
    const REQUESTS: usize = 300;
    let node = Node::primary().start();
    let mut client = node.client();
    client.check("SETRANGE big 999999 x");
    client.send_raw("GET big".encode().repeat(REQUESTS));
    let served =
        || node.info().part("cmdstat_get", "calls").map_or(0, |calls| calls.parse().unwrap());
    wait_until("it is being served", || served() > 0);
    assert!(served() < REQUESTS / 4);
    (0..REQUESTS).for_each(|_| assert_eq!(client.read().bytes().len(), 1_000_000));
}

#[test]
fn clients_can_be_named_listed_and_killed() {
    let node = Node::primary().start();
    let mut victim = node.client();
    victim
        .check("CLIENT SETNAME 'a b' => -ERR Client names cannot...\nCLIENT SETNAME victim => OK");
    let id = victim.int("CLIENT ID");
    node.check(&format!(
        "CLIENT LIST ID {id} => \"id={id} addr=...name=victim...\"\nCLIENT KILL ID {id} => 1"
    ));
    assert_eq!(victim.wait_for_close(), b"");
}

#[test]
fn a_write_pause_holds_writes_and_not_reads() {
    let node = Node::primary().start();
    let mut writer = node.client();
    node.check("CLIENT PAUSE 100000 WRITE");
    writer.send("SET k v");
    node.wait_for_info("blocked_clients", 1);
    node.check("GET k => nil\nCLIENT UNPAUSE");
    writer.check("=> OK");
}

#[test]
fn command_and_info_describe_the_server() {
    let node = Node::primary().start();
    node.check(
        r#"COMMAND INFO get => [["get", 2, [readonly, fast], 1, 1, 1, [@read, @string, @fast], ...]]
           COMMAND INFO role => [["role", 1, [noscript, loading, stale, fast], 0, 0, 0, [@admin, @fast, @dangerous], ...]]
           COMMAND GETKEYS MSET a 1 b 2 => ["a", "b"]
           CLUSTER INFO => -ERR This instance has cluster support disabled"#,
    );
    let info = node.info();
    assert_eq!(
        ["redis_version", "redis_mode", "redict_mode"].map(|field| info.text(field)),
        ["7.4.0", "standalone", "standalone"]
    );
    assert_eq!(info.part("errorstat_ERR", "count"), Some("1"));
}

#[test]
fn subscribers_get_messages_and_notifications() {
    let node = Node::primary().set("notify-keyspace-events", "E$").start();
    let mut listener = node.client();
    listener.check("SUBSCRIBE news\nPSUBSCRIBE __keyevent*\nGET k => -ERR Can't execute 'get'...");
    node.check("PUBLISH news hello => 1\nSET k v");
    listener.check(
        r#"=> ["message", "news", "hello"]
           => ["pmessage", "__keyevent*", "__keyevent@0__:set", "k"]"#,
    );
}
