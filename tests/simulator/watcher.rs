//! A Sentinel: the production machine, with a disk that is slow and may fail.

use std::collections::{BTreeMap, BTreeSet};

use resp_codec::{Frame, ReplyBuf, split_words};
use sentinel::{Config, ConnectionId, Effect, Outcome, Process, Sentinel, Ticket, Time};

use crate::network::{Host, Network, PORT, Packet, Socket, host_at, ip_of, take_request};

#[derive(Clone, Default)]
pub struct Disk {
    pub lines: Vec<String>,
    pub is_failing: bool,
}

/// What the referee and the timeline hear of.
pub enum News {
    Event(&'static str, String),
    Log(String),
    /// It told another Sentinel whom it voted for in an epoch.
    Voted(String, u64),
    Saved(Box<Config>),
}

pub struct Watcher {
    pub machine: Sentinel,
    pub news: Vec<News>,
    /// The servers that it has told the operator are another group's.
    pub strangers: BTreeSet<Host>,
    /// How far its clock has jumped ahead.
    pub skew_ms: u64,
    host: Host,
    links: BTreeMap<Socket, (ConnectionId, Vec<u8>)>,
    /// Each with its input, and the reply that holds its next request back.
    clients: BTreeMap<Socket, (Vec<u8>, Option<Ticket>)>,
    saving: Option<(u64, Box<Config>)>,
}

impl Watcher {
    pub fn boot(host: Host, disk: &Disk, net: &mut Network) -> Self {
        let words: Vec<_> = disk
            .lines
            .iter()
            .filter(|line| !line.starts_with('#'))
            .map(|line| split_words(line.as_bytes()).expect("a saved line"))
            .collect();
        let mut config = Config::parse(&words.iter().map(|words| &words[1..]).collect::<Vec<_>>())
            .expect("a saved config");
        config.read_notes(disk.lines.iter().map(String::as_str));
        let process =
            Process { port: PORT, password: None, log_level: "notice", is_executable: |_| false };
        let machine = Sentinel::new(Time(net.now_ms), config, process, net.rng.u64(..));
        Self {
            machine,
            news: Vec::new(),
            strangers: BTreeSet::new(),
            skew_ms: 0,
            host,
            links: BTreeMap::new(),
            clients: BTreeMap::new(),
            saving: None,
        }
    }

    pub fn handle(&mut self, socket: Socket, packet: Packet, net: &mut Network) {
        let now = self.now(net);
        match (packet, self.links.get_mut(&socket)) {
            (Packet::Accepted, Some((id, _))) => {
                self.machine.handle_connected(now, *id, ip_of(self.host))
            }
            (Packet::Closed, Some((id, _))) => self.machine.handle_disconnected(now, *id),
            (Packet::Data(bytes), Some((id, input))) => {
                input.extend(bytes);
                while let Some((frame, len)) = Frame::parse(input).expect("a valid reply") {
                    input.drain(..len);
                    self.machine.handle_frame(now, *id, &frame);
                }
            }
            (Packet::Dial, _) => net.send(socket, Packet::Accepted),
            (Packet::Data(bytes), None) => {
                self.clients.entry(socket).or_default().0.extend(bytes);
                self.serve(socket, net);
            }
            (Packet::Accepted | Packet::Closed, None) => _ = self.clients.remove(&socket),
        }
    }

    /// An operator's command. Returns its error, if it has one.
    pub fn command(&mut self, words: &str, net: &Network) -> Option<String> {
        let words: Vec<_> = words.split(' ').map(str::as_bytes).collect();
        self.machine.handle_command(self.now(net), &words, &mut ReplyBuf::default()).err()
    }

    /// Returns when to call it again.
    pub fn advance(&mut self, disk: &mut Disk, net: &mut Network) -> Option<u64> {
        if let Some((_, config)) = self.saving.take_if(|(done_at_ms, _)| *done_at_ms <= net.now_ms)
        {
            if !disk.is_failing {
                disk.lines = [config.render(), config.render_notes()].concat();
                self.news.push(News::Saved(config));
            }
            self.machine.handle_saved(
                self.now(net),
                if disk.is_failing { Err("the disk is full".into()) } else { Ok(()) },
            );
        }
        self.machine.advance(self.now(net));
        while let Some(effect) = self.machine.poll_effect() {
            self.carry_out(effect, net);
        }
        let timeout = self.machine.poll_timeout().map(|at| at.0.saturating_sub(self.skew_ms));
        timeout.into_iter().chain(self.saving.as_ref().map(|(done_at_ms, _)| *done_at_ms)).min()
    }

    fn carry_out(&mut self, effect: Effect, net: &mut Network) {
        let socket_of = |wanted| {
            self.links
                .iter()
                .find(|(_, (id, _))| *id == wanted)
                .map(|(socket, _)| *socket)
                .expect("an open link")
        };
        match effect {
            Effect::Connect { connection, to, .. } => {
                // A link's earlier connection has ended by now.
                self.links.retain(|socket, _| net.is_open(*socket));
                self.links.insert(
                    net.dial(self.host, host_at(&to.ip().to_string())),
                    (connection, Vec::new()),
                );
            }
            Effect::Send { connection, bytes } => {
                net.send(socket_of(connection), Packet::Data(bytes))
            }
            Effect::Close { connection } => net.close(socket_of(connection)),
            Effect::Save(config) => {
                let longest_ms = if net.rng.u8(..20) == 0 { 300 } else { 10 };
                self.saving = Some((net.now_ms + net.rng.u64(1..longest_ms), config));
            }
            Effect::Reply { ticket, answer } => {
                let Some((&socket, client)) =
                    self.clients.iter_mut().find(|(_, client)| client.1 == Some(ticket))
                else {
                    return;
                };
                client.1 = None;
                let mut reply = ReplyBuf::default();
                answer.write(&mut reply);
                self.reply(socket, &reply, net);
                self.serve(socket, net);
            }
            Effect::Event { channel, message, .. } => {
                if channel == "+stranger" {
                    self.strangers.extend(message.split(' ').nth(2).map(host_at));
                }
                self.news.push(News::Event(channel, message));
            }
            Effect::Log { text, .. } => self.news.push(News::Log(text)),
            other => unreachable!("nothing here calls for {other:?}"),
        }
    }

    fn serve(&mut self, socket: Socket, net: &mut Network) {
        while let Some((input, None)) = self.clients.get_mut(&socket)
            && let Some((words, _)) = take_request(input)
        {
            let (mut reply, now) = (ReplyBuf::default(), self.now(net));
            match words[0].as_str() {
                "PING" => reply.simple("PONG"),
                "CLIENT" => reply.ok(),
                "PUBLISH" => {
                    self.machine.handle_hello(now, words[2].as_bytes());
                    reply.count(1);
                }
                _ => match self.machine.handle_command(
                    now,
                    &words.iter().map(String::as_bytes).collect::<Vec<_>>(),
                    &mut reply,
                ) {
                    Ok(Outcome::Done) => {}
                    Ok(Outcome::Deferred(ticket)) => {
                        return self.clients.entry(socket).or_default().1 = Some(ticket);
                    }
                    Err(error) => reply.error(error),
                },
            }
            self.reply(socket, &reply, net);
        }
    }

    fn reply(&mut self, socket: Socket, reply: &ReplyBuf, net: &mut Network) {
        if reply.as_bytes().starts_with(b"*3\r\n:")
            && let Ok(Some((Frame::Array(parts), _))) = Frame::parse(reply.as_bytes())
            && let (Some(leader), Some(epoch)) =
                (parts[1].as_str().filter(|&id| id != "*"), parts[2].as_integer())
        {
            self.news.push(News::Voted(leader.to_owned(), epoch as u64));
        }
        net.send(socket, Packet::Data(reply.as_bytes().to_vec()));
    }

    fn now(&self, net: &Network) -> Time {
        Time(net.now_ms + self.skew_ms)
    }
}
