//! A load generator that does little enough work to keep up with one core of any server.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::ops::Range;
use std::time::{Duration, Instant};

use regent_tests::{Node, Request};

/// An encoded request. Each run of `#` in it is filled in with the digits of a number.
pub struct Template {
    bytes: Vec<u8>,
    blanks: Vec<Range<usize>>,
}

pub struct Outcome {
    pub per_second: f64,
    /// How many requests got `-OOM`. Any other error ends the benchmark.
    pub refused: usize,
    /// The time from sending each batch to having all its replies, in order of length.
    pub latencies: Vec<Duration>,
}

struct Connection {
    stream: TcpStream,
    batch: Vec<u8>,
    sent_at: Instant,
}

impl Template {
    /// In `words`, `<n>` stands for a value of `n` bytes.
    pub fn new(words: &str) -> Self {
        let bytes = words.split(' ').map(expand).collect::<Vec<_>>().encode();
        let mut blanks = Vec::new();
        let mut start = 0;
        for run in bytes.chunk_by(|one, next| (*one == b'#') == (*next == b'#')) {
            if run[0] == b'#' {
                blanks.push(start..start + run.len());
            }
            start += run.len();
        }
        Self { bytes, blanks }
    }

    fn fill(&self, request: &mut [u8], mut next_number: impl FnMut() -> u64) {
        for blank in &self.blanks {
            let mut number = next_number();
            for digit in request[blank.clone()].iter_mut().rev() {
                *digit = b'0' + (number % 10) as u8;
                number /= 10;
            }
        }
    }
}

fn expand(word: &str) -> String {
    match word.strip_prefix('<').and_then(|rest| rest.strip_suffix('>')?.parse().ok()) {
        Some(len) => std::iter::repeat_with(fastrand::alphabetic).take(len).collect(),
        None => word.to_owned(),
    }
}

/// For [`run`]: it goes on for this long from now.
pub fn lasting(span: Duration) -> impl FnMut() -> bool {
    let started = Instant::now();
    move || started.elapsed() < span
}

/// Sends the request once for each number below `count`.
pub fn preload(node: &Node, words: &str, count: u64) {
    preload_range(node, words, 0..count);
}

pub fn preload_range(node: &Node, words: &str, range: Range<u64>) {
    const MAX_BATCH_BYTES: usize = 64 << 20;
    let template = Template::new(words);
    let depth = (MAX_BATCH_BYTES / template.bytes.len()).clamp(1, 500);
    let (mut connection, mut buffer) = (Connection::new(node.address(), Vec::new()), Vec::new());
    for start in range.clone().step_by(depth) {
        let numbers = start..range.end.min(start + depth as u64);
        connection.batch = template.bytes.repeat(numbers.clone().count());
        for (request, number) in
            connection.batch.chunks_mut(template.bytes.len()).zip(numbers.clone())
        {
            template.fill(request, || number);
        }
        connection.send();
        assert_eq!(connection.receive(numbers.count(), &mut buffer), 0, "writes were refused");
    }
}

/// Keeps `depth` requests on their way on each connection, with random numbers below `range`.
pub fn run(
    node: &Node,
    words: &str,
    range: u64,
    shape: (usize, usize),
    goes_on: impl FnMut() -> bool,
) -> Outcome {
    run_at(node.address(), words, range, shape, goes_on)
}

pub fn run_at(
    address: SocketAddr,
    words: &str,
    range: u64,
    (connections, depth): (usize, usize),
    mut goes_on: impl FnMut() -> bool,
) -> Outcome {
    let (template, mut rng, mut buffer) = (Template::new(words), fastrand::Rng::new(), Vec::new());
    let mut connections: Vec<_> =
        (0..connections).map(|_| Connection::new(address, template.bytes.repeat(depth))).collect();
    let mut send = |connection: &mut Connection| {
        connection
            .batch
            .chunks_mut(template.bytes.len())
            .for_each(|request| template.fill(request, || rng.u64(..range)));
        connection.send();
    };
    let (started, mut latencies) = (Instant::now(), Vec::new());
    let mut refused = 0;
    connections.iter_mut().for_each(&mut send);
    loop {
        let is_last_round = !goes_on();
        for connection in &mut connections {
            refused += connection.receive(depth, &mut buffer);
            latencies.push(connection.sent_at.elapsed());
            if !is_last_round {
                send(connection);
            }
        }
        if is_last_round {
            let per_second = (latencies.len() * depth) as f64 / started.elapsed().as_secs_f64();
            latencies.sort();
            return Outcome { per_second, refused, latencies };
        }
    }
}

impl Connection {
    fn new(address: SocketAddr, batch: Vec<u8>) -> Self {
        let stream = TcpStream::connect(address).expect("connecting");
        stream.set_nodelay(true).expect("setting TCP_NODELAY");
        Self { stream, batch, sent_at: Instant::now() }
    }

    fn send(&mut self) {
        self.sent_at = Instant::now();
        self.stream.write_all(&self.batch).expect("sending");
    }

    /// Steps over `replies` replies, and returns how many were `-OOM`. None may be another error.
    fn receive(&mut self, mut replies: usize, buffer: &mut Vec<u8>) -> usize {
        let mut refused = 0;
        let (mut filled, mut at) = (0, 0);
        // The last string is stepped over before all of it has arrived, which leaves `at` ahead.
        while replies > 0 || at > filled {
            let line = buffer
                .get(at..filled)
                .and_then(|rest| Some(&rest[..rest.iter().position(|&byte| byte == b'\n')?]));
            let Some(line) = line.filter(|_| replies > 0) else {
                buffer.resize(buffer.len().max(filled + 64 * 1024), 0);
                let len = self.stream.read(&mut buffer[filled..]).expect("receiving");
                assert!(len > 0, "the server closed the connection");
                filled += len;
                continue;
            };
            if line[0] == b'-' {
                assert!(line.starts_with(b"-OOM"), "{}", line.escape_ascii());
                refused += 1;
            }
            at += line.len() + 1;
            replies -= 1;
            match (line[0], resp_codec::parse_u64(&line[1..line.len() - 1])) {
                (b'$', Some(len)) => at += len as usize + "\r\n".len(),
                (b'*', Some(count)) => replies += count as usize,
                _ => {}
            }
        }
        refused
    }
}
