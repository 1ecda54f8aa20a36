//! A server: the production replication machine, with just enough commands around it.

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use replication::{
    Action, Advertised, Answer, Asker, Config, ConnectionId, Lineage, Refusal, ReplId, Replication,
    Saved, Unsent,
};
use resp_codec::{ReplyBuf, encode_request};

use crate::ledger::Reply;
use crate::network::{Host, Network, PORT, Packet, Socket, host_at, ip_of, take_request};
use crate::storage::{Disk, Writes};

/// A checksum of every write so far, in order. It stands for the data.
pub type Data = u64;

pub struct Server {
    pub machine: Replication,
    pub data: Data,
    /// Those that it began as a primary, which it may have been only between two requests.
    pub own_histories: Vec<ReplId>,
    /// Replies that have been let go, for the ledger.
    pub sent: Vec<Reply>,
    /// Those that wait, each with its round.
    held: Vec<(u64, Reply)>,
    writes: Writes,
    changes: u64,
    host: Host,
    run_id: String,
    started_ms: u64,
    link: Option<Socket>,
    /// What the link has brought of the stream, once it carries that.
    stream: Option<Vec<u8>>,
    incoming_snapshot: Vec<u8>,
    clients: BTreeMap<Socket, Client>,
}

#[derive(Default)]
struct Client {
    input: Vec<u8>,
    queued: Option<Vec<Vec<String>>>,
    is_subscriber: bool,
    is_replica: bool,
    is_sentinel: bool,
}

/// Only differences from it matter, so runs do not depend on it.
static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);

fn now(net: &Network) -> Instant {
    *ORIGIN + Duration::from_millis(net.now_ms)
}

impl Server {
    pub fn boot(host: Host, disk: &Disk, net: &mut Network) -> Self {
        let config = Config {
            sync_delay: Duration::ZERO,
            timeout: Duration::from_secs(5),
            ping_period: Duration::from_secs(1),
            backlog_bytes: [2000, 100_000][net.rng.usize(..2)],
            announced_port: PORT,
            priority: disk.priority,
            syncs_every_write: disk.syncs_every_write,
            ..Config::default()
        };
        let mut machine = Replication::new(now(net), config, net.rng.u64(..));
        let (data, position) = disk.snapshot.unwrap_or_default();
        if disk.has_quorum {
            machine.require_quorum(disk.memory.clone(), position, disk.mark.clone());
        }
        let saved = Saved { position, provenance: disk.provenance.clone(), ..Saved::default() };
        machine.start(now(net), &saved, disk.primary.clone());
        let run_id = format!("{:040x}", net.rng.u128(..));
        Self {
            machine,
            data,
            host,
            run_id,
            started_ms: net.now_ms,
            own_histories: Vec::new(),
            sent: Vec::new(),
            held: Vec::new(),
            writes: Writes::default(),
            changes: 0,
            link: None,
            stream: None,
            incoming_snapshot: Vec::new(),
            clients: BTreeMap::new(),
        }
    }

    /// A client's read, or its write, which only a primary takes. `shown` is what the ledger has now.
    pub fn serve_client(&mut self, write: Option<u64>, shown: Data) {
        let is_primary = self.machine.is_primary();
        if self.machine.unavailability().is_some() || self.machine.is_failing_over() {
            return;
        }
        if let Some(value) = write.filter(|_| is_primary) {
            self.apply(value);
            self.replicate(Some(0), &["SET", "k", &value.to_string()]);
        }
        let reply = Reply { data: self.data, must_include: if is_primary { shown } else { 0 } };
        match self.machine.round() {
            Some(round) => self.held.push((round, reply)),
            None => self.sent.extend(is_primary.then_some(reply)),
        }
        self.machine.handle_round_used();
    }

    pub fn save(&self, disk: &mut Disk) {
        disk.snapshot = Some((self.data, self.machine.position()));
        disk.provenance = Some(self.machine.provenance(self.changes));
    }

    /// An operator's command. Returns the reply.
    pub fn command(&mut self, words: &str, disk: &mut Disk, net: &mut Network) -> String {
        let (words, mut reply): (Vec<_>, _) =
            (words.split(' ').map(str::to_owned).collect(), ReplyBuf::default());
        self.run(Socket(usize::MAX), &words, &mut reply, disk, net);
        String::from_utf8_lossy(reply.as_bytes()).trim_end().to_owned()
    }

    /// The value of a field of `INFO`, or nothing.
    pub fn field(&self, name: &str, disk: &Disk, net: &Network) -> String {
        let info = self.info(disk, net);
        info.lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
            .unwrap_or_default()
            .to_owned()
    }

    pub fn handle(&mut self, socket: Socket, packet: Packet, disk: &mut Disk, net: &mut Network) {
        match (packet, self.link == Some(socket)) {
            (Packet::Accepted, true) => self.machine.handle_link_connected(now(net)),
            (Packet::Data(bytes), true) if self.stream.is_none() => {
                self.machine.set_has_keys(self.data != 0);
                self.machine.handle_link_data(now(net), &bytes)
            }
            (Packet::Data(bytes), true) => self.follow_stream(&bytes, net),
            (Packet::Closed, true) => self.machine.handle_link_closed(now(net), "closed"),
            (Packet::Dial, _) => {
                self.clients.insert(socket, Client::default());
                net.send(socket, Packet::Accepted);
            }
            (Packet::Data(bytes), false) => self.serve(socket, &bytes, disk, net),
            (Packet::Closed, false) => self.drop_client(socket, net),
            (Packet::Accepted, false) => {}
        }
    }

    /// Returns when to call it again.
    pub fn advance(&mut self, disk: &mut Disk, net: &mut Network) -> Option<u64> {
        self.carry_out(net);
        if self.writes.advance(&mut self.machine, (self.data, self.changes), disk, net) {
            self.machine.handle_memory_saved(now(net), Ok(()));
        }
        self.machine.handle_timeout(now(net));
        self.carry_out(net);
        if self.machine.poll_snapshot(now(net)).is_some() {
            self.carry_out(net);
            let mut snapshot = self.data.to_le_bytes().to_vec();
            snapshot.extend(self.machine.provenance(self.changes).lineage.to_string().bytes());
            for replica in self.machine.snapshot_receivers() {
                net.send(Socket(replica.0 as usize), Packet::Data(snapshot.clone()));
            }
            self.machine.handle_snapshot_finished(now(net));
        }
        self.carry_out(net);
        for replica in
            self.machine.replicas().iter().map(|replica| replica.connection()).collect::<Vec<_>>()
        {
            if let Unsent::Memory(slices) = self.machine.unsent(replica) {
                let mut bytes = slices.collect::<Vec<_>>().concat();
                self.machine.handle_sent(replica, bytes.len() as u64);
                // In two parts, so that a reset can fall inside a command.
                let tail = bytes.split_off(net.rng.usize(..bytes.len()));
                [bytes, tail]
                    .into_iter()
                    .for_each(|part| net.send(Socket(replica.0 as usize), Packet::Data(part)));
            }
        }
        let timeout_ms = self.machine.poll_timeout().map(|at| (at - *ORIGIN).as_millis() as u64);
        timeout_ms
            .into_iter()
            .chain(self.writes.next_ms())
            .min()
            .map(|at_ms| at_ms.max(net.now_ms + 1))
    }

    fn carry_out(&mut self, net: &mut Network) {
        self.machine.handle_changes(self.changes);
        while let Some(action) = self.machine.poll_action() {
            match action {
                Action::Connect(address) => {
                    (self.link, self.stream) =
                        (Some(net.dial(self.host, host_at(&address.host))), None)
                }
                Action::SendToPrimary(bytes) => self
                    .link
                    .into_iter()
                    .for_each(|link| net.send(link, Packet::Data(bytes.clone()))),
                Action::CloseLink => self.link.take().into_iter().for_each(|link| net.close(link)),
                Action::BeginLoad { .. } | Action::CancelLoad => self.incoming_snapshot.clear(),
                Action::LoadData(bytes) => self.incoming_snapshot.extend(bytes),
                Action::EndLoad => {
                    let (data, lineage) =
                        self.incoming_snapshot.split_first_chunk().expect("a whole snapshot");
                    self.data = Data::from_le_bytes(*data);
                    let lineage = Lineage::parse(&String::from_utf8_lossy(lineage));
                    self.machine.handle_loaded(now(net), Some(0), lineage);
                }
                Action::ApplyStream { received, .. } => self.follow_stream(&received, net),
                Action::SendToReplica(replica, bytes) => {
                    net.send(Socket(replica.0 as usize), Packet::Data(bytes))
                }
                Action::DropReplica(replica) => self.drop_client(Socket(replica.0 as usize), net),
                Action::SaveMemory(memory) => self.writes.save(*memory, net),
                Action::ReleaseRounds(through) => self.sent.extend(
                    self.held
                        .extract_if(.., |(round, _)| *round <= through)
                        .map(|(_, reply)| reply),
                ),
                Action::AbandonRounds(through) => self.held.retain(|(round, _)| *round > through),
                Action::AlertSentinels => {
                    let sentinels: Vec<_> = self
                        .clients
                        .iter()
                        .filter(|(_, client)| client.is_sentinel)
                        .map(|(socket, _)| *socket)
                        .collect();
                    sentinels.into_iter().for_each(|socket| self.drop_client(socket, net));
                }
                Action::RoleChanged if self.machine.is_primary() => {
                    self.own_histories.push(self.machine.id())
                }
                Action::RoleChanged
                | Action::CancelSnapshot
                | Action::SetFilesAside
                | Action::DismissWaitingClients => {}
                other => unreachable!("these settings never call for {other:?}"),
            }
        }
    }

    fn follow_stream(&mut self, bytes: &[u8], net: &mut Network) {
        self.machine.handle_link_alive(now(net));
        self.stream.get_or_insert_default().extend(bytes);
        while let Some((words, encoded)) = self.stream.as_mut().and_then(take_request) {
            match words[0].as_str() {
                "SET" => self.apply(words[2].parse().expect("a number")),
                "PUBLISH" => self.deliver(&words, net),
                "REPLCONF" => self.machine.handle_stream_note(
                    &words[1..].iter().map(String::as_bytes).collect::<Vec<_>>(),
                ),
                _ => {}
            }
            self.machine.handle_applied(0, &encoded);
        }
    }

    fn serve(&mut self, socket: Socket, bytes: &[u8], disk: &mut Disk, net: &mut Network) {
        let Some(client) = self.clients.get_mut(&socket) else { return };
        client.input.extend(bytes);
        let mut reply = ReplyBuf::default();
        while let Some(client) = self.clients.get_mut(&socket)
            && let Some((words, _)) = take_request(&mut client.input)
        {
            match (words.first().map(String::as_str), &mut client.queued) {
                (None, _) => {
                    self.machine.handle_replica_alive(now(net), ConnectionId(socket.0 as u64))
                }
                (Some("MULTI"), queued) => {
                    reply.simple(queued.replace(Vec::new()).map_or("OK", |_| "NESTED"))
                }
                (Some("EXEC"), queued) => {
                    let requests = queued.take().expect("MULTI came first");
                    reply.array(requests.len());
                    requests
                        .iter()
                        .for_each(|words| self.run(socket, words, &mut reply, disk, net));
                }
                (_, Some(queued)) => {
                    queued.push(words);
                    reply.simple("QUEUED");
                }
                _ => self.run(socket, &words, &mut reply, disk, net),
            }
        }
        if !reply.is_empty() {
            net.send(socket, Packet::Data(reply.as_bytes().to_vec()));
        }
    }

    fn run(
        &mut self,
        socket: Socket,
        words: &[String],
        reply: &mut ReplyBuf,
        disk: &mut Disk,
        net: &mut Network,
    ) {
        let (connection, args) = (
            ConnectionId(socket.0 as u64),
            words[1..].iter().map(String::as_bytes).collect::<Vec<_>>(),
        );
        let mut answer = |outcome: Result<Answer, Refusal>| match outcome {
            Ok(Answer::Status(status)) => reply.simple(status),
            Ok(Answer::Silence) => {}
            Err(refusal) => reply.error(refusal.to_string()),
        };
        match (words[0].as_str(), &args[..]) {
            ("PING", _) => reply.simple("PONG"),
            ("INFO", _) => reply.bulk(self.info(disk, net)),
            ("SLAVEOF", &[host, port]) => {
                answer(self.machine.handle_replicaof(now(net), connection, [host, port], |_| false))
            }
            ("REPLCONF", args) => answer(self.machine.handle_replconf(now(net), connection, args)),
            ("PSYNC", args) => {
                let outcome = self.machine.handle_sync(
                    now(net),
                    connection,
                    &ip_of(net.remote_host(socket)).to_string(),
                    args,
                );
                self.clients.entry(socket).or_default().is_replica = outcome.is_ok();
                answer(outcome.map(|()| Answer::Silence));
            }
            ("FAILOVER", args) => {
                let asker = if self.clients.contains_key(&socket) {
                    Asker::Sentinel
                } else {
                    Asker::Operator
                };
                answer(self.machine.handle_failover(now(net), asker, args))
            }
            ("QUORUM", args) => {
                answer(self.machine.handle_quorum(now(net), args).map(|()| Answer::Status("OK")))
            }
            ("SUBSCRIBE", _) => {
                self.clients.entry(socket).or_default().is_subscriber = true;
                reply.bulks(["subscribe", &words[1], "1"]);
            }
            ("PUBLISH", _) => {
                self.deliver(words, net);
                // The real server holds it back until the pause ends.
                if !self.machine.is_failing_over() {
                    self.replicate(None, words);
                }
                reply.count(1);
            }
            ("CONFIG", _) => {
                disk.primary = self.machine.primary().cloned();
                reply.ok();
            }
            ("CLIENT", [b"KILL", _, kind]) => {
                let is_doomed = |client: &Client| {
                    !client.is_replica && client.is_subscriber == (*kind == b"pubsub")
                };
                let doomed: Vec<_> = self
                    .clients
                    .iter()
                    .filter(|(other, client)| **other != socket && is_doomed(client))
                    .map(|(other, _)| *other)
                    .collect();
                reply.count(doomed.len());
                doomed.into_iter().for_each(|other| self.drop_client(other, net));
            }
            ("CLIENT", [b"SETNAME", name]) if *name == sentinel::CALLING_CARD.as_bytes() => {
                self.clients.entry(socket).or_default().is_sentinel = true;
                self.machine.handle_sentinel();
                reply.ok();
            }
            ("CLIENT", _) => reply.ok(),
            _ => unreachable!("nobody sends {words:?}"),
        }
        self.carry_out(net);
    }

    fn info(&self, disk: &Disk, net: &Network) -> String {
        let advertised = Advertised {
            priority: disk.priority,
            is_read_only: true,
            is_announced: true,
            unapplied_bytes: 0,
        };
        let (uptime_secs, keys) = ((net.now_ms - self.started_ms) / 1000, u8::from(self.data != 0));
        format!(
            "run_id:{}\r\nuptime_in_seconds:{uptime_secs}\r\n{}db0:keys={keys},expires=0\r\n",
            self.run_id,
            self.machine.info(now(net), advertised)
        )
    }

    fn apply(&mut self, value: u64) {
        self.changes += 1;
        self.machine.handle_changes(self.changes);
        self.data = (self.data.rotate_left(17) ^ value).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }

    fn replicate(&mut self, db: Option<usize>, words: &[impl AsRef<[u8]>]) {
        let mut encoded = Vec::new();
        encode_request(&mut encoded, words);
        self.machine.handle_write(db, &encoded);
    }

    fn deliver(&mut self, words: &[String], net: &mut Network) {
        self.machine.handle_hello(now(net), words[2].as_bytes());
        let mut message = Vec::new();
        encode_request(&mut message, &["message", &words[1], &words[2]]);
        for (&socket, _) in self.clients.iter().filter(|(_, client)| client.is_subscriber) {
            net.send(socket, Packet::Data(message.clone()));
        }
    }

    fn drop_client(&mut self, socket: Socket, net: &mut Network) {
        self.clients.remove(&socket);
        self.machine.handle_connection_closed(ConnectionId(socket.0 as u64));
        net.close(socket);
    }
}
