//! Starting, configuring and stopping.

use std::io::Write;
use std::net::{Ipv6Addr, TcpListener};
use std::process::{Command, Stdio};
use std::{fs, os};

use regent_tests::{Client, Node, Port, Program, Reply, Signal, wait_for};

#[test]
fn options_override_the_file() {
    let node = Node::server().config("timeout 100\nmaxclients 50\n").set("timeout", 200).start();
    node.check(r#"CONFIG GET timeout maxclients => ["maxclients", "50", "timeout", "200"]"#);
}

#[test]
fn a_config_can_come_on_standard_input() {
    let (port, dir) = (Port::reserve(), tempfile::tempdir().unwrap());
    let mut command = Command::new(Program::Regent.server());
    let mut child = command
        .arg("-")
        .current_dir(&dir)
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    write!(child.stdin.take().unwrap(), "bind 127.0.0.1\nport {port}\n").unwrap();
    wait_for("it listens", || Client::try_connect(port.address()).ok()).send("SHUTDOWN NOSAVE");
    assert!(child.wait().unwrap().success());
}

#[test]
fn a_name_that_ends_in_sentinel_selects_that_mode() {
    let (port, dir) = (Port::reserve(), tempfile::tempdir().unwrap());
    let program = dir.path().join("redict-sentinel");
    os::unix::fs::symlink(Program::Regent.server(), &program).unwrap();
    fs::write(dir.path().join("s.conf"), format!("bind 127.0.0.1\nport {port}\n")).unwrap();
    let mut child = Command::new(program)
        .arg("s.conf")
        .current_dir(&dir)
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    let mut client = wait_for("it listens", || Client::try_connect(port.address()).ok());
    let role = client.call("ROLE");
    client.send("SHUTDOWN");
    assert!(child.wait().unwrap().success());
    assert_eq!(regent_tests::show(&role), r#"["sentinel", []]"#);
}

#[test]
fn a_bad_setting_is_named_with_its_file_line_and_cause() {
    let output = Node::server().config("timeout 0\nmaxclient 10\n").refusal();
    assert!(
        output.contains("server.conf, line 2") && output.contains("did you mean 'maxclients'"),
        "{output}"
    );
    let output = Node::server().config("appendfsync often\n").refusal();
    assert!(output.contains("line 1") && output.contains("must be one of"), "{output}");
}

#[test]
fn it_listens_on_a_unix_socket_and_on_ipv6_where_the_host_has_that() {
    let node = Node::server()
        .set("unixsocket", "{dir}/socket")
        .flags(["--bind", "127.0.0.1", "-::1"])
        .start();
    Client::connect_unix(node.dir().join("socket")).check("PING => PONG");
    match TcpListener::bind((Ipv6Addr::LOCALHOST, 0)) {
        Ok(_) => Client::connect((Ipv6Addr::LOCALHOST, node.port()).into()).check("PING => PONG"),
        Err(_) => node.wait_for_log("Not listening on ::1"),
    }
}

#[test]
fn either_signal_saves_and_exits() {
    for signal in [Signal::TERM, Signal::INT] {
        let mut node = Node::server().start();
        node.check("SET k v");
        node.signal(signal);
        assert!(node.wait_for_exit().success());
        node.restart();
        node.check(r#"GET k => "v""#);
    }
}

#[test]
fn log_lines_have_the_peers_shape_and_cannot_be_forged() {
    let node = Node::primary().start();
    node.check(r#"DEBUG LOG "one\n1:M two""#);
    node.wait_for_log(r"DEBUG LOG: one\n1:M two");
    for line in node.log().lines() {
        let words: Vec<_> = line.split(' ').collect();
        assert_eq!(words[0], format!("{}:M", node.pid()));
        assert!(words[4].len() == "12:00:00.000".len() && "*#".contains(words[5]), "{line}");
    }
}

#[test]
fn config_set_changes_all_or_nothing() {
    let (node, taken) = (Node::server().start(), TcpListener::bind("127.0.0.1:0").unwrap());
    let port = taken.local_addr().unwrap().port();
    node.check(&format!("CONFIG SET timeout 5 hz x => -ERR ...'hz'...\nCONFIG SET timeout 5 port {port} => -ERR ...Unable to listen..."));
    node.check(r#"CONFIG GET timeout => ["timeout", "0"]"#);
}

#[test]
fn a_rewrite_keeps_comments_and_survives_a_restart() {
    let mut node = Node::server().config("# Mine.\ntimeout 5\n").start();
    node.check("CONFIG SET timeout 7 masterauth \"two words\\n\"\nCONFIG REWRITE => OK");
    assert!(node.config_text().starts_with("# Mine.\ntimeout 7\n"));
    node.restart();
    assert_eq!(node.call("CONFIG GET masterauth").texts(), ["masterauth", "two words\n"]);
}
