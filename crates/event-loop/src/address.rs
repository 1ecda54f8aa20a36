//! From the text that names a host to its addresses.
//!
//! An address is a `SocketAddr` even where no port is meant, since only that holds an IPv6 scope.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, SocketAddrV6};

use platform::net::network;

/// Reads an IP address, which may have a scope, as in `fe80::1%eth0` or `fe80::1%2`. It is `None`
/// for a name, and for an interface that this host lacks. This does not block.
pub fn parse_address(host: &str, port: u16) -> Option<SocketAddr> {
    let Some((ip, scope)) = host.split_once('%') else {
        return Some(SocketAddr::new(host.parse().ok()?, port));
    };
    let ip = ip.parse().ok()?;
    let interface = scope.parse().ok().or_else(|| network().interface_index(scope))?;
    Some(SocketAddrV6::new(ip, port, 0, interface).into())
}

/// At least one address, in the order that the system prefers. For a name, this blocks.
pub fn look_up(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    if let Some(address) = parse_address(host, port) {
        return Ok(vec![address]);
    }
    let mut addresses = Vec::new();
    for address in network().resolve(host, port)? {
        if !addresses.contains(&address) {
            addresses.push(address);
        }
    }
    if addresses.is_empty() {
        return Err(io::Error::new(ErrorKind::NotFound, "the name has no address"));
    }
    Ok(addresses)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scope_is_an_interface_or_its_number() {
        let expected = "[fe80::1%1]:7".parse().ok();
        assert_eq!(parse_address("fe80::1%lo", 7), expected);
        assert_eq!(parse_address("fe80::1%1", 7), expected);
        assert_ne!(parse_address("fe80::1", 7), expected);
        for text in ["fe80::1%no-such-link", "fe80::1%", "127.0.0.1%lo", "localhost"] {
            assert_eq!(parse_address(text, 7), None, "{text}");
        }
    }
}
