//! How waiting for the quorum or the disk shows in `LATENCY`, `INFO` and the log.

use regent_tests::{Node, Reply, Signal, show, wait_until};

fn pair(timeout_ms: u32) -> [Node; 2] {
    let start = |launch: regent_tests::Launch| {
        let launch = launch.set("durability", "quorum").set("quorum-timeout", timeout_ms);
        launch.set("latency-monitor-threshold", 100).start()
    };
    let primary = start(Node::primary());
    let replica = start(Node::replica(&primary));
    replica.wait_for_info("quorum_status", "following");
    primary.wait_for_info("quorum_status", "leading");
    [primary, replica]
}

#[test]
fn a_wait_for_the_quorum_is_timed() {
    let [primary, mut replica] = pair(600_000);
    replica.signal(Signal::STOP);
    let mut writer = primary.client();
    writer.send("SET k v");
    wait_until("it has waited", || primary.info().int("current_quorum_wait_usec") > 200_000);
    replica.signal(Signal::CONT);
    writer.check("=> OK");

    let info = primary.info();
    assert_eq!(info.int("total_quorum_waits"), 1);
    assert!(info.int("max_quorum_wait_usec") > 200_000);
    assert_eq!(info.int("total_quorum_wait_usec"), info.int("max_quorum_wait_usec"));
    assert_eq!(info.int("current_quorum_wait_usec") + info.int("total_disk_waits"), 0);
    assert!(primary.call("LATENCY HISTORY quorum-wait").items()[0].items()[1].int() >= 200);
    assert!(!primary.log().contains("majority"));
    primary.check("CONFIG RESETSTAT");
    assert_eq!(primary.info().int("max_quorum_wait_usec"), 0);
}

#[test]
fn a_wait_for_the_disk_is_timed_and_nothing_else_is() {
    let node =
        Node::primary().set("appendonly", "yes").set("latency-monitor-threshold", 100).start();
    node.wait_until_saved();
    node.check("GET k\nDEBUG SLEEP 0.2\nPING");
    assert_eq!(node.info().int("total_disk_waits"), 0);

    node.check("DEBUG AOF-FLUSH-SLEEP 1000000\nSET k v => OK");
    let info = node.info();
    assert_eq!(info.int("total_disk_waits"), 1);
    assert!(info.int("total_disk_wait_usec") >= 100_000);
    assert_eq!(info.int("total_quorum_waits"), 0);
    assert!(show(&node.call("LATENCY LATEST")).contains("disk-wait"));
    assert!(node.call("LATENCY DOCTOR").text().contains("appendfsync"));
}

#[test]
fn a_primary_logs_losing_its_majority_and_regaining_it() {
    let [primary, mut replica] = pair(200);
    replica.signal(Signal::STOP);
    primary.wait_for_log(&format!("It waits for {}.", replica.address()));
    primary.wait_for_info("quorum_status", "stalled");
    replica.signal(Signal::CONT);
    wait_until("each loss has its end", || {
        let log = primary.log();
        log.matches("has lost its majority").count() == log.matches("has regained its").count()
    });
    assert!(!replica.log().contains("majority"));
}

#[test]
fn quorum_has_help_and_a_dry_run_that_changes_nothing() {
    let [primary, _replica] = pair(600_000);
    primary.check(
        "QUORUM HELP => [QUORUM <subcommand>...FORCE...REMOVE voter...]
         QUORUM GRANT DRYRUN => OK
         QUORUM LEAD DRYRUN => OK
         QUORUM FORCE DRYRUN => -ERR syntax error
         QUORUM OTHER => -ERR unknown subcommand 'OTHER'. Try QUORUM HELP.
         SET k v => OK",
    );
    assert_eq!(primary.info().text("quorum_promised"), "1.0");
}
