//! As process 1 of a container, which inherits every orphan and gets only the signals that it handles.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use regent_tests::{Launch, Node, Reply, Signal, children_of, is_in_namespace, wait_until};
use rustix::process::{Pid, kill_process};

/// The entry point leaves a job behind, as a container's often does.
fn start_in_container(launch: Launch) -> (Node, u32) {
    let entry_point = r#"sleep 0.2 & exec "$@""#;
    let unshare = ["unshare", "--pid", "--kill-child", "--mount-proc"];
    let node = launch.under(&[&unshare[..], &["sh", "-c", entry_point, "sh"]].concat()).start();
    assert_eq!(node.info().int("process_id"), 1);
    let outer_pid = children_of(node.pid())[0];
    (node, outer_pid)
}

#[test]
fn both_modes_reap_what_they_inherit_and_obey_both_signals() {
    if !is_in_namespace("--mount") {
        return;
    }
    for signal in [Signal::TERM, Signal::INT] {
        for launch in [Node::server(), Node::sentinel("")] {
            let (mut node, pid) = start_in_container(launch);
            wait_until("it has no child left", || children_of(pid).is_empty());
            kill_process(Pid::from_raw(pid.cast_signed()).unwrap(), signal).unwrap();
            assert!(node.wait_for_exit().success());
            node.wait_for_log("bye bye");
        }
    }
}

#[test]
fn a_scripts_orphan_is_reaped_and_not_taken_for_the_script() {
    if !is_in_namespace("--mount") {
        return;
    }
    let script = "#!/bin/sh
        (sh -c 'exit 3' &)
        sleep 0.1
        exit 7";
    let primary = Node::primary().start();
    let launch = Node::sentinel(&format!(
        "sentinel monitor m 127.0.0.1 {} 1\nsentinel notification-script m {{dir}}/notify",
        primary.port()
    ));
    let launch = launch.file("notify", script);
    fs::set_permissions(launch.dir().join("notify"), PermissionsExt::from_mode(0o755)).unwrap();
    let (sentinel, pid) = start_in_container(launch);
    sentinel.wait_for_log("/notify 0 7");
    wait_until("it has no child left", || children_of(pid).is_empty());
    assert!(sentinel.call("SENTINEL PENDING-SCRIPTS").items().is_empty());
    let log = sentinel.log();
    let mut failures = log.lines().filter(|line| line.contains("-script-error"));
    assert!(failures.all(|line| line.ends_with("/notify 0 7")), "{log}");
}
