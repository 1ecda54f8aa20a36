//! Connections for those who may wait: the tools, and `MIGRATE`.

use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use platform::net::network;
use resp_codec::{Frame, encode_request};
use rustls::StreamOwned;

use crate::tls::Context;
use crate::{BlockingStream, look_up};

/// Sends requests to one node, and waits for its replies.
pub struct BlockingClient {
    stream: Box<dyn BlockingStream>,
    input: Vec<u8>,
    timeout: Duration,
    max_reply_bytes: usize,
}

impl BlockingClient {
    /// `timeout` bounds each try at an address, each write, and each reply.
    pub fn connect(
        host: &str,
        port: u16,
        timeout: Duration,
        tls: Option<&Context>,
        max_reply_bytes: usize,
    ) -> io::Result<Self> {
        let stream = connect_blocking(host, port, timeout, tls)?;
        Ok(Self { stream, input: Vec::new(), timeout, max_reply_bytes })
    }

    /// The same, where the caller has the host's addresses. Also returns the one that has answered.
    pub fn connect_among(
        host: &str,
        addresses: &[SocketAddr],
        timeout: Duration,
        tls: Option<&Context>,
        max_reply_bytes: usize,
    ) -> io::Result<(Self, SocketAddr)> {
        let (stream, address) = connect_to_any(addresses, timeout)?;
        let stream = secure(stream, host, address, tls)?;
        Ok((Self { stream, input: Vec::new(), timeout, max_reply_bytes }, address))
    }

    /// Sends one request, and returns its reply. That may be an error reply.
    pub fn call(&mut self, words: &[impl AsRef<[u8]>]) -> io::Result<Frame> {
        let mut request = Vec::new();
        encode_request(&mut request, words);
        self.send(&request)?;
        self.receive()
    }

    /// Sends requests that are encoded already.
    pub fn send(&mut self, requests: &[u8]) -> io::Result<()> {
        self.stream.write_all(requests)?;
        self.stream.flush()
    }

    pub fn receive(&mut self) -> io::Result<Frame> {
        self.receive_by(platform::time::now() + self.timeout)
    }

    /// The bytes that have not been taken as replies, and all that follow them.
    pub fn into_reader(self) -> impl Read {
        io::Cursor::new(self.input).chain(self.stream)
    }

    /// It may give up as much as one timeout after the deadline.
    pub fn receive_by(&mut self, deadline: Instant) -> io::Result<Frame> {
        let mut chunk = [0; 16 * 1024];
        loop {
            if let Some((frame, len)) = Frame::parse(&self.input).map_err(io::Error::other)? {
                self.input.drain(..len);
                return Ok(frame);
            }
            if platform::time::now() >= deadline || self.input.len() > self.max_reply_bytes {
                return Err(io::Error::new(ErrorKind::TimedOut, "no answer in time"));
            }
            match self.stream.read(&mut chunk) {
                Ok(0) => return Err(io::Error::other("it closed the connection")),
                Ok(len) => self.input.extend_from_slice(&chunk[..len]),
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                Err(error) => return Err(error),
            }
        }
    }
}

/// Tries the host's addresses in turn. `timeout` bounds each try, and each later read and write.
pub fn connect_blocking(
    host: &str,
    port: u16,
    timeout: Duration,
    tls: Option<&Context>,
) -> io::Result<Box<dyn BlockingStream>> {
    let (stream, address) = connect_to_any(&look_up(host, port)?, timeout)?;
    secure(stream, host, address, tls)
}

fn secure(
    stream: Box<dyn BlockingStream>,
    host: &str,
    address: SocketAddr,
    tls: Option<&Context>,
) -> io::Result<Box<dyn BlockingStream>> {
    let Some(context) = tls else { return Ok(stream) };
    let session = context.dial(host, address.ip())?;
    Ok(Box::new(StreamOwned::new(session, stream)))
}

/// The error is that of the first address, which the system prefers.
fn connect_to_any(
    addresses: &[SocketAddr],
    timeout: Duration,
) -> io::Result<(Box<dyn BlockingStream>, SocketAddr)> {
    let mut first_error = None;
    for &address in addresses {
        match network().connect_blocking(address, timeout) {
            Ok(stream) => return Ok((stream, address)),
            Err(error) => first_error = first_error.or(Some(error)),
        }
    }
    Err(first_error.unwrap_or(ErrorKind::NotFound.into()))
}
