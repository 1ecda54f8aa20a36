//! Nothing that a client is sent shows a write before the quorum and the disk have it.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

use regent_tests::{Client, Launch, Node, PATIENCE, Reply, Signal, wait_until};

const LIBRARY: &str = "#!lua name=lib\nredis.register_function('f', function() return 7 end)";

/// A primary with `durability quorum`, and its only other voter.
fn pair(adjust: impl Fn(Launch) -> Launch) -> (Node, Node) {
    let start = |launch: Launch| {
        adjust(launch.set("durability", "quorum").set("quorum-timeout", 600_000)).start()
    };
    let primary = start(Node::primary());
    let replica = start(Node::replica(&primary));
    wait_until("both are voters", || {
        replica.info().get("quorum_voters").is_some_and(|voters| voters.contains(','))
    });
    (primary, replica)
}

/// A server whose writes are safe again only when the test says so.
enum Stall {
    Quorum {
        replica: Box<Node>,
    },
    /// A write sleeps for as long as was set when it began, so this stall has no end.
    Disk,
}

impl Stall {
    fn each() -> [(Node, Stall); 3] {
        let (primary, replica) = pair(|launch| launch);
        [
            (primary, Stall::Quorum { replica: Box::new(replica) }),
            Stall::disk("always"),
            Stall::disk("everysec"),
        ]
    }

    fn disk(policy: &str) -> (Node, Stall) {
        (Node::primary().set("appendonly", "yes").set("appendfsync", policy).start(), Stall::Disk)
    }

    fn begin(&mut self, node: &Node) {
        match self {
            Stall::Quorum { replica } => replica.signal(Signal::STOP),
            Stall::Disk => node.check("DEBUG AOF-FLUSH-SLEEP 600000000"),
        }
    }

    fn end(&mut self, node: &Node) {
        match self {
            Stall::Quorum { replica } => replica.signal(Signal::CONT),
            Stall::Disk => node.check("CONFIG SET appendonly no"),
        }
    }
}

/// Sends a request, and waits until it has run or been postponed.
fn send(node: &Node, client: &mut Client, request: &[&str]) {
    let id = client.int("CLIENT ID");
    client.send(request);
    wait_until("the request has arrived", || {
        !node.client().text(format!("CLIENT LIST ID {id}")).contains("cmd=client|id")
    });
}

fn sent(node: &Node, request: &[&str]) -> Client {
    let mut client = node.client();
    send(node, &mut client, request);
    client
}

fn assert_silent<'a>(clients: impl IntoIterator<Item = &'a mut Client>) {
    for (index, client) in clients.into_iter().enumerate() {
        assert!(client.is_silent_for(Duration::from_millis(30)), "client {index} was answered");
    }
}

#[test]
fn no_command_shows_an_unsafe_write() {
    let reads: [(&[&str], &str); 10] = [
        (&["GET", "k"], r#""v""#),
        (&["MGET", "other", "k"], r#"[nil, "v"]"#),
        (&["DBSIZE"], "2"),
        (&["INCR", "k"], "-ERR value is not an integer..."),
        (&["HGET", "k", "field"], "-WRONGTYPE..."),
        (&["SORT_RO", "list", "BY", "nosort", "GET", "*"], r#"["v"]"#),
        (&["EVAL", "return redis.call('get', 'k')", "0"], r#""v""#),
        (&["DEBUG", "OBJECT", "k"], "Value at..."),
        (&["MEMORY", "USAGE", "k"], "..."),
        (&["SLOWLOG", "GET", "0"], "[]"),
    ];
    for (node, mut stall) in Stall::each() {
        let mut watcher = node.client();
        watcher.check("RPUSH list k\nWATCH k\nMULTI");
        stall.begin(&node);
        let mut writer = sent(&node, &["SET", "k", "v"]);
        watcher.send("EXEC");
        let mut readers = reads.map(|(request, _)| sent(&node, request));
        assert_silent(readers.iter_mut().chain([&mut writer, &mut watcher]));
        stall.end(&node);
        watcher.check("=> nil");
        for (reader, (_, reply)) in readers.iter_mut().zip(reads) {
            reader.check(&format!("=> {reply}"));
        }
    }
}

#[test]
fn no_command_shows_an_unsafe_library_or_flush() {
    for (node, mut stall) in Stall::each() {
        node.check("SET k v");
        stall.begin(&node);
        let requests: [&[&str]; 6] = [
            &["FUNCTION", "LOAD", LIBRARY],
            &["FCALL", "f", "0"],
            &["FUNCTION", "LIST"],
            &["FUNCTION", "DUMP"],
            &["FLUSHDB"],
            &["GET", "k"],
        ];
        let mut clients = requests.map(|request| sent(&node, request));
        assert_silent(&mut clients);
        stall.end(&node);
        clients[1].check("=> 7");
        clients[5].check("=> nil");
    }
}

#[test]
fn no_message_shows_an_unsafe_write_or_lets_its_reply_through() {
    for (node, mut stall) in Stall::each() {
        let [mut tracker, mut broadcast, mut listener, mut own_listener, mut monitor, mut reader] =
            [(); 6].map(|()| node.client());
        node.check("CONFIG SET notify-keyspace-events KA");
        tracker.check("HELLO 3\nCLIENT TRACKING ON\nGET tracked");
        broadcast.check("HELLO 3\nCLIENT TRACKING ON BCAST");
        listener.check("SUBSCRIBE __keyspace@0__:list");
        own_listener.check("HELLO 3\nSUBSCRIBE __keyspace@0__:own");
        reader.check("SUBSCRIBE news");
        let mut blocked = sent(&node, &["BLPOP", "list", "0"]);
        node.check("DBSIZE");
        stall.begin(&node);
        monitor.check("MONITOR");
        tracker.send("SET tracked 1");
        own_listener.send("SET own 1");
        let script = "redis.call('publish', 'news', 'soon') redis.call('rpush', 'list', 'a', 'b')";
        let _writer = sent(&node, &["EVAL", script, "0"]);
        node.wait_for_info("db0", "keys=3,expires=0,avg_ttl=0");
        while !monitor.is_silent_for(Duration::from_millis(30)) {
            let line = regent_tests::show(&monitor.read());
            assert!(line.contains("CLIENT") || line.contains("INFO"), "{line}");
        }
        assert_silent([
            &mut tracker,
            &mut broadcast,
            &mut listener,
            &mut own_listener,
            &mut reader,
            &mut blocked,
        ]);
        stall.end(&node);
        [tracker, own_listener].iter_mut().for_each(|client| client.check("=> OK"));
        listener.check(r#"=> ["message", ..., "rpush"]"#);
        reader.check(r#"=> ["message", "news", "soon"]"#);
        blocked.check(r#"=> ["list", "a"]"#);
    }
}

fn check_operations(node: &Node) {
    let mut listener = node.client();
    listener.check("SUBSCRIBE __sentinel__:hello");
    node.check(
        r#"
        PING => PONG
        HELLO 2
        AUTH default any => OK
        CLIENT SETNAME probe => OK
        SELECT 1 => OK
        ROLE
        INFO
        TIME
        COMMAND COUNT
        ACL WHOAMI => "default"
        CONFIG SET maxmemory 0 => OK
        SLOWLOG LEN
        LATENCY LATEST
        MEMORY STATS
        DEBUG LOG probe => OK
        SCRIPT KILL => -NOTBUSY...
        NOSUCH => -ERR unknown command...
        PUBLISH __sentinel__:hello x => 1
        MULTI
        REPLICAOF NO ONE => QUEUED
        PUBLISH __sentinel__:hello y => QUEUED
        CLIENT KILL TYPE master => QUEUED
        EXEC => [..., 1, 0]
    "#,
    );
    listener.check("=> [..., ..., \"x\"]\n=> [..., ..., \"y\"]");
}

#[test]
fn sentinels_and_operators_never_wait() {
    for (mut node, mut stall) in Stall::each() {
        stall.begin(&node);
        let _writer = sent(&node, &["SET", "k", "v"]);
        let _exporter = sent(&node, &["MIGRATE", "127.0.0.1", "1", "absent", "0", "1"]);
        check_operations(&node);
        if let Stall::Quorum { .. } = stall {
            node.check("CONFIG SET quorum-timeout 50");
            node.wait_for_info("quorum_status", "stalled");
            check_operations(&node);
            node.client().send("SHUTDOWN NOW");
            assert!(node.wait_for_exit().success());
        }
    }
}

#[test]
fn without_a_majority_whatever_would_wait_is_refused() {
    let (primary, mut replica) = pair(|launch| launch);
    let mut blocked = sent(&primary, &["BLPOP", "list", "0"]);
    primary.call(["FUNCTION", "LOAD", LIBRARY]);
    replica.signal(Signal::STOP);
    let waiting = primary.client().text("CLIENT LIST");
    let id =
        waiting.lines().find(|line| line.contains("cmd=blpop")).unwrap().split(['=', ' ']).nth(1);
    primary.check(&format!("CLIENT UNBLOCK {} TIMEOUT => 1", id.unwrap()));
    primary.check("CONFIG SET quorum-timeout 50");
    assert_eq!(blocked.wait_for_close(), b"");
    primary.wait_for_info("quorum_status", "stalled");
    primary.check(
        "
        FCALL f 0 => -NOREPLICAS ...
        PUBLISH news x => -NOREPLICAS ...
        FUNCTION LIST => -MASTERDOWN ...
        DEBUG DIGEST => -MASTERDOWN ...
        WATCH k => OK
        MULTI => OK
        EXEC => -EXECABORT ...MASTERDOWN ...
    ",
    );
}

#[test]
fn a_stalled_disk_answers_reads_of_other_keys() {
    for policy in ["always", "everysec"] {
        let (node, mut stall) = Stall::disk(policy);
        node.check("SET old 1\nSET brief 1 PX 1");
        stall.begin(&node);
        let _writer = sent(&node, &["MSET", "a", "1", "b", "2"]);
        node.client().pipeline((0..20_000).map(|number| format!("GET absent:{number}")));
        node.check(
            r#"
            MGET old brief => ["1", nil]
            EVAL "return redis.call('get', 'old')" 0 => "1"
            XREAD BLOCK 1 STREAMS stream 0 => nil
            WATCH old
            MULTI
            GET old
            EXEC => ["1"]
        "#,
        );
        assert_silent([&mut sent(&node, &["GET", "b"])]);
    }
}

#[test]
fn an_eviction_is_a_write_like_any_other() {
    for (node, mut stall) in Stall::each() {
        node.check("SET doomed 1 EX 1000");
        stall.begin(&node);
        node.check("CONFIG SET maxmemory-policy volatile-random maxmemory 1");
        node.wait_for_info("evicted_keys", 1);
        node.check("CONFIG SET maxmemory 0");
        let mut reader = sent(&node, &["GET", "doomed"]);
        assert_silent([&mut reader]);
        stall.end(&node);
        reader.check("=> nil");
    }
}

#[test]
fn a_long_script_keeps_its_wait_and_can_be_inspected_and_killed() {
    for (node, mut stall) in Stall::each() {
        node.check("CONFIG SET busy-reply-threshold 1");
        stall.begin(&node);
        let _writer = sent(&node, &["SET", "k", "v"]);
        let mut script = node.client();
        script.send(["EVAL", "redis.call('get', 'k') while true do end", "0"]);
        wait_until("it is busy", || node.call("PING").is_error_with("BUSY"));
        node.check("FUNCTION STATS => -BUSY...\nSCRIPT KILL => OK");
        wait_until("it has ended", || node.call("PING").as_error().is_none());
        assert_silent([&mut script]);
        stall.end(&node);
        script.check("=> -ERR Script killed...");
    }
}

#[test]
fn migrate_hands_over_only_what_is_safe() {
    for (node, mut stall) in Stall::each() {
        let target = Node::primary().start();
        let port = target.port().to_string();
        stall.begin(&node);
        let _writer = sent(&node, &["SET", "k", "first"]);
        let mut mover = sent(&node, &["MIGRATE", "127.0.0.1", &port, "k", "0", "60000"]);
        let mut later = sent(&node, &["SET", "k", "second"]);
        target.check("DBSIZE => 0");
        stall.end(&node);
        mover.check("=> OK");
        later.check("=> OK");
        target.check(r#"GET k => "first""#);
        node.check(r#"GET k => "second""#);
    }
}

#[test]
fn migrate_cannot_get_round_the_quorum_or_leave_writes_paused() {
    let (primary, mut replica) = pair(|launch| launch);
    let target = Node::primary().start();
    let port = target.port();
    primary.check(&format!(
        r#"
        MULTI
        SET k v
        MIGRATE 127.0.0.1 {port} k 0 60000
        EXEC => [OK, -ERR With durability quorum...]
        EVAL "return redis.call('migrate', '127.0.0.1', {port}, 'k', 0, 60000)" 0 => -ERR With dur...
        MULTI
        MIGRATE 127.0.0.1 {port} k 0 60000 COPY
        EXEC => [OK]
    "#
    ));
    let pipeline = vec![format!("MIGRATE 127.0.0.1 {port} k 0 60000 COPY REPLACE"); 20];
    assert_eq!(primary.client().pipeline(pipeline).len(), 20);

    replica.signal(Signal::STOP);
    let mut mover = sent(&primary, &["MIGRATE", "127.0.0.1", &port.to_string(), "k", "1", "60000"]);
    primary.check("CONFIG SET quorum-timeout 50");
    assert_eq!(mover.wait_for_close(), b"");
    primary.check("CONFIG SET quorum-timeout 600000");
    replica.signal(Signal::CONT);
    primary.wait_for_info("quorum_status", "leading");
    primary.check("SET after 1 => OK");
    target.check("SELECT 1\nDBSIZE => 0");
}

#[test]
fn a_quorum_replicates_and_logs_every_write() {
    let script = |targets| {
        format!(r#"EVAL "redis.set_repl(redis.{targets}) redis.call('set', '{targets}', 1)" 0"#)
    };
    let writes = ["REPL_NONE", "REPL_AOF", "REPL_REPLICA"].map(script).join("\n");
    let (primary, replica) = pair(|launch| launch.set("appendonly", "yes"));
    primary.check(&writes);
    primary.check("DEBUG POPULATE 2\nDEBUG RELOAD NOSAVE => -ERR With durability quorum...");
    replica.check("DBSIZE => 5\nDEBUG POPULATE 3 => -READONLY...");
    primary.check("DEBUG LOADAOF\nDBSIZE => 5");

    let mut plain = Node::primary().set("appendonly", "yes").start();
    plain.check(&writes);
    plain.restart();
    plain.check(r#"KEYS * => ["REPL_AOF"]"#);
}

#[test]
fn a_transaction_that_gives_up_the_role_acknowledges_no_write() {
    let elsewhere = Node::primary().start();
    let follow = format!("REPLICAOF 127.0.0.1 {}", elsewhere.port());
    for commands in [["SET k v", &follow], [&follow, "SET k v"]] {
        let (primary, mut replica) = pair(|launch| launch);
        replica.signal(Signal::STOP);
        let mut client = primary.client();
        client.check(&format!("MULTI\n{}", commands.join("\n")));
        if let Ok(reply) = client.try_call("EXEC") {
            let reply = regent_tests::show(&reply);
            assert!(reply.contains("READONLY"), "{reply}");
        }
    }
}

#[test]
fn a_renamed_command_does_what_it_did() {
    let renames = "rename-command FLUSHALL wipe\nrename-command DEL \"\"\nrename-command MULTI begin\n\
                   rename-command PEXPIREAT \"\"\nrename-command SELECT use\n";
    let mut saving = Node::primary().config(renames).set("save", "3600 1").start();
    saving.check("SET k v\nSAVE\nwipe");
    saving.restart();
    saving.check("DBSIZE => 0");

    let mut primary = Node::primary().config(renames).set("appendonly", "yes").start();
    let replica = Node::replica(&primary).config(renames).start();
    replica.wait_in_sync_with(&primary);
    primary.check("SET gone 1\nwipe\nuse 2\nbegin\nMSET a 1 b 2\nGETDEL a\nEXPIRE b 1000\nEXEC");
    primary.check("DEL b => -ERR unknown command...\nCOMMAND LIST FILTERBY PATTERN del => []");
    replica.wait_in_sync_with(&primary);
    let digest = primary.digest();
    assert_eq!(replica.digest(), digest);
    primary.restart();
    assert_eq!(primary.digest(), digest);
}

#[test]
fn inline_migrates_in_one_write_each_get_their_turn() {
    for (node, _stall) in Stall::each() {
        let target = Node::primary().start();
        let migrate = |key| format!("MIGRATE 127.0.0.1 {} {key} 0 60000\r\n", target.port());
        let mut client = node.client();
        client.check("MSET a 1 b 2 c 3");
        client.send_raw(["a", "b", "c"].map(migrate).concat());
        client.check("=> OK\n=> OK\n=> OK\nDBSIZE => 0");
        target.check("DBSIZE => 3");
    }
}

#[test]
fn a_change_of_role_in_a_transaction_does_not_let_migrate_export_its_write() {
    let target = Node::primary().start();
    let port = target.port();
    let there_and_back = format!("REPLICAOF 127.0.0.1 {port}\nREPLICAOF NO ONE");
    for change in ["REPLICAOF NO ONE", &there_and_back] {
        let (primary, _replica) = pair(|launch| launch);
        let mut client = primary.client();
        client.check(&format!("MULTI\nSET k v\n{change}\nMIGRATE 127.0.0.1 {port} k 0 60000 COPY"));
        // A transaction that gives its round up is not answered.
        if let Ok(reply) = client.try_call("EXEC") {
            let reply = regent_tests::show(&reply);
            assert!(reply.contains("ERR With durability quorum"), "{reply}");
        }
        assert!(primary.info().get("db0").is_some(), "the transaction has not run");
        target.check("DBSIZE => 0");
    }
}

/// Sends requests, and closes the sending side.
fn one_shot(node: &Node, requests: &str) -> TcpStream {
    let mut stream = TcpStream::connect(("127.0.0.1", node.port())).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(requests.as_bytes()).unwrap();
    stream.shutdown(Shutdown::Write).unwrap();
    stream
}

fn replies_to(mut stream: TcpStream) -> String {
    let mut replies = String::new();
    stream.read_to_string(&mut replies).unwrap();
    replies
}

#[test]
fn a_one_shot_sender_outlasts_the_servers_own_pause_but_not_an_operators() {
    for (node, mut stall) in Stall::each() {
        assert_eq!(replies_to(one_shot(&node, "SET healthy 1\r\n")), "+OK\r\n");
        stall.begin(&node);
        let _writer = sent(&node, &["SET", "k", "v"]);
        let _exporter = sent(&node, &["MIGRATE", "127.0.0.1", "1", "absent", "0", "1"]);
        let sender = one_shot(&node, "INCR n\r\nINCR n\r\n");
        node.wait_for_info("blocked_clients", 2);
        stall.end(&node);
        assert_eq!(replies_to(sender), ":1\r\n:2\r\n");

        node.check("CLIENT PAUSE 600000 WRITE");
        assert_eq!(replies_to(one_shot(&node, "INCR n\r\n")), "");
        node.check("CLIENT UNPAUSE\nGET n => \"2\"");
    }
}

#[test]
fn clients_that_have_gone_in_a_stall_give_way_to_new_ones() {
    // Behind an export their writes have not run, and nothing but a new client moves them.
    for is_exporting in [false, true] {
        let (node, mut stall) = Stall::disk("everysec");
        stall.begin(&node);
        let mut operator = node.client();
        let mut writer = sent(&node, &["SET", "k", "v"]);
        let _exporter =
            is_exporting.then(|| sent(&node, &["MIGRATE", "127.0.0.1", "1", "absent", "0", "1"]));
        (0..10).for_each(|_| drop(one_shot(&node, "SET gone 1\r\n")));
        wait_until("they have arrived", || {
            operator.text("CLIENT LIST").matches("cmd=set").count() == 11
        });
        operator.check("CONFIG SET maxclients 10");
        let mut probes = Vec::new();
        wait_until("five probes are in", || {
            let mut probe = Client::connect(([127, 0, 0, 1], node.port()).into());
            if probe.try_call("PING").is_ok_and(|reply| reply.as_error().is_none()) {
                probes.push(probe);
            }
            probes.len() == 5
        });
        assert_eq!(operator.text("CLIENT LIST").matches("cmd=set").count(), 6);
        operator.check("CONFIG SET appendonly no");
        writer.check("=> OK");
    }
}

#[test]
fn a_held_reply_is_given_up_only_for_a_client_that_has_stopped_sending() {
    let (node, mut stall) = Stall::disk("everysec");
    stall.begin(&node);
    let mut writer = sent(&node, &["SET", "k", "v"]);
    assert_eq!(replies_to(one_shot(&node, "SET gone 1\r\n")), "");
    stall.end(&node);
    writer.check("=> OK\nEXISTS gone => 1");
}
