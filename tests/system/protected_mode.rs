//! Clients from another host. In a network namespace, loopback can have such an address.

use std::net::SocketAddr;

use regent_tests::{Client, Node, http, is_in_namespace, run_command};

#[test]
fn protected_mode_turns_strangers_away_until_there_is_a_password() {
    if !is_in_namespace("--net") {
        return;
    }
    run_command("ip link set lo up");
    run_command("ip address add 192.0.2.1/32 dev lo");
    let node = Node::primary().flags(["--bind", "127.0.0.1", "192.0.2.1"]).http().start();
    let outside = SocketAddr::from(([192, 0, 2, 1], node.port()));
    Client::connect(outside).check("=> -DENIED ...");
    let outside_http = SocketAddr::new(outside.ip(), node.http_address().port());
    for path in ["/live", "/metrics", "/status", "/"] {
        let answer = http::get(outside_http, path).unwrap();
        assert!(answer.code == 403 && answer.body.contains("protected mode"), "{answer:?}");
    }
    assert_eq!(node.get("/live").code, 200);

    let mut local = node.client();
    let code_after = |local: &mut Client, change: &str| {
        local.ok(format!("CONFIG SET {change}"));
        http::get(outside_http, "/live").unwrap().code
    };
    assert_eq!(code_after(&mut local, "protected-mode no"), 200);
    assert_eq!(code_after(&mut local, "protected-mode yes"), 403);
    assert_eq!(code_after(&mut local, "requirepass secret"), 200);
    Client::connect(outside).check("AUTH secret => OK");
    local.ok("CONFIG SET bind 127.0.0.1");
    assert!(http::get(outside_http, "/live").is_err());
    assert_eq!(node.get("/live").code, 200);
}
