//! Forecasting a failover in groups that have the peers in them.

use regent_tests::Program::{self, Redict, Regent, Valkey};
use regent_tests::{Group, Node, Reply, run_tool, show, wait_until};

use crate::sentinel::SETTINGS;

const USER: &str = "user sentinel on >secret allchannels +multi +slaveof +ping +exec +subscribe \
    +config|rewrite +role +publish +info +client|setname +client|kill +script|kill";
const LOGIN: &str = "sentinel auth-user mymaster sentinel\nsentinel auth-pass mymaster secret";

/// Whether `--status` promises a failover, and its report.
pub fn status(sentinel: &Node) -> (bool, String) {
    let printed = run_tool("--status", sentinel.address().to_string(), &["--timeout", "30000"]);
    (printed.code == 0, printed.stdout)
}

#[test]
fn the_peers_are_tried_without_a_trace_and_a_missing_right_is_found() {
    let settings = format!("{SETTINGS}\n{LOGIN}");
    let group = Group::start([Regent, Redict, Valkey], &settings, |index, launch| {
        launch.program(Program::PEERS[2 - index]).with_config_lines(USER)
    });
    let check = || show(&group.sentinels[0].call("SENTINEL CHECK mymaster 30000"));
    group.servers.iter().for_each(|server| server.check("CONFIG RESETSTAT"));
    wait_until("nothing is amiss", || {
        check().ends_with(r#""obstacles", [], "warnings", [], "unverified", []]"#)
    });
    let (is_promised, tree) = status(&group.sentinels[1]);
    assert!(is_promised && !tree.contains("differ"), "{tree}");
    let unchecked = tree.lines().find(|line| line.contains("SENTINEL CHECK")).unwrap();
    assert_eq!(unchecked.matches("127.0.0.1").count(), 2, "{tree}");
    for server in &group.servers {
        server.check("ACL LOG => []");
        assert_eq!(server.info().int("total_error_replies"), 0);
        assert_eq!(server.info().get("cmdstat_slaveof"), None);
    }
    assert!(group.sentinels.iter().all(|it| !it.log().contains("+vote-for-leader")));

    group.servers.iter().for_each(|server| server.check("ACL SETUSER sentinel -slaveof"));
    wait_until("it is found", || check().contains("grant +slaveof"));
    assert!(group.sentinels[0].call("SENTINEL CKQUORUM mymaster").is_error_with("NOQUORUM"));
    assert!(!status(&group.sentinels[1]).0);
}

#[test]
fn sentinels_in_tilt_mode_are_not_counted() {
    let group = Group::start([Regent, Redict, Valkey], SETTINGS, |_, launch| launch);
    for sentinel in &group.sentinels[1..] {
        // Its timer runs ten times a second, so every run is late.
        sentinel.check("SENTINEL DEBUG tilt-trigger 1 => OK");
        sentinel.wait_for_log("+tilt");
    }
    wait_until("it is noticed", || {
        let reply = group.sentinels[0].call("SENTINEL CKQUORUM mymaster");
        reply.is_error_with("NOQUORUM") && show(&reply).contains("TILT")
    });
}

#[test]
fn a_quorum_under_the_peers_sentinels_alone_is_named() {
    let group = Group::start(Program::PEERS, SETTINGS, |_, it| it.set("durability", "quorum"));
    let (is_promised, tree) = status(&group.sentinels[0]);
    assert!(!is_promised && tree.contains("only Regent's Sentinels"), "{tree}");
    group.servers[0].wait_for_log("only Regent's Sentinels");
}

#[test]
fn one_regent_sentinel_among_the_peers_fails_a_quorum_over() {
    let mut group =
        Group::start([Regent, Redict, Valkey], SETTINGS, |_, it| it.set("durability", "quorum"));
    wait_until(
        "it is promised, with a warning",
        || matches!(status(&group.sentinels[0]), (true, tree) if tree.contains("is not Regent")),
    );
    group.servers[0].kill();
    group.wait_for_primary_other_than(0);
}
