//! A group under mixed load, through failovers, rewrites and eviction. `scripts/soak` runs it long.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use regent_tests::{
    Client, Group, Launch, Node, Program, Reply, Request, Signal, random_writes, wait_until,
    write_all_types,
};

/// What a process holds while the group has no data and no clients.
#[derive(Debug, Clone, Copy)]
struct Holdings {
    used_kb: i64,
    resident_kb: i64,
    descriptors: usize,
}

/// Buffers and histograms that a process makes when it first takes on a role.
const USED_SLACK_KB: i64 = 3 * 1024;
/// That, and pages that the allocator has yet to give back.
const RESIDENT_SLACK_KB: i64 = 40 * 1024;

#[test]
fn memory_and_descriptors_stay_flat_and_the_copies_agree() {
    let secs = std::env::var("SOAK_SECONDS").map_or(0, |secs| secs.parse().unwrap());
    let end = Instant::now() + Duration::from_secs(secs);
    let cache =
        |_, launch: Launch| launch.set("appendonly", "yes").set("maxmemory-policy", "volatile-lru");
    let settings = "sentinel down-after-milliseconds mymaster 1000";
    let mut group = Group::start([Program::Regent; 3], settings, cache);
    let (mut primary, mut baseline) = (0, Vec::new());
    for round in 0.. {
        primary = run_round(&mut group, primary, round);
        let nodes = || group.servers.iter().chain(&group.sentinels);
        if round == 0 {
            baseline = nodes().map(Holdings::of).collect();
            continue;
        }
        for (node, baseline) in nodes().zip(&baseline) {
            wait_until(&format!("port {} is back near {baseline:?}", node.port()), || {
                Holdings::of(node).is_near(baseline)
            });
        }
        println!("Round {round}: {:?}", nodes().map(Holdings::of).collect::<Vec<_>>());
        if Instant::now() >= end {
            break;
        }
    }
}

/// Ends with no data, and returns the new primary's index.
fn run_round(group: &mut Group, old: usize, round: usize) -> usize {
    let (server, is_over) = (&group.servers[old], AtomicBool::new(false));
    write_all_types(&mut server.client(), 500);
    let (evicted, used) = (server.info().int("evicted_keys"), server.info().int("used_memory"));
    server.check(&format!("CONFIG SET maxmemory {}", used + (3 << 20)));
    let addresses: Vec<_> = group.servers.iter().map(Node::address).collect();
    let new = thread::scope(|scope| {
        scope.spawn(|| {
            let deadline = Instant::now() + 4 * regent_tests::PATIENCE;
            while !is_over.load(Relaxed) && Instant::now() < deadline {
                // Replicas refuse the writes, and a failover cuts connections.
                addresses.iter().for_each(|&address| _ = send_burst(address));
                thread::sleep(Duration::from_millis(10));
            }
        });
        wait_until("keys are evicted", || {
            group.servers[old].info().int("evicted_keys") > evicted + 1000
        });
        for node in &group.servers {
            node.call(["BGREWRITEAOF", "BGSAVE"][round % 2]);
        }
        let new = if round % 3 == 1 {
            group.servers[old].signal(Signal::STOP);
            let new = group.wait_for_primary_other_than(old);
            group.servers[old].signal(Signal::CONT);
            new
        } else {
            group.fail_over()
        };
        group.wait_in_sync_with(new);
        is_over.store(true, Relaxed);
        new
    });
    assert_eq!(group.servers[old].insist("CONFIG SET maxmemory 0").text(), "OK");
    group.wait_in_sync_with(new);
    let digests: Vec<_> = group.servers.iter().map(Node::digest).collect();
    assert!(digests.iter().all(|digest| *digest == digests[new]), "{digests:?}");
    assert_eq!(group.servers[new].insist("FLUSHALL SYNC").text(), "OK");
    group.wait_in_sync_with(new);
    group.wait_until_acquainted();
    new
}

/// Each burst has a connection of its own, which ends in the middle of a wait.
fn send_burst(address: SocketAddr) -> io::Result<()> {
    let mut client = Client::try_connect(address)?;
    client.set_timeout(Duration::from_millis(200));
    let value = "v".repeat(1000);
    let fillers = (0..40).map(|_| format!("SET cached:{} {value} EX 1000", fastrand::u32(..)));
    let script = "EVAL \"return redis.call('incr', KEYS[1])\" 1 scripted";
    let others = [script, "MULTI", "INCR a", "PUBLISH c m", "EXEC", "HGETALL hash:0", "WATCH a"];
    let requests: Vec<_> =
        random_writes(40).chain(fillers).chain(others.map(str::to_owned)).collect();
    client.try_send_raw(requests.iter().flat_map(Request::encode).collect::<Vec<_>>())?;
    requests.iter().try_for_each(|_| client.try_read().map(drop))?;
    client.try_send_raw("BLPOP nothing 0".encode())
}

impl Holdings {
    fn of(node: &Node) -> Self {
        let status = std::fs::read_to_string(format!("/proc/{}/status", node.pid())).unwrap();
        let resident = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
        let resident_kb = resident.trim_end_matches("kB").trim().parse().unwrap();
        let descriptors = node.open_descriptors();
        // A Sentinel's INFO has no memory section.
        let used = node.info().get("used_memory").map(|bytes| bytes.parse::<i64>().unwrap() / 1024);
        Self { used_kb: used.unwrap_or(resident_kb), resident_kb, descriptors }
    }

    /// A primary has two links, where a replica has one.
    fn is_near(&self, baseline: &Self) -> bool {
        self.used_kb <= baseline.used_kb + USED_SLACK_KB
            && self.resident_kb <= baseline.resident_kb + RESIDENT_SLACK_KB
            && self.descriptors <= baseline.descriptors + 2
    }
}
