//! Sockets that accept connections.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::path::Path;

use platform::net::{Listening, UnixAccess, network};

use crate::connection::without_blocking;
use crate::{Connection, Handle, Token};

/// Dropping it closes it, and removes the file of a Unix socket.
#[derive(Debug)]
pub struct Listener {
    socket: Box<dyn Listening>,
    is_ready: bool,
}

impl Listener {
    /// An IPv6 address takes only IPv6 clients, so that both wildcards can be bound side by side.
    pub fn tcp(address: SocketAddr, backlog: i32) -> io::Result<Self> {
        Ok(Self { socket: network().listen(address, backlog)?, is_ready: false })
    }

    /// Replaces a socket that an earlier process left at `path`, but no other kind of file. Fails with
    /// `ResourceBusy` if that process still listens.
    pub fn unix(
        path: &Path,
        mode: Option<u32>,
        group: Option<u32>,
        backlog: i32,
    ) -> io::Result<Self> {
        let socket = network().listen_unix(path, UnixAccess { mode, group }, backlog)?;
        Ok(Self { socket, is_ready: false })
    }

    /// Sets the mark by which firewall and routing rules know the packets of accepted connections.
    pub fn set_mark(&self, mark: u32) -> io::Result<()> {
        self.socket.set_mark(mark)
    }

    pub fn register(&mut self, handle: &Handle, token: Token) -> io::Result<()> {
        handle.registry().add_listener(self.socket.descriptor(), token)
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
            match without_blocking(|| self.socket.accept()) {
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
    use std::fs;
    use std::os::unix::fs::PermissionsExt;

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
