//! Sockets, and waiting for them. Nothing blocks but where a method says so.

use std::fmt::{self, Debug};
use std::io::{self, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::RawFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub trait Network {
    /// A process has one, which also takes over its signals.
    fn new_poller(&self) -> io::Result<(Box<dyn Poller>, Arc<dyn Registry>)>;

    /// An IPv6 address takes only IPv6 clients, so that both wildcards can be bound side by side.
    fn listen(&self, address: SocketAddr, backlog: i32) -> io::Result<Box<dyn Listening>>;
    /// Replaces a socket that an earlier process left at `path`, but no other kind of file. Fails with
    /// `ResourceBusy` if that process still listens. Dropping the listener removes its file.
    fn listen_unix(
        &self,
        path: &Path,
        access: UnixAccess,
        backlog: i32,
    ) -> io::Result<Box<dyn Listening>>;

    /// Starts to connect, from the first of `sources` that can be bound, or else from any address.
    fn connect(&self, address: SocketAddr, sources: &[SocketAddr]) -> io::Result<Box<dyn Socket>>;
    /// Blocks. `timeout` also bounds each later read and write.
    fn connect_blocking(
        &self,
        address: SocketAddr,
        timeout: Duration,
    ) -> io::Result<Box<dyn BlockingStream>>;

    /// Blocks. The addresses are in the order that the system prefers, and may repeat.
    fn resolve(&self, name: &str, port: u16) -> io::Result<Vec<SocketAddr>>;
    fn interface_index(&self, name: &str) -> Option<u32>;
}

pub trait Poller {
    /// Blocks until there are events, a [`Registry::wake`] or the timeout. Appends the events.
    fn wait(&mut self, timeout: Duration, events: &mut Vec<Event>) -> io::Result<()>;
}

/// Events are edge-triggered: each comes once for a change. A socket leaves when it is dropped.
pub trait Registry: Debug + Send + Sync {
    fn add_listener(&self, descriptor: RawFd, token: Token) -> io::Result<()>;
    fn add_socket(&self, descriptor: RawFd, token: Token) -> io::Result<()>;
    /// Gives a socket another token, and reports it again if it is ready.
    fn move_socket(&self, descriptor: RawFd, token: Token) -> io::Result<()>;
    fn wake(&self);
}

pub trait Listening: Debug + Send + Sync {
    fn accept(&self) -> io::Result<Box<dyn Socket>>;
    fn descriptor(&self) -> RawFd;
    /// Sets the mark by which firewall and routing rules know the packets of accepted connections.
    fn set_mark(&self, mark: u32) -> io::Result<()>;
}

/// A byte stream. Dropping it closes it.
pub trait Socket: Read + Write + Debug + Send + Sync {
    /// Reads, and says whether more may be waiting, urgent data aside.
    fn receive(&mut self, buffer: &mut [u8]) -> io::Result<(usize, bool)>;
    /// Fails with `NotConnected` while it is connecting, and otherwise with the cause.
    fn check_connected(&self) -> io::Result<()>;
    fn shut_down(&self);
    /// The other end reads to the end of the stream, and may still send.
    fn end_writes(&self);
    fn local(&self) -> io::Result<Endpoint>;
    /// The other end. That of a Unix socket has no name, so it goes by this end's.
    fn peer(&self) -> io::Result<Endpoint>;
    fn descriptor(&self) -> RawFd;
    fn set_nodelay(&self, nodelay: bool) -> io::Result<()>;
    /// Probes after this much silence, and gives up on the other end after twice as much.
    fn set_keepalive(&self, idle: Duration) -> io::Result<()>;
}

pub trait BlockingStream: Read + Write + Send {}
impl<T: Read + Write + Send> BlockingStream for T {}

/// Who may connect to a Unix socket. `None` leaves the default.
#[derive(Debug, Clone, Copy)]
pub struct UnixAccess {
    pub mode: Option<u32>,
    pub group: Option<u32>,
}

/// One end of a connection.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Endpoint {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

/// Names a socket in events: which part of the program owns it, and which of its sockets it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Token {
    /// Any value but 255.
    pub owner: u8,
    pub index: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Event {
    /// Pass the readiness to the socket. It is a hint, and may be spurious.
    Ready(Token, Readiness),
    Signal(Signal),
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Readiness {
    pub readable: bool,
    pub writable: bool,
    /// The other end has stopped sending, or the connection has failed.
    pub closed: bool,
    /// An urgent byte has arrived. A read stops short of it, though more may be waiting.
    pub urgent: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Signal {
    Terminate,
    Interrupt,
}

pub fn network() -> &'static dyn Network {
    crate::current().network()
}

/// Takes the outcome of setting an option that a connection can do without. A failure would recur
/// for every connection, so it is logged only at the verbose level.
pub fn prefer(option: &str, outcome: io::Result<()>) {
    if let Err(error) = outcome {
        log::debug!("Going on without the socket option {option}: {error}");
    }
}

impl Endpoint {
    pub fn ip(&self) -> Option<IpAddr> {
        match self {
            Self::Tcp(address) => Some(address.ip()),
            Self::Unix(_) => None,
        }
    }

    /// Whether it can only be on this host.
    pub fn is_local(&self) -> bool {
        self.ip().is_none_or(|ip| ip.to_canonical().is_loopback())
    }
}

/// As `CLIENT LIST` shows it, which is without an IPv6 scope.
impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => write!(f, "{}", SocketAddr::new(address.ip(), address.port())),
            Self::Unix(path) => write!(f, "{}:0", path.display()),
        }
    }
}
