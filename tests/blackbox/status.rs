//! `regent-server --status`

use std::net::SocketAddr;
use std::process::Command;

use regent_tests::{Authority, Group, Launch, Node, Port, Program, wait_until};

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
    assert!(
        matches!(status(group.sentinels[0].address(), &tls), (2, text) if text.contains("NOAUTH"))
    );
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
