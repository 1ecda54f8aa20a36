//! Requests per second, with the server on one core and the load on another.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use regent_tests::{Node, Process, Program, Request, wait_until};

use crate::process::{self, LOAD_CORE, SERVER_CORE};
use crate::report::{self, Better};
use crate::{PROGRAMS, load};

pub const KEYS: u64 = 3_000_000;
pub const CONNECTIONS: usize = 50;
/// Many short rounds, since a shared machine changes pace from one second to the next.
pub const ROUNDS: usize = 45;
pub const ROUND: Duration = Duration::from_millis(100);
pub const IDLERS: i64 = 10_000;
pub const GET: &str = "GET key:############";
pub const SET: &str = "SET key:############ <64>";

pub fn strings() {
    let servers = start();
    servers.iter().for_each(|server| load::preload(server, SET, KEYS));
    measure(&servers, "GET, pipeline 32", GET, KEYS, 32);
    measure(&servers, "SET, pipeline 32", SET, KEYS, 32);

    measure(&servers, "GET, no pipeline", GET, KEYS, 1);
    measure(&servers, "SET, no pipeline", SET, KEYS, 1);
    measure(
        &servers,
        "MGET of 10, pipeline 32",
        &format!("MGET{}", " key:############".repeat(10)),
        KEYS,
        32,
    );

    // A third core would be better; a replica shares the load's.
    let attach = |(server, program)| {
        let replica = Node::replica(server).program(program).start();
        process::pin(&replica, LOAD_CORE);
        replica.wait_in_sync_with(server);
        replica
    };
    let replicas: Vec<_> = servers.iter().zip(PROGRAMS).map(attach).collect();
    measure(&servers, "SET, pipeline 32, with a replica", SET, KEYS, 32);
    drop(replicas);
    for server in &servers {
        server.client().ok("CONFIG SET auto-aof-rewrite-percentage 0 appendonly yes");
        server.wait_for_info("aof_rewrite_scheduled", 0);
        server.wait_for_info("aof_rewrite_in_progress", 0);
    }
    measure(&servers, "SET, pipeline 32, with AOF", SET, KEYS, 32);
    process::pin_self(process::BOTH_CORES);
}

pub fn types() {
    // The request that fills the data, how often it is sent, the measured one, and its range.
    let hundred = |item: &str| {
        (0..100).map(|number| item.replace('N', &number.to_string())).collect::<String>()
    };
    let list = format!("RPUSH list:####{}", hundred(" 1N7"));
    let cases: [(&str, &str, u64, &str, u64); 12] = [
        ("INCR", "SET n:############ 1", KEYS, "INCR n:############", KEYS),
        ("HSET", "HSET h f:############ <16>", KEYS, "HSET h f:############ <16>", KEYS),
        ("LPUSH", "PING", 1, "LPUSH l <16>", 1),
        ("LPOP", &format!("RPUSH l{}", hundred(" item:N")), 300_000, "LPOP l", 1),
        ("SADD", "SADD s m:############", KEYS, "SADD s m:############", KEYS),
        (
            "ZADD",
            "ZADD z ####### m:############",
            KEYS / 3,
            "ZADD z ####### m:############",
            KEYS / 3,
        ),
        ("ZRANK", "ZADD z ####### m:############", KEYS / 3, "ZRANK z m:############", KEYS / 3),
        ("XADD", "PING", 1, "XADD x * field <16>", 1),
        ("LRANGE of 100", &list, 10_000, "LRANGE list:#### 0 -1", 10_000),
        (
            "ZRANGE of 100",
            &format!("ZADD z:####{}", hundred(" N m:N")),
            10_000,
            "ZRANGE z:#### 0 -1",
            10_000,
        ),
        (
            "HGETALL of 100",
            &format!("HSET h:####{}", hundred(" f:N v:N")),
            10_000,
            "HGETALL h:####",
            10_000,
        ),
        ("SORT of 100", &list, 10_000, "SORT list:#### DESC", 10_000),
    ];
    let servers = start();
    for (name, filler, count, request, range) in cases {
        for server in &servers {
            server.client().ok("FLUSHALL");
            load::preload(server, filler, count);
        }
        measure(&servers, name, request, range, 32);
    }
    let script = "return redis.call('incr', KEYS[1])";
    let [sha, ..] =
        servers.each_ref().map(|server| server.client().text(["SCRIPT", "LOAD", script]));
    measure(&servers, "EVALSHA of an INCR", &format!("EVALSHA {sha} 1 n:############"), KEYS, 32);
    process::pin_self(process::BOTH_CORES);
}

/// Where copying bytes to and from sockets is most of the work.
pub fn delivery() {
    let servers = start();
    publish(&servers);
    servers.iter().for_each(|server| load::preload(server, "SET big:### <100000>", 1000));
    measure(&servers, "GET of 100 kB", "GET big:###", 1000, 2);
    measure(&servers, "SET of 100 kB", "SET big:### <100000>", 1000, 2);
    process::pin_self(process::BOTH_CORES);
}

/// Two servers take turns, and each has the idle clients for half of the rounds.
pub fn idle_clients() {
    process::pin_self(LOAD_CORE);
    let [one, other] = [(); 2].map(|()| {
        let server = Node::primary().start();
        process::pin(&server, SERVER_CORE);
        load::preload(&server, SET, KEYS);
        server
    });
    let rate = |server| {
        let started = Instant::now();
        let outcome = load::run(server, GET, KEYS, (CONNECTIONS, 32), || started.elapsed() < ROUND);
        outcome.per_second / 1000.0
    };
    let (mut with, mut without) = (Vec::new(), Vec::new());
    for (crowded, empty) in [(&one, &other), (&other, &one)] {
        let _idlers = idle_connections(crowded);
        empty.wait_for_info("connected_clients", 1);
        for _ in 0..2 * ROUNDS {
            with.push(rate(crowded));
            without.push(rate(empty));
        }
    }
    report::header(&["Thousands a second", "10,000 idle clients", "None", "Ratio"]);
    report::paired_row("GET, pipeline 32", &[with, without], &[]);
    process::pin_self(process::BOTH_CORES);
}

/// They are held by a process of their own, since one process may not have enough descriptors.
pub fn idle_connections(server: &Node) -> Process {
    server.check("CONFIG SET maxclients 11000");
    let mut holder = Command::new(Program::Redict.tool("benchmark"));
    holder.args(["-I", "-c", &IDLERS.to_string(), "-p", &server.port().to_string()]);
    let holder = Process::spawn(holder.stdout(Stdio::null())).expect("starting the idle clients");
    wait_until("they have connected", || server.info().int("connected_clients") > IDLERS);
    holder
}

/// Each batch is published, and then read by every subscriber.
fn publish(servers: &[Node; 3]) {
    const BATCH: usize = 200;
    let batch = ["PUBLISH", "c", "0123456789abcdef"].encode().repeat(BATCH);
    let messages = ["message", "c", "0123456789abcdef"].encode().repeat(BATCH);
    let (counts, mut buffer) = (b":100\r\n".repeat(BATCH), vec![0; messages.len()]);
    let mut expect = |stream: &mut TcpStream, bytes: &[u8]| {
        stream.read_exact(&mut buffer[..bytes.len()]).expect("receiving");
        assert!(buffer.starts_with(bytes), "{}", buffer.escape_ascii());
    };
    let mut rates = vec![Vec::new(); 3];
    for _ in 0..ROUNDS {
        for (server, rates) in servers.iter().zip(&mut rates) {
            let connect = |_| TcpStream::connect(server.address()).expect("connecting");
            let (mut publisher, mut subscribers) =
                (connect(0), (0..100).map(connect).collect::<Vec<_>>());
            for subscriber in &mut subscribers {
                subscriber.write_all(&"SUBSCRIBE c".encode()).expect("subscribing");
                expect(subscriber, b"*3\r\n$9\r\nsubscribe\r\n$1\r\nc\r\n:1\r\n");
            }
            let (started, mut count) = (Instant::now(), 0);
            while started.elapsed() < ROUND {
                publisher.write_all(&batch).expect("publishing");
                expect(&mut publisher, &counts);
                subscribers.iter_mut().for_each(|subscriber| expect(subscriber, &messages));
                count += BATCH;
            }
            rates.push(count as f64 / started.elapsed().as_secs_f64() / 1000.0);
            drop(subscribers);
            server.wait_for_info("pubsub_channels", 0);
        }
    }
    report::paired_row("PUBLISH to 100", &rates, &[String::new(), String::new()]);
}

fn start() -> [Node; 3] {
    report::header(&[
        "Thousands a second",
        "Regent",
        "Redict",
        "Valkey",
        "Ratio",
        "Regent's core in use",
        "p99, ms",
    ]);
    process::pin_self(LOAD_CORE);
    PROGRAMS.map(|program| {
        let server = Node::primary().program(program).start();
        process::pin(&server, SERVER_CORE);
        server
    })
}

/// The servers take turns, so that the machine's moods fall on all of them alike.
fn measure(servers: &[Node; 3], case: &str, request: &str, range: u64, depth: usize) {
    let (mut rates, mut tails, mut usage) = (vec![Vec::new(); 3], vec![Vec::new(); 3], Vec::new());
    for _ in 0..ROUNDS {
        for (index, server) in servers.iter().enumerate() {
            let (started, cpu_before) = (Instant::now(), process::cpu_secs(server));
            let outcome = load::run(server, request, range, (CONNECTIONS, depth), || {
                started.elapsed() < ROUND
            });
            usage.extend((index == 0).then(|| {
                (process::cpu_secs(server) - cpu_before) / started.elapsed().as_secs_f64()
            }));
            rates[index].push(outcome.per_second / 1000.0);
            tails[index]
                .push(outcome.latencies[outcome.latencies.len() * 99 / 100].as_secs_f64() * 1000.0);
        }
    }
    let tail_ratio = report::paired_ratio(&tails, Better::Lower);
    let tails: Vec<_> =
        tails.iter().map(|samples| format!("{:.1}", report::median(samples))).collect();
    report::paired_row(
        case,
        &rates,
        &[
            format!("{:.0}%", 100.0 * report::median(&usage)),
            format!("{} ({tail_ratio:.2}×)", tails.join(" / ")),
        ],
    );
}
