//! The two kinds of socket under a connection.

use std::io::{self, ErrorKind, IoSliceMut, Read};
use std::net::Shutdown;
use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use mio::net::{TcpStream, UnixStream};
use rustix::net::{RecvAncillaryBuffer, RecvFlags, ReturnFlags, recvmsg};
use socket2::{SockRef, TcpKeepalive};

use crate::net::{Endpoint, Socket, prefer};

/// Linux refuses a longer wait before the first probe, or between two.
const MAX_KEEPALIVE: Duration = Duration::from_secs(32_767);
const KEEPALIVE_PROBES: u32 = 3;

impl Socket for TcpStream {
    /// A short read has drained a stream socket, as epoll(7) says, which saves the call that would fail.
    fn receive(&mut self, buffer: &mut [u8]) -> io::Result<(usize, bool)> {
        let len = self.read(buffer)?;
        Ok((len, len == buffer.len()))
    }

    fn check_connected(&self) -> io::Result<()> {
        if let Some(error) = self.take_error()? {
            return Err(error);
        }
        // Dialling a local port that nobody listens on can, by chance, pick that same port as the
        // source. The socket would then talk to itself, and keep the port from its owner.
        if self.peer_addr()? == self.local_addr()? {
            prefer("SO_LINGER", SockRef::from(self).set_linger(Some(Duration::ZERO)));
            return Err(ErrorKind::ConnectionRefused.into());
        }
        Ok(())
    }

    fn shut_down(&self) {
        let _over_already = self.shutdown(Shutdown::Both);
    }

    fn end_writes(&self) {
        let _over_already = self.shutdown(Shutdown::Write);
    }

    fn local(&self) -> io::Result<Endpoint> {
        self.local_addr().map(Endpoint::Tcp)
    }

    fn peer(&self) -> io::Result<Endpoint> {
        self.peer_addr().map(Endpoint::Tcp)
    }

    fn descriptor(&self) -> RawFd {
        self.as_raw_fd()
    }

    fn set_nodelay(&self, nodelay: bool) -> io::Result<()> {
        TcpStream::set_nodelay(self, nodelay)
    }

    fn set_keepalive(&self, idle: Duration) -> io::Result<()> {
        let idle = idle.min(MAX_KEEPALIVE);
        let interval = (idle / KEEPALIVE_PROBES).max(Duration::from_secs(1));
        let probes = TcpKeepalive::new().with_time(idle).with_interval(interval);
        SockRef::from(self).set_tcp_keepalive(&probes.with_retries(KEEPALIVE_PROBES))
    }
}

impl Socket for UnixStream {
    /// A read stops after bytes that came with descriptors. The kernel closes those, since there is
    /// no room for them, and says so.
    fn receive(&mut self, buffer: &mut [u8]) -> io::Result<(usize, bool)> {
        let capacity = buffer.len();
        let parts = &mut [IoSliceMut::new(buffer)];
        let no_room = &mut RecvAncillaryBuffer::default();
        let message = recvmsg(self, parts, no_room, RecvFlags::empty())?;
        let stopped_early = message.flags.contains(ReturnFlags::CTRUNC);
        Ok((message.bytes, stopped_early || message.bytes == capacity))
    }

    fn check_connected(&self) -> io::Result<()> {
        Ok(())
    }

    fn shut_down(&self) {
        let _over_already = self.shutdown(Shutdown::Both);
    }

    fn end_writes(&self) {
        let _over_already = self.shutdown(Shutdown::Write);
    }

    fn local(&self) -> io::Result<Endpoint> {
        Ok(Endpoint::Unix(self.local_addr()?.as_pathname().unwrap_or("".as_ref()).into()))
    }

    fn peer(&self) -> io::Result<Endpoint> {
        self.local()
    }

    fn descriptor(&self) -> RawFd {
        self.as_raw_fd()
    }

    fn set_nodelay(&self, _: bool) -> io::Result<()> {
        Ok(())
    }

    fn set_keepalive(&self, _: Duration) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use socket2::{Domain, Type};

    use super::*;

    #[test]
    fn a_keepalive_beyond_the_kernels_limit_is_capped() {
        let socket = socket2::Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        let stream = TcpStream::from_std(socket.into());
        for (asked, granted) in [(1, 1), (300, 300), (40_000, 32_767), (u64::MAX, 32_767)] {
            stream.set_keepalive(Duration::from_secs(asked)).unwrap();
            assert_eq!(SockRef::from(&stream).tcp_keepalive_time().unwrap().as_secs(), granted);
        }
    }
}
