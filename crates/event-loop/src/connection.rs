//! A byte stream that never blocks.

use std::io::{self, ErrorKind, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::RawFd;
use std::time::Duration;

use platform::net::{Socket, network};

use crate::tls::{Context, Session};
use crate::{Endpoint, Handle, Readiness, Token};

pub(crate) type Stream = Box<dyn Socket>;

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
    pub fn dial(
        to: Destination<'_>,
        sources: &[SocketAddr],
        tls: Option<&Context>,
    ) -> io::Result<Self> {
        let Destination { host, address } = to;
        Ok(Self {
            stream: network().connect(address, sources)?,
            readiness: Readiness::default(),
            is_connecting: true,
            is_registered: false,
            tls: tls.map(|context| context.dial(host, address.ip())).transpose()?.map(Session::new),
        })
    }

    /// [`Connection::dial`], for an address that came from no name.
    pub fn connect(
        address: SocketAddr,
        source: Option<IpAddr>,
        tls: Option<&Context>,
    ) -> io::Result<Self> {
        let source = source.map(|ip| SocketAddr::new(ip, 0));
        Self::dial(Destination { host: &address.ip().to_string(), address }, source.as_slice(), tls)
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

    /// Whom the other side's certificate names, once the handshake has verified one.
    pub fn peer_names(&self) -> Option<crate::tls::Names> {
        self.tls.as_ref()?.peer_names()
    }

    pub fn is_handshaking(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.is_handshaking())
    }

    /// Reports this connection's events under `token`, in place of any earlier one.
    pub fn register(&mut self, handle: &Handle, token: Token) -> io::Result<()> {
        if std::mem::replace(&mut self.is_registered, true) {
            return handle.registry().move_socket(self.descriptor(), token);
        }
        handle.registry().add_socket(self.descriptor(), token)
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

    /// Whether the other end has stopped sending, though some of its bytes may be unread.
    pub fn has_heard_close(&self) -> bool {
        self.readiness.closed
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

    /// Writes once, from several places, and returns how much was taken. Over TLS that is nothing. An
    /// error is left for the next [`Connection::write`] to find.
    pub fn write_parts(&mut self, parts: [&[u8]; 3]) -> usize {
        if self.is_connecting || self.tls.is_some() || !self.readiness.writable {
            return 0;
        }
        self.stream.write_vectored(&parts.map(IoSlice::new)).unwrap_or(0)
    }

    /// Tells the other end now that the connection is over, though it is dropped later.
    pub fn shut_down(&self) {
        self.stream.shut_down();
    }

    /// The other end reads to the end of the stream, and may still send. Nothing may be
    /// [unsent](Connection::has_unsent).
    pub fn end_writes(&self) {
        self.stream.end_writes();
    }

    pub fn local(&self) -> io::Result<Endpoint> {
        self.stream.local()
    }

    /// The other end. That of a Unix socket has no name, so it goes by this end's.
    pub fn peer(&self) -> io::Result<Endpoint> {
        self.stream.peer()
    }

    pub fn descriptor(&self) -> RawFd {
        self.stream.descriptor()
    }

    /// Whether small writes go out at once. They do unless this turns it off.
    pub fn set_nodelay(&self, nodelay: bool) -> io::Result<()> {
        self.stream.set_nodelay(nodelay)
    }

    /// Probes the other end after this much silence, or never if it is zero.
    pub fn set_keepalive(&self, idle: Duration) -> io::Result<()> {
        if idle.is_zero() { Ok(()) } else { self.stream.set_keepalive(idle) }
    }

    #[cold]
    fn finish_connecting(&mut self) -> io::Result<()> {
        match self.stream.check_connected() {
            Ok(()) => self.is_connecting = false,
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

/// `None` if the operation would have blocked.
#[inline]
pub(crate) fn without_blocking<T>(
    mut operation: impl FnMut() -> io::Result<T>,
) -> io::Result<Option<T>> {
    loop {
        match operation() {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
            result => return result.map(Some),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::time::Instant;

    use socket2::{Domain, Socket, Type};

    use super::*;
    use crate::{Event, EventLoop};

    /// Dials `address`, and reads until the connection ends.
    fn read_all(address: SocketAddr) -> io::Result<Vec<u8>> {
        let mut event_loop = EventLoop::new()?;
        let mut connection = Connection::connect(address, None, None)?;
        connection.register(event_loop.handle(), Token { owner: 1, index: 2 })?;
        let mut received = Vec::new();
        let mut buffer = [0; 4];
        let mut events = Vec::new();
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
