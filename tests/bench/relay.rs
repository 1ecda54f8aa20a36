//! `primary-port` beside HAProxy, in front of the same group.

use std::fs;
use std::net::SocketAddr;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use regent_tests::{Client, Launch, Members, Port, Process, on_path, wait_until};

use crate::load;
use crate::process::{self, BOTH_CORES, LOAD_CORE, SERVER_CORE};
use crate::report::{self, Better};
use crate::throughput::{CONNECTIONS, GET, ROUND, ROUNDS, SET};

/// It runs on the recipe that we ship.
struct Haproxy {
    process: Process,
    port: Port,
}

/// What one client saw in one failover.
#[derive(Default)]
struct Experience {
    longest_wait: Duration,
    errors: usize,
}

const KEYS: u64 = 100_000;
const FAILOVERS: usize = 20;

pub fn beside_haproxy() {
    let members = Members::start(Launch::primary_port);
    let haproxy = Haproxy::start(&members);
    load::preload(&members.servers[members.primary()], SET, KEYS);
    throughput(&members, &haproxy);
    println!();
    failovers(&members, &haproxy);
}

/// The one in the middle has a core to itself, so that the ratio is of its work. The primary and the
/// load share the other.
fn throughput(members: &Members, haproxy: &Haproxy) {
    let primary = members.primary();
    let relay = &members.servers[(primary + 1) % 3];
    members.servers.iter().for_each(|server| process::pin(server, LOAD_CORE));
    process::pin_self(LOAD_CORE);
    process::pin(relay, SERVER_CORE);
    process::pin_process(haproxy.process.id(), SERVER_CORE);
    report::header(&["Thousands a second", "Another member", "HAProxy", "Ratio"]);
    let ways = [relay.primary_address(), haproxy.port.address()];
    for (name, request) in [("GET", GET), ("SET", SET)] {
        compare(&format!("{name}, no pipeline"), request, 1, ways);
        compare(&format!("{name}, pipeline 32"), request, 32, ways);
    }

    println!();
    let primary = &members.servers[primary];
    process::pin(relay, LOAD_CORE);
    process::pin(primary, SERVER_CORE);
    report::header(&["Thousands a second, on the primary", "`primary-port`", "`port`", "Ratio"]);
    let ways = [primary.primary_address(), primary.address()];
    compare("GET, no pipeline", GET, 1, ways);
    compare("GET, pipeline 32", GET, 32, ways);
}

fn compare(case: &str, request: &str, depth: usize, ways: [SocketAddr; 2]) {
    let mut rates = [Vec::new(), Vec::new()];
    for _ in 0..ROUNDS {
        for (address, rates) in ways.into_iter().zip(&mut rates) {
            let goes_on = load::lasting(ROUND);
            let outcome = load::run_at(address, request, KEYS, (CONNECTIONS, depth), goes_on);
            rates.push(outcome.per_second / 1000.0);
        }
    }
    report::paired_row(case, &rates, Better::Higher, &[]);
}

/// One client writes through each member, and one through HAProxy.
fn failovers(members: &Members, haproxy: &Haproxy) {
    process::pin_self(BOTH_CORES);
    members.servers.iter().for_each(|server| process::pin(server, BOTH_CORES));
    process::pin_process(haproxy.process.id(), BOTH_CORES);
    let mut addresses: Vec<_> = members.servers.iter().map(|it| it.primary_address()).collect();
    addresses.push(haproxy.port.address());

    let mut pauses_ms = [Vec::new(), Vec::new()];
    let mut errors = [0, 0];
    for _ in 0..FAILOVERS {
        members.wait_until_settled();
        members.servers.iter().for_each(|server| server.wait_until_saved());
        let mut seen = watch_failover(members, haproxy, &addresses);
        let through_haproxy = seen.split_off(members.servers.len());
        for (index, seen) in [seen, through_haproxy].iter().enumerate() {
            let longest = seen.iter().map(|it| it.longest_wait).max().expect("there are clients");
            pauses_ms[index].push(longest.as_secs_f64() * 1000.0);
            errors[index] += seen.iter().map(|it| it.errors).sum::<usize>();
        }
    }
    let title = format!("{FAILOVERS} planned failovers");
    report::header(&[&title, "`primary-port`", "HAProxy", "Ratio"]);
    report::row("Longest pause, ms", &pauses_ms, Better::Lower, &[]);
    println!("| Errors and broken connections | {} | {} | |", errors[0], errors[1]);
}

fn watch_failover(
    members: &Members,
    haproxy: &Haproxy,
    addresses: &[SocketAddr],
) -> Vec<Experience> {
    const MARGIN: Duration = Duration::from_millis(200);
    let goes_on = &AtomicBool::new(true);
    thread::scope(|scope| {
        let writers: Vec<_> =
            addresses.iter().map(|&address| scope.spawn(move || write(address, goes_on))).collect();
        sleep(MARGIN);
        members.fail_over();
        haproxy.wait_until_serving();
        sleep(MARGIN);
        goes_on.store(false, Ordering::Relaxed);
        writers.into_iter().map(|writer| writer.join().expect("it wrote")).collect()
    })
}

/// One write at a time. After an error it connects again, 10 ms later.
fn write(address: SocketAddr, goes_on: &AtomicBool) -> Experience {
    let mut seen = Experience::default();
    let mut client = None;
    let mut acknowledged_at = Instant::now();
    while goes_on.load(Ordering::Relaxed) {
        client = client.or_else(|| Client::try_connect(address).ok());
        if client.as_mut().is_some_and(can_write) {
            seen.longest_wait = seen.longest_wait.max(acknowledged_at.elapsed());
            acknowledged_at = Instant::now();
        } else {
            seen.errors += 1;
            client = None;
            sleep(Duration::from_millis(10));
        }
    }
    seen.longest_wait = seen.longest_wait.max(acknowledged_at.elapsed());
    seen
}

fn can_write(client: &mut Client) -> bool {
    client.try_call("SET k v").is_ok_and(|reply| reply.as_error().is_none())
}

impl Haproxy {
    fn start(members: &Members) -> Self {
        let port = Port::reserve();
        let mut config = include_str!("../../conf/recipes/haproxy.cfg")
            .replace("127.0.0.1:6380", &port.address().to_string())
            .replace("global\n", "global\n    nbthread 1\n");
        for (number, server) in (11..).zip(&members.servers) {
            config =
                config.replace(&format!("192.0.2.{number}:6379"), &server.address().to_string());
        }
        let path = members.servers[0].dir().join("haproxy.cfg");
        fs::write(&path, config).expect("writing the config");
        let mut command = Command::new(on_path("haproxy"));
        command.arg("-f").arg(path).stdout(Stdio::null()).stderr(Stdio::null());
        let haproxy = Self { process: Process::spawn(&mut command).expect("starting it"), port };
        haproxy.wait_until_serving();
        haproxy
    }

    /// It goes round all the servers that it holds to be up, so each try may reach another.
    fn wait_until_serving(&self) {
        let try_write =
            |_| Client::try_connect(self.port.address()).is_ok_and(|mut it| can_write(&mut it));
        wait_until("HAProxy leads to the primary alone", || (0..3).all(try_write));
    }
}
