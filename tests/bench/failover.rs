//! How long a failover takes, and what watching costs.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::thread::sleep;
use std::time::{Duration, Instant};

use regent_tests::{Client, Group, Members, Node, PATIENCE, Program, Reply, Signal, wait_until};

use crate::process::cpu_secs;
use crate::report::{self, Better};
use crate::throughput::SET;
use crate::{PROGRAMS, load, setup};

const DOWN_AFTER_MS: u32 = 1000;

pub fn times() {
    overhead();
    println!();
    outage();
}

fn overhead() {
    report::peer_header("Milliseconds beyond down-after", &[]);
    // A peer's turn takes several seconds, so the peers sit out most rounds.
    for (name, signal, rounds, peers_every) in
        [("kill -9", Signal::KILL, 20, 4), ("SIGSTOP", Signal::STOP, 8, 3)]
    {
        let mut samples = PROGRAMS.map(|_| Vec::new());
        for round in 0..rounds {
            for (samples, program) in samples.iter_mut().zip(PROGRAMS) {
                if program == Program::Regent || round % peers_every == 0 {
                    samples.push(fail_over(program, signal));
                }
            }
        }
        let case = format!("{name}, {rounds} times ({} for each peer)", samples[1].len());
        report::row(&case, &samples, Better::Lower, &[]);
    }
}

pub fn many_groups() {
    const GROUPS: usize = 500;
    const SPAN: Duration = Duration::from_secs(20);
    let start = |_| {
        let primary = Node::primary().set("hz", 1).start();
        [Node::replica(&primary).set("hz", 1).start(), primary]
    };
    let groups: Vec<_> = (0..GROUPS).map(start).collect();
    let line = |(index, [_, primary]): (usize, &[Node; 2])| {
        format!("sentinel monitor g{index} 127.0.0.1 {} 2\n", primary.port())
    };
    let config: String = groups.iter().enumerate().map(line).collect();
    let samples = PROGRAMS.map(|program| {
        let sentinels = [(); 3].map(|()| Node::sentinel(&config).program(program).start());
        wait_until("every group is complete", || {
            sentinels[0].call("INFO sentinel").text().matches("slaves=1,sentinels=3").count()
                == GROUPS
        });
        // New groups are watched more closely at first.
        sleep(Duration::from_secs(12));
        let before = cpu_secs(&sentinels[0]);
        sleep(SPAN);
        vec![100.0 * (cpu_secs(&sentinels[0]) - before) / SPAN.as_secs_f64()]
    });
    report::peer_header("Percent of a core", &[]);
    report::row(
        "One of three Sentinels; 500 primaries, each with a replica",
        &samples,
        Better::Lower,
        &[],
    );
}

fn start_group(program: Program) -> Group {
    let settings = format!(
        "sentinel down-after-milliseconds mymaster {DOWN_AFTER_MS}\nsentinel failover-timeout mymaster 5000"
    );
    Group::start([program; 3], &settings, |_, launch| launch.program(program))
}

/// A signal must not keep step with the Sentinels' timers.
fn fall_out_of_step() {
    sleep(Duration::from_millis(fastrand::u64(200..1200)));
}

/// From the signal until all three Sentinels name a primary that takes a write.
fn fail_over(program: Program, signal: Signal) -> f64 {
    let mut group = start_group(program);
    let mut sentinels: Vec<_> = group.sentinels.iter().map(Node::client).collect();
    fall_out_of_step();
    let started = Instant::now();
    group.servers[0].signal(signal);
    loop {
        let named: Vec<_> = sentinels.iter_mut().map(|sentinel| group.named_by(sentinel)).collect();
        let write = || Client::try_connect(group.servers[named[0]].address())?.try_call("SET k v");
        if named.iter().all(|&index| index == named[0] && index != 0)
            && write().is_ok_and(|reply| reply.as_error().is_none())
        {
            return started.elapsed().as_secs_f64() * 1000.0 - f64::from(DOWN_AFTER_MS);
        }
        assert!(started.elapsed() < PATIENCE, "{program:?} did not fail over");
        sleep(Duration::from_millis(2));
    }
}

/// Regent runs on the `group` line with its defaults. Each group is loaded once, and is whole again
/// before each kill.
fn outage() {
    report::header(&[
        "Milliseconds from kill -9 to the next acknowledged write",
        "Regent",
        "Valkey 9.1",
        "Ratio",
    ]);
    // Valkey's group takes many seconds to be whole again, so it has fewer turns.
    for (name, keys, kills, peer_kills) in
        [("100,000", 100_000, 9, 3), ("5 million", 5_000_000, 5, 3)]
    {
        let samples = [outages_of_members(keys, kills), outages_of_valkey(keys, peer_kills)];
        let case = format!("{name} keys, {kills} times ({peer_kills} for Valkey)");
        report::row(&case, &samples, Better::Lower, &[]);
    }
}

fn outages_of_members(keys: u64, kills: usize) -> Vec<f64> {
    let mut members = Members::start(|launch| launch);
    let sentinels = members.sentinel_addresses();
    fill(&members.servers[members.primary()], keys);
    let mut samples = Vec::new();
    loop {
        let old = members.wait_until_settled();
        samples.push(kill_and_write(&mut members.servers, old, &sentinels, keys));
        if samples.len() == kills {
            return samples;
        }
        members.servers[old].restart();
    }
}

fn outages_of_valkey(keys: u64, kills: usize) -> Vec<f64> {
    let mut group = start_group(Program::Valkey9);
    let sentinels: Vec<_> = group.sentinels.iter().map(Node::address).collect();
    let mut primary = 0;
    fill(&group.servers[primary], keys);
    let mut samples = Vec::new();
    loop {
        group.wait_in_sync_with(primary);
        // After a failover, Valkey's Sentinels go on showing each other with `master_down`.
        group.wait_until_replicas_are_known();
        samples.push(kill_and_write(&mut group.servers, primary, &sentinels, keys));
        if samples.len() == kills {
            return samples;
        }
        let old = primary;
        primary = group.wait_for_primary_other_than(old);
        group.servers[old].restart();
        // The Sentinels would do this too, but only after some seconds.
        group.servers[old].follow(&group.servers[primary]);
    }
}

/// Several connections share each sync of the disk.
fn fill(primary: &Node, keys: u64) {
    const PARTS: usize = 8;
    let bound = |part: usize| keys * part as u64 / PARTS as u64;
    let ranges: [_; PARTS] = std::array::from_fn(|part| bound(part)..bound(part + 1));
    setup::at_once(ranges, |range| load::preload_range(primary, SET, range));
}

/// From the signal until another server acknowledges a write. The client asks the Sentinels in turn.
fn kill_and_write(servers: &mut [Node], old: usize, sentinels: &[SocketAddr], keys: u64) -> f64 {
    servers.iter().for_each(Node::wait_until_saved);
    fall_out_of_step();
    let old_port = servers[old].port();
    let mut turn = fastrand::usize(..sentinels.len());
    let started = Instant::now();
    servers[old].signal(Signal::KILL);
    loop {
        if let Ok(port) = write_through(sentinels[turn % sentinels.len()])
            && port != old_port
        {
            let outage_ms = started.elapsed().as_secs_f64() * 1000.0;
            let primary = servers.iter().find(|it| it.port() == port).expect("it is in the group");
            assert_eq!(primary.insist("DBSIZE").int(), keys.cast_signed() + 1, "keys were lost");
            return outage_ms;
        }
        assert!(started.elapsed() < PATIENCE, "no write was acknowledged");
        turn += 1;
        sleep(Duration::from_millis(2));
    }
}

/// Writes to the server that a Sentinel names, and returns its port.
fn write_through(sentinel: SocketAddr) -> io::Result<u16> {
    let request = ["SENTINEL", "GET-MASTER-ADDR-BY-NAME", Group::NAME];
    let port = Client::try_connect(sentinel)?.try_call(request)?.items()[1].int() as u16;
    let reply = Client::try_connect((Ipv4Addr::LOCALHOST, port).into())?.try_call("SET k v")?;
    match reply.as_error() {
        None => Ok(port),
        Some(_) => Err(io::Error::other(reply.error())),
    }
}
