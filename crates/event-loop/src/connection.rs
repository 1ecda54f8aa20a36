//! A byte stream that never blocks.

use std::fmt;
use std::io::{self, ErrorKind, Write};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, RawFd};
use std::path::PathBuf;
use std::time::Duration;

use mio::Interest;
use mio::event::Source;
use mio::net::TcpStream;
use socket2::{Domain, SockRef, Socket, Type};

use crate::options::{self, prefer};
use crate::stream::{Stream, without_blocking};
use crate::tls::{Context, Session};
use crate::{Handle, Readiness, Token};

/// A TCP, TLS or Unix connection. Dropping it closes it.
#[derive(Debug)]
pub struct Connection {
    stream: Stream,
    readiness: Readiness,
    is_connecting: bool,
    is_registered: bool,
    tls: Option<Box<Session>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Received {
    Bytes(usize),
    /// Nothing more until the next event.
    Nothing,
    Closed,
}

/// One end of a connection.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Endpoint {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

/// Where to dial.
#[derive(Debug, Clone, Copy)]
pub struct Destination<'a> {
    /// The name or address that led to `address`.
    pub host: &'a str,
    pub address: SocketAddr,
}

impl Connection {
    /// Starts to connect. Until that succeeds, reads and writes do nothing; if it fails, they return
    /// the error. It goes out from the first of `sources` that can be bound, or else from any address.
    pub fn connect(
        to: Destination<'_>,
        sources: &[SocketAddr],
        tls: Option<&Context>,
    ) -> io::Result<Self> {
        let Destination { host, address } = to;
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_nonblocking(true)?;
        prefer("TCP_NODELAY", socket.set_tcp_nodelay(true));
        for &source in sources.iter().filter(|source| source.is_ipv4() == address.is_ipv4()) {
            if socket.bind(&source.into()).is_ok() {
                break;
            }
        }
        let in_progress = Some(rustix::io::Errno::INPROGRESS.raw_os_error());
        match socket.connect(&address.into()) {
            Err(error) if error.raw_os_error() != in_progress => return Err(error),
            _ => {}
        }
        Ok(Self {
            stream: Stream::Tcp(TcpStream::from_std(socket.into())),
            readiness: Readiness::default(),
            is_connecting: true,
            is_registered: false,
            tls: tls.map(|context| context.dial(host, address.ip())).transpose()?.map(Session::new),
        })
    }

    pub(crate) fn accepted(stream: Stream) -> Self {
        let readiness = Readiness { writable: true, ..Readiness::default() };
        Self { stream, readiness, is_connecting: false, is_registered: false, tls: None }
    }

    /// Expects a TLS handshake on a connection that has just been accepted.
    pub fn answer_tls(&mut self, context: &Context) -> io::Result<()> {
        self.tls = Some(Session::new(context.answer()?));
        Ok(())
    }

    /// Whether bytes that [`Connection::write`] took still wait here. They go out at later events.
    pub fn has_unsent(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.has_unsent())
    }

    pub fn is_handshaking(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.is_handshaking())
    }

    /// Reports this connection's events under `token`, in place of any earlier one.
    pub fn register(&mut self, handle: &Handle, token: Token) -> io::Result<()> {
        let source: &mut dyn Source = match &mut self.stream {
            Stream::Tcp(stream) => stream,
            Stream::Unix(stream) => stream,
        };
        let interest = Interest::READABLE | Interest::WRITABLE | Interest::PRIORITY;
        if self.is_registered {
            return handle.registry().reregister(source, token.into(), interest);
        }
        self.is_registered = true;
        handle.registry().register(source, token.into(), interest)
    }

    /// Takes note of an event.
    #[inline]
    pub fn handle_readiness(&mut self, readiness: Readiness) {
        self.readiness.readable |= readiness.readable;
        self.readiness.writable |= readiness.writable;
        self.readiness.closed |= readiness.closed;
        self.readiness.urgent |= readiness.urgent;
        if let Some(tls) = self.tls.as_mut().filter(|_| !self.is_connecting) {
            let _reported_by_a_write = tls.flush(&mut self.stream, &mut self.readiness);
        }
    }

    /// Whether a read may give something. If so, no event will come to say it again.
    #[inline]
    pub fn is_readable(&self) -> bool {
        self.readiness.readable || self.tls.as_ref().is_some_and(|tls| tls.may_have_input())
    }

    /// Whether a write may take something. If not, an event will come when it can.
    #[inline]
    pub fn is_writable(&self) -> bool {
        self.readiness.writable
    }

    /// Whether the connection has been made, or the reason why it could not be.
    #[inline]
    pub fn is_established(&mut self) -> io::Result<bool> {
        if self.is_connecting && (self.readiness.writable || self.readiness.readable) {
            self.finish_connecting()?;
        }
        Ok(!self.is_connecting)
    }

    /// Reads once, into a buffer that is not empty.
    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<Received> {
        if !self.is_established()? || !self.is_readable() {
            return Ok(Received::Nothing);
        }
        if let Some(tls) = &mut self.tls {
            return tls.read(&mut self.stream, &mut self.readiness, buffer);
        }
        let Some((len, may_have_more)) = without_blocking(|| self.stream.receive(buffer))? else {
            self.readiness.readable = false;
            self.readiness.urgent = false;
            return Ok(Received::Nothing);
        };
        // No second event comes for the end of the stream, or for what follows an urgent byte.
        self.readiness.readable = may_have_more || self.readiness.closed || self.readiness.urgent;
        Ok(if len == 0 { Received::Closed } else { Received::Bytes(len) })
    }

    /// Writes as much as the socket takes now, and returns how much that was.
    pub fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if !self.is_established()? {
            return Ok(0);
        }
        if let Some(tls) = &mut self.tls {
            return tls.write(&mut self.stream, &mut self.readiness, bytes);
        }
        let mut written = 0;
        while written < bytes.len() && self.readiness.writable {
            match without_blocking(|| self.stream.write(&bytes[written..]))? {
                None => self.readiness.writable = false,
                Some(0) => return Err(ErrorKind::WriteZero.into()),
                Some(len) => written += len,
            }
        }
        Ok(written)
    }

    /// Tells the other end now that the connection is over, though it is dropped later.
    pub fn shut_down(&self) {
        // It fails only if the connection is over already.
        let _ = match &self.stream {
            Stream::Tcp(stream) => stream.shutdown(std::net::Shutdown::Both),
            Stream::Unix(stream) => stream.shutdown(std::net::Shutdown::Both),
        };
    }

    pub fn local(&self) -> io::Result<Endpoint> {
        match &self.stream {
            Stream::Tcp(stream) => stream.local_addr().map(Endpoint::Tcp),
            Stream::Unix(stream) => {
                Ok(Endpoint::Unix(stream.local_addr()?.as_pathname().unwrap_or("".as_ref()).into()))
            }
        }
    }

    /// The other end. That of a Unix socket has no name, so it goes by this end's.
    pub fn peer(&self) -> io::Result<Endpoint> {
        match &self.stream {
            Stream::Tcp(stream) => stream.peer_addr().map(Endpoint::Tcp),
            Stream::Unix(_) => self.local(),
        }
    }

    pub fn descriptor(&self) -> RawFd {
        match &self.stream {
            Stream::Tcp(stream) => stream.as_raw_fd(),
            Stream::Unix(stream) => stream.as_raw_fd(),
        }
    }

    /// Whether small writes go out at once. They do unless this turns it off.
    pub fn set_nodelay(&self, nodelay: bool) {
        if let Stream::Tcp(stream) = &self.stream {
            prefer("TCP_NODELAY", stream.set_nodelay(nodelay));
        }
    }

    /// Probes the other end after this much silence, or never if it is zero.
    pub fn set_keepalive(&self, idle: Duration) {
        if let Stream::Tcp(stream) = &self.stream
            && !idle.is_zero()
        {
            let probes = options::keepalive(idle);
            prefer("SO_KEEPALIVE", SockRef::from(stream).set_tcp_keepalive(&probes));
        }
    }

    #[cold]
    fn finish_connecting(&mut self) -> io::Result<()> {
        let Stream::Tcp(stream) = &self.stream else { unreachable!("only TCP dials out") };
        if let Some(error) = stream.take_error()? {
            return Err(error);
        }
        match stream.peer_addr() {
            // Dialling a local port that nobody listens on can, by chance, pick that same port as
            // the source. The socket would then talk to itself, and keep the port from its owner.
            Ok(peer) if peer == stream.local_addr()? => {
                prefer("SO_LINGER", SockRef::from(stream).set_linger(Some(Duration::ZERO)));
                return Err(ErrorKind::ConnectionRefused.into());
            }
            Ok(_) => self.is_connecting = false,
            Err(error) if error.kind() == ErrorKind::NotConnected && !self.readiness.closed => {
                self.readiness = Readiness::default();
            }
            Err(error) => return Err(error),
        }
        match &mut self.tls {
            Some(tls) => tls.flush(&mut self.stream, &mut self.readiness),
            None => Ok(()),
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        if let Some(tls) = &mut self.tls {
            tls.close(&mut self.stream, &mut self.readiness);
        }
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
            Self::Tcp(address) => SocketAddr::new(address.ip(), address.port()).fmt(f),
            Self::Unix(path) => write!(f, "{}:0", path.display()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;
    use crate::{Event, EventLoop};

    /// Dials `address`, and reads until the connection ends.
    fn read_all(address: SocketAddr) -> io::Result<Vec<u8>> {
        let mut event_loop = EventLoop::new()?;
        let mut connection = Connection::connect(Destination { host: "", address }, &[], None)?;
        connection.register(event_loop.handle(), Token { owner: 1, index: 2 })?;
        let (mut received, mut buffer, mut events) = (Vec::new(), [0; 4], Vec::new());
        let deadline = Instant::now() + Duration::from_secs(30);
        loop {
            match connection.read(&mut buffer)? {
                Received::Bytes(len) => received.extend_from_slice(&buffer[..len]),
                Received::Closed => return Ok(received),
                Received::Nothing => event_loop.wait(Duration::from_secs(1), &mut events)?,
            }
            for event in events.drain(..) {
                let Event::Ready(token, readiness) = event else { panic!("{event:?}") };
                assert_eq!(token, Token { owner: 1, index: 2 });
                connection.handle_readiness(readiness);
            }
            assert!(Instant::now() < deadline, "the end of the stream never came");
        }
    }

    #[test]
    fn the_end_of_the_stream_is_seen_after_a_short_read() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let sender = std::thread::spawn(move || listener.accept()?.0.write_all(b"eleven byte"));
        assert_eq!(read_all(address).unwrap(), b"eleven byte");
        sender.join().unwrap().unwrap();
    }

    #[test]
    fn a_refused_connection_is_an_error() {
        let unheard = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        unheard.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
        let address = unheard.local_addr().unwrap().as_socket().unwrap();
        assert_eq!(read_all(address).unwrap_err().kind(), ErrorKind::ConnectionRefused);
    }
}
