//! Names for histories, places in them, and the parties.

use std::fmt;
use std::ops::{Add, AddAssign};

/// How many bytes a stream has had. On the wire, `PSYNC` asks for the byte after it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Offset(pub u64);

impl Offset {
    /// Reads a decimal number. The wire's limit of 63 bits leaves room to add to it.
    pub fn parse(text: &[u8]) -> Option<Offset> {
        u64::try_from(resp_codec::parse_i64(text)?).ok().map(Offset)
    }

    /// The bytes from `earlier` up to here; none if it is not earlier.
    pub fn since(self, earlier: Offset) -> u64 {
        self.0.saturating_sub(earlier.0)
    }

    pub(crate) fn back(self, bytes: u64) -> Offset {
        Offset(self.0.saturating_sub(bytes))
    }
}

impl Add<u64> for Offset {
    type Output = Offset;

    fn add(self, bytes: u64) -> Offset {
        Offset(self.0 + bytes)
    }
}

impl AddAssign<u64> for Offset {
    fn add_assign(&mut self, bytes: u64) {
        self.0 += bytes;
    }
}

impl fmt::Display for Offset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Names one stream: 40 hexadecimal digits. Only the primary that drew an ID ever adds to its stream.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ReplId([u8; ReplId::LEN]);

impl ReplId {
    pub(crate) const LEN: usize = 40;
    /// What `INFO` shows in place of a missing ID.
    pub(crate) const NONE: ReplId = ReplId([b'0'; ReplId::LEN]);

    pub fn parse(text: &[u8]) -> Option<ReplId> {
        let digits: [u8; ReplId::LEN] = text.try_into().ok()?;
        digits
            .iter()
            .all(u8::is_ascii_hexdigit)
            .then(|| ReplId(digits.map(|d| d.to_ascii_lowercase())))
    }

    pub(crate) fn unless_none(self) -> Option<ReplId> {
        (self != ReplId::NONE).then_some(self)
    }

    pub(crate) fn random(rng: &mut fastrand::Rng) -> ReplId {
        ReplId(std::array::from_fn(|_| rng.digit(16) as u8))
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for ReplId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.escape_ascii().fmt(f)
    }
}

impl fmt::Debug for ReplId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// One exact state of the data, with what is needed to read the stream on from there.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Position {
    pub id: ReplId,
    pub offset: Offset,
    /// The database that the stream has selected.
    pub db: usize,
}

/// The caller's name for an incoming connection. It must not be used again for another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(pub u64);

/// Where a server listens.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

impl Address {
    /// Reads what it displays as.
    pub(crate) fn parse(text: &str) -> Option<Address> {
        let (host, port) = text.rsplit_once(':')?;
        Some(Address { host: parse_host(host.as_bytes())?, port: port.parse().ok()? })
    }
    /// Whether both name the same host and port. Host names have no case.
    pub fn is_same(&self, other: &Address) -> bool {
        self.port == other.port && self.host.eq_ignore_ascii_case(&other.host)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

/// The longest name that DNS allows.
pub(crate) const MAX_HOST_LEN: usize = 255;

/// Accepts only what can stand as one value in `INFO`, a log line and a config file.
pub(crate) fn parse_host(text: &[u8]) -> Option<String> {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b",=\"'\\".contains(byte);
    let is_valid = (1..=MAX_HOST_LEN).contains(&text.len()) && text.iter().all(is_plain);
    is_valid.then(|| String::from_utf8_lossy(text).into_owned())
}
