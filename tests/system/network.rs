//! Names with several addresses, IPv6 scopes and marks, each in a network of the test's own.

use std::fs;
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::process::Command;

use regent_tests::{
    Client, Launch, Node, Reply, is_in_namespace, run_command, run_tool, wait_for, wait_until,
};
use socket2::{Domain, Socket, Type};

const HOSTS: &str = "::1 db.test\n127.0.0.1 db.test\n127.0.0.2 db.test\n\
    10.9.9.9 half.test\n127.0.0.2 half.test\n";

/// Like [`is_in_namespace`], with `HOSTS` for names and three link-local addresses.
fn is_in_own_network() -> bool {
    if !is_in_namespace("-nm") {
        return false;
    }
    run_command("ip link set lo up");
    (1..=3)
        .for_each(|last| run_command(&format!("ip -6 address add fe80::{last}/64 dev lo nodad")));
    let hosts = tempfile::NamedTempFile::new().unwrap();
    fs::write(&hosts, HOSTS).unwrap();
    run_command(&format!("mount --bind {} /etc/hosts", hosts.path().display()));
    true
}

/// A server that listens only on `host`, and a client of it.
fn serve_at(launch: Launch, host: &str) -> (Node, Client) {
    let node = launch.set("bind", host).set("protected-mode", "no").spawn();
    let address = socket_address(host, node.port());
    let client = wait_for("it listens", || Client::try_connect(address).ok());
    (node, client)
}

fn socket_address(host: &str, port: u16) -> SocketAddr {
    (host, port).to_socket_addrs().unwrap().next().unwrap()
}

/// Checks that each dialler reaches the primary by `host`. Returns the host that a Sentinel announces.
fn check_diallers(host: &str, port: u16, primary: &mut Client) -> String {
    let replica = Node::primary().flags(["--replicaof", host, &port.to_string()]).start();
    replica.wait_for_info("master_link_status", "up");

    Node::primary().start().check(&format!("SET k v\nMIGRATE {host} {port} k 0 2000 => OK"));
    primary.check("DEL k => 1");

    let address = if host.contains(':') { format!("[{host}]") } else { host.into() };
    let status = run_tool("--status", format!("{address}:{port}"), &[]);
    assert!(status.stdout.contains("primary, Regent"), "{status:?}");

    let sentinel = Node::sentinel(&format!("sentinel monitor m {host} {port} 1")).start();
    wait_until("the Sentinel has heard from the primary", || {
        !sentinel.call("SENTINEL MASTER m").fields()["runid"].text().is_empty()
    });
    sentinel.call("SENTINEL GET-MASTER-ADDR-BY-NAME m").texts().remove(0).to_string()
}

#[test]
fn every_dialler_finds_the_one_address_of_a_name_that_is_listened_on() {
    if !is_in_own_network() {
        return;
    }
    for host in ["::1", "127.0.0.1", "127.0.0.2"] {
        let (primary, mut client) = serve_at(Node::primary(), host);
        assert_eq!(check_diallers("db.test", primary.port(), &mut client), host);
    }
}

#[test]
fn every_dialler_gets_past_addresses_that_never_answer() {
    if !is_in_own_network() {
        return;
    }
    let (primary, mut client) = serve_at(Node::primary(), "127.0.0.2");
    // A listener whose queue is full drops what comes next.
    let _silent = ["::1", "127.0.0.1"].map(|host| {
        let address = socket_address(host, primary.port());
        let listener = Socket::new(Domain::for_address(address), Type::STREAM, None).unwrap();
        listener.set_reuse_address(true).unwrap();
        listener.bind(&address.into()).and_then(|()| listener.listen(0)).unwrap();
        (listener, TcpStream::connect(address).unwrap())
    });
    assert_eq!(check_diallers("db.test", primary.port(), &mut client), "127.0.0.2");
}

#[test]
fn a_bound_name_takes_the_first_address_that_this_host_has_and_no_other() {
    if !is_in_own_network() {
        return;
    }
    let node =
        Node::primary().flags(["--bind", "half.test", "-fe80::1%absent", "127.0.0.1"]).start();
    Client::connect(socket_address("127.0.0.2", node.port())).check("PING => PONG");

    let first = Node::primary().set("bind", "db.test").start();
    let second = Node::primary().set("bind", "db.test").set("port", first.port());
    assert!(second.refusal().contains("Address already in use"));
}

#[test]
fn an_address_with_a_scope_can_be_bound_and_dialled() {
    if !is_in_own_network() {
        return;
    }
    let (primary, mut client) = serve_at(Node::primary(), "fe80::1%lo");
    for host in ["fe80::1%lo", "fe80::1%1"] {
        assert_eq!(check_diallers(host, primary.port(), &mut client), host);
    }
    let own = client.text("CLIENT INFO");
    assert!(own.contains(&format!(" laddr=[fe80::1]:{} ", primary.port())), "{own}");
    client.check(&format!("REPLICAOF fe80::1%lo {} => -ERR ...", primary.port()));
}

#[test]
fn a_group_on_link_local_addresses_fails_over() {
    if !is_in_own_network() {
        return;
    }
    let (primary, _) = serve_at(Node::primary(), "fe80::1%lo");
    let port = primary.port().to_string();
    let hosts = ["fe80::2%lo", "fe80::3%lo"];
    let mut replicas = hosts.map(|host| {
        let launch = Node::primary().flags(["--replicaof", "fe80::1%lo", &port]);
        serve_at(launch.set("bind-source-addr", host), host)
    });
    let config = format!(
        "bind 127.0.0.1 fe80::1%lo\nprotected-mode no\nbind-source-addr fe80::1%lo\n\
         sentinel resolve-hostnames no\n\
         sentinel monitor m fe80::1%lo {port} 2\nsentinel down-after-milliseconds m 1000\n\
         sentinel failover-timeout m 5000"
    );
    wait_until("both replicas follow", || {
        replicas.iter_mut().all(|(_, it)| it.info("replication").text("master_link_status") == "up")
    });
    let sentinels = [(); 2].map(|()| Node::sentinel(&config).start());
    for sentinel in &sentinels {
        sentinel.wait_for_log("+sentinel");
        hosts.iter().for_each(|host| sentinel.wait_for_log(&format!("+slave slave [{host}]:")));
    }
    let status = run_tool("--status", format!("[fe80::1%lo]:{port}"), &["--timeout", "30000"]);
    assert_eq!(status.stdout.matches("replica, Regent").count(), 2, "{status:?}");

    let mut servers = vec![(socket_address("fe80::1%lo", primary.port()), primary)];
    for (host, (node, _)) in hosts.into_iter().zip(replicas) {
        servers.push((socket_address(host, node.port()), node));
    }
    // A failover closes the clients' connections.
    let leads = |address, followers: usize| {
        let info = Client::connect(address).try_call("INFO replication");
        let expected = format!("role:master\r\nconnected_slaves:{followers}\r\n");
        info.is_ok_and(|info| info.text().contains(&expected))
    };
    wait_until("a handover begins", || {
        sentinels[0].call("SENTINEL FAILOVER m COORDINATED").as_error().is_none()
    });
    let next = wait_for("both follow a replica", || (1..3).find(|&it| leads(servers[it].0, 2)));
    drop(servers.remove(next));
    wait_until("one follows the other", || servers.iter().any(|server| leads(server.0, 1)));
}

#[test]
fn another_server_of_the_same_name_does_not_pass_for_a_dead_primary() {
    if !is_in_own_network() {
        return;
    }
    let mut primary = Node::primary().start();
    let port = primary.port();
    let _unrelated = Node::primary().set("bind", "127.0.0.2").set("port", port).spawn();
    wait_for("it listens", || Client::try_connect(socket_address("127.0.0.2", port)).ok());
    let replica = Node::replica(&primary).start();
    replica.wait_in_sync_with(&primary);
    let config =
        format!("sentinel monitor m db.test {port} 1\nsentinel down-after-milliseconds m 1000");
    let sentinel = Node::sentinel(&config).start();
    sentinel.wait_for_log("+slave");
    primary.kill();
    replica.wait_for_info("role", "master");
}

#[test]
fn accepted_connections_carry_the_socket_mark() {
    if !is_in_own_network() {
        return;
    }
    let node = Node::primary().set("socket-mark-id", 0x2a).start();
    let mut client = node.client();
    client.check("PING => PONG");
    let listed = Command::new("ss").args(["-Htne", "state", "established"]).output().unwrap();
    assert!(String::from_utf8_lossy(&listed.stdout).contains("fwmark:0x2a"), "{listed:?}");
}
