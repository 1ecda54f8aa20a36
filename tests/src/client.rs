//! A small blocking client.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use resp_codec::Frame;
use rustls::{ClientConfig, ClientConnection, Stream};
use socket2::Socket;

use crate::reply::matches;
use crate::{Info, PATIENCE, Reply, Request, show};

/// A pipeline is sent this many commands at a time, so that neither side's buffers fill up.
const PIPELINE_DEPTH: usize = 1000;

/// One connection. Methods panic if it fails or stays silent for [`PATIENCE`]; those named `try_*`
/// return the error instead. An error reply is an ordinary [`Frame`].
pub struct Client {
    socket: Socket,
    tls: Option<Box<ClientConnection>>,
    input: BytesMut,
}

impl Client {
    #[track_caller]
    pub fn connect(address: SocketAddr) -> Client {
        Client::try_connect(address).expect("connecting")
    }

    pub fn try_connect(address: SocketAddr) -> io::Result<Client> {
        Client::over(TcpStream::connect(address)?)
    }

    /// Has the connection speak TLS from here on.
    pub(crate) fn with_tls(mut self, config: Arc<ClientConfig>) -> Client {
        let session = ClientConnection::new(config, Ipv4Addr::LOCALHOST.into());
        self.tls = Some(Box::new(session.expect("starting TLS")));
        self
    }

    #[track_caller]
    pub fn connect_unix(path: impl AsRef<Path>) -> Client {
        UnixStream::connect(path).and_then(|s| Client::with_socket(s.into())).expect("connecting")
    }

    /// Takes either end of a connection. Requests parse as frames too, so a test can play a server.
    pub fn over(stream: TcpStream) -> io::Result<Client> {
        stream.set_nodelay(true)?;
        Client::with_socket(stream.into())
    }

    #[track_caller]
    pub fn call(&mut self, request: impl Request) -> Frame {
        self.send(request);
        self.read()
    }

    pub fn try_call(&mut self, request: impl Request) -> io::Result<Frame> {
        self.try_send_raw(request.encode())?;
        self.try_read()
    }

    /// Runs a command that must answer `+OK`.
    #[track_caller]
    pub fn ok(&mut self, request: impl Request) {
        assert_eq!(show(&self.call(request)), "OK");
    }

    #[track_caller]
    pub fn int(&mut self, request: impl Request) -> i64 {
        self.call(request).int()
    }

    #[track_caller]
    pub fn text(&mut self, request: impl Request) -> String {
        self.call(request).text()
    }

    #[track_caller]
    pub fn info(&mut self, section: &str) -> Info {
        Info::new(self.text(["INFO", section]))
    }

    /// Sends commands without waiting for each reply, and returns the replies.
    #[track_caller]
    pub fn pipeline(&mut self, requests: impl IntoIterator<Item = impl Request>) -> Vec<Frame> {
        let requests: Vec<Vec<u8>> = requests.into_iter().map(|request| request.encode()).collect();
        let mut replies = Vec::with_capacity(requests.len());
        for batch in requests.chunks(PIPELINE_DEPTH) {
            self.send_raw(batch.concat());
            for _ in batch {
                replies.push(self.read());
            }
        }
        replies
    }

    /// Runs a script, one step a line, with replies in the notation of [`show`]:
    ///
    /// ```text
    /// RPUSH list a b                       # any reply but an error
    /// LRANGE list 0 -1 => ["a", "b"]       # this reply
    /// GET list         => -WRONGTYPE ...   # dots stand for any text
    ///                  => ["message", ...] # the next reply, with nothing sent
    /// ```
    ///
    /// Blank lines and those that start with `#` are skipped. There are no trailing comments.
    #[track_caller]
    pub fn check(&mut self, script: &str) {
        for line in script.lines().map(str::trim) {
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            let Some((command, expected)) = line.split_once("=>") else {
                let reply = self.call(line);
                assert!(reply.as_error().is_none(), "`{line}` failed: {}", show(&reply));
                continue;
            };
            let (command, expected) = (command.trim(), expected.trim());
            if !command.is_empty() {
                self.send(command);
            }
            let got = show(&self.read());
            assert!(matches(expected, &got), "`{command}`\nexpected: {expected}\n     got: {got}");
        }
    }

    /// Sends a command and leaves its reply for [`Client::read`].
    #[track_caller]
    pub fn send(&mut self, request: impl Request) {
        self.send_raw(request.encode());
    }

    #[track_caller]
    pub fn send_raw(&mut self, bytes: impl AsRef<[u8]>) {
        self.try_send_raw(bytes).expect("sending");
    }

    pub fn try_send_raw(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        let Some(tls) = &mut self.tls else { return self.socket.write_all(bytes.as_ref()) };
        let mut stream = Stream::new(&mut **tls, &mut self.socket);
        stream.write_all(bytes.as_ref()).and_then(|()| stream.flush())
    }

    #[track_caller]
    pub fn read(&mut self) -> Frame {
        self.try_read().expect("reading a reply")
    }

    pub fn try_read(&mut self) -> io::Result<Frame> {
        loop {
            if let Some((frame, length)) = Frame::parse(&self.input).map_err(io::Error::other)? {
                self.input.advance(length);
                return Ok(frame);
            }
            self.fill()?;
        }
    }

    /// Reads exactly this many raw bytes.
    #[track_caller]
    pub fn read_bytes(&mut self, count: usize) -> Vec<u8> {
        while self.input.len() < count {
            self.fill().expect("reading bytes");
        }
        self.input.split_to(count).to_vec()
    }

    /// Reads raw bytes through the next `delimiter`, and returns those before it.
    #[track_caller]
    pub fn read_until(&mut self, delimiter: impl AsRef<[u8]>) -> Vec<u8> {
        let delimiter = delimiter.as_ref();
        loop {
            if let Some(at) = memchr::memmem::find(&self.input, delimiter) {
                return self.input.split_to(at + delimiter.len())[..at].to_vec();
            }
            self.fill().expect("reading up to a delimiter");
        }
    }

    /// Waits for the other side to close the connection, and returns what was left unread.
    #[track_caller]
    pub fn wait_for_close(&mut self) -> Vec<u8> {
        loop {
            match self.fill().map_err(|error| error.kind()) {
                Ok(()) => {}
                Err(ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset) => {
                    return self.input.split().to_vec();
                }
                Err(kind) => panic!("the connection did not close: {kind}"),
            }
        }
    }

    /// Whether the connection stays open and nothing arrives for this long.
    pub fn is_silent_for(&mut self, duration: Duration) -> bool {
        self.set_timeout(duration);
        let is_silent = self.input.is_empty()
            && self.fill().is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        self.set_timeout(PATIENCE);
        is_silent
    }

    /// Sets how long a read may wait.
    pub fn set_timeout(&mut self, timeout: Duration) {
        self.socket.set_read_timeout(Some(timeout)).expect("setting a timeout");
    }

    fn with_socket(socket: Socket) -> io::Result<Client> {
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        Ok(Client { socket, tls: None, input: BytesMut::new() })
    }

    fn fill(&mut self) -> io::Result<()> {
        let mut chunk = [0; 64 * 1024];
        let outcome = match &mut self.tls {
            Some(tls) => Stream::new(&mut **tls, &mut self.socket).read(&mut chunk),
            None => self.socket.read(&mut chunk),
        };
        match outcome {
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            Ok(length) => self.input.extend_from_slice(&chunk[..length]),
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }
}
