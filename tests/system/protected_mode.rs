//! Clients from another host. In a network namespace, loopback can have such an address.

use std::net::SocketAddr;
use std::process::Command;

use regent_tests::{Client, Node, is_in_namespace};

#[test]
fn protected_mode_turns_strangers_away_until_there_is_a_password() {
    if !is_in_namespace("--net") {
        return;
    }
    let ip = |words: &str| {
        assert!(
            Command::new("ip")
                .args(words.split(' '))
                .status()
                .expect("this test needs ip, from iproute2")
                .success()
        )
    };
    ip("link set lo up");
    ip("address add 192.0.2.1/32 dev lo");
    let node = Node::primary().flags(["--bind", "127.0.0.1", "192.0.2.1"]).start();
    let outside = SocketAddr::from(([192, 0, 2, 1], node.port()));
    Client::connect(outside).check("=> -DENIED ...");
    node.check("CONFIG SET requirepass secret");
    Client::connect(outside).check("AUTH secret => OK");
}
