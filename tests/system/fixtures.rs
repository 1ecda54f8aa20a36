//! The groups that releases have left go on. Their files name their ports, so each has a network of its own.

use std::process::Command;

use regent_tests::fixtures::{RELEASES, check_whole, fixture, install, value_in};
use regent_tests::{Node, Reply, Tool, is_in_namespace, wait_for, wait_until};

fn has_own_network() -> bool {
    if !is_in_namespace("--net") {
        return false;
    }
    let status = Command::new("ip").args(["link", "set", "lo", "up"]).status();
    assert!(status.expect("this test needs ip, from iproute2").success());
    true
}

fn spawn_servers(release: &str, name: &str) -> [Node; 3] {
    [1, 2, 3].map(|port| {
        install(Node::server().on_port(port), release, &format!("{name}/{port}")).spawn()
    })
}

/// Each has the vote and the data that it had, and together they take writes.
fn check_quorum(servers: &[Node], release: &str, name: &str) {
    wait_until("a server takes writes", || {
        servers.iter().any(|server| server.insist("DEL probe").as_error().is_none())
    });
    for (number, server) in (1..).zip(servers) {
        wait_until("it serves", || server.insist("DBSIZE").as_error().is_none());
        let file = fixture(release, &format!("{name}/{number}/dump.rdb.quorum"));
        let info = server.info();
        assert_eq!(info.text("quorum_id"), value_in(&file, "id "));
        assert_eq!(info.text("quorum_group"), value_in(&file, "group "));
        assert_eq!(info.int("sync_full"), 0);
        assert!(!server.log().contains("has no vote"));
        check_whole(server);
    }
}

#[test]
fn a_quorum_and_its_sentinels_go_on_where_they_stopped() {
    if !has_own_network() {
        return;
    }
    for release in RELEASES {
        let _sentinels = [1, 2, 3].map(|number| {
            let name = format!("quorum/sentinel-{number}");
            let sentinel =
                install(Node::sentinel("").on_port(20000 + number), release, &name).start();
            let file = if number == 3 { "state.conf" } else { "regent.conf" };
            let id = value_in(&fixture(release, &name).join(file), "sentinel myid ");
            assert_eq!(sentinel.call("SENTINEL MYID").text(), id);
            let fields = sentinel.call("SENTINEL MASTER main").fields();
            let names = ["port", "config-epoch", "num-slaves", "num-other-sentinels"];
            assert_eq!(names.map(|name| fields[name].text()), ["2", "1", "2", "2"]);
            assert_eq!(fields["parallel-syncs"].text(), "4");
            sentinel
        });
        check_quorum(&spawn_servers(release, "quorum"), release, "quorum");
    }
}

#[test]
fn the_members_of_a_group_go_on_where_they_stopped() {
    if !has_own_network() {
        return;
    }
    for release in &RELEASES[1..] {
        let servers = spawn_servers(release, "group");
        check_quorum(&servers, release, "group");

        let state = fixture(release, "group/1/dump.rdb.group");
        let first = &servers[0];
        assert_eq!(first.info().text("group_id"), value_in(&state, "phase joined "));
        let saved = first.dir().join("dump.rdb.group");
        assert_eq!(value_in(&saved, "hash-key "), value_in(&state, "hash-key "));
        let mut sentinel = wait_for("its Sentinel listens", || first.try_sentinel().ok());
        sentinel.check(r#"SENTINEL HISTORY main => [..."requested"...]"#);

        let target = Node::primary().start();
        Tool::default().restore(&fixture(release, "group/2"), &target, "").unwrap();
        check_whole(&target);
    }
}
