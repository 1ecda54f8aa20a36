//! The file of a Unix socket. Only one that nobody listens on is replaced, and only our own removed.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use socket2::{Domain, SockAddr, Socket, Type};

/// Dropping it removes the file.
#[derive(Debug)]
pub(crate) struct SocketFile {
    /// Absolute, since the process may change its directory.
    path: PathBuf,
    identity: (u64, u64),
}

impl SocketFile {
    /// Fails with `ResourceBusy` if another process listens at `path`.
    pub fn bind(socket: &Socket, path: &Path) -> io::Result<Self> {
        let address = SockAddr::unix(path)?;
        if fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket()) {
            if is_listened_on(&address)? {
                return Err(io::Error::new(
                    ErrorKind::ResourceBusy,
                    "another process listens there",
                ));
            }
            fs::remove_file(path)?;
        }
        socket.bind(&address)?;
        Ok(Self { path: std::path::absolute(path)?, identity: identity(path)? })
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if identity(&self.path).is_ok_and(|found| found == self.identity)
            && let Err(error) = fs::remove_file(&self.path)
        {
            log::warn!("Could not remove the Unix socket {}: {error}", self.path.display());
        }
    }
}

/// A socket that this user may not try counts as stale, or one that a run as root left behind would
/// keep the service from starting.
fn is_listened_on(address: &SockAddr) -> io::Result<bool> {
    let probe = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    probe.set_nonblocking(true)?;
    Ok(match probe.connect(address) {
        Ok(()) => true,
        // Its queue of connections is full.
        Err(error) => error.kind() == ErrorKind::WouldBlock,
    })
}

fn identity(path: &Path) -> io::Result<(u64, u64)> {
    fs::symlink_metadata(path).map(|file| (file.dev(), file.ino()))
}
