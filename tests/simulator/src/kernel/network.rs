//! TCP between hosts. Bytes arrive in order or not at all, and a partition only delays them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io::{self, Read};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use platform::net::{Event, Readiness, Token};
use rustix::io::Errno;

use super::process::PollerId;
use super::scheduler::{Due, Key};
use super::{HostId, ProcessId, World, clock};

pub(super) type SocketId = usize;

#[derive(Default)]
pub struct Network {
    /// Packets from the first host to the second are dropped.
    pub cuts: BTreeSet<(HostId, HostId)>,
    pub names: BTreeMap<String, IpAddr>,
    /// Lookups hang until then.
    pub names_return_at: Duration,
    /// How much a socket may have sent that the other end has not read.
    pub window_bytes: usize,
    pub(super) sockets: Vec<Socket>,
    listeners: BTreeMap<(HostId, u16), SocketId>,
}

pub(super) struct Socket {
    process: ProcessId,
    host: HostId,
    pub local: SocketAddr,
    pub peer: SocketAddr,
    pub phase: Phase,
    registration: Option<(PollerId, Token)>,
    other: Option<SocketId>,
    /// A listener's connections that have not been accepted.
    backlog: VecDeque<SocketId>,
    inbox: VecDeque<u8>,
    /// The other end has stopped sending.
    has_ended: bool,
    /// Each with the time at which it arrives, if it can.
    outbox: VecDeque<(Duration, Segment)>,
    unread_bytes: usize,
    is_blocked: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    Listening,
    Connecting,
    Open,
    Broken(Errno),
    Closed,
}

enum Segment {
    Dial,
    Accept,
    Data(Vec<u8>),
    End,
    Reset,
}

/// Linux's least. It would back off, which only makes recovery slower.
const RETRANSMISSION: Duration = Duration::from_millis(200);
/// Linux gives up on a socket that nobody owns in about this time.
const ORPHAN_LIFETIME: Duration = Duration::from_secs(60);

impl Network {
    pub(super) fn forget_sockets_of(&mut self, host: HostId) {
        self.listeners.retain(|&(owner, _), _| owner != host);
        for socket in self.sockets.iter_mut().filter(|socket| socket.host == host) {
            socket.phase = Phase::Closed;
            socket.outbox.clear();
        }
    }
}

impl World {
    /// Breaks every connection between two hosts, as a firewall that forgets them does.
    pub fn reset_connections(&mut self, one: HostId, another: HostId) {
        for id in 0..self.network.sockets.len() {
            let socket = &self.network.sockets[id];
            let far = socket.other.map(|other| self.network.sockets[other].host);
            if [(one, Some(another)), (another, Some(one))].contains(&(socket.host, far)) {
                self.break_socket(id, Errno::CONNRESET);
            }
        }
    }

    /// What is on its way to or from a host arrives now, and not at the pace that its link had.
    pub fn hasten_segments(&mut self, host: HostId) {
        let ip = self.hosts[host].ip;
        let now = clock::now();
        for (id, socket) in self.network.sockets.iter_mut().enumerate() {
            if (socket.host == host || socket.peer.ip() == ip) && !socket.outbox.is_empty() {
                socket.outbox.iter_mut().for_each(|(at, _)| *at = now.min(*at));
                self.scheduler.schedule(now, Due::Transmission(id));
            }
        }
    }

    pub(super) fn listen(&mut self, process: ProcessId, port: u16) -> io::Result<SocketId> {
        let host = self.processes[process].host;
        if self.network.listeners.contains_key(&(host, port)) {
            return Err(Errno::ADDRINUSE.into());
        }
        let local = SocketAddr::new(self.hosts[host].ip, port);
        let id = self.add_socket(process, [local; 2], Phase::Listening);
        self.network.listeners.insert((host, port), id);
        Ok(id)
    }

    pub(super) fn dial(&mut self, process: ProcessId, mut peer: SocketAddr) -> SocketId {
        let port = 32_768 + (self.network.sockets.len() % 28_000) as u16;
        let local = SocketAddr::new(self.hosts[self.processes[process].host].ip, port);
        if peer.ip().is_loopback() {
            peer.set_ip(local.ip());
        }
        let id = self.add_socket(process, [local, peer], Phase::Connecting);
        self.enqueue(id, Segment::Dial);
        id
    }

    pub(super) fn accept(&mut self, listener: SocketId) -> io::Result<SocketId> {
        self.network.sockets[listener].backlog.pop_front().ok_or(Errno::AGAIN.into())
    }

    pub(super) fn register(&mut self, id: SocketId, poller: PollerId, token: Token) {
        self.network.sockets[id].registration = Some((poller, token));
        self.announce(id);
    }

    pub(super) fn receive(&mut self, id: SocketId, buffer: &mut [u8]) -> io::Result<usize> {
        let socket = &mut self.network.sockets[id];
        if socket.inbox.is_empty() {
            return match socket.phase {
                _ if socket.has_ended => Ok(0),
                Phase::Broken(error) => Err(error.into()),
                Phase::Closed => Ok(0),
                _ => Err(Errno::AGAIN.into()),
            };
        }
        let len = buffer.len().min(socket.inbox.len());
        socket.inbox.read_exact(&mut buffer[..len])?;
        let other = socket.other.expect("its bytes came from somewhere");
        let sender = &mut self.network.sockets[other];
        sender.unread_bytes -= len;
        if std::mem::take(&mut sender.is_blocked) {
            self.announce(other);
        }
        Ok(len)
    }

    pub(super) fn send(&mut self, id: SocketId, bytes: &[u8]) -> io::Result<usize> {
        let room = self.network.window_bytes.saturating_sub(self.network.sockets[id].unread_bytes);
        let socket = &mut self.network.sockets[id];
        match socket.phase {
            Phase::Open if room > 0 => {}
            Phase::Open | Phase::Connecting => {
                socket.is_blocked = true;
                return Err(Errno::AGAIN.into());
            }
            _ => return Err(Errno::PIPE.into()),
        }
        let bytes = &bytes[..room.min(bytes.len())];
        socket.unread_bytes += bytes.len();
        self.record((id, bytes));
        // Now and then in two packets, so that a read or a reset falls inside a request.
        let cut = if self.rng.u8(..16) == 0 { self.rng.usize(..=bytes.len()) } else { 0 };
        for part in [&bytes[..cut], &bytes[cut..]].into_iter().filter(|part| !part.is_empty()) {
            self.enqueue(id, Segment::Data(part.to_vec()));
        }
        Ok(bytes.len())
    }

    pub(super) fn end_writes(&mut self, id: SocketId) {
        if self.network.sockets[id].phase == Phase::Open {
            self.enqueue(id, Segment::End);
        }
    }

    pub(super) fn close(&mut self, id: SocketId) {
        let socket = &mut self.network.sockets[id];
        socket.registration = None;
        let has_unread = !std::mem::take(&mut socket.inbox).is_empty();
        match std::mem::replace(&mut socket.phase, Phase::Closed) {
            Phase::Listening => {
                let unaccepted = std::mem::take(&mut socket.backlog);
                self.network.listeners.retain(|_, listener| *listener != id);
                unaccepted.into_iter().for_each(|connection| self.close(connection));
            }
            Phase::Connecting if socket.other.is_none() => socket.outbox.clear(),
            Phase::Open if !has_unread => self.enqueue(id, Segment::End),
            Phase::Open | Phase::Connecting => self.enqueue(id, Segment::Reset),
            Phase::Broken(_) | Phase::Closed => {}
        }
    }

    pub(super) fn close_sockets_of(&mut self, process: ProcessId) {
        for id in 0..self.network.sockets.len() {
            if self.network.sockets[id].process == process {
                self.close(id);
            }
        }
    }

    /// Delivers the segments that are due, or tries again later.
    pub(super) fn transmit(&mut self, id: SocketId) {
        while let Some(&(at, _)) = self.network.sockets[id].outbox.front() {
            let now = clock::now();
            if at > now {
                return self.scheduler.schedule(at, Due::Transmission(id));
            }
            let Some(host) = self.destination(id) else {
                let socket = &mut self.network.sockets[id];
                if socket.phase == Phase::Closed && now > at + ORPHAN_LIFETIME {
                    return socket.outbox.clear();
                }
                return self.scheduler.schedule(now + RETRANSMISSION, Due::Transmission(id));
            };
            let socket = &mut self.network.sockets[id];
            let (_, segment) = socket.outbox.pop_front().expect("it has a first segment");
            match socket.other {
                Some(other) => self.deliver(other, segment),
                None => self.answer_dial(id, host),
            }
        }
    }

    /// The host that a socket's next segment reaches, if any.
    fn destination(&self, id: SocketId) -> Option<HostId> {
        let socket = &self.network.sockets[id];
        let to = self.host_at(socket.peer.ip()).filter(|&to| self.hosts[to].has_power)?;
        let passes = |from, to| !self.network.cuts.contains(&(from, to));
        let is_open =
            passes(socket.host, to) && (socket.other.is_some() || passes(to, socket.host));
        is_open.then_some(to)
    }

    fn answer_dial(&mut self, id: SocketId, host: HostId) {
        let Socket { local, peer, .. } = self.network.sockets[id];
        let Some(&listener) = self.network.listeners.get(&(host, peer.port())) else {
            return self.break_socket(id, Errno::CONNREFUSED);
        };
        let accepted =
            self.add_socket(self.network.sockets[listener].process, [peer, local], Phase::Open);
        self.network.sockets[accepted].other = Some(id);
        self.network.sockets[id].other = Some(accepted);
        self.enqueue(accepted, Segment::Accept);
        self.network.sockets[listener].backlog.push_back(accepted);
        self.announce(listener);
    }

    fn deliver(&mut self, id: SocketId, segment: Segment) {
        let socket = &mut self.network.sockets[id];
        match (socket.phase, segment) {
            (_, Segment::Reset) => return self.break_socket(id, Errno::CONNRESET),
            (Phase::Closed | Phase::Broken(_), Segment::Data(_)) => {
                return self.enqueue(id, Segment::Reset);
            }
            (Phase::Connecting, Segment::Accept) => socket.phase = Phase::Open,
            (Phase::Open, Segment::Data(bytes)) => socket.inbox.extend(bytes),
            (Phase::Open, Segment::End) => socket.has_ended = true,
            _ => return,
        }
        self.announce(id);
    }

    fn break_socket(&mut self, id: SocketId, error: Errno) {
        let socket = &mut self.network.sockets[id];
        if matches!(socket.phase, Phase::Connecting | Phase::Open) {
            socket.phase = Phase::Broken(error);
            socket.outbox.clear();
            self.announce(id);
        }
    }

    fn enqueue(&mut self, id: SocketId, segment: Segment) {
        let socket = &self.network.sockets[id];
        let near = &self.hosts[socket.host];
        let far = self.host_at(socket.peer.ip()).map_or(near, |host| &self.hosts[host]);
        let len = if let Segment::Data(bytes) = &segment { bytes.len() } else { 0 };
        let rate = near.link.bytes_per_second.min(far.link.bytes_per_second);
        let latency = self.vary(near.link.latency.max(far.link.latency));
        let outbox = &mut self.network.sockets[id].outbox;
        let after = outbox.back().map_or(Duration::ZERO, |&(at, _)| at);
        let at =
            after.max(clock::now() + latency) + Duration::from_secs_f64(len as f64 / rate as f64);
        outbox.push_back((at, segment));
        if outbox.len() == 1 {
            self.scheduler.schedule(at, Due::Transmission(id));
        }
    }

    /// Tells the socket's owner that its state has changed.
    fn announce(&mut self, id: SocketId) {
        self.scheduler.notify(Key::Socket(id));
        let socket = &self.network.sockets[id];
        let Some((poller, token)) = socket.registration else { return };
        let is_broken = matches!(socket.phase, Phase::Broken(_));
        let closed = is_broken || socket.has_ended;
        let has_room =
            socket.phase == Phase::Open && socket.unread_bytes < self.network.window_bytes;
        let readiness = Readiness {
            readable: closed || !socket.inbox.is_empty() || !socket.backlog.is_empty(),
            writable: is_broken || has_room,
            closed,
            urgent: false,
        };
        if readiness != Readiness::default() {
            self.report(poller, Event::Ready(token, readiness));
        }
    }

    /// Takes back the events of a socket that has been closed or given another token, as epoll does.
    pub(super) fn withdraw_events(&mut self, id: SocketId) {
        let Some((poller, token)) = self.network.sockets[id].registration else { return };
        let is_its = |event: &Event| matches!(event, Event::Ready(of, _) if *of == token);
        self.pollers[poller].events.retain(|event| !is_its(event));
    }

    fn add_socket(
        &mut self,
        process: ProcessId,
        [local, peer]: [SocketAddr; 2],
        phase: Phase,
    ) -> SocketId {
        self.network.sockets.push(Socket {
            process,
            host: self.processes[process].host,
            local,
            peer,
            phase,
            registration: None,
            other: None,
            backlog: VecDeque::new(),
            inbox: VecDeque::new(),
            has_ended: false,
            outbox: VecDeque::new(),
            unread_bytes: 0,
            is_blocked: false,
        });
        self.network.sockets.len() - 1
    }
}
