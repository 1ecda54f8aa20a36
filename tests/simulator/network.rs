//! Time, and connections that behave as TCP does: in order, late, or reset, but never with gaps.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap, VecDeque};
use std::net::{IpAddr, Ipv4Addr};

use fastrand::Rng;

/// Servers come first, then Sentinels.
pub type Host = usize;

pub const PORT: u16 = 6379;

/// One end of a connection. The one that dialled is even.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Socket(pub usize);

#[derive(Debug)]
pub enum Packet {
    Dial,
    Accepted,
    Data(Vec<u8>),
    Closed,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Event {
    Arrival(Socket),
    Wake(Host),
    Write,
    Fault,
    Heal,
    Inspect,
}

pub struct Network {
    pub now_ms: u64,
    pub rng: Rng,
    pub max_delay_ms: u64,
    /// From, and to.
    pub cuts: BTreeSet<(Host, Host)>,
    pub paused: BTreeSet<Host>,
    events: BinaryHeap<Reverse<(u64, Event)>>,
    ends: Vec<End>,
    /// Sockets whose packets wait for a cut or a pause to end.
    stalled: BTreeSet<Socket>,
}

struct End {
    host: Host,
    is_open: bool,
    inbox: VecDeque<Packet>,
}

pub fn ip_of(host: Host) -> IpAddr {
    Ipv4Addr::new(10, 0, 0, host as u8).into()
}

pub fn host_at(ip: &str) -> Host {
    ip.rsplit('.').next().and_then(|last| last.parse().ok()).expect("an address of this network")
}

impl Network {
    pub fn new(mut rng: Rng) -> Self {
        let max_delay_ms = [1, 3, 30][rng.usize(..3)];
        Self {
            now_ms: 0,
            rng,
            max_delay_ms,
            cuts: BTreeSet::new(),
            paused: BTreeSet::new(),
            events: BinaryHeap::new(),
            ends: Vec::new(),
            stalled: BTreeSet::new(),
        }
    }

    pub fn schedule(&mut self, at_ms: u64, event: Event) {
        self.events.push(Reverse((at_ms.max(self.now_ms), event)));
    }

    pub fn next_event(&mut self) -> Event {
        let Reverse((at_ms, event)) = self.events.pop().expect("writes never end");
        self.now_ms = at_ms;
        event
    }

    pub fn host_of(&self, socket: Socket) -> Host {
        self.ends[socket.0].host
    }

    pub fn remote_host(&self, socket: Socket) -> Host {
        self.ends[socket.0 ^ 1].host
    }

    pub fn dial(&mut self, from: Host, to: Host) -> Socket {
        self.ends.extend([from, to].map(|host| End {
            host,
            is_open: true,
            inbox: VecDeque::new(),
        }));
        let socket = Socket(self.ends.len() - 2);
        self.send(socket, Packet::Dial);
        socket
    }

    pub fn send(&mut self, from: Socket, packet: Packet) {
        if self.ends[from.0].is_open {
            self.post(Socket(from.0 ^ 1), packet);
        }
    }

    pub fn close(&mut self, socket: Socket) {
        self.send(socket, Packet::Closed);
        self.ends[socket.0].is_open = false;
    }

    /// Both ends hear that the connection is gone, and what was on its way is lost.
    pub fn reset(&mut self, socket: Socket) {
        for end in [socket, Socket(socket.0 ^ 1)] {
            self.ends[end.0].inbox.clear();
            self.post(end, Packet::Closed);
        }
    }

    pub fn is_open(&self, socket: Socket) -> bool {
        self.ends[socket.0].is_open
    }

    pub fn open_sockets(&self, host: Host) -> Vec<Socket> {
        (0..self.ends.len())
            .filter(|&index| self.ends[index].is_open && self.ends[index].host == host)
            .map(Socket)
            .collect()
    }

    /// The packet of an [`Event::Arrival`], unless it is held up or nobody is left to take it.
    pub fn receive(&mut self, socket: Socket) -> Option<Packet> {
        let (from, to) = (self.remote_host(socket), self.host_of(socket));
        if self.cuts.contains(&(from, to)) || self.paused.contains(&to) {
            self.stalled.insert(socket);
            return None;
        }
        let end = &mut self.ends[socket.0];
        let packet = end.inbox.pop_front().filter(|_| end.is_open)?;
        end.is_open = !matches!(packet, Packet::Closed);
        Some(packet)
    }

    /// Must follow the end of any cut or pause.
    pub fn retransmit(&mut self) {
        for socket in std::mem::take(&mut self.stalled) {
            (0..self.ends[socket.0].inbox.len()).for_each(|_| self.schedule_arrival(socket));
        }
    }

    fn post(&mut self, to: Socket, packet: Packet) {
        self.ends[to.0].inbox.push_back(packet);
        self.schedule_arrival(to);
    }

    fn schedule_arrival(&mut self, socket: Socket) {
        let at_ms = self.now_ms + self.rng.u64(1..=self.max_delay_ms);
        self.schedule(at_ms, Event::Arrival(socket));
    }
}

/// Takes the first whole request out of `input`, and returns its words and its bytes.
pub fn take_request(input: &mut Vec<u8>) -> Option<(Vec<String>, Vec<u8>)> {
    use resp_codec::{Decoded, Decoder, RequestLimits};
    let mut args = Vec::new();
    let len = match Decoder::default()
        .decode(input, RequestLimits::TRUSTED, &mut args)
        .expect("a valid request")
    {
        Decoded::Array { len } | Decoded::Inline { len, .. } => len,
        Decoded::Incomplete => return None,
    };
    let words = args.iter().map(|arg| String::from_utf8_lossy(arg).into_owned()).collect();
    Some((words, input.drain(..len).collect()))
}
