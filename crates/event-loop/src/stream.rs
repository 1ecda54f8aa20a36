//! The two kinds of socket under a connection.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read, Write};

use mio::net::{TcpStream, UnixStream};
use rustix::net::{RecvAncillaryBuffer, RecvFlags, ReturnFlags, recvmsg};

#[derive(Debug)]
pub(crate) enum Stream {
    Tcp(TcpStream),
    Unix(UnixStream),
}

impl Stream {
    /// Reads, and says whether more may be waiting, urgent data aside. A short read has drained a
    /// stream socket, as epoll(7) says, which saves the call that would fail.
    #[inline]
    pub fn receive(&mut self, buffer: &mut [u8]) -> io::Result<(usize, bool)> {
        let (len, stopped_early) = match self {
            Self::Tcp(stream) => (stream.read(buffer)?, false),
            Self::Unix(stream) => {
                // A read stops after bytes that came with descriptors. The kernel closes those, since
                // there is no room for them, and says so.
                let parts = &mut [IoSliceMut::new(buffer)];
                let no_room = &mut RecvAncillaryBuffer::default();
                let message = recvmsg(stream, parts, no_room, RecvFlags::empty())?;
                (message.bytes, message.flags.contains(ReturnFlags::CTRUNC))
            }
        };
        Ok((len, stopped_early || len == buffer.len()))
    }
}

impl Read for Stream {
    #[inline]
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.receive(buffer).map(|(len, _)| len)
    }
}

impl Write for Stream {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::Tcp(stream) => stream.write(bytes),
            Self::Unix(stream) => stream.write(bytes),
        }
    }

    fn write_vectored(&mut self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        match self {
            Self::Tcp(stream) => stream.write_vectored(parts),
            Self::Unix(stream) => stream.write_vectored(parts),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// `None` if the operation would have blocked.
#[inline]
pub(crate) fn without_blocking<T>(
    mut operation: impl FnMut() -> io::Result<T>,
) -> io::Result<Option<T>> {
    loop {
        match operation() {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
            result => return result.map(Some),
        }
    }
}
