//! Dialling other nodes, and the TLS of all connections.

mod tls;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use config::Config;
use event_loop::{Connection, Handle, Token};

pub(crate) use self::tls::Tls;

/// Starts to connect to another node of the group.
pub(crate) fn dial(
    to: SocketAddr,
    token: Token,
    config: &Config,
    tls: &Tls,
    handle: &Handle,
) -> io::Result<Connection> {
    let source = config.bind_source_addr.as_deref().map(str::parse::<IpAddr>).transpose();
    let context = tls.context_if(config.tls_replication);
    let mut connection = Connection::connect(to, source.map_err(io::Error::other)?, context)?;
    connection.register(handle, token)?;
    if config.tcp_keepalive != 0 {
        connection.set_keepalive(Duration::from_secs(config.tcp_keepalive))?;
    }
    Ok(connection)
}

/// The port on which the other nodes of the group should reach this one.
pub(crate) fn group_port(config: &Config) -> u16 {
    if config.tls_replication && config.tls_port != 0 { config.tls_port } else { config.port }
}

/// The port that stands for this process in reports.
pub(crate) fn main_port(config: &Config) -> u16 {
    if config.port == 0 { config.tls_port } else { config.port }
}
