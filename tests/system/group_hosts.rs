//! A group on three hosts, each a network namespace, in protected mode and without a password.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::AsFd;
use std::process::Command;
use std::{io, thread};

use regent_tests::{
    Client, Process, Program, Reply, is_in_namespace, run_command, show, wait_for, wait_until,
};
use rustix::thread::move_into_link_name_space;
use tempfile::TempDir;

const SERVER_PORT: u16 = 6379;
const SENTINEL_PORT: u16 = 26379;
const LINES: &str = "group main db1:6379 db2:6379 db3:6379\ngroup-secret-file secret\n";
const NAMES: &str = "192.0.2.1 db1\n192.0.2.2 db2\n192.0.2.3 db3\n";

#[test]
fn members_on_other_hosts_found_a_group_and_fail_over_in_protected_mode() {
    if !is_in_namespace("-nm") {
        return;
    }
    let mut hosts = build_hosts();
    hosts.iter_mut().for_each(Host::start);
    check_failover(&mut hosts);
}

/// Debian's installer writes such a line in `/etc/hosts`.
#[test]
fn members_whose_own_names_lead_to_an_address_that_they_do_not_bind_fail_over() {
    if !is_in_namespace("-nm") {
        return;
    }
    let mut hosts = build_hosts();
    for host in &mut hosts {
        let Host { name, address, .. } = host;
        let names = NAMES.replace(&address.to_string(), "127.0.1.1");
        fs::write(host.dir.path().join("hosts"), names).unwrap();
        let settings = format!(
            "bind {address} 127.0.0.1\nreplica-announce-ip {name}\nreplica-announce-port {SERVER_PORT}\n"
        );
        fs::write(host.dir.path().join("regent.conf"), format!("{LINES}{settings}")).unwrap();
        host.start();
    }
    check_failover(&mut hosts);
}

#[test]
fn the_sentinel_of_a_member_that_has_gone_is_forgotten_though_its_successor_has_its_ip() {
    if !is_in_namespace("-nm") {
        return;
    }
    let mut hosts = build_hosts();
    hosts.iter_mut().for_each(Host::start);
    let primary = wait_until_whole(&hosts);
    let moved = (primary + 1) % hosts.len();
    let old_name = hosts[moved].name.clone();

    hosts[moved].process = None;
    hosts[moved].dir = make_folder();
    let renamed = |text: &str| text.replace(&old_name, "db4");
    for host in &hosts {
        fs::write(host.dir.path().join("hosts"), renamed(NAMES)).unwrap();
    }
    fs::write(hosts[moved].dir.path().join("regent.conf"), renamed(LINES)).unwrap();
    hosts[moved].start();

    wait_until("the primary's Sentinel knows the new one in place of the old", || {
        let known = hosts[primary].ask(SENTINEL_PORT, "SENTINEL SENTINELS main").unwrap();
        known.contains("\"db4\"") && !known.contains(&format!("\"{old_name}\""))
    });
}

#[test]
fn a_client_from_another_host_is_denied_and_closed_whatever_it_sends_first() {
    if !is_in_namespace("-nm") {
        return;
    }
    let mut hosts = build_hosts();
    hosts.iter_mut().for_each(Host::start);
    wait_until_whole(&hosts);
    let addresses: Vec<_> = hosts
        .iter()
        .flat_map(|host| [SERVER_PORT, SENTINEL_PORT].map(|port| (host.address, port).into()))
        .collect();

    let mut silent = Vec::new();
    for &address in &addresses {
        for request in ["PING", "AUTH secret", "AUTH default secret", "HELLO 3", "RESET"] {
            let mut client = Client::connect(address);
            client.send(request);
            check_denied(client, address, request);
        }
        let mut client = challenged(address);
        client.send("PING");
        check_denied(client, address, "GROUP CHALLENGE and PING");

        silent.push((Client::connect(address), address, "nothing"));
        silent.push((challenged(address), address, "GROUP CHALLENGE alone"));
    }
    for (client, address, sent) in silent {
        check_denied(client, address, sent);
    }
}

#[test]
fn primary_port_lends_a_client_from_another_host_neither_its_loopback_nor_its_trust() {
    const PRIMARY_PORT: u16 = 6380;
    if !is_in_namespace("-nm") {
        return;
    }
    let mut hosts = build_hosts();
    for host in &mut hosts {
        let settings = format!("{LINES}primary-port {PRIMARY_PORT}\nenable-debug-command local\n");
        fs::write(host.dir.path().join("regent.conf"), settings).unwrap();
        host.start();
    }
    let primary = wait_until_whole(&hosts);
    for (index, host) in hosts.iter().enumerate() {
        let address = (host.address, PRIMARY_PORT).into();
        let mut stranger = Client::connect(address);
        stranger.send("SET k v");
        check_denied(stranger, address, "a write");

        let mut local = host.local_client(PRIMARY_PORT).unwrap();
        local.check("EXISTS k => 0");
        let reply = local.call("DEBUG SLEEP 0");
        assert_eq!(reply.as_error().is_none(), index == primary, "{}", show(&reply));
    }

    assert_eq!(hosts[primary].ask(SERVER_PORT, "CONFIG SET protected-mode no").unwrap(), "OK");
    let mut remote = Client::connect((hosts[(primary + 1) % 3].address, PRIMARY_PORT).into());
    assert!(remote.text("CLIENT INFO").contains(" addr=192.0.2.100:"));
}

fn check_failover(hosts: &mut [Host; 3]) {
    let old = wait_until_whole(hosts);
    let mut client = hosts[old].local_client(SERVER_PORT).unwrap();
    client.check(r#"CONFIG GET protected-mode => ["protected-mode", "yes"]"#);
    client.check("SET k v => OK");

    hosts[old].process = None;
    let new = wait_for("the others name a new primary", || {
        let survivors = hosts.iter().filter(|host| host.process.is_some());
        let named: Vec<_> = survivors.map(Host::named_primary).collect::<Option<_>>()?;
        let new = hosts.iter().position(|host| named == [host.name.as_str(); 2])?;
        (new != old).then_some(new)
    });
    wait_until("it takes a write", || {
        hosts[new].ask(SERVER_PORT, "SET after failover").is_some_and(|reply| reply == "OK")
    });

    hosts[old].start();
    assert_eq!(wait_until_whole(hosts), new);
    wait_until("the old primary has both writes", || {
        hosts[old].ask(SERVER_PORT, "EXISTS k after").is_some_and(|count| count == "2")
    });
}

fn challenged(address: SocketAddr) -> Client {
    let mut client = Client::connect(address);
    client.check("GROUP CHALLENGE");
    client
}

/// The refusal must be all that comes before the close.
#[track_caller]
fn check_denied(mut client: Client, address: SocketAddr, sent: &str) {
    let received = String::from_utf8(client.wait_for_close()).unwrap();
    let is_denied = received.starts_with("-DENIED ") && received.lines().count() == 1;
    assert!(is_denied, "{address} was sent {sent}, and answered {received:?}");
}

/// The test itself is on a fourth host.
fn build_hosts() -> [Host; 3] {
    run_command("mount -t tmpfs none /run");
    run_command("ip link add lab type bridge");
    run_command("ip address add 192.0.2.100/24 dev lab");
    run_command("ip link set lab up");
    [1, 2, 3].map(Host::new)
}

/// Waits until each Sentinel knows the others and both replicas follow. Returns the primary's index.
#[track_caller]
fn wait_until_whole(hosts: &[Host]) -> usize {
    wait_for("the group is whole", || {
        let named = hosts[0].named_primary()?;
        let is_whole = |host: &Host| {
            let says = |port, request, phrase| {
                host.ask(port, request).is_some_and(|reply| reply.contains(phrase))
            };
            let role = if host.name == named { "role:master" } else { "master_link_status:up" };
            host.named_primary().as_ref() == Some(&named)
                && says(SENTINEL_PORT, "INFO sentinel", "slaves=2,sentinels=3")
                && says(SERVER_PORT, "INFO replication", role)
                && says(SERVER_PORT, "INFO replication", "quorum_role:voter")
                && says(SERVER_PORT, "PING", "PONG")
        };
        let primary = hosts.iter().position(|host| host.name == named);
        primary.filter(|_| hosts.iter().all(is_whole))
    })
}

fn make_folder() -> TempDir {
    let dir = TempDir::new().unwrap();
    let secret = "a-secret-that-is-long-enough\n";
    for (file, text) in [("regent.conf", LINES), ("secret", secret), ("hosts", NAMES)] {
        fs::write(dir.path().join(file), text).unwrap();
    }
    dir
}

struct Host {
    process: Option<Process>,
    name: String,
    address: Ipv4Addr,
    dir: TempDir,
}

impl Host {
    fn new(number: u8) -> Self {
        let name = format!("db{number}");
        let address = Ipv4Addr::new(192, 0, 2, number);
        run_command(&format!("ip netns add {name}"));
        run_command(&format!("ip link add {name} type veth peer name eth0 netns {name}"));
        run_command(&format!("ip link set {name} master lab up"));
        run_command(&format!("ip -n {name} address add {address}/24 dev eth0"));
        run_command(&format!("ip -n {name} link set eth0 up"));
        run_command(&format!("ip -n {name} link set lo up"));
        Self { process: None, name, address, dir: make_folder() }
    }

    /// `ip netns exec` gives it mounts of its own, so each host has its own `/etc/hosts`.
    fn start(&mut self) {
        let log = File::options().create(true).append(true).open(self.dir.path().join("log"));
        let log = log.unwrap();
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.name, "sh", "-c"]);
        command.arg(r#"mount --bind hosts /etc/hosts && exec "$0" regent.conf"#);
        command.arg(Program::Regent.server()).current_dir(&self.dir);
        command.stdout(log.try_clone().unwrap()).stderr(log);
        self.process = Some(Process::spawn(&mut command).unwrap());
    }

    /// A connection from the host itself. A socket stays in the namespace in which it was made.
    fn local_client(&self, port: u16) -> io::Result<Client> {
        let namespace = File::open(format!("/run/netns/{}", self.name)).unwrap();
        let connect = move || {
            move_into_link_name_space(namespace.as_fd(), None).unwrap();
            Client::try_connect((Ipv4Addr::LOCALHOST, port).into())
        };
        thread::spawn(connect).join().unwrap()
    }

    fn ask(&self, port: u16, request: &str) -> Option<String> {
        Some(show(&self.local_client(port).ok()?.try_call(request).ok()?))
    }

    fn named_primary(&self) -> Option<String> {
        let mut sentinel = self.local_client(SENTINEL_PORT).ok()?;
        let reply = sentinel.try_call("SENTINEL GET-MASTER-ADDR-BY-NAME main").ok()?;
        Some(reply.as_array()?.first()?.text())
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        if thread::panicking() {
            let log = fs::read_to_string(self.dir.path().join("log")).unwrap_or_default();
            eprintln!("---- {} ----\n{log}", self.address);
        }
    }
}
