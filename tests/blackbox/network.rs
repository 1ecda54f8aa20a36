//! Socket options, source addresses, and reads that stop short.

use std::io::{IoSlice, Write};
use std::mem::MaybeUninit;
use std::net::TcpStream;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use regent_tests::{Client, Node, PATIENCE, Signal, wait_until};
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};
use socket2::SockRef;

#[test]
fn no_socket_option_costs_a_connection() {
    for (name, value) in [
        ("tcp-keepalive", "40000"),
        ("tcp-keepalive", "2147483647"),
        ("tcp-keepalive", "1"),
        ("tcp-backlog", "2147483647"),
        ("socket-mark-id", "7"),
    ] {
        let primary = Node::primary().set(name, value).start();
        let replica = Node::replica(&primary).set(name, value).start();
        replica.wait_in_sync_with(&primary);
        let monitor = format!("sentinel monitor m 127.0.0.1 {} 1", primary.port());
        Node::sentinel(&monitor).set(name, value).start().wait_for_log("+slave");
    }
}

#[test]
fn a_source_address_is_used_if_it_can_be_and_left_out_if_not() {
    for (source, seen_from, is_used) in [
        ("127.0.0.2", "127.0.0.2", true),
        ("localhost", "127.0.0.1", true),
        ("::1", "127.0.0.1", false),
        ("fe80::1%lo", "127.0.0.1", false),
        ("192.0.2.1", "127.0.0.1", false),
    ] {
        let primary = Node::primary().set("protected-mode", "no").start();
        let replica = Node::replica(&primary).set("bind-source-addr", source).start();
        replica.wait_in_sync_with(&primary);
        assert!(primary.info().text("slave0").starts_with(&format!("ip={seen_from},")), "{source}");

        let monitor = format!("sentinel monitor m 127.0.0.1 {} 1", primary.port());
        let sentinel = Node::sentinel(&monitor).set("bind-source-addr", source).start();
        sentinel.wait_for_log("+slave");
        let clients = primary.client().text("CLIENT LIST");
        let link = clients.lines().find(|line| line.contains("name=sentinel-")).unwrap();
        assert!(link.contains(&format!(" addr={seen_from}:")), "{source}: {link}");
        for node in [replica, sentinel] {
            if !is_used {
                node.wait_for_log("'bind-source-addr");
            }
            assert_eq!(node.log().matches("'bind-source-addr").count(), usize::from(!is_used));
        }
    }
}

#[test]
fn a_new_source_address_holds_for_the_next_connection() {
    let primary = Node::primary().start();
    let replica = Node::primary().set("bind-source-addr", "127.0.0.2").start();
    replica.check("CONFIG SET bind-source-addr 127.0.0.3 => OK");
    replica.check(&format!("REPLICAOF 127.0.0.1 {} => OK", primary.port()));
    replica.wait_in_sync_with(&primary);
    assert!(primary.info().text("slave0").starts_with("ip=127.0.0.3,"));
}

/// So that one event announces all that `send` sends.
fn while_stopped(node: &mut Node, send: impl FnOnce()) {
    node.signal(Signal::STOP);
    let stat = format!("/proc/{}/stat", node.pid());
    wait_until("it has stopped", || std::fs::read_to_string(&stat).unwrap().contains(") T "));
    send();
    node.signal(Signal::CONT);
}

fn expect_two_pongs(mut stream: impl std::io::Read) {
    let mut replies = [0; 14];
    stream.read_exact(&mut replies).unwrap();
    assert_eq!(&replies, b"+PONG\r\n+PONG\r\n");
}

#[test]
fn a_request_behind_an_urgent_byte_is_answered() {
    let mut node = Node::primary().start();
    let mut stream = TcpStream::connect(node.address()).unwrap();
    stream.set_nodelay(true).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    for _ in 0..3 {
        while_stopped(&mut node, || {
            stream.write_all(b"PING\r\n").unwrap();
            SockRef::from(&stream).send_out_of_band(b"!").unwrap();
            stream.write_all(b"PING\r\n").unwrap();
        });
        expect_two_pongs(&stream);
    }
}

#[test]
fn a_request_behind_a_passed_descriptor_is_answered() {
    let mut node = Node::primary().set("unixsocket", "{dir}/socket").start();
    let mut stream = UnixStream::connect(node.dir().join("socket")).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let (passed, _) = UnixStream::pair().unwrap();
    while_stopped(&mut node, || {
        let descriptors = [passed.as_fd()];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        assert!(control.push(SendAncillaryMessage::ScmRights(&descriptors)));
        sendmsg(&stream, &[IoSlice::new(b"PING\r\n")], &mut control, SendFlags::empty()).unwrap();
        stream.write_all(b"PING\r\n").unwrap();
    });
    expect_two_pongs(&stream);
}

#[test]
fn the_unix_socket_outlasts_a_change_of_addresses() {
    let node = Node::primary().set("unixsocket", "{dir}/socket").start();
    node.check(r#"CONFIG SET bind "127.0.0.1 127.0.0.2" => OK"#);
    node.check("CONFIG SET bind 192.0.2.1 => -ERR ...Failed to bind...");
    node.check("PING => PONG");
    Client::connect_unix(node.dir().join("socket")).check("PING => PONG");
}
