//! Where a node listens.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Host {
    Ip(IpAddr),
    /// Holds no space, comma or quote, so it is safe in a hello, a log line and a file.
    Name(Arc<str>),
}

impl Host {
    /// The limit of DNS.
    const MAX_NAME_LEN: usize = 255;

    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok()?;
        if let Ok(ip) = text.parse() {
            return Some(Self::Ip(ip));
        }
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b".-_:%".contains(&byte);
        let is_valid = (1..=Self::MAX_NAME_LEN).contains(&text.len()) && text.bytes().all(is_plain);
        is_valid.then(|| Self::Name(text.into()))
    }

    pub(crate) fn is_name(&self) -> bool {
        matches!(self, Self::Name(_))
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(ip) => ip.fmt(f),
            Self::Name(name) => f.write_str(name),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    pub host: Host,
    pub port: u16,
}

impl Address {
    pub fn parse(host: &[u8], port: &[u8]) -> Option<Self> {
        Some(Self { host: Host::parse(host)?, port: parse_port(port)? })
    }

    /// Reads the form that `Display` writes.
    pub(crate) fn parse_joined(text: &[u8]) -> Option<Self> {
        let (host, port) = str::from_utf8(text).ok()?.rsplit_once(':')?;
        Self::parse(host.trim_matches(['[', ']']).as_bytes(), port.as_bytes())
    }

    /// `host port`, as events spell an address.
    pub(crate) fn spaced(&self) -> String {
        format!("{} {}", self.host, self.port)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.host {
            Host::Ip(IpAddr::V6(ip)) => write!(f, "[{ip}]:{}", self.port),
            host => write!(f, "{host}:{}", self.port),
        }
    }
}

pub(crate) fn parse_port(text: &[u8]) -> Option<u16> {
    resp_codec::parse_u64(text)?.try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_reads_back_as_printed() {
        for text in ["10.0.0.1:6379", "[::1]:1", "db-0.example:65535"] {
            assert_eq!(Address::parse_joined(text.as_bytes()).unwrap().to_string(), text);
        }
    }

    #[test]
    fn a_name_cannot_carry_separators() {
        for text in ["", "a b", "a,b", "a\r\nb", "a\"b"] {
            assert_eq!(Host::parse(text.as_bytes()), None, "{text:?}");
        }
    }
}
