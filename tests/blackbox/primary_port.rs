//! `primary-port`: what a client keeps through a failover, and when it is closed.

use std::collections::BTreeSet;
use std::net::{Shutdown, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use regent_tests::{Client, Launch, Members, Node, Reply, Signal, show, wait_until};

use crate::common::{CACHE, Stopper};

fn start() -> Members {
    Members::start(Launch::primary_port)
}

/// A client of each member. In a failover, that is the old primary, the new one and a bystander.
fn clients(members: &Members, script: &str) -> Vec<Client> {
    let mut clients: Vec<_> = members.servers.iter().map(Node::relayed_client).collect();
    check_each(&mut clients, script);
    clients
}

/// `#` in the script stands for the client's index.
#[track_caller]
fn check_each(clients: &mut [Client], script: &str) {
    for (index, client) in clients.iter_mut().enumerate() {
        client.check(&script.replace('#', &index.to_string()));
    }
}

fn send_each(clients: &mut [Client], request: &str) {
    for (index, client) in clients.iter_mut().enumerate() {
        client.send(request.replace('#', &index.to_string()));
    }
}

/// Runs `INCR` in pipelines until `goes_on` is cleared or the connection ends. Each reply must be the
/// next number. Returns the last.
fn count_up(mut client: Client, key: &str, depth: usize, goes_on: &AtomicBool) -> (i64, bool) {
    let batch = format!("INCR {key}\r\n").repeat(depth);
    let mut count = 0;
    while goes_on.load(Ordering::Relaxed) {
        let _seen_by_the_read = client.try_send_raw(&batch);
        for _ in 0..depth {
            let Ok(reply) = client.try_read() else { return (count, false) };
            count += 1;
            assert_eq!(show(&reply), count.to_string());
        }
    }
    (count, true)
}

#[test]
fn a_session_carries_on_through_planned_failovers() {
    let members = Members::start(|launch| {
        launch.primary_port().with_config_lines("user app on >secret ~app:* +@all")
    });
    let mut plain = clients(
        &members,
        "HELLO 3 AUTH app secret SETNAME worker#
         SELECT 5
         SET app:# first",
    );
    let ids: Vec<_> = plain.iter_mut().map(|client| client.int("CLIENT ID")).collect();
    let sha = plain[0].text(["SCRIPT", "LOAD", "return 42"]);
    let mut queuing = clients(&members, "MULTI");

    for _ in 0..3 {
        check_each(&mut queuing, "INCR queued# => QUEUED");
        let primary = &members.servers[members.fail_over()];
        check_each(
            &mut plain,
            &format!(
                r#"CLIENT GETNAME => "worker#"
                   GET app:# => "first"
                   GET other => -NOPERM ...
                   EVALSHA {sha} 0 => 42
                   HGETALL app:none => {{}}"#
            ),
        );
        for (client, &id) in plain.iter_mut().zip(&ids) {
            assert_eq!(client.int("CLIENT ID"), id);
            assert_eq!(client.info("server").int("tcp_port"), i64::from(primary.port()));
        }
        let newcomer = members.servers[0].relayed_client().int("CLIENT ID");
        assert!(!ids.contains(&newcomer));
    }
    check_each(&mut queuing, "EXEC => [1, 2, 3]");
}

#[test]
fn waiting_clients_go_on_waiting_and_miss_nothing() {
    let members = start();
    let old_index = members.primary();
    let old = &members.servers[old_index];
    old.check("XADD events 1-1 a old");
    let mut listening = clients(&members, "SUBSCRIBE news\nPSUBSCRIBE n*");
    let [mut popping, mut reading, mut timed, mut counting] =
        [(); 4].map(|()| clients(&members, ""));
    popping.iter_mut().enumerate().for_each(|(index, client)| {
        client.send_raw(format!(
            "INCR before{index}\r\nBLPOP jobs{index} 0\r\nINCR after{index}\r\n"
        ));
        client.check("=> 1");
    });
    send_each(&mut reading, "XREAD BLOCK 0 STREAMS events $");
    send_each(&mut timed, "BLPOP never 3");
    check_each(&mut counting, "SET k# v");
    send_each(&mut counting, "WAIT 3 3000");
    old.wait_for_info("blocked_clients", 12);

    // These run on the new primary before any of the other connections can have reached it.
    let mut eager = old.relayed_client();
    eager.check("CLIENT PAUSE 60000 WRITE");
    eager.send_raw("XADD events 2-1 a new\r\nPUBLISH news hello\r\n");
    let other = &members.servers[(old_index + 1) % 3];
    old.check(&format!("FAILOVER TO 127.0.0.1 {}", other.port()));
    eager.check("=> \"2-1\"\n=> 6");

    check_each(&mut reading, r#"=> [["events", [["2-1", ["a", "new"]]]]]"#);
    check_each(
        &mut listening,
        r#"=> ["message", "news", "hello"]
           => ["pmessage", "n*", "news", "hello"]"#,
    );
    check_each(&mut clients(&members, ""), "RPUSH jobs# job");
    check_each(&mut popping, "=> [\"jobs#\", \"job\"]\n=> 1\nGET before# => \"1\"");
    check_each(&mut timed, "=> nil");
    for client in &mut counting {
        assert!((0..=2).contains(&client.read().int()));
    }
}

#[test]
fn a_watch_fails_and_tracking_is_invalidated() {
    let members = start();
    let mut watching = clients(&members, "WATCH guarded#");
    let mut tracking = clients(&members, "HELLO 3\nCLIENT TRACKING ON\nGET cached#");
    let primary = members.fail_over();
    check_each(&mut watching, "MULTI\nSET guarded# v\nEXEC => nil\nEXISTS guarded# => 0");
    check_each(&mut tracking, "=> ...\"invalidate\", nil]\nGET cached# => nil");
    members.servers[primary].check("MSET cached0 v cached1 v cached2 v");
    check_each(&mut tracking, r#"=> ..."invalidate", ["cached#"]]"#);
}

#[test]
fn every_request_of_a_pipeline_runs_once_through_planned_failovers() {
    for flags in [&[][..], &CACHE] {
        let members = Members::start(|launch| launch.primary_port().flags(flags));
        let goes_on = AtomicBool::new(true);
        thread::scope(|scope| {
            let stopper = Stopper(&goes_on);
            let mut writers = Vec::new();
            for (server, depth) in members.servers.iter().flat_map(|it| [(it, 1), (it, 500)]) {
                let key = format!("count:{}:{depth}", server.port());
                let client = server.relayed_client();
                let goes_on = &goes_on;
                writers.push((
                    key.clone(),
                    scope.spawn(move || count_up(client, &key, depth, goes_on)),
                ));
            }
            let [.., primary] = [(); 4].map(|()| members.fail_over());
            drop(stopper);
            for (key, writer) in writers {
                let (count, is_open) = writer.join().unwrap();
                assert!(is_open, "{key} was closed at {count}");
                assert_eq!(members.servers[primary].call(["GET", &key]).int(), count);
            }
        });
    }
}

#[test]
fn large_requests_and_unread_replies_cross_a_failover_whole() {
    let members = start();
    let value = "v".repeat(4 << 20);
    members.servers[members.primary()].client().ok(["SET", "large", &value]);
    let mut slow = clients(&members, "");
    let mut halfway = clients(&members, "");
    let request = format!("*3\r\n$3\r\nSET\r\n$4\r\ncopy\r\n${}\r\n{value}\r\n", value.len());
    let (head, tail) = request.split_at(request.len() / 2);
    slow.iter_mut().for_each(|client| client.send_raw("GET large\r\n".repeat(5)));
    halfway.iter_mut().for_each(|client| client.send_raw(head));
    members.fail_over();
    for client in &mut halfway {
        client.send_raw(tail);
        client.check("=> OK");
        assert!(client.text("GET copy") == value);
    }
    for client in &mut slow {
        (0..5).for_each(|_| assert!(client.read().text() == value));
        client.check("SET k v => OK");
    }
}

#[test]
fn limits_on_memory_and_replicas_cause_no_error_in_a_planned_failover() {
    let members = Members::start(|launch| {
        let launch = launch.primary_port().flags(CACHE);
        launch.set("maxmemory-clients", "2mb").set("min-replicas-to-write", 2)
    });
    let mut writers = clients(&members, "");
    let padding = " ".repeat(10_000);
    let mut load =
        |number| writers[0].text(["SCRIPT", "LOAD", &format!("return {number}{padding}")]);
    let shas: Vec<_> = (0..300).map(&mut load).collect();
    check_each(&mut writers, "RPUSH spare# job");
    let mut workers = clients(&members, "");
    send_each(&mut workers, "BLMOVE jobs# working LEFT RIGHT 0");
    let old = members.primary();
    members.servers[old].wait_for_info("blocked_clients", 3);
    members.servers.iter().for_each(|server| server.check("CONFIG SET maxmemory 1"));

    writers[0].check("CLIENT PAUSE 60000 WRITE");
    send_each(&mut writers, "RENAME spare# jobs#");
    members.servers[old]
        .check(&format!("FAILOVER TO 127.0.0.1 {}", members.servers[(old + 1) % 3].port()));
    check_each(&mut writers, &format!("=> OK\nEVALSHA {} 0 => 299", shas[299]));
    check_each(&mut workers, "=> \"job\"\nBLMOVE jobs# working LEFT RIGHT 0 => -OOM ...");
}

#[test]
fn a_client_that_stops_sending_in_a_failover_has_its_requests_run() {
    let mut members =
        Members::start(|launch| launch.primary_port().flags(CACHE).set("group-down-after", 60_000));
    let old = members.primary();
    let successor = (old + 1) % 3;
    members.servers[successor].signal(Signal::STOP);
    let mut streams = [old, (old + 2) % 3].map(|index| {
        let stream = TcpStream::connect(members.servers[index].primary_address()).unwrap();
        let mut client = Client::over(stream.try_clone().unwrap()).unwrap();
        client.check(&format!("SET n{index} 0"));
        (stream, client, index)
    });
    let target = members.servers[successor].port();
    members.servers[old].check(&format!("FAILOVER TO 127.0.0.1 {target}"));
    for (stream, client, index) in &mut streams {
        client.send(format!("INCR n{index}"));
        stream.shutdown(Shutdown::Write).unwrap();
        assert!(client.is_silent_for(Duration::from_millis(100)));
    }
    members.servers[successor].signal(Signal::CONT);
    for (_, client, _) in &mut streams {
        assert_eq!(client.wait_for_close(), b":1\r\n");
    }
}

#[test]
fn a_relay_takes_a_slow_reader_s_replies_when_the_role_goes_and_comes_back_unseen() {
    let mut members =
        Members::start(|launch| launch.primary_port().flags(CACHE).set("group-down-after", 60_000));
    let first = members.primary();
    let [second, bystander] = [(first + 1) % 3, (first + 2) % 3];
    let value = "v".repeat(1 << 20);
    let mut slow = members.servers[bystander].relayed_client();
    slow.ok(["SET", "large", &value]);
    slow.send_raw("GET large\r\n".repeat(14));
    wait_until("they have run", || {
        members.servers[first].info().part("cmdstat_get", "calls") == Some("14")
    });

    members.servers[bystander].signal(Signal::STOP);
    for (from, to) in [(first, second), (second, first)] {
        let [from, to] = [&members.servers[from], &members.servers[to]];
        to.wait_in_sync_with(from);
        from.check(&format!("FAILOVER TO 127.0.0.1 {}", to.port()));
        to.wait_for_info("role", "master");
    }
    members.servers[bystander].signal(Signal::CONT);
    members.servers[second].wait_for_info("primary_port_resumed_sessions", 1);
    (0..14).for_each(|_| assert!(slow.read().text() == value));
    slow.check("SET k v => OK");
}

#[test]
fn a_scan_goes_on_where_it_was_on_any_member_and_after_a_restart() {
    const KEYS: usize = 5000;
    let mut members = start();
    let mut client = members.servers[0].relayed_client();
    client.pipeline((0..KEYS).map(|n| format!("SET key:{n} v")));
    client.pipeline((0..KEYS).map(|n| format!("SADD set key:{n}")));
    let restarted = 1 + usize::from(members.primary() == 1);
    members.servers[restarted].stop();
    members.servers[restarted].restart();
    members.wait_until_settled();

    for command in ["SCAN", "SSCAN set"] {
        let mut found = BTreeSet::new();
        let mut cursor = "0".to_owned();
        for step in 0.. {
            let request = format!("{command} {cursor} MATCH key:* COUNT 200");
            let reply = members.servers[step % 3].call(request);
            cursor = reply.items()[0].text();
            found.extend(reply.items()[1].texts());
            if cursor == "0" {
                break;
            }
        }
        assert_eq!(found.len(), KEYS, "{command}");
    }

    let cursor = client.call("SCAN 0").items()[0].int();
    let foreign = cursor - cursor % 256 + 1 + i64::from(cursor % 256 == 1);
    client.check(&format!("SCAN {foreign} => -ERR invalid cursor..."));
}

#[test]
fn a_crash_closes_every_session_and_new_connections_wait_for_the_next_primary() {
    let mut members = start();
    let old = members.primary();
    let survivors = [(old + 1) % 3, (old + 2) % 3];
    let mut doomed = Vec::new();
    for index in survivors {
        for script in ["PING", "MULTI", "SUBSCRIBE news", "WATCH k", "CLIENT TRACKING ON"] {
            let mut client = members.servers[index].relayed_client();
            client.check(script);
            doomed.push(client);
        }
        doomed.push(members.servers[index].relayed_client());
        doomed.last_mut().unwrap().send("BLPOP jobs 0");
    }
    members.servers[old].wait_for_info("blocked_clients", 2);

    members.servers[old].kill();
    for index in survivors {
        members.servers[index].relayed_client().check(&format!("INCR after{index} => 1"));
    }
    for mut client in doomed {
        assert_eq!(client.wait_for_close(), b"");
    }
}

#[test]
fn a_request_to_a_frozen_primary_is_never_sent_to_the_next() {
    let mut members = start();
    let old = members.primary();
    let other = (old + 1) % 3;
    let mut client = members.servers[other].relayed_client();
    client.check("INCR n => 1");
    members.servers[old].signal(Signal::STOP);
    client.send("INCR n");
    members.servers[other].relayed_client().check(r#"GET n => "1""#);
    assert_eq!(client.wait_for_close(), b"");
    members.servers[old].signal(Signal::CONT);
    members.servers[members.wait_until_settled()].check(r#"GET n => "1""#);
}

/// With the quorum, the primary would need an election to go on.
#[test]
fn a_handover_that_is_called_off_leaves_the_sessions_where_they_were() {
    let mut members =
        Members::start(|launch| launch.primary_port().flags(CACHE).set("group-down-after", 60_000));
    let primary = members.primary();
    let frozen = (primary + 1) % 3;
    let mut staying: Vec<_> =
        [primary, (primary + 2) % 3].map(|index| members.servers[index].relayed_client()).into();
    check_each(&mut staying, "SELECT 2\nINCR n# => 1");
    members.wait_until_settled();
    members.servers[frozen].signal(Signal::STOP);

    let server = &members.servers[primary];
    server.check(&format!("FAILOVER TO 127.0.0.1 {}", members.servers[frozen].port()));
    send_each(&mut staying, "INCR n#");
    assert!(staying[0].is_silent_for(Duration::from_millis(100)));
    server.check("FAILOVER ABORT => OK");
    check_each(&mut staying, "=> 2\nINCR n# => 3");
}

#[test]
fn a_member_that_stops_closes_its_own_clients_between_requests_and_no_others() {
    let mut members = start();
    for stops_primary in [false, true] {
        let stopped = (members.wait_until_settled() + usize::from(!stops_primary)) % 3;
        let goes_on = AtomicBool::new(true);
        let key = |index: usize| format!("count:{stops_primary}:{index}");
        thread::scope(|scope| {
            let stopper = Stopper(&goes_on);
            let writers = [0, 1, 2].map(|index| {
                let client = members.servers[index].relayed_client();
                let goes_on = &goes_on;
                scope.spawn(move || count_up(client, &key(index), 20, goes_on))
            });
            wait_until("all write", || {
                members.servers[stopped]
                    .insist(&format!("EXISTS {} {} {}", key(0), key(1), key(2)))
                    .int()
                    == 3
            });
            members.servers[stopped].stop();
            let primary = &members.servers[members.primary()];
            drop(stopper);
            for (index, writer) in writers.into_iter().enumerate() {
                let (count, is_open) = writer.join().unwrap();
                assert_eq!(is_open, index != stopped);
                assert_eq!(primary.call(["GET", &key(index)]).int(), count, "member {index}");
            }
        });
        members.servers[stopped].restart();
    }
}

#[test]
fn a_client_gets_an_error_when_no_primary_is_found_in_time() {
    let mut launches = Members::launches(3);
    let lonely = launches.remove(0).primary_port().set("group-down-after", 100).spawn();
    lonely.wait_for_log("Ready to accept");
    let mut client = lonely.relayed_client();
    client.send("SET k v");
    wait_until("it waits", || lonely.info().int("primary_port_waiting_clients") == 1);
    let error = String::from_utf8(client.wait_for_close()).unwrap();
    assert!(error.starts_with("-LOADING This member has found no primary"), "{error}");
}

#[test]
fn a_client_that_reads_nothing_fills_no_buffer_of_its_relay() {
    let members = Members::start(|launch| {
        launch.primary_port().with_config_lines("client-output-buffer-limit normal 40mb 0 0")
    });
    let primary = members.primary();
    let relay = &members.servers[(primary + 1) % 3];
    let primary = &members.servers[primary];
    primary.client().ok(["SET", "large", &"v".repeat(1 << 20)]);
    relay.wait_in_sync_with(primary);
    let before = relay.info().int("used_memory");
    let mut client = relay.relayed_client();
    client.send_raw("GET large\r\n".repeat(30));
    wait_until("the primary holds the replies", || {
        primary.info().get("cmdstat_get").is_some_and(|it| it.starts_with("calls=30,"))
    });
    assert!(relay.info().int("used_memory") < before + (4 << 20));
    client.send_raw("GET large\r\n".repeat(70));
    primary.wait_for_info("client_output_buffer_limit_disconnections", 1);
    client.wait_for_close();
}
