//! Connections for those who may wait: the tools, and `MIGRATE`.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use rustls::StreamOwned;

use crate::look_up;
use crate::options::prefer;
use crate::tls::Context;

pub trait BlockingStream: Read + Write + Send {}
impl<T: Read + Write + Send> BlockingStream for T {}

/// Tries the host's addresses in turn. `timeout` bounds each try, and each later read and write.
pub fn connect_blocking(
    host: &str,
    port: u16,
    timeout: Duration,
    tls: Option<&Context>,
) -> io::Result<Box<dyn BlockingStream>> {
    let stream = connect_to_any(&look_up(host, port)?, timeout)?;
    prefer("TCP_NODELAY", stream.set_nodelay(true));
    stream.set_read_timeout(Some(timeout))?;
    stream.set_write_timeout(Some(timeout))?;
    let Some(context) = tls else { return Ok(Box::new(stream)) };
    let session = context.dial(host, stream.peer_addr()?.ip())?;
    Ok(Box::new(StreamOwned::new(session, stream)))
}

/// The error is that of the first address, which the system prefers.
fn connect_to_any(addresses: &[SocketAddr], timeout: Duration) -> io::Result<TcpStream> {
    let mut first_error = None;
    for address in addresses {
        match TcpStream::connect_timeout(address, timeout) {
            Ok(stream) => return Ok(stream),
            Err(error) => first_error = first_error.or(Some(error)),
        }
    }
    Err(first_error.unwrap_or(ErrorKind::NotFound.into()))
}
