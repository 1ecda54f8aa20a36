//! Connections for those who may wait: the tools, and `MIGRATE`.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use platform::net::network;
use rustls::StreamOwned;

use crate::tls::Context;
use crate::{BlockingStream, look_up};

/// Tries the host's addresses in turn. `timeout` bounds each try, and each later read and write.
pub fn connect_blocking(
    host: &str,
    port: u16,
    timeout: Duration,
    tls: Option<&Context>,
) -> io::Result<Box<dyn BlockingStream>> {
    let (stream, address) = connect_to_any(&look_up(host, port)?, timeout)?;
    let Some(context) = tls else { return Ok(stream) };
    let session = context.dial(host, address.ip())?;
    Ok(Box::new(StreamOwned::new(session, stream)))
}

/// The error is that of the first address, which the system prefers.
fn connect_to_any(
    addresses: &[SocketAddr],
    timeout: Duration,
) -> io::Result<(Box<dyn BlockingStream>, SocketAddr)> {
    let mut first_error = None;
    for &address in addresses {
        match network().connect_blocking(address, timeout) {
            Ok(stream) => return Ok((stream, address)),
            Err(error) => first_error = first_error.or(Some(error)),
        }
    }
    Err(first_error.unwrap_or(ErrorKind::NotFound.into()))
}
