//! Clients that know one address: the `primary-port` of any member. They never retry, and never ask
//! who the primary is.

use std::io;
use std::time::Duration;

use fastrand::Rng;
use resp_codec::{Frame, encode_request};

use super::TIMEOUT;
use crate::checks::{self, Breach, Fact, LISTS, MARKS, Manner, Source};
use crate::client::{Client, Request, request, strings};
use crate::kernel::{ProcessId, sleep, world};
use crate::plan::pick;
use crate::report;
use crate::run::state;
use crate::site::{self, Node};

/// One connection, and what its session must keep.
struct Line {
    client: Client,
    relay: Node,
    relay_process: ProcessId,
    has_had_reply: bool,
    name: String,
}

/// Counts its own writes, keeps a transaction open across a pause, and sends requests in pieces.
pub fn append(rng: &mut Rng) {
    let Some(mut line) = Line::open(rng) else { return };
    let mut count = 0;
    while goes_on(rng) {
        if line.append(&mut count, rng).is_err() {
            return;
        }
    }
}

/// Publishes through one member what it hears through another, and blocks for it through a third.
pub fn pass_messages(rng: &mut Rng) {
    let [Some(mut sender), Some(mut listener), Some(mut taker)] = [(); 3].map(|()| Line::open(rng))
    else {
        return;
    };
    let topic = listener.name.clone();
    if listener.call(&format!("SUBSCRIBE {topic}")).is_err() {
        return;
    }
    for number in 0.. {
        let is_waiting = taker.send(&[request(&format!("BLPOP {topic} 2"))]).is_ok();
        let is_wanted = is_waiting && goes_on(rng);
        if !is_wanted || pass_message([&mut sender, &mut listener, &mut taker], number).is_err() {
            return;
        }
    }
}

fn pass_message([sender, listener, taker]: [&mut Line; 3], number: u32) -> io::Result<()> {
    let topic = listener.name.clone();
    let text = number.to_string();
    sender.send(
        &[format!("PUBLISH {topic} {text}"), format!("RPUSH {topic} {text}")]
            .map(|it| request(&it)),
    )?;
    let is_counted = sender.reply()? == Frame::Integer(1);
    sender.reply()?;
    if !is_counted {
        return Err(listener.fail("was not counted as a subscriber"));
    }
    let message = listener.client.next_frame().map_err(|error| listener.fail(error))?;
    listener.expect(&strings(&message).join(" "), &format!("message {topic} {text}"));
    match &strings(&taker.reply()?)[..] {
        [_, taken] => taker.expect(taken, &text),
        _ => return Err(taker.fail("was not given what it had blocked for")),
    }
    Ok(())
}

/// Pauses. A connection is not kept through a rest, so that each storm answers for its own.
fn goes_on(rng: &mut Rng) -> bool {
    sleep(Duration::from_millis(if rng.bool() { 0 } else { rng.u64(1..150) }));
    !state(|state| state.is_resting)
}

impl Line {
    fn open(rng: &mut Rng) -> Option<Self> {
        let relay = site::any_running_server(rng)?;
        let mut line = Self {
            relay_process: relay.process(),
            has_had_reply: false,
            client: Client::connect(relay.primary_address(), TIMEOUT).ok()?,
            relay,
            name: format!("relayed:{:x}", rng.u64(..)),
        };
        line.call(&format!("HELLO {} SETNAME {}", rng.u8(2..=3), line.name)).ok()?;
        line.has_had_reply = true;
        Some(line)
    }

    /// `INFO` is part of each transaction, to tell which server has run it.
    fn append(&mut self, count: &mut i64, rng: &mut Rng) -> io::Result<()> {
        let mut bytes = Vec::new();
        let mut appends = Vec::new();
        for _ in 0..pick(rng, &[1, 1, 5]) {
            let list = pick(rng, &LISTS);
            let (value, floor) = state(|state| {
                (state.ledger.new_value(Manner::Transaction), state.ledger.floor(list))
            });
            let lines = [
                "MULTI",
                &format!("RPUSH {list} {value}"),
                &format!("SADD {MARKS} {value}"),
                &format!("HINCRBY relayed {} 1", self.name),
                "CLIENT GETNAME",
                "INFO server",
                "EXEC",
            ];
            lines.iter().for_each(|line| encode_request(&mut bytes, &request(line)));
            appends.push((list, value, floor, lines.len()));
        }
        let (head, tail) = bytes.split_at(rng.usize(..bytes.len()));
        self.send_bytes(head)?;
        sleep(Duration::from_millis(pick(rng, &[0, 0, 3, 100])));
        self.send_bytes(tail)?;

        for (list, value, floor, reply_count) in appends {
            let replies: Vec<_> =
                (0..reply_count).map(|_| self.reply()).collect::<Result<_, _>>()?;
            let results = replies[reply_count - 1].as_array().unwrap_or_default();
            let [Frame::Integer(place), _, Frame::Integer(counted), name, info] = results else {
                report::fail(Breach::Session, format_args!("{} got {replies:?}", self.name));
            };
            *count += 1;
            self.expect(&counted.to_string(), &count.to_string());
            self.expect(name.as_str().unwrap_or_default(), &self.name);
            let source = Source { server: server_of(info), connection: self.client.local_port() };
            let place = *place as usize;
            let fact = Fact::At { list, place, value };
            checks::check_release(source.server, &fact);
            state(|state| {
                state.ledger.check_order(list, floor + 1, place, source.server);
                state.ledger.witness(fact, source);
            });
        }
        Ok(())
    }

    fn call(&mut self, line: &str) -> io::Result<Frame> {
        self.send(&[request(line)])?;
        self.client.next_frame().map_err(|error| self.fail(error)).and_then(|it| self.accept(it))
    }

    fn send(&mut self, requests: &[Request]) -> io::Result<()> {
        self.client.send(requests).map_err(|error| self.fail(error))
    }

    fn send_bytes(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.client.send_bytes(bytes).map_err(|error| self.fail(error))
    }

    fn reply(&mut self) -> io::Result<Frame> {
        self.client.reply().map_err(|error| self.fail(error)).and_then(|it| self.accept(it))
    }

    fn accept(&self, reply: Frame) -> io::Result<Frame> {
        let Some(error) = reply.as_error() else { return Ok(reply) };
        let error = String::from_utf8_lossy(error);
        checks::check_relayed_error(&error);
        Err(self.fail(format_args!("got -{error}")))
    }

    /// No fault excuses a wrong reply on a connection that is still open.
    fn expect(&self, found: &str, wanted: &str) {
        if found != wanted {
            let detail = format!("{} got '{found}', and not '{wanted}'", self.describe());
            report::fail(Breach::Session, detail);
        }
    }

    /// The client gives up, which must have a cause other than a planned failover.
    fn fail(&self, what: impl std::fmt::Display) -> io::Error {
        if !checks::may_interrupt(self.relay_process, self.has_had_reply) {
            report::fail(Breach::Session, format_args!("{}: {what}", self.describe()));
        }
        io::Error::other("it gives up")
    }

    fn describe(&self) -> String {
        format!("{}, a client of {}", self.name, self.relay.name())
    }
}

fn server_of(info: &Frame) -> Node {
    let mut lines = info.as_str().unwrap_or_default().lines();
    let id = lines.find_map(|line| line.strip_prefix("process_id:")?.parse().ok());
    Node(world(|world| world.host_of(id.expect("INFO names the process"))))
}
