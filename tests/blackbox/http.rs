//! `http-port`: its limits, its metrics, and what it must not show or send.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use regent_tests::{
    Authority, Group, Launch, Members, Node, Port, Reply, Tool, http, wait_for, wait_until,
};
use serde_json::Value;

use crate::status::status;

const PATHS: [&str; 8] =
    ["/", "/live", "/ready", "/primary", "/replica", "/safe-to-stop", "/metrics", "/status"];

/// Waits until `/status` has seen all that there is, and finds the group sound.
#[track_caller]
fn wait_for_whole_status(node: &Node) -> Value {
    wait_for("the whole group is seen", || {
        let body = node.get("/status").body;
        let has_none = |list: &str| body.contains(&format!(r#""{list}":[]"#));
        let is_whole =
            has_none("obstacles") && has_none("unverified") && !body.contains(r#""error""#);
        is_whole.then(|| serde_json::from_str(&body).unwrap())
    })
}

#[test]
fn the_port_is_off_until_it_is_set_and_moves_with_the_setting() {
    let node = Node::primary().start();
    let [first, second] = [(); 2].map(|()| Port::reserve());
    let is_open = |port: &Port| http::get(port.address(), "/live").is_ok_and(|it| it.code == 200);
    node.check(&format!(
        "CONFIG GET http-port => [\"http-port\", \"0\"]\nCONFIG SET http-port {first} => OK"
    ));
    assert!(is_open(&first));

    let holder = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = holder.local_addr().unwrap().port();
    node.check(&format!("CONFIG SET http-port {taken} => -ERR ..."));
    assert!(is_open(&first));
    node.wait_for_log(&format!("port {taken} (http)"));

    node.check(&format!("CONFIG SET http-port {second} => OK"));
    assert!(is_open(&second) && !is_open(&first));
    node.check("CONFIG SET http-port 0 => OK");
    assert!(!is_open(&second));
}

#[test]
fn a_port_that_the_node_uses_itself_is_refused() {
    assert!(
        Node::primary().set("http-port", "{port}").refusal().contains("Give 'http-port' another")
    );
    let member = Members::launches(3).remove(0);
    let sentinel_port = member.port() + Port::SENTINEL_OFFSET;
    assert!(member.set("http-port", sentinel_port).refusal().contains("Give 'http-port' another"));
}

#[test]
fn protected_mode_answers_to_no_name_that_a_stranger_could_point_at_this_host() {
    let node = Node::primary().http().set("protected-mode", "yes").start();
    let code_for = |host: &str| {
        let request = format!("GET /metrics HTTP/1.0\r\nhOsT: {host}\r\n\r\n");
        http::send(node.http_address(), request).unwrap().code
    };
    for host in ["localhost", "LocalHost:80", "127.0.0.1", "192.0.2.1:9121", "[::1]", "[::1]:80"] {
        assert_eq!(code_for(host), 200, "{host}");
    }
    for host in ["a.example", "localhost.example:80", "127.0.0.1.example", "[::1].example"] {
        assert_eq!(code_for(host), 403, "{host}");
    }
    assert_eq!(node.get("/metrics").code, 200);
    node.check("CONFIG SET protected-mode no");
    wait_until("any name will do", || code_for("a.example") == 200);
    node.check("CONFIG SET protected-mode yes");
    wait_until("it is protected again", || code_for("a.example") == 403);
    node.check("CONFIG SET requirepass secret");
    wait_until("any name will do", || code_for("a.example") == 200);
}

#[test]
fn a_bad_request_is_told_what_is_wrong_and_never_echoed() {
    let node = Node::primary().http().start();
    let with_headers = |headers: String| format!("GET /live HTTP/1.0\r\n{headers}\r\n");
    for (request, code, phrase) in [
        ("GET /live?x=<b> HTTP/1.1\r\nHost: localhost\r\n\r\n".to_owned(), 200, "running"),
        ("OPTIONS /live HTTP/1.0\r\n\r\n".into(), 200, "running"),
        (with_headers(format!("Cookie: {}\r\n", "a".repeat(16_000))), 200, "running"),
        ("GET /<b> HTTP/1.0\r\n\r\n".into(), 404, "/safe-to-stop"),
        ("POST /live HTTP/1.1\r\nContent-Length: 3\r\n\r\n<b>".into(), 405, "read-only"),
        ("*1\r\n$4\r\nPING\r\n".into(), 400, "plain HTTP"),
        (with_headers(format!("Cookie: {}\r\n", "a".repeat(50_000))), 431, "16384 bytes"),
        (with_headers("A: <b>\r\n".repeat(65)), 431, "64 headers"),
        ("GET /live HTTP/1.0\r\n".into(), 408, "5 s"),
    ] {
        let answer = http::send(node.http_address(), &request).unwrap();
        let is_right = answer.code == code && answer.body.contains(phrase);
        assert!(is_right && !answer.body.contains("<b>"), "{request:.40}: {answer:?}");
    }
    let answer = http::send(node.http_address(), "HEAD /live HTTP/1.0\r\n\r\n").unwrap();
    assert!(answer.code == 200 && answer.body.is_empty(), "{answer:?}");
}

#[test]
fn idle_connections_are_bounded_and_keep_no_probe_out() {
    let node = Node::primary().http().start();
    let before = node.open_descriptors();
    let idle: Vec<_> = (0..200).map(|_| TcpStream::connect(node.http_address()).unwrap()).collect();
    assert_eq!(node.get("/ready").code, 200);
    assert!(node.open_descriptors() <= before + 65);
    wait_until("they have been closed", || node.open_descriptors() <= before);
    drop(idle);
}

#[test]
fn requests_that_wait_for_a_busy_node_are_bounded_and_keep_no_other_out() {
    let node = Node::primary().http().start();
    node.client().send("DEBUG SLEEP 600");
    wait_until("some are turned away", || {
        let ask = |_| {
            let mut stream = TcpStream::connect(node.http_address()).unwrap();
            stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
            stream
        };
        let waiting: Vec<_> = (0..40).map(ask).collect();
        assert_eq!(node.get("/live").code, 200);
        let codes: Vec<_> = waiting.into_iter().map(|it| http::receive(it).unwrap().code).collect();
        codes.contains(&429) && codes.contains(&200)
    });
}

#[test]
fn the_metrics_count_what_clients_do() {
    let primary = Node::primary().http().start();
    let replica = Node::replica(&primary).http().start();
    primary.check("SET a 1 EX 1000\nSET b x\nINCR b => -ERR ...\nDEBUG SLEEP 0.02");
    replica.wait_in_sync_with(&primary);
    let metrics = primary.get("/metrics");
    for (series, value) in [
        (r#"redis_commands_total{cmd="set"}"#, 2.0),
        (r#"redis_commands_failed_calls_total{cmd="incr"}"#, 1.0),
        (r#"redis_db_keys{db="db0"}"#, 2.0),
        (r#"redis_db_keys_expiring{db="db0"}"#, 1.0),
        (r#"redis_db_keys{db="db15"}"#, 0.0),
        ("redis_connected_slaves", 1.0),
        ("regent_takes_writes", 1.0),
    ] {
        assert_eq!(metrics.metric(series), Some(value), "{series}");
    }
    assert!(metrics.metric(r#"redis_errors_total{err="ERR"}"#) >= Some(1.0));
    assert!(metrics.metric("redis_slowlog_length") >= Some(1.0));
    let link = format!(
        r#"redis_master_link_up{{master_host="127.0.0.1",master_port="{}"}}"#,
        primary.port()
    );
    replica.wait_for_metric(&link, 1.0);
    let lag = format!(
        r#"regent_replica_lag_bytes{{slave_ip="127.0.0.1",slave_port="{}"}}"#,
        replica.port()
    );
    primary.wait_for_metric(&lag, 0.0);
}

#[test]
fn the_metrics_show_the_history_the_last_backup_and_relayed_clients() {
    let members = Members::start(|launch| launch.http().primary_port().set("keep-history", 600));
    let replica = &members.servers[(members.primary() + 1) % 3];
    let mut client = replica.relayed_client();
    client.check("SET k v");
    replica.wait_for_metric("regent_primary_port_relayed_clients", 1.0);
    replica.wait_for_metric("regent_last_backup_age_seconds", -1.0);
    Tool::default().back_up(replica, "backup.rdb");
    let metric = |name| replica.get("/metrics").metric(name).unwrap();
    wait_until("the backup has an age", || metric("regent_last_backup_age_seconds") >= 0.0);
    wait_until("the history has a reach", || metric("regent_history_reach_seconds") >= 1.0);
}

#[test]
fn asking_at_maxmemory_and_during_a_snapshot_leaves_the_count_of_memory_alone() {
    let node = Node::primary().http().set("maxmemory-policy", "allkeys-lru").start();
    let mut client = node.client();
    client.check("DEBUG POPULATE 1000\nCONFIG SET rdb-key-save-delay 1000000\nBGSAVE");
    let ask_all = || PATHS.map(|path| node.get(path));
    ask_all();
    let memory = client.info("memory");
    let counted = memory.int("used_memory") - memory.int("mem_not_counted_for_evict");
    // The loop hands over 6 kB for each scrape, so counting that would soon pass this.
    client.ok(format!("CONFIG SET maxmemory {}", counted + 300_000));
    for _ in 0..150 {
        assert_eq!(node.get("/metrics").metric("redis_rdb_bgsave_in_progress"), Some(1.0));
    }
    ask_all();
    client.check("SET k v => OK\nDBSIZE => 1001");
}

#[test]
fn no_path_shows_a_key_a_value_or_a_secret() {
    let members = Members::start(|it| it.http().password("private-password"));
    let primary = &members.servers[members.primary()];
    let mut client = primary.client();
    client.check(
        r#"CONFIG SET slowlog-log-slower-than 0
           SET private-key privatevalue
           CLIENT SETNAME private-name
           EVAL "return redis.error_reply(redis.call('GET', KEYS[1]) .. ' is wrong')" 1 private-key => -privatevalue ...
           ACL SETUSER app on >private-other"#,
    );
    let hash = client.call("ACL GETUSER default").fields()["passwords"].items()[0].text();
    assert_eq!(primary.get("/metrics").metric(r#"redis_errors_total{err="other"}"#), Some(1.0));
    for server in &members.servers {
        wait_for_whole_status(server);
        for path in PATHS {
            let body = server.get(path).body;
            for secret in ["private", Members::SECRET, &hash[..8]] {
                assert!(!body.contains(secret), "{path}: {body}");
            }
        }
    }
}

#[test]
fn status_is_what_the_tool_prints() {
    let members = Members::start(Launch::http);
    let server = &members.servers[1];
    // Offsets move with each hello.
    let steady = |mut json: Value| {
        let primary = &mut json["groups"][0]["primary"];
        primary["offset"].take();
        for replica in primary["replicas"].as_array_mut().unwrap() {
            replica["offset"].take();
            replica["lag_bytes"].take();
        }
        json
    };
    wait_until("the two are the same", || {
        let served = wait_for_whole_status(server);
        let (code, printed) = status(server.address(), &["--json"]);
        code == 0 && steady(served) == steady(serde_json::from_str(&printed).unwrap())
    });
}

#[test]
fn members_survey_each_other_over_tls_with_no_user_at_all() {
    let authority = Authority::create();
    let closed =
        |launch: Launch| launch.http().tls(&authority).with_config_lines("user default off");
    let members = Members::spawn(Members::launches(3).into_iter().map(closed));
    for server in &members.servers {
        let group = &wait_for_whole_status(server)["groups"][0];
        assert_eq!(group["primary"]["replicas"].as_array().unwrap().len(), 2);
    }
}

#[test]
fn a_sentinel_surveys_with_its_own_logins_and_a_server_with_masterauth() {
    let group = Group::start_with(
        "sentinel auth-pass mymaster for-servers",
        |_, it| it.http().password("for-servers").set("masterauth", "for-servers"),
        |_, it| it.http().password("for-sentinels"),
    );
    let seen = wait_for_whole_status(&group.sentinels[0]);
    assert_eq!(seen["groups"][0]["sentinels"].as_array().unwrap().len(), 3);
    group.sentinels[0]
        .wait_for_metric(r#"regent_failover_would_succeed{master_name="mymaster"}"#, 1.0);

    wait_until("the primary sees both replicas", || {
        group.servers[0].get("/status").body.matches(r#""link":"up""#).count() == 2
    });
}

#[test]
fn a_server_that_knows_no_login_for_itself_still_shows_itself() {
    let node = Node::primary().http().config("user default off").start();
    let json: Value = serde_json::from_str(&node.get("/status").body).unwrap();
    assert_eq!(json["groups"][0]["primary"]["role"], "primary");
}

/// Either user could otherwise have the server tell it the administrator's password.
#[test]
fn a_survey_sends_no_password_where_a_hello_or_a_lesser_replica_points() {
    let users = "user app on >app &* +publish\nuser copier on >copier +psync +replconf +ping";
    let node =
        Node::primary().http().config(users).password("admin").set("masterauth", "admin").start();
    let decoys = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let [sentinel_port, replica_port] = decoys.each_ref().map(|it| it.local_addr().unwrap().port());
    let replica = Node::replica(&node).set("masteruser", "copier").set("masterauth", "copier");
    let replica = replica.set("replica-announce-port", replica_port).start();
    replica.wait_in_sync_with(&node);
    let mut app = node.client();
    app.ok("AUTH app app");
    let hello =
        format!("127.0.0.1,{sentinel_port},{},0,main,127.0.0.1,{},0", "a".repeat(40), node.port());

    let mut requests = Vec::new();
    for decoy in &decoys {
        decoy.set_nonblocking(true).unwrap();
        let (mut visit, _) = wait_for("the survey comes by", || {
            let mut request = TcpStream::connect(node.http_address()).unwrap();
            request.write_all(b"GET /status HTTP/1.0\r\n\r\n").unwrap();
            requests.push(request);
            app.call(["PUBLISH", "__sentinel__:hello", &hello]);
            decoy.accept().ok()
        });
        let mut received = String::new();
        visit.read_to_string(&mut received).unwrap();
        assert!(received.contains("INFO") && !received.contains("admin"), "{received}");
    }
}
