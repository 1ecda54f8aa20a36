//! Sockets that accept connections.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use mio::Interest;
use mio::event::Source;
use mio::net::{TcpListener, UnixListener};
use socket2::{Domain, SockRef, Socket, Type};

use crate::options::prefer;
use crate::socket_file::SocketFile;
use crate::stream::{Stream, without_blocking};
use crate::{Connection, Handle, Token};

/// Dropping it closes it, and removes the file of a Unix socket.
#[derive(Debug)]
pub struct Listener {
    /// It goes first. Once the socket is closed, another file may get its inode number.
    _file: Option<SocketFile>,
    socket: Listening,
    is_ready: bool,
}

#[derive(Debug)]
enum Listening {
    Tcp(TcpListener),
    Unix(UnixListener),
}

impl Listener {
    /// An IPv6 address takes only IPv6 clients, so that both wildcards can be bound side by side.
    pub fn tcp(address: SocketAddr, backlog: i32) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        prefer("SO_REUSEADDR", socket.set_reuse_address(true));
        // Accepted sockets inherit this.
        prefer("TCP_NODELAY", socket.set_tcp_nodelay(true));
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        socket.listen(backlog)?;
        let socket = Listening::Tcp(TcpListener::from_std(socket.into()));
        Ok(Self { _file: None, socket, is_ready: false })
    }

    /// Replaces a socket that an earlier process left at `path`, but no other kind of file. Fails with
    /// `ResourceBusy` if that process still listens.
    pub fn unix(
        path: &Path,
        mode: Option<u32>,
        group: Option<u32>,
        backlog: i32,
    ) -> io::Result<Self> {
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        socket.set_nonblocking(true)?;
        let file = SocketFile::bind(&socket, path)?;
        // Before `listen`, so that nobody connects under the default permissions.
        if group.is_some() {
            std::os::unix::fs::chown(path, None, group)?;
        }
        if let Some(mode) = mode {
            fs::set_permissions(path, Permissions::from_mode(mode))?;
        }
        socket.listen(backlog)?;
        let socket = Listening::Unix(UnixListener::from_std(socket.into()));
        Ok(Self { _file: Some(file), socket, is_ready: false })
    }

    /// Sets the mark by which firewall and routing rules know the packets of accepted connections.
    pub fn set_mark(&self, mark: u32) -> io::Result<()> {
        match &self.socket {
            Listening::Tcp(listener) => SockRef::from(listener).set_mark(mark),
            Listening::Unix(_) => Ok(()),
        }
    }

    pub fn register(&mut self, handle: &Handle, token: Token) -> io::Result<()> {
        let source: &mut dyn Source = match &mut self.socket {
            Listening::Tcp(listener) => listener,
            Listening::Unix(listener) => listener,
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
                Listening::Unix(listener) => Ok(Stream::Unix(listener.accept()?.0)),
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

    #[test]
    fn a_unix_socket_is_left_alone_while_it_is_listened_on_even_with_a_full_queue() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("socket");
        let mut first = Listener::unix(&path, None, None, 0).unwrap();
        for _ in 0..3 {
            let refusal = Listener::unix(&path, None, None, 1).unwrap_err();
            assert_eq!(refusal.kind(), ErrorKind::ResourceBusy);
        }
        first.handle_readiness();
        assert!(first.accept().unwrap().is_some() && path.exists());
    }

    #[test]
    fn a_unix_socket_that_has_been_replaced_is_not_removed() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("socket");
        let first = Listener::unix(&path, None, None, 1).unwrap();
        fs::remove_file(&path).unwrap();
        let _second = Listener::unix(&path, None, None, 1).unwrap();
        drop(first);
        assert!(path.exists());
    }
}
