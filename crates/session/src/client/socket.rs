//! A client's connection, which is its own or that of a member which relays it.

use std::io;

use event_loop::{Connection, Endpoint};
use wire::relay::{ACCEPTED, MAX_FRAME_BYTES, replies_header};

pub struct Socket {
    pub connection: Connection,
    /// The ends of the client's own connection.
    pub peer: Endpoint,
    pub local: Endpoint,
    /// It is to be logged in by its certificate, before its first request.
    pub awaits_certificate: bool,
    pub relayed: Option<Box<Relayed>>,
}

/// The primary's end of a connection that speaks [`wire::relay`].
pub struct Relayed {
    /// Since the introduction.
    pub read_bytes: u64,
    /// The rest of a frame that the connection has taken only in part.
    pub unsent: Vec<u8>,
}

impl Socket {
    pub fn new(connection: Connection) -> io::Result<Self> {
        Ok(Self {
            peer: connection.peer()?,
            local: connection.local()?,
            awaits_certificate: false,
            relayed: None,
            connection,
        })
    }

    /// Accepts a relay's introduction. That is the first thing which will be written.
    pub fn begin_relaying(&mut self) {
        self.relayed = Some(Box::new(Relayed { read_bytes: 0, unsent: ACCEPTED.to_vec() }));
    }

    /// Whether the client can only be on this host.
    pub fn is_local(&self) -> bool {
        let is_relay_local = || self.connection.peer().is_ok_and(|relay| relay.is_local());
        self.peer.is_local() && (self.relayed.is_none() || is_relay_local())
    }

    /// Whether bytes that [`Socket::write`] took still wait here.
    pub fn has_unsent(&self) -> bool {
        self.connection.has_unsent()
            || self.relayed.as_ref().is_some_and(|it| !it.unsent.is_empty())
    }

    /// Writes as much as is taken now, and returns how much that was.
    #[inline]
    pub fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.relayed {
            None => self.connection.write(bytes),
            Some(relayed) => relayed.write(&mut self.connection, bytes),
        }
    }
}

impl Relayed {
    fn write(&mut self, connection: &mut Connection, bytes: &[u8]) -> io::Result<usize> {
        let mut taken = 0;
        while self.flush(connection)? && taken < bytes.len() {
            let part = &bytes[taken..bytes.len().min(taken + MAX_FRAME_BYTES)];
            let header = replies_header(part.len());
            let sent = connection.write_parts([&header, part, &[]]);
            self.unsent.extend(header.iter().skip(sent));
            self.unsent.extend_from_slice(&part[sent.saturating_sub(header.len())..]);
            taken += part.len();
        }
        Ok(taken)
    }

    /// Returns whether nothing is left.
    fn flush(&mut self, connection: &mut Connection) -> io::Result<bool> {
        let written = connection.write(&self.unsent)?;
        self.unsent.drain(..written);
        if self.unsent.is_empty() {
            self.unsent = Vec::new();
        }
        Ok(self.unsent.is_empty())
    }
}
