//! Logging in to one node, and reading what it says of itself.

use std::collections::BTreeMap;
use std::io;
use std::time::{Duration, Instant};

use event_loop::BlockingClient;
use event_loop::tls::Context;
use observe::Vantage;
use resp_codec::{Frame, encode_request};
use wire::quorum::MemberInfo;
use wire::{Address, Info};

pub struct Dialler {
    /// Tried in turn, since an address does not say whether it is a server or a Sentinel.
    pub logins: Vec<Login>,
    pub tls: Option<Context>,
    pub timeout: Duration,
    /// A node that surveys its own group dials through this instead.
    pub vantage: Option<Vantage>,
}

pub struct Login {
    pub user: Option<String>,
    pub password: String,
}

/// A connection that has logged in, if it could.
pub struct Connection(BlockingClient);

/// The fields of `INFO`, or of a Sentinel's description of a node.
#[derive(Debug, Default)]
pub struct Fields(pub BTreeMap<String, String>);

/// Far above the description of thousands of groups.
const MAX_REPLY_BYTES: usize = 64 << 20;
/// Twice the longest element that a key can hold.
const MAX_DATA_REPLY_BYTES: usize = 2 * keyspace::MAX_ELEMENT_LEN;

impl Dialler {
    pub fn dial(&self, address: &str) -> io::Result<Connection> {
        self.dial_with(address, self.logins.iter(), MAX_REPLY_BYTES)
    }

    /// Tries the last login first, since each that fails is an entry in the node's `ACL LOG`.
    pub fn dial_sentinel(&self, address: &str) -> io::Result<Connection> {
        self.dial_with(address, self.logins.iter().rev(), MAX_REPLY_BYTES)
    }

    /// For reading the data itself, whose replies can be far longer.
    pub fn dial_for_data(&self, address: &str) -> io::Result<Connection> {
        self.dial_with(address, self.logins.iter(), MAX_DATA_REPLY_BYTES)
    }

    fn dial_with<'a>(
        &self,
        address: &str,
        logins: impl Iterator<Item = &'a Login>,
        max_reply_bytes: usize,
    ) -> io::Result<Connection> {
        if let Some(vantage) = &self.vantage {
            return vantage.dial(address, self.timeout).map(Connection);
        }
        let (host, port) = split(address).ok_or_else(|| io::Error::other("expected HOST:PORT"))?;
        let mut client =
            BlockingClient::connect(host, port, self.timeout, self.tls.as_ref(), max_reply_bytes)?;
        // If none is accepted, the next command shows whether one was needed.
        for Login { user, password } in logins {
            let words: Vec<_> =
                ["AUTH"].into_iter().chain(user.as_deref()).chain([password.as_str()]).collect();
            if client.call(&words)?.as_error().is_none() {
                break;
            }
        }
        Ok(Connection(client))
    }
}

impl Connection {
    /// An error reply is an error.
    pub fn call(&mut self, words: &[&str]) -> io::Result<Frame> {
        unless_error(self.0.call(words)?)
    }

    /// Sends one command for each of the arguments, all at once.
    pub fn call_for_each(&mut self, command: &str, arguments: &[&[u8]]) -> io::Result<Vec<Frame>> {
        let mut requests = Vec::new();
        for argument in arguments {
            encode_request(&mut requests, &[command.as_bytes(), argument]);
        }
        self.0.send(&requests)?;
        let replies: io::Result<Vec<_>> = arguments.iter().map(|_| self.0.receive()).collect();
        replies?.into_iter().map(unless_error).collect()
    }

    /// Sends `count` encoded requests at once. Error replies are returned like any other.
    pub fn exchange(&mut self, requests: &[u8], count: usize) -> io::Result<Vec<Frame>> {
        self.0.send(requests)?;
        (0..count).map(|_| self.0.receive()).collect()
    }

    /// Sends a request whose answer is not in the protocol, and returns all that arrives from then on.
    pub fn into_answer_to(mut self, words: &[&str]) -> io::Result<impl io::Read + use<>> {
        let mut request = Vec::new();
        encode_request(&mut request, words);
        self.0.send(&request)?;
        Ok(self.0.into_reader())
    }

    pub fn info(&mut self) -> io::Result<Fields> {
        self.info_from(&["INFO"])
    }

    /// With the statistics of each command, and what modules add.
    pub fn full_info(&mut self) -> io::Result<Fields> {
        // A Sentinel of Redis 6.2 has no such section.
        let mut fields = self.info()?;
        fields.0.extend(self.info_from(&["INFO", "everything"])?.0);
        Ok(fields)
    }

    fn info_from(&mut self, request: &[&str]) -> io::Result<Fields> {
        Ok(Fields::of_info(&self.call(request)?))
    }

    pub fn read(&mut self, deadline: Instant) -> io::Result<Frame> {
        self.0.receive_by(deadline)
    }
}

impl Fields {
    /// Reads the text of `INFO`.
    pub fn parse(text: &str) -> Self {
        let clean = |text: &str| printable(text.trim_ascii_end().as_bytes());
        Self(wire::info_fields(text).map(|(name, value)| (clean(name), clean(value))).collect())
    }

    /// Reads a flat array of names and values.
    pub fn of(frame: &Frame) -> Self {
        let text = |frame: &Frame| printable(frame.as_bytes().unwrap_or_default());
        let (pairs, _) = frame.as_array().unwrap_or_default().as_chunks();
        Self(pairs.iter().map(|[name, value]| (text(name), text(value))).collect())
    }

    /// Reads the reply to `INFO`.
    pub fn of_info(reply: &Frame) -> Self {
        Self::parse(&String::from_utf8_lossy(reply.as_bytes().unwrap_or_default()))
    }

    /// Empty if it is missing.
    pub fn text(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    pub fn number(&self, name: &str) -> Option<u64> {
        self.text(name).parse().ok()
    }

    pub fn is_sentinel(&self) -> bool {
        self.0.contains_key("sentinel_masters")
    }

    /// The name and version of the program that wrote this `INFO`.
    pub fn product(&self) -> Option<(&'static str, &str)> {
        ["Regent", "Redict", "Valkey", "Redis"].into_iter().find_map(|name| {
            Some((name, self.0.get(&format!("{}_version", name.to_lowercase()))?.as_str()))
        })
    }

    pub fn software(&self) -> String {
        self.product().map(|(name, version)| format!("{name} {version}")).unwrap_or_default()
    }

    /// Those of a server's `INFO` that a Sentinel goes by.
    pub fn facts(&self) -> Option<Info> {
        Info::read(self.pairs())
    }

    /// A server's part in `durability quorum`, if it has that.
    pub fn quorum(&self) -> Option<MemberInfo> {
        MemberInfo::read(self.pairs())
    }

    pub fn address(&self, host: &str, port: &str) -> String {
        join(self.text(host), self.text(port))
    }

    fn pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }
}

fn unless_error(reply: Frame) -> io::Result<Frame> {
    match reply.as_error() {
        Some(error) => Err(io::Error::other(printable(error))),
        None => Ok(reply),
    }
}

pub fn join(host: &str, port: &str) -> String {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

/// Nodes report link-local addresses without a scope. Those are on the same link as the `reporter`.
pub fn in_scope_of(reporter: &str, address: String) -> String {
    let Some(reporter) = Address::parse_joined(reporter.as_bytes()) else { return address };
    let Some(parsed) = Address::parse_joined(address.as_bytes()) else { return address };
    let scoped = parsed.in_scope_of(&reporter);
    // Any other address keeps its spelling.
    if scoped == parsed { address } else { scoped.to_string() }
}

fn split(address: &str) -> Option<(&str, u16)> {
    let (host, port) = address.rsplit_once(':')?;
    Some((host.trim_matches(['[', ']']), port.parse().ok()?))
}

/// Text from a node must not steer the terminal.
pub fn printable(text: &[u8]) -> String {
    String::from_utf8_lossy(text).replace(char::is_control, "?")
}
