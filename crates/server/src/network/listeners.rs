//! The sockets that the server listens on, and who gets in through them.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::time::{Duration, Instant};

use event_loop::{Connection, Listener};
use log::{debug, info, warn};
use rustix::io::Errno;

use crate::client::{Kind, Socket};
use crate::server::{Owner, Server};

#[derive(Default)]
pub(crate) struct Listeners {
    /// The Unix socket, if there is one, comes first.
    sockets: Vec<Listener>,
    /// From this index on, the sockets speak TLS.
    first_tls: usize,
    addresses: Vec<SocketAddr>,
    /// Accepting has failed, as it does without descriptors, and rests until then.
    resting_until: Option<Instant>,
}

const REST: Duration = Duration::from_millis(100);
const DENIED: &str = "-DENIED Regent is running in protected mode: it has no password, so it \
    serves only clients on its own host. From there, set a password with 'CONFIG SET requirepass', \
    or, if no stranger can reach this port, run 'CONFIG SET protected-mode no'.\r\n";

impl Listeners {
    pub fn handle_readiness(&mut self, index: usize) {
        if let Some(listener) = self.sockets.get_mut(index) {
            listener.handle_readiness();
        }
    }

    pub fn next_deadline(&self, now: Instant) -> Option<Instant> {
        self.sockets.iter().any(Listener::is_ready).then(|| self.resting_until.unwrap_or(now))
    }

    /// Whether a connection to this address surely arrives here.
    pub fn includes(&self, address: SocketAddr) -> bool {
        self.addresses.iter().any(|own| {
            let is_covered = own.ip().is_unspecified()
                && address.ip().is_loopback()
                && own.is_ipv4() == address.is_ipv4();
            *own == address || (is_covered && own.port() == address.port())
        })
    }

    pub fn close(&mut self) {
        self.sockets.clear();
    }
}

pub(crate) fn open(server: &mut Server) -> Result<(), String> {
    let config = &server.config;
    if let Some(path) = &config.unixsocket {
        let mode = Some(config.unixsocketperm).filter(|&mode| mode != 0);
        let group = config.unixsocketgroup.as_deref().map(find_group).transpose()?;
        Listener::unix(path, mode, group, config.tcp_backlog.cast_signed())
            .and_then(|listener| add(server, listener))
            .map_err(|error| format!("Failed opening Unix socket: {error}"))?;
    }
    rebind(server)?;
    if server.listeners.sockets.is_empty() {
        return Err("Configured to not listen anywhere, exiting.".into());
    }
    Ok(())
}

/// Replaces the TCP listeners with those that the settings name.
pub(crate) fn rebind(server: &mut Server) -> Result<(), String> {
    server.listeners.sockets.truncate(usize::from(server.config.unixsocket.is_some()));
    server.listeners.addresses.clear();
    server.listeners.first_tls = usize::MAX;
    listen_on_all(server, server.config.port, "tcp")?;
    server.listeners.first_tls = server.listeners.sockets.len();
    listen_on_all(server, server.config.tls_port, "tls")
}

fn find_group(name: &str) -> Result<u32, String> {
    let group = nix::unistd::Group::from_name(name).ok().flatten();
    Ok(group.ok_or_else(|| format!("unixsocketgroup: there is no group {name:?}"))?.gid.as_raw())
}

fn listen_on_all(server: &mut Server, port: u16, kind: &str) -> Result<(), String> {
    for name in server.config.bind.clone().iter().filter(|_| port != 0) {
        let host = name.strip_prefix('-').unwrap_or(name);
        let Err(error) = listen(server, host, port) else { continue };
        let is_optional = name.starts_with('-') && error.kind() == ErrorKind::AddrNotAvailable;
        if !is_optional && Errno::from_io_error(&error) != Some(Errno::AFNOSUPPORT) {
            return Err(format!("Failed listening on port {port} ({kind}) at {host}: {error}"));
        }
        info!("Not listening on {host}, which this host lacks: {error}");
    }
    Ok(())
}

pub(crate) fn log_readiness(server: &Server) {
    for (port, kind) in [(server.config.port, "tcp"), (server.config.tls_port, "tls")] {
        if server.listeners.addresses.iter().any(|address| address.port() == port) {
            info!("Ready to accept connections {kind}");
        }
    }
    if server.config.unixsocket.is_some() {
        info!("Ready to accept connections unix");
    }
}

pub(crate) fn accept(server: &mut Server) {
    let now = server.clock.now();
    server.listeners.resting_until.take_if(|until| *until <= now);
    if server.listeners.resting_until.is_some() {
        return;
    }
    for index in 0..server.listeners.sockets.len() {
        let (config, is_tls) = (&server.config, index >= server.listeners.first_tls);
        let share = if is_tls {
            config.max_new_tls_connections_per_cycle
        } else {
            config.max_new_connections_per_cycle
        };
        for _ in 0..share {
            match server.listeners.sockets[index].accept() {
                Ok(None) => break,
                Ok(Some(connection)) => {
                    if let Err(error) = welcome(server, connection, is_tls) {
                        debug!("Lost a connection as it was accepted: {error}");
                    }
                }
                Err(error) => {
                    warn!("Accepting client connection: {error}");
                    server.listeners.resting_until = Some(now + REST);
                    return;
                }
            }
        }
    }
}

fn listen(server: &mut Server, host: &str, port: u16) -> io::Result<()> {
    let ip: IpAddr = match host {
        "*" => Ipv4Addr::UNSPECIFIED.into(),
        "::*" => Ipv6Addr::UNSPECIFIED.into(),
        _ => (host, port).to_socket_addrs()?.min().ok_or(ErrorKind::AddrNotAvailable)?.ip(),
    };
    let address = SocketAddr::new(ip, port);
    add(server, Listener::tcp(address, server.config.tcp_backlog.cast_signed())?)?;
    server.listeners.addresses.push(address);
    Ok(())
}

fn add(server: &mut Server, mut listener: Listener) -> io::Result<()> {
    let token = Owner::Listeners.token(server.listeners.sockets.len());
    listener.register(server.event_loop.handle(), token)?;
    server.listeners.sockets.push(listener);
    Ok(())
}

fn welcome(server: &mut Server, mut connection: Connection, is_tls: bool) -> io::Result<()> {
    if let Some(context) = server.tls.context_if(is_tls) {
        connection.answer_tls(context)?;
    }
    let mut socket = Socket::new(connection)?;
    let config = &server.config;
    let refusal = if server.clients.connected() >= config.maxclients {
        Some("-ERR max number of clients reached\r\n")
    } else {
        let is_exposed = server.access.is_open_to_all() && !socket.peer.is_local();
        (config.protected_mode && is_exposed).then_some(DENIED)
    };
    if let Some(refusal) = refusal {
        server.stats.rejected_connections += 1;
        return socket.connection.write(refusal.as_bytes()).map(drop);
    }
    if config.tcp_keepalive != 0 {
        socket.connection.set_keepalive(Duration::from_secs(config.tcp_keepalive))?;
    }
    server.stats.connections += 1;
    let (session, now) = (server.access.new_session(), server.clock.now());
    server.clients.add(Kind::Normal, socket, session, server.event_loop.handle(), now).map(drop)
}
