//! What an operator's tools see of the process.

use std::fs;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use regent_tests::{Node, Reply, wait_for_datagram, wait_until};

#[test]
fn systemd_hears_of_loading_readiness_and_the_stop() {
    for launch in [Node::primary(), Node::sentinel("")] {
        let path = launch.dir().join("notify");
        let socket = UnixDatagram::bind(&path).unwrap();
        let mut node = launch
            .env("NOTIFY_SOCKET", path)
            .set("supervised", "auto")
            .set("daemonize", "yes")
            .start();
        assert!(wait_for_datagram(&socket, "READY=1").contains("STATUS=Ready to accept"));
        node.stop();
        wait_for_datagram(&socket, "STOPPING=1");
    }
}

#[test]
fn systemd_may_listen_on_an_abstract_socket() {
    let name = format!("regent-test-{}", std::process::id());
    let socket = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    let _node = Node::primary()
        .env("NOTIFY_SOCKET", format!("@{name}"))
        .set("supervised", "systemd")
        .start();
    wait_for_datagram(&socket, "READY=1");
}

#[test]
fn a_daemon_keeps_its_pid_file_and_follows_a_rotated_log() {
    let mut node =
        Node::primary().set("daemonize", "yes").set("pidfile", "pid").set("logfile", "log").spawn();
    assert!(node.wait_for_exit().success());
    let read = |name| fs::read_to_string(node.dir().join(name)).unwrap_or_default();
    wait_until("it is ready", || read("log").contains("Ready to accept"));
    let mut client = node.client();
    let (pid, pid_file) = (client.info("server").int("process_id"), read("pid"));
    fs::rename(node.dir().join("log"), node.dir().join("log.1")).unwrap();
    client.send("SHUTDOWN");
    wait_until("it has gone", || read("log").contains("bye bye"));
    assert_eq!((pid_file, read("pid")), (format!("{pid}\n"), String::new()));
}

#[test]
fn the_title_replaces_the_command_line_and_its_secrets() {
    let node = Node::primary().password("hunter2").start();
    let title = || fs::read_to_string(format!("/proc/{}/cmdline", node.pid())).unwrap();
    assert!(
        title().trim_end_matches('\0').ends_with(&format!("regent-server {}", node.address())),
        "{}",
        title()
    );
    node.check("CONFIG SET proc-title-template 'port {port}'");
    assert_eq!(title().trim_end_matches('\0'), format!("port {}", node.port()));
}

#[test]
fn the_oom_score_follows_the_role() {
    let node = Node::primary()
        .set("oom-score-adj", "absolute")
        .set("oom-score-adj-values", "990 1000 1000")
        .start();
    let score = || fs::read_to_string(format!("/proc/{}/oom_score_adj", node.pid())).unwrap();
    assert_eq!(score(), "990\n");
    node.check("REPLICAOF 127.0.0.1 0");
    assert_eq!(score(), "1000\n");
}

#[test]
fn delays_are_recorded_by_their_kind() {
    let node = Node::primary().set("latency-monitor-threshold", 20).start();
    node.check("DEBUG SLEEP 0.03");
    assert!(node.call("LATENCY HISTORY command").items()[0].items()[1].int() >= 30);
    node.check(
        r#"LATENCY LATEST => [["command", ...]]
        LATENCY GRAPH command => "command - high ...#..."
        LATENCY HISTOGRAM debug => ["debug", ["calls", 1, "histogram_usec", [..., 1]]]
        LATENCY RESET command => 1"#,
    );
}
