//! `regent-server --status`

use std::net::SocketAddr;
use std::process::Command;

use regent_tests::{Authority, Group, Launch, Node, Port, Program, Reply, Signal, wait_until};

pub fn status(address: SocketAddr, options: &[&str]) -> (i32, String) {
    let output = Command::new(Program::Regent.server())
        .arg("--status")
        .arg(address.to_string())
        .args(options)
        .output()
        .unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

#[test]
fn any_member_leads_to_the_whole_group_and_the_verdict_says_what_is_missing() {
    let mut group = Group::regent();
    let chained = Node::replica(&group.servers[1]).start();
    chained.wait_in_sync_with(&group.servers[1]);
    for start in [&group.sentinels[0], &chained] {
        let (code, tree) = status(start.address(), &["--timeout", "30000"]);
        assert!(code == 0 && tree.ends_with("A failover would succeed now.\n"), "{tree}");
        assert!(tree.contains(&format!("  └─ {}  replica, Regent", chained.address())), "{tree}");
        assert_eq!(tree.matches("ready, quorum 2").count(), 3, "{tree}");
    }

    group.servers[1].check("CONFIG SET replica-priority 0");
    group.servers[2].kill();
    group.sentinels[1..].iter_mut().for_each(Node::kill);
    let (code, json) = status(group.sentinels[0].address(), &["--json"]);
    let json: serde_json::Value = serde_json::from_str(&json).unwrap();
    let obstacles = json["groups"][0]["obstacles"].to_string();
    assert!(code == 1 && json["groups"][0]["failover_would_succeed"] == false);
    assert!(
        ["of 3 Sentinels", "priority is 0", "refused"]
            .iter()
            .all(|cause| obstacles.contains(cause)),
        "{obstacles}"
    );
}

#[test]
fn it_takes_passwords_and_tls() {
    let authority = Authority::create();
    let secure =
        |_, launch: Launch| launch.tls(&authority).password("secret").set("masterauth", "secret");
    let group = Group::start_with("sentinel auth-pass mymaster secret", secure, secure);
    let [ca, cert, key] =
        ["ca.crt", "node.crt", "node.key"].map(|file| authority.path(file).display().to_string());
    let tls = ["--tls", "--cacert", &ca, "--cert", &cert, "--key", &key, "--timeout", "30000"];
    let (code, text) = status(group.sentinels[0].address(), &tls);
    assert!(code == 2 && text.contains("NOAUTH") && text.contains("REDISCLI_AUTH"), "{text}");
    let (code, text) = status(group.sentinels[0].address(), &["--timeout", "30000"]);
    assert!(code == 2 && text.contains("add --tls"), "{text}");
    wait_until("it is healthy", || {
        status(group.sentinels[0].address(), &[&tls[..], &["--password", "secret"]].concat()).0 == 0
    });
}

#[test]
fn a_sync_shows_its_progress_and_a_dead_start_is_unknown() {
    let primary = Node::primary().start();
    primary.check("DEBUG POPULATE 1000");
    let replica = Node::replica(&primary).set("key-load-delay", 1_000_000).spawn();
    wait_until("it is loading", || {
        replica.try_client().is_ok() && replica.info().int("loading") == 1
    });
    let (code, tree) = status(primary.address(), &[]);
    assert!(code == 1 && tree.contains("loading [") && tree.contains("No Sentinel"), "{tree}");
    assert_eq!(status(Port::reserve().address(), &[]).0, 2);
}

#[test]
fn it_says_where_servers_differ_and_shows_no_secret() {
    let group = Group::start([Program::Regent; 3], "", |_, launch| {
        launch.with_config_lines("user app on >first-secret ~app:* +get +set")
    });
    let look = |options: &[&str]| {
        status(group.sentinels[0].address(), &[options, &["--timeout", "30000"]].concat())
    };
    // The same, spelt in another order.
    group.servers[0].check("CONFIG SET save '60 5 900 1'\nACL SETUSER app -get +get");
    group.servers[1..].iter().for_each(|server| server.check("CONFIG SET save '900 1 60 5'"));
    let (_, tree) = look(&[]);
    assert!(!tree.contains("differ") && !tree.contains("Not verified"), "{tree}");

    group.servers[1].check(
        "CONFIG SET maxmemory 1gb maxmemory-policy allkeys-lru appendonly yes save ''
         CONFIG SET notify-keyspace-events Ex
         ACL SETUSER app resetpass >second-secret +del
         ACL SETUSER extra on nopass",
    );
    let (code, tree) = look(&[]);
    let odd = group.servers[1].address();
    assert_eq!(code, 0, "{tree}");
    assert!(tree.contains(&format!("1073741824 on {odd}")), "{tree}");
    let (_, text) = look(&["--json"]);
    let json: serde_json::Value = serde_json::from_str(&text).unwrap();
    let differences = json["groups"][0]["differences"].as_array().unwrap();
    let subjects: Vec<_> = differences.iter().map(|it| it["subject"].as_str().unwrap()).collect();
    let expected = [
        "maxmemory",
        "maxmemory-policy",
        "appendonly",
        "save",
        "notify-keyspace-events",
        "user app, passwords",
        "user app, permissions",
        "user extra",
    ];
    assert_eq!(subjects, expected);
    for server in &group.servers {
        let user = server.call("ACL GETUSER app");
        let hash = user.fields()["passwords"].items()[0].text();
        for output in [&tree, &text] {
            assert!(!output.contains("-secret") && !output.contains(&hash[..8]), "{output}");
        }
    }
}

#[test]
fn a_server_that_wants_a_password_is_not_down_and_the_sentinels_vouch_for_it() {
    let group =
        Group::start([Program::Regent; 3], "sentinel auth-pass mymaster secret", |_, it| {
            it.password("secret").set("masterauth", "secret")
        });
    let (code, tree) = status(group.sentinels[0].address(), &["--timeout", "30000"]);
    assert!(code == 0 && !tree.to_lowercase().contains("down"), "{tree}");
    assert!(tree.contains("wants a password") && tree.contains("Not verified:"), "{tree}");
}

#[test]
fn a_new_primary_that_would_lack_its_min_replicas_is_an_obstacle() {
    let group = Group::start([Program::Regent; 3], "", |_, it| it.set("min-replicas-to-write", 1));
    let look = || status(group.sentinels[0].address(), &["--timeout", "30000"]);
    assert_eq!(look().0, 0);
    group.servers[1].check("CONFIG SET masterauth needless");
    let (code, tree) = look();
    assert!(code == 1 && tree.contains("min-replicas-to-write of 1"), "{tree}");
    assert!(tree.contains("it has a masterauth") && !tree.contains("needless"), "{tree}");
}

#[test]
fn a_frozen_sentinel_is_down_and_not_counted_on_before_the_others_notice() {
    let mut group = Group::start([Program::Regent; 3], "", |_, launch| launch);
    group.sentinels[1..].iter_mut().for_each(|sentinel| sentinel.signal(Signal::STOP));
    wait_until("both are down", || {
        let (code, tree) = status(group.sentinels[0].address(), &[]);
        assert_ne!(code, 0, "{tree}");
        tree.contains("Only 1 of 3") && tree.matches("DOWN").count() == 2
    });
}
