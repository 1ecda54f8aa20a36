//! The log, on a `/dev/log` of the test's own.

use std::os::unix::net::UnixDatagram;
use std::process::Command;

use regent_tests::{Node, is_in_namespace, wait_for_datagram};

#[test]
fn syslog_gets_each_line_with_its_severity() {
    if !is_in_namespace("--mount") {
        return;
    }
    let hide_devices = "mount -t tmpfs none /mnt && touch /mnt/null && mount --bind /dev/null /mnt/null && mount --rbind /mnt /dev";
    assert!(Command::new("sh").args(["-c", hide_devices]).status().unwrap().success());
    let socket = UnixDatagram::bind("/dev/log").unwrap();
    let node =
        Node::primary().set("syslog-enabled", "yes").set("syslog-facility", "local3").start();
    assert_eq!(
        wait_for_datagram(&socket, "initialized"),
        format!("<157>regent[{}]: Server initialized", node.pid())
    );
}
