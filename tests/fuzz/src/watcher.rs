//! A Sentinel, among servers, Sentinels and operators that may say anything.

use std::net::Ipv4Addr;

use resp_codec::{Frame, ReplyBuf, split_words};
use sentinel::{Config, ConnectionId, Effect, Process, Sentinel, Time};

struct World {
    machine: Sentinel,
    now: Time,
    /// Each with the index of its node.
    connections: Vec<(ConnectionId, usize)>,
    /// A node is chosen by its port.
    nodes: [Node; 4],
}

#[derive(Default)]
struct Node {
    is_down: bool,
    info: Vec<u8>,
    /// Its answer to anything but `PING` and `INFO`.
    answer: Option<Frame>,
}

/// Steps between `|`. Each starts with a letter that says what the rest is, and a node's number.
pub fn session(input: &[u8]) {
    let process = Process { port: 1, password: None, log_level: "notice", is_executable: |_| true };
    let config = parse(&["sentinel monitor g 10.0.0.1 4 1".into()]);
    let machine = Sentinel::new(Time(0), config, process, 1);
    let mut world =
        World { machine, now: Time(0), connections: Vec::new(), nodes: Default::default() };
    for step in crate::split(input, b'|').into_iter().take(60) {
        if let [kind, node, rest @ ..] = step {
            world.step(*kind, usize::from(node % 4), rest);
            world.settle();
        }
    }
    assert_survives_saving(&world.machine.config());
    let info = world.machine.info();
    assert_eq!(info.lines().count(), 8 + world.machine.group_names().len(), "{info}");
}

pub fn assert_survives_saving(config: &Config) {
    assert_eq!(parse(&config.render()).render(), config.render());
}

fn parse(lines: &[String]) -> Config {
    assert!(lines.iter().all(|line| !line.contains(['\r', '\n'])), "{lines:?}");
    let split = |line: &String| split_words(line.as_bytes()).expect("a saved line");
    let words: Vec<_> = lines.iter().map(split).collect();
    let directives: Vec<_> = words.iter().map(|words| &words[1..]).collect();
    Config::parse(&directives).unwrap_or_else(|error| panic!("{error:?} in {lines:?}"))
}

impl World {
    fn step(&mut self, kind: u8, node: usize, rest: &[u8]) {
        match kind {
            b'i' => self.nodes[node].info = rest.to_vec(),
            b'a' => self.nodes[node].answer = Frame::parse(rest).ok().flatten().map(|it| it.0),
            b'x' => self.nodes[node].is_down ^= true,
            b'h' => self.machine.handle_hello(self.now, rest),
            b't' => {
                for _ in 0..=rest.len().min(12) {
                    self.now.0 += 200;
                    self.settle();
                }
            }
            b'c' => {
                let args = [vec![&b"SENTINEL"[..]], crate::split(rest, b' ')].concat();
                let mut reply = ReplyBuf::default();
                let outcome = self.machine.handle_command(self.now, &args, &mut reply);
                if matches!(outcome, Ok(sentinel::Outcome::Done)) {
                    crate::assert_one_reply(reply.as_bytes());
                }
            }
            _ => {}
        }
    }

    /// Replies take no time here, so a few exchanges must stand for any number.
    fn settle(&mut self) {
        for _ in 0..4 {
            self.machine.advance(self.now);
            let effects: Vec<_> = std::iter::from_fn(|| self.machine.poll_effect()).collect();
            effects.into_iter().for_each(|effect| self.carry_out(effect));
        }
    }

    fn carry_out(&mut self, effect: Effect) {
        let (machine, now, ip) = (&mut self.machine, self.now, Ipv4Addr::new(10, 0, 0, 1).into());
        match effect {
            Effect::Connect { connection, to, .. } => {
                self.connections.push((connection, usize::from(to.port() % 4)));
                machine.handle_connected(now, connection, ip);
            }
            Effect::Close { connection } => self.connections.retain(|(id, _)| *id != connection),
            Effect::Send { connection, bytes } => self.answer(connection, &bytes),
            Effect::Resolve { name } => {
                machine.handle_addresses(now, &name, Ok(vec![(ip, 0).into()]))
            }
            Effect::Save(_) => machine.handle_saved(now, Ok(())),
            _ => {}
        }
    }

    fn answer(&mut self, connection: ConnectionId, mut requests: &[u8]) {
        let Some(&(_, node)) = self.connections.iter().find(|(id, _)| *id == connection) else {
            return;
        };
        let node = &self.nodes[node];
        while let Some((request, len)) = Frame::parse(requests).expect("a valid request")
            && !node.is_down
        {
            requests = &requests[len..];
            let reply = match request.as_array().and_then(|words| words[0].as_str()) {
                Some("PING") => Frame::Simple("PONG".into()),
                Some("INFO") => Frame::Bulk(node.info.clone().into()),
                _ => node.answer.clone().unwrap_or(Frame::Simple("OK".into())),
            };
            self.machine.handle_frame(self.now, connection, &reply);
        }
    }
}
