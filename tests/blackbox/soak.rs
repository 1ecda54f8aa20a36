//! Groups under mixed load, through failovers, rewrites and eviction. `scripts/soak` runs them long.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use regent_tests::{
    Client, Group, Launch, Members, Node, PATIENCE, Program, Reply, Request, Signal, random_writes,
    wait_until, write_all_types,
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

/// What a cache may hold, above what its server uses at the start of a round.
const CACHE_BYTES: i64 = 3 << 20;
/// A few generations, so that the limit is reached within a minute.
const HISTORY_LIMIT_BYTES: u64 = 32 << 20;
/// A snapshot and the base of an AOF, each of one full cache, and the small files of state.
const OTHER_FILES_BYTES: u64 = 4 * CACHE_BYTES as u64;

#[test]
fn servers_with_separate_sentinels_stay_flat_and_agree() {
    let cache =
        |_, launch: Launch| launch.set("appendonly", "yes").set("maxmemory-policy", "volatile-lru");
    let settings = "sentinel down-after-milliseconds mymaster 1000";
    let mut group = Group::start([Program::Regent; 3], settings, cache);
    let mut primary = 0;
    let mut baseline = Vec::new();
    for round in rounds() {
        primary = run_round(&mut group, primary, round);
        let nodes: Vec<_> = group.servers.iter().chain(&group.sentinels).collect();
        let holdings = wait_until_flat(&nodes, &mut baseline);
        println!("Separate Sentinels, round {round}: {holdings:?}");
    }
}

#[test]
fn members_with_history_and_relayed_clients_stay_flat_and_agree() {
    let mut members = Members::start(|launch| {
        let launch = launch.primary_port().set("maxmemory-policy", "volatile-lru");
        launch.set("keep-history", 86400).set("keep-history-limit", HISTORY_LIMIT_BYTES)
    });
    // The role keeps coming back to the member that may be killed.
    members.servers[0].add_flags(["--replica-priority", "1"]);
    members.servers[0].check("CONFIG SET replica-priority 1");
    let mut baseline = Vec::new();
    for round in rounds() {
        let written_bytes = run_members_round(&mut members, round);
        let history_bytes: Vec<_> = members.servers.iter().map(wait_until_disk_is_flat).collect();
        let nodes: Vec<_> = members.servers.iter().collect();
        let holdings = wait_until_flat(&nodes, &mut baseline);
        println!(
            "Members, round {round}: {holdings:?}, history of {history_bytes:?} bytes, \
             {written_bytes} written"
        );
    }
}

/// The first round sets the baseline, so there are at least two.
fn rounds() -> impl Iterator<Item = usize> {
    let secs = std::env::var("SOAK_SECONDS").map_or(0, |secs| secs.parse().unwrap());
    let end = Instant::now() + Duration::from_secs(secs);
    (0..).take_while(move |&round| round < 2 || Instant::now() < end)
}

/// Fills an empty `baseline`.
fn wait_until_flat(nodes: &[&Node], baseline: &mut Vec<Holdings>) -> Vec<Holdings> {
    if baseline.is_empty() {
        baseline.extend(nodes.iter().map(|node| Holdings::of(node)));
    }
    for (node, baseline) in nodes.iter().zip(baseline) {
        wait_until(&format!("port {} is back near {baseline:?}", node.port()), || {
            Holdings::of(node).is_near(baseline)
        });
    }
    nodes.iter().map(|node| Holdings::of(node)).collect()
}

/// Closes the generation, and returns the size of the history. The sizes are the file system's.
fn wait_until_disk_is_flat(node: &Node) -> u64 {
    node.insist("BGREWRITEAOF");
    node.wait_until_saved();
    let history = node.dir().join("appendonlydir/history");
    wait_until(&format!("the history of port {} is within its limit", node.port()), || {
        bytes_in(&history) <= HISTORY_LIMIT_BYTES
    });
    wait_until(&format!("port {} has left no other files behind", node.port()), || {
        let log_bytes = node.log().len() as u64;
        let set_aside_bytes = node.info().int("set_aside_bytes") as u64;
        bytes_in(node.dir()) <= bytes_in(&history) + log_bytes + set_aside_bytes + OTHER_FILES_BYTES
    });
    assert_ne!(node.info().int("history_start_time"), 0, "port {} keeps no history", node.port());
    bytes_in(&history)
}

/// A file may be deleted while it is being counted.
fn bytes_in(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| bytes_in(&entry.path())).sum(),
        Err(_) => fs::metadata(path).map_or(0, |file| file.len()),
    }
}

/// The cache is full before and after the failover. Ends with no data, and returns how many bytes
/// the group has replicated since its founding.
fn run_members_round(members: &mut Members, round: usize) -> i64 {
    let old = members.wait_until_settled();
    write_all_types(&mut members.servers[old].relayed_client(), 500);
    for server in &members.servers {
        set_maxmemory(server, server.info().int("used_memory") + CACHE_BYTES);
    }
    let addresses: Vec<_> = members.servers.iter().map(Node::primary_address).collect();
    let is_over = AtomicBool::new(false);
    let counted: Vec<_> = thread::scope(|scope| {
        scope.spawn(|| send_bursts(&addresses, &is_over));
        let count = |&address| {
            let is_over = &is_over;
            scope.spawn(move || count_up(address, is_over))
        };
        let counters: Vec<_> = addresses.iter().map(count).collect();
        wait_for_evictions(&members.servers[old]);
        for node in &members.servers {
            node.insist(["BGREWRITEAOF", "BGSAVE"][round % 2]);
        }
        let new = replace_primary(members, old, round);
        wait_for_evictions(&members.servers[new]);
        is_over.store(true, Relaxed);
        counters.into_iter().map(|counter| counter.join().unwrap()).collect()
    });
    members.servers.iter().for_each(|server| set_maxmemory(server, 0));
    let primary = &members.servers[members.wait_until_settled()];
    for (address, acknowledged) in addresses.iter().zip(counted) {
        let stored = primary.insist(&format!("INCRBY counter:{address} 0")).int();
        assert!(0 < acknowledged && acknowledged <= stored, "{stored} of {acknowledged} are left");
    }
    // A burst that was cut off may still be running.
    wait_until("the copies agree", || {
        members.servers.iter().all(|server| server.digest() == primary.digest())
    });
    assert!(primary.insist("DBSIZE").int() > 100);
    assert_eq!(primary.insist("FLUSHALL SYNC").text(), "OK");
    members.wait_until_settled();
    primary.info().int("master_repl_offset")
}

/// Only the first member is ever killed, so that the others live long enough to show a leak.
fn replace_primary(members: &mut Members, old: usize, round: usize) -> usize {
    match (round % 3, old) {
        (0, _) => return members.fail_over(),
        (2, 0) => {
            println!("Members, round {round}: killing the primary");
            members.servers[old].kill();
            members.wait_for_primary_other_than(old);
            members.servers[old].restart();
            let server = &members.servers[old];
            set_maxmemory(server, server.info().int("used_memory"));
        }
        _ => {
            members.servers[old].signal(Signal::STOP);
            let mut sentinel = members.servers[(old + 1) % 3].try_sentinel().unwrap();
            wait_until("it is replaced", || {
                members.named_by(&mut sentinel).is_some_and(|named| named != old)
            });
            members.servers[old].signal(Signal::CONT);
        }
    }
    members.wait_for_primary_other_than(old)
}

fn set_maxmemory(server: &Node, bytes: i64) {
    assert_eq!(server.insist(&format!("CONFIG SET maxmemory {bytes}")).text(), "OK");
}

fn wait_for_evictions(server: &Node) {
    let evicted = server.info().int("evicted_keys");
    wait_until("keys are evicted", || server.info().int("evicted_keys") > evicted + 1000);
}

/// A client that keeps its connection for as long as it can. Returns the last count that it was told.
fn count_up(address: SocketAddr, is_over: &AtomicBool) -> i64 {
    let mut acknowledged = 0;
    let mut connection = None;
    repeat_until(is_over, || {
        let Some(client) = &mut connection else {
            return connection = Client::try_connect(address).ok();
        };
        match client.try_call(format!("INCR counter:{address}")) {
            Ok(reply) if reply.as_error().is_some() => {}
            Ok(reply) => {
                assert!(reply.int() > acknowledged, "{reply:?} follows {acknowledged}");
                acknowledged = reply.int();
            }
            Err(_) => connection = None,
        }
    });
    acknowledged
}

/// Replicas refuse the writes on their own ports, and a failover cuts connections.
fn send_bursts(addresses: &[SocketAddr], is_over: &AtomicBool) {
    repeat_until(is_over, || addresses.iter().for_each(|&address| _ = send_burst(address)));
}

/// It also ends by itself, since a test that fails never says that it is over.
fn repeat_until(is_over: &AtomicBool, mut step: impl FnMut()) {
    let deadline = Instant::now() + 4 * PATIENCE;
    while !is_over.load(Relaxed) && Instant::now() < deadline {
        step();
        thread::sleep(Duration::from_millis(10));
    }
}

/// Ends with no data, and returns the new primary's index.
fn run_round(group: &mut Group, old: usize, round: usize) -> usize {
    let (server, is_over) = (&group.servers[old], AtomicBool::new(false));
    write_all_types(&mut server.client(), 500);
    set_maxmemory(server, server.info().int("used_memory") + CACHE_BYTES);
    let addresses: Vec<_> = group.servers.iter().map(Node::address).collect();
    let new = thread::scope(|scope| {
        scope.spawn(|| send_bursts(&addresses, &is_over));
        wait_for_evictions(&group.servers[old]);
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
    set_maxmemory(&group.servers[old], 0);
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
        let status = fs::read_to_string(format!("/proc/{}/status", node.pid())).unwrap();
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
