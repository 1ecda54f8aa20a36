//! Listening, dialling and names.

use std::fs::{self, Permissions};
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use mio::net::{TcpListener, TcpStream};
use rustix::io::Errno;
use socket2::{Domain, SockRef, Type};

use super::socket_file::SocketFile;
use super::{System, poll};
use crate::net::{
    BlockingStream, Listening, Network, Poller, Registry, Socket, UnixAccess, prefer,
};

#[derive(Debug)]
struct UnixListener {
    /// It goes first. Once the socket is closed, another file may get its inode number.
    _file: SocketFile,
    socket: mio::net::UnixListener,
}

impl Network for System {
    fn new_poller(&self) -> io::Result<(Box<dyn Poller>, Arc<dyn Registry>)> {
        poll::new()
    }

    fn listen(&self, address: SocketAddr, backlog: i32) -> io::Result<Box<dyn Listening>> {
        let socket = new_socket(Domain::for_address(address))?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        prefer("SO_REUSEADDR", socket.set_reuse_address(true));
        // Accepted sockets inherit this.
        prefer("TCP_NODELAY", socket.set_tcp_nodelay(true));
        socket.bind(&address.into())?;
        socket.listen(backlog)?;
        Ok(Box::new(TcpListener::from_std(socket.into())))
    }

    fn listen_unix(
        &self,
        path: &Path,
        access: UnixAccess,
        backlog: i32,
    ) -> io::Result<Box<dyn Listening>> {
        let socket = new_socket(Domain::UNIX)?;
        let file = SocketFile::bind(&socket, path)?;
        // Before `listen`, so that nobody connects under the default permissions.
        if access.group.is_some() {
            chown(path, None, access.group)?;
        }
        if let Some(mode) = access.mode {
            fs::set_permissions(path, Permissions::from_mode(mode))?;
        }
        socket.listen(backlog)?;
        let socket = mio::net::UnixListener::from_std(socket.into());
        Ok(Box::new(UnixListener { _file: file, socket }))
    }

    fn connect(&self, address: SocketAddr, sources: &[SocketAddr]) -> io::Result<Box<dyn Socket>> {
        let socket = new_socket(Domain::for_address(address))?;
        prefer("TCP_NODELAY", socket.set_tcp_nodelay(true));
        for &source in sources.iter().filter(|source| source.is_ipv4() == address.is_ipv4()) {
            if socket.bind(&source.into()).is_ok() {
                break;
            }
        }
        match socket.connect(&address.into()) {
            Err(error) if Errno::from_io_error(&error) != Some(Errno::INPROGRESS) => Err(error),
            _ => Ok(Box::new(TcpStream::from_std(socket.into()))),
        }
    }

    fn connect_blocking(
        &self,
        address: SocketAddr,
        timeout: Duration,
    ) -> io::Result<Box<dyn BlockingStream>> {
        let stream = std::net::TcpStream::connect_timeout(&address, timeout)?;
        prefer("TCP_NODELAY", stream.set_nodelay(true));
        stream.set_read_timeout(Some(timeout))?;
        stream.set_write_timeout(Some(timeout))?;
        Ok(Box::new(stream))
    }

    fn resolve(&self, name: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
        Ok((name, port).to_socket_addrs()?.collect())
    }

    fn interface_index(&self, name: &str) -> Option<u32> {
        let any_socket = UnixDatagram::unbound().ok()?;
        rustix::net::netdevice::name_to_index(any_socket, name).ok()
    }
}

impl Listening for TcpListener {
    fn accept(&self) -> io::Result<Box<dyn Socket>> {
        Ok(Box::new(TcpListener::accept(self)?.0))
    }

    fn descriptor(&self) -> RawFd {
        self.as_raw_fd()
    }

    fn set_mark(&self, mark: u32) -> io::Result<()> {
        SockRef::from(self).set_mark(mark)
    }
}

impl Listening for UnixListener {
    fn accept(&self) -> io::Result<Box<dyn Socket>> {
        Ok(Box::new(self.socket.accept()?.0))
    }

    fn descriptor(&self) -> RawFd {
        self.socket.as_raw_fd()
    }

    fn set_mark(&self, _: u32) -> io::Result<()> {
        Ok(())
    }
}

fn new_socket(domain: Domain) -> io::Result<socket2::Socket> {
    let socket = socket2::Socket::new(domain, Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}
