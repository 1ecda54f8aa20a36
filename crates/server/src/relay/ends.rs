//! The two connections of a pipe: the client's, and the link to the primary.

use config::HostPort;
use event_loop::{Connection, Received};
use session::Socket;
use wire::relay::Deframer;

use super::unsent::Unsent;

pub(super) struct ClientEnd {
    pub socket: Socket,
    pub replies: Unsent,
    /// Nothing more is read from it.
    pub has_ended: bool,
    /// It can no longer be written to. What it has sent still runs, as on any port.
    pub is_deaf: bool,
}

pub(super) struct Link {
    pub connection: Connection,
    pub server: HostPort,
    pub trust: Trust,
    pub frames: Deframer,
    pub sent_bytes: u64,
    pub writes: Writes,
}

/// What this member's own role says of the server at the other end.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Trust {
    Primary,
    /// It is named by the former primary, and this member has yet to hear that from the Sentinels.
    Unconfirmed,
    /// It gets no more requests. If it has handed over, it will say so.
    Replaced,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Writes {
    Open,
    Ended,
    /// It is not known how much has arrived.
    Failed,
}

/// A move comes after all the replies, and some clients read none until they have sent a whole
/// pipeline. So a pipe takes up to this much from a primary that has been replaced.
const MAX_MOVED_REPLY_BYTES: usize = 256 << 20;

impl ClientEnd {
    pub fn is_readable(&self) -> bool {
        !self.has_ended && self.socket.connection.is_readable()
    }

    pub fn receive<'a>(&mut self, buffer: &'a mut [u8]) -> &'a [u8] {
        if self.is_readable() {
            match self.socket.connection.read(buffer) {
                Ok(Received::Bytes(len)) => return &buffer[..len],
                Ok(Received::Nothing) => {}
                Ok(Received::Closed) | Err(_) => self.has_ended = true,
            }
        }
        &[]
    }

    /// Returns whether none is left.
    pub fn discard_input(&mut self, buffer: &mut [u8]) -> bool {
        let connection = &mut self.socket.connection;
        !matches!(connection.read(buffer), Ok(Received::Bytes(_))) || !connection.is_readable()
    }

    pub fn send(&mut self, replies: &[u8]) {
        if !self.is_deaf && self.replies.send(&mut self.socket.connection, replies).is_err() {
            self.is_deaf = true;
            self.replies = Unsent::default();
        }
    }
}

impl Link {
    pub fn takes_requests(&self) -> bool {
        self.writes == Writes::Open && self.trust != Trust::Replaced
    }

    pub fn may_read(&self, replies: &Unsent, is_after_failover: bool) -> bool {
        let may_have_moved = is_after_failover || self.trust == Trust::Replaced;
        let max_len = if may_have_moved { MAX_MOVED_REPLY_BYTES } else { 0 };
        self.connection.is_readable() && replies.len() <= max_len
    }

    /// After a failure, the primary's last replies may still be there to read.
    pub fn send(&mut self, requests: &mut Unsent, fresh: &[u8]) {
        match requests.send(&mut self.connection, fresh) {
            Ok(len) => self.sent_bytes += len as u64,
            Err(_) => self.writes = Writes::Failed,
        }
    }

    pub fn end_writes(&mut self) {
        if self.writes == Writes::Open && !self.connection.has_unsent() {
            self.connection.end_writes();
            self.writes = Writes::Ended;
        }
    }
}
