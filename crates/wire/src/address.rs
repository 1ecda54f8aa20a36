//! Where a node listens.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use crate::HostPort;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Host {
    Ip(IpAddr),
    /// What must be looked up: a host name, or an IPv6 address with a scope, as in `fe80::1%eth0`.
    /// Holds no space, comma or quote, so it is safe in a hello, a log line and a file.
    Name(Arc<str>),
}

impl Host {
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok()?;
        if let Ok(ip) = text.parse() {
            return Some(Self::Ip(ip));
        }
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b".-_:%".contains(&byte);
        let is_valid =
            (1..=HostPort::MAX_HOST_LEN).contains(&text.len()) && text.bytes().all(is_plain);
        is_valid.then(|| Self::Name(text.into()))
    }

    /// Whether it is a host name, and not an address of any kind.
    pub fn is_name(&self) -> bool {
        matches!(self, Self::Name(_)) && self.scope().is_none()
    }

    fn scope(&self) -> Option<&str> {
        let Self::Name(text) = self else { return None };
        let (ip, scope) = text.split_once('%')?;
        ip.parse::<Ipv6Addr>().is_ok().then_some(scope)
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
    pub fn parse_joined(text: &[u8]) -> Option<Self> {
        let (host, port) = str::from_utf8(text).ok()?.rsplit_once(':')?;
        Self::parse(host.trim_matches(['[', ']']).as_bytes(), port.as_bytes())
    }

    /// Nodes report link-local addresses without a scope, and such an address cannot be dialled. It
    /// is on the same link as the `reporter`.
    pub fn in_scope_of(&self, reporter: &Self) -> Self {
        match (&self.host, reporter.host.scope()) {
            (Host::Ip(IpAddr::V6(ip)), Some(scope)) if ip.is_unicast_link_local() => {
                Self { host: Host::Name(format!("{ip}%{scope}").into()), port: self.port }
            }
            _ => self.clone(),
        }
    }

    /// `None` if nothing could dial that host.
    pub fn of(spelled: &HostPort) -> Option<Self> {
        Some(Self { host: Host::parse(spelled.host.as_bytes())?, port: spelled.port })
    }

    pub fn to_host_port(&self) -> HostPort {
        HostPort { host: self.host.to_string(), port: self.port }
    }

    /// `host port`, as events spell an address.
    pub fn spaced(&self) -> String {
        format!("{} {}", self.host, self.port)
    }
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Self {
        let host = match address {
            SocketAddr::V6(address) if address.scope_id() != 0 => {
                Host::Name(format!("{}%{}", address.ip(), address.scope_id()).into())
            }
            _ => Host::Ip(address.ip()),
        };
        Self { host, port: address.port() }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.host {
            Host::Ip(IpAddr::V6(ip)) => write!(f, "[{ip}]:{}", self.port),
            host if host.scope().is_some() => write!(f, "[{host}]:{}", self.port),
            host => write!(f, "{host}:{}", self.port),
        }
    }
}

pub fn parse_port(text: &[u8]) -> Option<u16> {
    resp_codec::parse_u64(text)?.try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_reads_back_as_printed() {
        for text in ["10.0.0.1:6379", "[::1]:1", "[fe80::1%eth0]:1", "db-0.example:65535"] {
            assert_eq!(Address::parse_joined(text.as_bytes()).unwrap().to_string(), text);
        }
    }

    #[test]
    fn only_a_link_local_address_takes_its_reporters_scope() {
        let parse = |text: &str| Address::parse_joined(text.as_bytes()).unwrap();
        let reporter = parse("[fe80::1%eth0]:1");
        assert!(!reporter.host.is_name());
        assert_eq!(parse("[fe80::2]:2").in_scope_of(&reporter), parse("[fe80::2%eth0]:2"));
        for text in ["[fe80::2%eth1]:2", "[2001:db8::2]:2", "10.0.0.2:2", "db:2"] {
            assert_eq!(parse(text).in_scope_of(&reporter), parse(text));
        }
    }

    #[test]
    fn a_name_cannot_carry_separators() {
        for text in ["", "a b", "a,b", "a\r\nb", "a\"b"] {
            assert_eq!(Host::parse(text.as_bytes()), None, "{text:?}");
        }
    }
}
