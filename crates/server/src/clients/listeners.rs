//! The sockets that the server listens on, and who gets in through them.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::time::{Duration, Instant};

use config::Config;
use event_loop::{Connection, Endpoint, Listener};
use log::{debug, info, warn};
use rustix::io::Errno;
use session::{ClientId, Clients, Kind, Socket, Users};

use crate::admission::DENIED;
use crate::metrics::stats::Stats;
use crate::process::{Owner, Process};

#[derive(Default)]
pub(crate) struct Listeners {
    sockets: Vec<Listening>,
    last_index: usize,
    /// Accepting has failed, as it does without descriptors, and rests until then.
    resting_until: Option<Instant>,
    /// The connections that protected mode has let in to prove themselves members, oldest first.
    unproven: VecDeque<ClientId>,
    /// Those that have come in on `primary-port`, until they are taken.
    for_primary: Vec<Socket>,
}

struct Listening {
    listener: Listener,
    transport: Transport,
    /// `None` for the Unix socket.
    address: Option<SocketAddr>,
    /// The index in its token, which is never reused.
    index: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Transport {
    Tcp,
    Tls,
    Unix,
    /// `primary-port`.
    Relay,
}

pub(crate) const FULL: &str = "ERR max number of clients reached";

const REST: Duration = Duration::from_millis(100);
/// More than the members of the largest group open at once.
const MAX_UNPROVEN: usize = 128;

impl Listeners {
    pub fn handle_readiness(&mut self, index: usize) {
        if let Some(socket) = self.sockets.iter_mut().find(|socket| socket.index == index) {
            socket.listener.handle_readiness();
        }
    }

    pub fn next_deadline(&self, now: Instant) -> Option<Instant> {
        let is_ready = self.sockets.iter().any(|socket| socket.listener.is_ready());
        is_ready.then(|| self.resting_until.unwrap_or(now))
    }

    /// Whether a connection to this address surely arrives here.
    pub fn includes(&self, address: SocketAddr) -> bool {
        self.sockets.iter().filter_map(|socket| socket.address).any(|own| {
            let is_covered = own.ip().is_unspecified()
                && address.ip().is_loopback()
                && own.is_ipv4() == address.is_ipv4();
            own == address || (is_covered && own.port() == address.port())
        })
    }

    /// An address at which this host can dial the port.
    pub fn local_address(&self, port: u16) -> Option<SocketAddr> {
        let mut addresses = self.sockets.iter().filter_map(|socket| socket.address);
        Some(match addresses.find(|address| address.port() == port)? {
            SocketAddr::V4(own) if own.ip().is_unspecified() => (Ipv4Addr::LOCALHOST, port).into(),
            SocketAddr::V6(own) if own.ip().is_unspecified() => (Ipv6Addr::LOCALHOST, port).into(),
            own => own,
        })
    }

    pub fn close(&mut self) {
        self.sockets.clear();
    }

    /// The ports come first, so that a second start of a running server fails before it has touched
    /// a file.
    pub fn open(&mut self, process: &Process) -> Result<(), String> {
        self.rebind(process)?;
        if let Some(path) = &process.config.unixsocket {
            self.listen_on_file(process, path)?;
        }
        if self.sockets.is_empty() {
            return Err("Configured to not listen anywhere, exiting.".into());
        }
        Ok(())
    }

    /// Replaces the TCP listeners with those that the settings name.
    pub fn rebind(&mut self, process: &Process) -> Result<(), String> {
        self.sockets.retain(|socket| socket.transport == Transport::Unix);
        self.listen_on_port(process, process.config.port, Transport::Tcp)?;
        self.listen_on_port(process, process.config.tls_port, Transport::Tls)?;
        self.listen_on_port(process, process.config.primary_port, Transport::Relay)
    }

    pub fn take_for_primary(&mut self) -> Vec<Socket> {
        std::mem::take(&mut self.for_primary)
    }

    /// Lets in the connections that wait, up to each socket's share of a turn.
    pub fn accept(
        &mut self,
        clients: &mut Clients,
        stats: &mut Stats,
        users: &Users,
        process: &Process,
    ) {
        let now = process.clock.now();
        self.resting_until.take_if(|until| *until <= now);
        if self.resting_until.is_some() {
            return;
        }
        for index in 0..self.sockets.len() {
            let config = &process.config;
            let transport = self.sockets[index].transport;
            let is_tls = transport == Transport::Tls
                || (transport == Transport::Relay && config.is_group_on_tls());
            let share = if is_tls {
                config.max_new_tls_connections_per_cycle
            } else {
                config.max_new_connections_per_cycle
            };
            for _ in 0..share {
                let connection = match self.sockets[index].listener.accept() {
                    Ok(Some(connection)) => connection,
                    Ok(None) => break,
                    Err(error) => {
                        warn!("Accepting client connection: {error}");
                        self.resting_until = Some(now + REST);
                        return;
                    }
                };
                let welcomed = match open(connection, is_tls, process) {
                    Ok(socket) if transport == Transport::Relay => {
                        self.for_primary.push(socket);
                        continue;
                    }
                    Ok(socket) => welcome(clients, stats, users, process, socket, is_tls),
                    Err(error) => Err(error),
                };
                match welcomed {
                    Ok(Some(id)) => self.limit_unproven(id, clients, config),
                    Ok(None) => {}
                    Err(error) => debug!("Lost a connection as it was accepted: {error}"),
                }
            }
        }
    }

    pub fn log_readiness(&self) {
        for transport in [Transport::Tcp, Transport::Tls, Transport::Unix] {
            if self.sockets.iter().any(|socket| socket.transport == transport) {
                info!("Ready to accept connections {}", transport.name());
            }
        }
    }

    /// Strangers must not take the places of the clients that protected mode lets in.
    fn limit_unproven(&mut self, new: ClientId, clients: &mut Clients, config: &Config) {
        if !clients[new].login.is_shut_out() {
            return;
        }
        self.unproven.retain(|&id| clients.get(id).is_some_and(|it| it.login.is_shut_out()));
        self.unproven.push_back(new);
        if self.unproven.len() > MAX_UNPROVEN.min(config.maxclients / 2)
            && let Some(oldest) = self.unproven.pop_front()
        {
            clients.close(oldest);
        }
    }

    fn listen_on_file(&mut self, process: &Process, path: &Path) -> Result<(), String> {
        let config = &process.config;
        let mode = Some(config.unixsocketperm).filter(|&mode| mode != 0);
        let group = config.unixsocketgroup.as_deref().map(find_group).transpose()?;
        let outcome = Listener::unix(path, mode, group, config.tcp_backlog.cast_signed())
            .and_then(|listener| self.add(process, listener, Transport::Unix, None));
        match outcome {
            Ok(()) => Ok(()),
            // Servers whose files were copied from each other may differ only in their ports.
            Err(error) if error.kind() == ErrorKind::ResourceBusy && !self.sockets.is_empty() => {
                warn!("Not listening on {path:?}: {error}. Give each server its own 'unixsocket'");
                Ok(())
            }
            Err(error) => Err(format!("Failed opening Unix socket: {path:?}: {error}")),
        }
    }

    fn listen_on_port(
        &mut self,
        process: &Process,
        port: u16,
        transport: Transport,
    ) -> Result<(), String> {
        let kind = transport.name();
        for (listener, address) in bind_all(&process.config, port, kind)? {
            self.add(process, listener, transport, Some(address))
                .map_err(|error| format!("Failed listening on port {port} ({kind}): {error}"))?;
        }
        Ok(())
    }

    fn add(
        &mut self,
        process: &Process,
        mut listener: Listener,
        transport: Transport,
        address: Option<SocketAddr>,
    ) -> io::Result<()> {
        let mark = process.config.socket_mark_id;
        if mark != 0
            && let Err(error) = listener.set_mark(mark)
        {
            warn!("Listening without 'socket-mark-id {mark}', which needs CAP_NET_ADMIN: {error}");
        }
        self.last_index += 1;
        let index = self.last_index;
        listener.register(process.event_loop.handle(), Owner::Listeners.token(index))?;
        self.sockets.push(Listening { listener, transport, address, index });
        Ok(())
    }
}

impl Transport {
    fn name(self) -> &'static str {
        match self {
            Self::Tcp => "tcp",
            Self::Tls => "tls",
            Self::Unix => "unix",
            Self::Relay => "primary-port",
        }
    }
}

/// Listens on a port at each address of `bind`. Port 0 is none. `kind` is for the error.
pub(crate) fn bind_all(
    config: &Config,
    port: u16,
    kind: &str,
) -> Result<Vec<(Listener, SocketAddr)>, String> {
    let mut bound = Vec::new();
    for name in config.bind.iter().filter(|_| port != 0) {
        let host = name.strip_prefix('-').unwrap_or(name);
        let error = match listen(config, host, port) {
            Ok(listening) => {
                bound.push(listening);
                continue;
            }
            Err(error) => error,
        };
        let is_optional = name.starts_with('-') && is_address_missing(&error);
        if !is_optional && !is_family_missing(&error) {
            return Err(format!("Failed listening on port {port} ({kind}) at {host}: {error}"));
        }
        info!("Not listening on {host}, which this host lacks: {error}");
    }
    Ok(bound)
}

/// Whether protected mode is against a client at this address.
pub(crate) fn is_kept_out(peer: &Endpoint, users: &Users, config: &Config) -> bool {
    config.protected_mode && users.is_open() && !peer.is_local()
}

fn open(mut connection: Connection, is_tls: bool, process: &Process) -> io::Result<Socket> {
    if let Some(context) = process.tls.context_if(is_tls) {
        connection.answer_tls(context)?;
    }
    let idle = Duration::from_secs(process.config.tcp_keepalive);
    platform::net::prefer("SO_KEEPALIVE", connection.set_keepalive(idle));
    Socket::new(connection)
}

fn welcome(
    clients: &mut Clients,
    stats: &mut Stats,
    users: &Users,
    process: &Process,
    mut socket: Socket,
    is_tls: bool,
) -> io::Result<Option<ClientId>> {
    let config = &process.config;
    socket.awaits_certificate = is_tls && config.tls_auth_clients_user != config::TlsUserField::Off;
    let is_denied = is_kept_out(&socket.peer, users, config);
    let is_full = clients.connected() >= config.maxclients;
    // A member of the group needs no password, so it gets the chance to prove that it is one.
    let may_prove = is_denied && process.membership.is_some();
    let refusal = if is_full && (is_denied || !clients.make_room(process.clock.now())) {
        Some(FULL)
    } else {
        (is_denied && !may_prove).then_some(DENIED)
    };
    if let Some(refusal) = refusal {
        stats.rejected_connections += 1;
        return socket.connection.write(format!("-{refusal}\r\n").as_bytes()).map(|_| None);
    }
    stats.connections += 1;
    socket.awaits_certificate &= !may_prove;
    let login = if may_prove { users.shut_out_login() } else { users.new_login() };
    super::add(clients, process, Kind::Normal, socket, login).map(Some)
}

/// A name stands for one address, as in the peers: the first that this host has, IPv4 before IPv6.
fn listen(config: &Config, host: &str, port: u16) -> io::Result<(Listener, SocketAddr)> {
    let mut addresses = match host {
        "*" => vec![(Ipv4Addr::UNSPECIFIED, port).into()],
        "::*" => vec![(Ipv6Addr::UNSPECIFIED, port).into()],
        _ => event_loop::look_up(host, port)
            .map_err(|error| io::Error::new(ErrorKind::AddrNotAvailable, error))?,
    };
    // A second start must pick the same one, and fail, whatever order DNS gives.
    addresses.sort();
    let mut first_error = None;
    for address in addresses {
        match Listener::tcp(address, config.tcp_backlog.cast_signed()) {
            Ok(listener) => return Ok((listener, address)),
            Err(error) if is_address_missing(&error) || is_family_missing(&error) => {
                first_error = first_error.or(Some(error));
            }
            Err(error) => return Err(error),
        }
    }
    Err(first_error.unwrap_or(ErrorKind::AddrNotAvailable.into()))
}

fn is_address_missing(error: &io::Error) -> bool {
    error.kind() == ErrorKind::AddrNotAvailable || Errno::from_io_error(error) == Some(Errno::NODEV)
}

/// Kernels and sandboxes without IPv6 say so in several ways.
fn is_family_missing(error: &io::Error) -> bool {
    let causes = [Errno::AFNOSUPPORT, Errno::PFNOSUPPORT, Errno::PROTONOSUPPORT, Errno::NOPROTOOPT];
    Errno::from_io_error(error).is_some_and(|cause| causes.contains(&cause))
}

fn find_group(name: &str) -> Result<u32, String> {
    let group = nix::unistd::Group::from_name(name).ok().flatten();
    Ok(group.ok_or_else(|| format!("unixsocketgroup: there is no group {name:?}"))?.gid.as_raw())
}
