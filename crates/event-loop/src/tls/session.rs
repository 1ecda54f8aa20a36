//! One connection's TLS, over a socket that never blocks.

use std::io::{self, ErrorKind, Read, Write};

use crate::connection::{Stream, without_blocking};
use crate::{Readiness, Received};

#[derive(Debug)]
pub(crate) struct Session {
    inner: rustls::Connection,
    /// The last read filled its buffer, so more may be decrypted already.
    may_have_input: bool,
}

impl Session {
    pub fn new(inner: impl Into<rustls::Connection>) -> Box<Self> {
        Box::new(Self { inner: inner.into(), may_have_input: false })
    }

    pub fn may_have_input(&self) -> bool {
        self.may_have_input
    }

    pub fn has_unsent(&self) -> bool {
        self.inner.wants_write()
    }

    /// Those of the other side's certificate, once that has been verified.
    pub fn peer_names(&self) -> Option<super::Names> {
        super::Names::of(
            self.inner.peer_certificates().filter(|_| !self.is_handshaking())?.first()?,
        )
    }

    pub fn is_handshaking(&self) -> bool {
        self.inner.is_handshaking()
    }

    pub fn read(
        &mut self,
        stream: &mut Stream,
        readiness: &mut Readiness,
        buffer: &mut [u8],
    ) -> io::Result<Received> {
        /// Records need not carry data, so a full buffer alone would not bound a read.
        const MAX_SOCKET_READS: usize = 64;
        let mut filled = 0;
        let mut socket_reads = 0;
        self.may_have_input = true;
        while filled < buffer.len() && socket_reads < MAX_SOCKET_READS {
            match self.inner.reader().read(&mut buffer[filled..]) {
                Ok(len @ 1..) => filled += len,
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    if !readiness.readable {
                        self.may_have_input = false;
                        break;
                    }
                    socket_reads += 1;
                    self.receive(stream, readiness)?;
                }
                // Many clients close without saying so. Requests have lengths, so a cut one never runs.
                _ if filled == 0 => return Ok(Received::Closed),
                _ => break,
            }
        }
        Ok(if filled == 0 { Received::Nothing } else { Received::Bytes(filled) })
    }

    /// What it takes may wait here, up to `rustls`'s limit of 64 kB, until the socket has room.
    pub fn write(
        &mut self,
        stream: &mut Stream,
        readiness: &mut Readiness,
        bytes: &[u8],
    ) -> io::Result<usize> {
        let mut taken = 0;
        loop {
            self.flush(stream, readiness)?;
            if taken == bytes.len() || !readiness.writable {
                return Ok(taken);
            }
            match self.inner.writer().write(&bytes[taken..])? {
                0 => return Ok(taken),
                len => taken += len,
            }
        }
    }

    pub fn flush(&mut self, stream: &mut Stream, readiness: &mut Readiness) -> io::Result<()> {
        while self.inner.wants_write() && readiness.writable {
            match without_blocking(|| self.inner.write_tls(stream))? {
                None => readiness.writable = false,
                Some(0) => return Err(ErrorKind::WriteZero.into()),
                Some(_) => {}
            }
        }
        Ok(())
    }

    /// Says goodbye if the socket has room for it.
    pub fn close(&mut self, stream: &mut Stream, readiness: &mut Readiness) {
        self.inner.send_close_notify();
        let _best_effort = self.flush(stream, readiness);
    }

    fn receive(&mut self, stream: &mut Stream, readiness: &mut Readiness) -> io::Result<()> {
        readiness.readable = without_blocking(|| self.inner.read_tls(stream))?.is_some();
        let processed = self.inner.process_new_packets();
        // This sends the next step of the handshake, or the alert that explains a failure. If the
        // other end has gone, what it sent first is still to be read.
        let _reported_by_a_write = self.flush(stream, readiness);
        processed
            .map(drop)
            .map_err(|error| io::Error::new(ErrorKind::InvalidData, format!("TLS: {error}")))
    }
}
