//! The datagrams of sd_notify(3). The crates for it cannot reach an abstract socket.

#![allow(clippy::disallowed_types, reason = "a simulated node is not supervised")]

use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;
use std::{env, io};

use config::{Config, Supervised};
use log::warn;

/// A manager that has stopped reading must not stop the server too.
const PATIENCE: Duration = Duration::from_secs(5);

/// `assignments` are lines such as `READY=1`.
pub(super) fn notify(config: &Config, assignments: &str) {
    if matches!(config.supervised, Supervised::Systemd | Supervised::Auto)
        && let Err(error) = send(assignments)
    {
        warn!("Can't notify systemd: {error}");
    }
}

fn send(assignments: &str) -> io::Result<()> {
    let Some(name) = env::var_os("NOTIFY_SOCKET") else { return Ok(()) };
    let address = match name.as_bytes().strip_prefix(b"@") {
        Some(abstract_name) => SocketAddr::from_abstract_name(abstract_name)?,
        None => SocketAddr::from_pathname(&name)?,
    };
    let socket = UnixDatagram::unbound()?;
    socket.set_write_timeout(Some(PATIENCE))?;
    socket.send_to_addr(assignments.as_bytes(), &address).map(drop)
}
