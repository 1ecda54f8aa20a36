//! Sockets that accept connections.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use mio::Interest;
use mio::event::Source;
use mio::net::{TcpListener, UnixListener};
use socket2::{Domain, SockAddr, Socket, Type};

use crate::connection::{Stream, without_blocking};
use crate::{Connection, Handle, Token};

/// Dropping it closes it, and removes the file of a Unix socket.
#[derive(Debug)]
pub struct Listener {
    socket: Listening,
    is_ready: bool,
}

#[derive(Debug)]
enum Listening {
    Tcp(TcpListener),
    Unix(UnixListener, PathBuf),
}

impl Listener {
    /// An IPv6 address takes only IPv6 clients, so that both wildcards can be bound side by side.
    pub fn tcp(address: SocketAddr, backlog: i32) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        socket.set_reuse_address(true)?;
        // Accepted sockets inherit this.
        socket.set_tcp_nodelay(true)?;
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        socket.listen(backlog)?;
        Ok(Self { socket: Listening::Tcp(TcpListener::from_std(socket.into())), is_ready: false })
    }

    /// Replaces a socket that an earlier process left at `path`, but no other kind of file.
    pub fn unix(
        path: &Path,
        mode: Option<u32>,
        group: Option<u32>,
        backlog: i32,
    ) -> io::Result<Self> {
        if fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket()) {
            fs::remove_file(path)?;
        }
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        socket.set_nonblocking(true)?;
        socket.bind(&SockAddr::unix(path)?)?;
        // Before `listen`, so that nobody connects under the default permissions.
        if group.is_some() {
            std::os::unix::fs::chown(path, None, group)?;
        }
        if let Some(mode) = mode {
            fs::set_permissions(path, Permissions::from_mode(mode))?;
        }
        socket.listen(backlog)?;
        let listener = UnixListener::from_std(socket.into());
        Ok(Self { socket: Listening::Unix(listener, std::path::absolute(path)?), is_ready: false })
    }

    pub fn register(&mut self, handle: &Handle, token: Token) -> io::Result<()> {
        let source: &mut dyn Source = match &mut self.socket {
            Listening::Tcp(listener) => listener,
            Listening::Unix(listener, _) => listener,
        };
        handle.registry().register(source, token.into(), Interest::READABLE)
    }

    /// Takes note of an event.
    pub fn handle_readiness(&mut self) {
        self.is_ready = true;
    }

    /// Whether a connection may be waiting. If so, no event will come to say it again.
    pub fn is_ready(&self) -> bool {
        self.is_ready
    }

    /// The next waiting connection. After an error, such as running out of descriptors, the
    /// listener is still ready, and the caller should try again a little later.
    pub fn accept(&mut self) -> io::Result<Option<Connection>> {
        while self.is_ready {
            let accepted = without_blocking(|| match &self.socket {
                Listening::Tcp(listener) => Ok(Stream::Tcp(listener.accept()?.0)),
                Listening::Unix(listener, _) => Ok(Stream::Unix(listener.accept()?.0)),
            });
            match accepted {
                Ok(Some(stream)) => return Ok(Some(Connection::accepted(stream))),
                Ok(None) => self.is_ready = false,
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Listening::Unix(_, path) = &self.socket
            && let Err(error) = fs::remove_file(path)
        {
            log::warn!("Could not remove the Unix socket {}: {error}", path.display());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_unix_socket_replaces_a_stale_socket_but_not_a_file() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("socket");
        drop(std::os::unix::net::UnixListener::bind(&path).unwrap());
        let listener = Listener::unix(&path, Some(0o600), None, 1).unwrap();
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
        drop(listener);
        assert!(!path.exists());

        fs::write(&path, "data").unwrap();
        assert!(Listener::unix(&path, None, None, 1).is_err());
        assert_eq!(fs::read(&path).unwrap(), b"data");
    }
}
