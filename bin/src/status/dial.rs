//! A blocking connection to one node.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Read, Write};
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use event_loop::tls::Context;
use event_loop::{BlockingStream, connect_blocking};
use resp_codec::{Frame, encode_request};

pub struct Dialler {
    /// Tried in turn, since an address does not say whether it is a server or a Sentinel.
    pub logins: Vec<Login>,
    pub tls: Option<Context>,
    pub timeout: Duration,
}

pub struct Login {
    pub user: Option<String>,
    pub password: String,
}

pub struct Session {
    stream: Box<dyn BlockingStream>,
    input: Vec<u8>,
    timeout: Duration,
}

/// The fields of `INFO`, or of a Sentinel's description of a node.
#[derive(Debug, Default)]
pub struct Fields(pub BTreeMap<String, String>);

/// Far above the description of thousands of groups.
const MAX_REPLY_BYTES: usize = 64 << 20;

impl Dialler {
    pub fn dial(&self, address: &str) -> io::Result<Session> {
        self.dial_with(address, self.logins.iter())
    }

    /// Tries the last login first, since each that fails is an entry in the node's `ACL LOG`.
    pub fn dial_sentinel(&self, address: &str) -> io::Result<Session> {
        self.dial_with(address, self.logins.iter().rev())
    }

    fn dial_with<'a>(
        &self,
        address: &str,
        logins: impl Iterator<Item = &'a Login>,
    ) -> io::Result<Session> {
        let (host, port) = split(address).ok_or_else(|| io::Error::other("expected HOST:PORT"))?;
        let stream = connect_blocking(host, port, self.timeout, self.tls.as_ref())?;
        let mut session = Session { stream, input: Vec::new(), timeout: self.timeout };
        // If none is accepted, the next command shows whether one was needed.
        for Login { user, password } in logins {
            let words: Vec<_> =
                ["AUTH"].into_iter().chain(user.as_deref()).chain([password.as_str()]).collect();
            if session.ask(&words)?.as_error().is_none() {
                break;
            }
        }
        Ok(session)
    }
}

impl Session {
    /// An error reply is an error.
    pub fn call(&mut self, words: &[&str]) -> io::Result<Frame> {
        let reply = self.ask(words)?;
        match reply.as_error() {
            Some(error) => Err(io::Error::other(printable(error))),
            None => Ok(reply),
        }
    }

    pub fn info(&mut self) -> io::Result<Fields> {
        let reply = self.call(&["INFO"])?;
        let lines = reply
            .as_bytes()
            .unwrap_or_default()
            .split(|&byte| byte == b'\n')
            .map(|line| printable(line.trim_ascii_end()));
        Ok(Fields(
            lines
                .filter_map(|line| {
                    line.split_once(':').map(|(name, value)| (name.into(), value.into()))
                })
                .collect(),
        ))
    }

    pub fn read(&mut self, deadline: Instant) -> io::Result<Frame> {
        let mut chunk = [0; 16 * 1024];
        loop {
            if let Some((frame, len)) = Frame::parse(&self.input).map_err(io::Error::other)? {
                self.input.drain(..len);
                return Ok(frame);
            }
            if Instant::now() >= deadline || self.input.len() > MAX_REPLY_BYTES {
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

    fn ask(&mut self, words: &[&str]) -> io::Result<Frame> {
        let mut request = Vec::new();
        encode_request(&mut request, words);
        self.stream.write_all(&request)?;
        self.stream.flush()?;
        self.read(Instant::now() + self.timeout)
    }
}

impl Fields {
    /// Reads a flat array of names and values.
    pub fn of(frame: &Frame) -> Self {
        let text = |frame: &Frame| printable(frame.as_bytes().unwrap_or_default());
        let (pairs, _) = frame.as_array().unwrap_or_default().as_chunks();
        Self(pairs.iter().map(|[name, value]| (text(name), text(value))).collect())
    }

    /// Empty if it is missing.
    pub fn text(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    pub fn number(&self, name: &str) -> Option<u64> {
        self.text(name).parse().ok()
    }

    pub fn address(&self, host: &str, port: &str) -> String {
        join(self.text(host), self.text(port))
    }
}

pub fn join(host: &str, port: &str) -> String {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

/// Nodes report link-local addresses without a scope. Those are on the same link as the `reporter`.
pub fn in_scope_of(reporter: &str, address: String) -> String {
    let scope = split(reporter).and_then(|(host, _)| host.split_once('%'));
    let is_link_local =
        |host: &str| host.parse().is_ok_and(|ip| Ipv6Addr::is_unicast_link_local(&ip));
    match (split(&address), scope) {
        (Some((host, port)), Some((_, scope))) if is_link_local(host) => {
            format!("[{host}%{scope}]:{port}")
        }
        _ => address,
    }
}

fn split(address: &str) -> Option<(&str, u16)> {
    let (host, port) = address.rsplit_once(':')?;
    Some((host.trim_matches(['[', ']']), port.parse().ok()?))
}

/// Text from a node must not steer the terminal.
pub fn printable(text: &[u8]) -> String {
    String::from_utf8_lossy(text).replace(char::is_control, "?")
}
