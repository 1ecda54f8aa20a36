//! A host and a port, as somebody has spelled them.

use std::fmt;

/// What a server was told to dial, or says that it listens at. The host is kept as text, since it is
/// shown and saved as it came. [`Address`](crate::Address) is the form that knows what a host means.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct HostPort {
    pub host: String,
    pub port: u16,
}

impl HostPort {
    /// The longest name that DNS allows.
    pub const MAX_HOST_LEN: usize = 255;

    /// Reads what it displays as.
    pub fn parse(text: &str) -> Option<Self> {
        let (host, port) = text.rsplit_once(':')?;
        Some(Self { host: Self::parse_host(host.as_bytes())?, port: port.parse().ok()? })
    }

    /// Accepts only what can stand as one value in `INFO`, a log line and a config file.
    pub fn parse_host(text: &[u8]) -> Option<String> {
        let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b",=\"'\\".contains(byte);
        let is_valid = (1..=Self::MAX_HOST_LEN).contains(&text.len()) && text.iter().all(is_plain);
        is_valid.then(|| String::from_utf8_lossy(text).into_owned())
    }

    /// Whether both name the same host and port. Host names have no case.
    pub fn is_same(&self, other: &Self) -> bool {
        self.port == other.port && self.host.eq_ignore_ascii_case(&other.host)
    }
}

impl fmt::Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}
