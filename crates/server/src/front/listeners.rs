//! The sockets that the server listens on, and who gets in through them.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::time::{Duration, Instant};

use event_loop::{Connection, Listener};
use log::{debug, info, warn};
use rustix::io::Errno;

use super::Front;
use crate::front::client::{Kind, Socket};
use crate::process::{Owner, Process};
use config::Config;
use event_loop::EventLoop;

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

    pub fn open(&mut self, process: &Process) -> Result<(), String> {
        let config = &process.config;
        if let Some(path) = &config.unixsocket {
            let mode = Some(config.unixsocketperm).filter(|&mode| mode != 0);
            let group = config.unixsocketgroup.as_deref().map(find_group).transpose()?;
            Listener::unix(path, mode, group, config.tcp_backlog.cast_signed())
                .and_then(|listener| self.add(&process.event_loop, listener))
                .map_err(|error| format!("Failed opening Unix socket: {error}"))?;
        }
        self.rebind(process)?;
        if self.sockets.is_empty() {
            return Err("Configured to not listen anywhere, exiting.".into());
        }
        Ok(())
    }

    /// Replaces the TCP listeners with those that the settings name.
    pub fn rebind(&mut self, process: &Process) -> Result<(), String> {
        self.sockets.truncate(usize::from(process.config.unixsocket.is_some()));
        self.addresses.clear();
        self.first_tls = usize::MAX;
        self.listen_on_all(process, process.config.port, "tcp")?;
        self.first_tls = self.sockets.len();
        self.listen_on_all(process, process.config.tls_port, "tls")
    }

    pub fn log_readiness(&self, config: &Config) {
        for (port, kind) in [(config.port, "tcp"), (config.tls_port, "tls")] {
            if self.addresses.iter().any(|address| address.port() == port) {
                info!("Ready to accept connections {kind}");
            }
        }
        if config.unixsocket.is_some() {
            info!("Ready to accept connections unix");
        }
    }

    fn listen_on_all(&mut self, process: &Process, port: u16, kind: &str) -> Result<(), String> {
        for name in process.config.bind.iter().filter(|_| port != 0) {
            let host = name.strip_prefix('-').unwrap_or(name);
            let Err(error) = self.listen(process, host, port) else { continue };
            let is_optional = name.starts_with('-') && error.kind() == ErrorKind::AddrNotAvailable;
            if !is_optional && Errno::from_io_error(&error) != Some(Errno::AFNOSUPPORT) {
                return Err(format!("Failed listening on port {port} ({kind}) at {host}: {error}"));
            }
            info!("Not listening on {host}, which this host lacks: {error}");
        }
        Ok(())
    }

    fn listen(&mut self, process: &Process, host: &str, port: u16) -> io::Result<()> {
        let ip: IpAddr = match host {
            "*" => Ipv4Addr::UNSPECIFIED.into(),
            "::*" => Ipv6Addr::UNSPECIFIED.into(),
            _ => (host, port).to_socket_addrs()?.min().ok_or(ErrorKind::AddrNotAvailable)?.ip(),
        };
        let address = SocketAddr::new(ip, port);
        self.add(
            &process.event_loop,
            Listener::tcp(address, process.config.tcp_backlog.cast_signed())?,
        )?;
        self.addresses.push(address);
        Ok(())
    }

    fn add(&mut self, event_loop: &EventLoop, mut listener: Listener) -> io::Result<()> {
        let token = Owner::Listeners.token(self.sockets.len());
        listener.register(event_loop.handle(), token)?;
        self.sockets.push(listener);
        Ok(())
    }
}

pub(crate) fn accept(front: &mut Front, process: &Process) {
    let now = process.clock.now();
    front.listeners.resting_until.take_if(|until| *until <= now);
    if front.listeners.resting_until.is_some() {
        return;
    }
    for index in 0..front.listeners.sockets.len() {
        let (config, is_tls) = (&process.config, index >= front.listeners.first_tls);
        let share = if is_tls {
            config.max_new_tls_connections_per_cycle
        } else {
            config.max_new_connections_per_cycle
        };
        for _ in 0..share {
            match front.listeners.sockets[index].accept() {
                Ok(None) => break,
                Ok(Some(connection)) => {
                    if let Err(error) = welcome(front, process, connection, is_tls) {
                        debug!("Lost a connection as it was accepted: {error}");
                    }
                }
                Err(error) => {
                    warn!("Accepting client connection: {error}");
                    front.listeners.resting_until = Some(now + REST);
                    return;
                }
            }
        }
    }
}

fn welcome(
    front: &mut Front,
    process: &Process,
    mut connection: Connection,
    is_tls: bool,
) -> io::Result<()> {
    if let Some(context) = process.tls.context_if(is_tls) {
        connection.answer_tls(context)?;
    }
    let mut socket = Socket::new(connection)?;
    let config = &process.config;
    let is_denied =
        config.protected_mode && front.access.is_open_to_all() && !socket.peer.is_local();
    let is_full = front.clients.connected() >= config.maxclients;
    let refusal = if is_full && (is_denied || !front.clients.make_room(process.clock.now())) {
        Some("-ERR max number of clients reached\r\n")
    } else {
        is_denied.then_some(DENIED)
    };
    if let Some(refusal) = refusal {
        front.stats.rejected_connections += 1;
        return socket.connection.write(refusal.as_bytes()).map(drop);
    }
    if config.tcp_keepalive != 0 {
        socket.connection.set_keepalive(Duration::from_secs(config.tcp_keepalive))?;
    }
    front.stats.connections += 1;
    let (session, now) = (front.access.new_session(), process.clock.now());
    front.clients.add(Kind::Normal, socket, session, process.event_loop.handle(), now).map(drop)
}

fn find_group(name: &str) -> Result<u32, String> {
    let group = nix::unistd::Group::from_name(name).ok().flatten();
    Ok(group.ok_or_else(|| format!("unixsocketgroup: there is no group {name:?}"))?.gid.as_raw())
}
