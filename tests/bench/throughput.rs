//! Requests per second, with the server on one core and the load on another.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use regent_tests::{Node, Process, Program, Request, wait_until};

use crate::process::{self, LOAD_CORE, SERVER_CORE};
use crate::report::{self, Better};
use crate::{PROGRAMS, load, setup};

pub const KEYS: u64 = 3_000_000;
pub const CONNECTIONS: usize = 50;
/// Many short rounds, since a shared machine changes pace from one second to the next.
pub const ROUNDS: usize = 45;
pub const ROUND: Duration = Duration::from_millis(100);
pub const IDLERS: i64 = 10_000;
pub const GET: &str = "GET key:############";
pub const SET: &str = "SET key:############ <64>";
/// The pipeline for requests so slow that 32 on each connection would outlast a round.
const SHALLOW: usize = 4;

type Servers = [Node; PROGRAMS.len()];

pub fn strings() {
    let servers = start();
    setup::prepare(&servers, |server| load::preload(server, SET, KEYS));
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
        replica
    };
    let replicas: Vec<_> = servers.iter().zip(PROGRAMS).map(attach).collect();
    replicas.iter().zip(&servers).for_each(|(replica, server)| replica.wait_in_sync_with(server));
    measure(&servers, "SET, pipeline 32, with a replica", SET, KEYS, 32);
    drop(replicas);
    setup::prepare(&servers, |server| {
        server.client().ok("CONFIG SET auto-aof-rewrite-percentage 0 appendonly yes");
        server.wait_for_info("aof_rewrite_scheduled", 0);
        server.wait_for_info("aof_rewrite_in_progress", 0);
    });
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
        refill(&servers, filler, count);
        measure(&servers, name, request, range, 32);
    }
    scripts(&servers);
    hyperloglogs(&servers);
    measure(&servers, "INFO, pipeline 4", "INFO", 1, SHALLOW);
    process::pin_self(process::BOTH_CORES);
}

/// Where copying bytes to and from sockets is most of the work.
pub fn delivery() {
    let servers = start();
    publish(&servers);
    setup::prepare(&servers, |server| load::preload(server, "SET big:### <100000>", 1000));
    measure(&servers, "GET of 100 kB", "GET big:###", 1000, 2);
    measure(&servers, "SET of 100 kB", "SET big:### <100000>", 1000, 2);
    process::pin_self(process::BOTH_CORES);
}

/// Two servers take turns, and each has the idle clients for half of the rounds.
pub fn idle_clients() {
    process::pin_self(LOAD_CORE);
    let servers = [(); 2].map(|()| Node::primary().start());
    setup::prepare(&servers, |server| load::preload(server, SET, KEYS));
    let [one, other] = servers;
    let rate = |server| {
        let outcome = load::run(server, GET, KEYS, (CONNECTIONS, 32), load::lasting(ROUND));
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
    report::paired_row("GET, pipeline 32", &[with, without], Better::Higher, &[]);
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

fn refill(servers: &Servers, filler: &str, count: u64) {
    setup::prepare(servers, |server| {
        server.client().ok("FLUSHALL SYNC");
        load::preload(server, filler, count);
    });
}

fn scripts(servers: &Servers) {
    const PATTERNS: &str = "
        local at = string.find(ARGV[1], ':%d')
        local id = string.match(ARGV[1], '^user:(%d+):')
        local words = 0
        for _ in string.gmatch(ARGV[1], '%a+') do words = words + 1 end
        return at + #id + words";
    let load_script = |script| {
        let [sha, ..] =
            servers.each_ref().map(|server| server.client().text(["SCRIPT", "LOAD", script]));
        sha
    };
    let sha = load_script("return redis.call('incr', KEYS[1])");
    measure(servers, "EVALSHA of an INCR", &format!("EVALSHA {sha} 1 n:############"), KEYS, 32);

    let request = format!("EVALSHA {} 0 user:######:red,green,blue", load_script(PATTERNS));
    for server in servers {
        assert_eq!(server.client().int(request.replace('#', "7")), 5 + 6 + 4);
    }
    measure(servers, "EVALSHA of find, match and gmatch", &request, 1_000_000, 32);
}

fn hyperloglogs(servers: &Servers) {
    const DENSE_BYTES: usize = 12_304;
    // That is ten keys, each of 20,000 elements.
    refill(servers, "PFADD hll:# m:############", 200_000);
    for server in servers {
        server.check(&format!("STRLEN hll:0 => {DENSE_BYTES}\nSTRLEN hll:1 => {DENSE_BYTES}"));
    }
    measure(servers, "PFCOUNT of an unchanged key", "PFCOUNT hll:0", 1, 32);
    measure(servers, "PFCOUNT of two dense keys, pipeline 4", "PFCOUNT hll:0 hll:1", 1, SHALLOW);
}

/// Each batch is published, and then read by every subscriber.
fn publish(servers: &Servers) {
    const BATCH: usize = 200;
    let batch = ["PUBLISH", "c", "0123456789abcdef"].encode().repeat(BATCH);
    let messages = ["message", "c", "0123456789abcdef"].encode().repeat(BATCH);
    let (counts, mut buffer) = (b":100\r\n".repeat(BATCH), vec![0; messages.len()]);
    let mut expect = |stream: &mut TcpStream, bytes: &[u8]| {
        stream.read_exact(&mut buffer[..bytes.len()]).expect("receiving");
        assert!(buffer.starts_with(bytes), "{}", buffer.escape_ascii());
    };
    let mut rates = PROGRAMS.map(|_| Vec::new());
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
    report::paired_row("PUBLISH to 100", &rates, Better::Higher, &[String::new(), String::new()]);
}

fn start() -> Servers {
    report::peer_header("Thousands a second", &["Regent's core in use", "p99, ms"]);
    process::pin_self(LOAD_CORE);
    PROGRAMS.map(|program| {
        let server = Node::primary().program(program).start();
        process::pin(&server, SERVER_CORE);
        server
    })
}

/// The servers take turns, so that the machine's moods fall on all of them alike.
fn measure(servers: &Servers, case: &str, request: &str, range: u64, depth: usize) {
    let mut rates = PROGRAMS.map(|_| Vec::new());
    let mut tails = PROGRAMS.map(|_| Vec::new());
    let mut usage = Vec::new();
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
        Better::Higher,
        &[
            format!("{:.0}%", 100.0 * report::median(&usage)),
            format!("{} ({tail_ratio:.2}×)", tails.join(" / ")),
        ],
    );
}
