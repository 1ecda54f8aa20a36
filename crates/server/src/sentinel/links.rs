//! A Sentinel's connections to servers and to other Sentinels.

use std::collections::BTreeSet;
use std::{io, mem};

use event_loop::{Readiness, Received, Token};
use group::Refusal;
use log::{debug, warn};
use platform::hash::HashMap;
use resp_codec::Frame;
use sentinel::{ConnectionId, Sentinel, Time};

use crate::network::Outgoing;
use crate::process::Owner;

#[derive(Default)]
pub(super) struct Links {
    /// By the index in their tokens, which is never reused.
    links: HashMap<usize, Link>,
    indexes: HashMap<ConnectionId, usize>,
    last_index: usize,
    to_read: BTreeSet<usize>,
    to_write: BTreeSet<usize>,
    buffer: Vec<u8>,
    reported: BTreeSet<String>,
}

struct Link {
    id: ConnectionId,
    connection: Outgoing,
    is_established: bool,
    input: Vec<u8>,
    output: Vec<u8>,
}

const READ_BYTES: usize = 64 * 1024;
/// A hundred times the longest `INFO`. A node that sends more in one reply is not making sense.
const MAX_REPLY_BYTES: usize = 4 << 20;

impl Links {
    pub fn connect(
        &mut self,
        id: ConnectionId,
        dial: impl FnOnce(Token) -> io::Result<Outgoing>,
    ) -> io::Result<()> {
        self.last_index += 1;
        let connection = dial(Owner::Sentinel.token(self.last_index))?;
        self.indexes.insert(id, self.last_index);
        self.links.insert(
            self.last_index,
            Link { id, connection, is_established: false, input: Vec::new(), output: Vec::new() },
        );
        Ok(())
    }

    pub fn send(&mut self, id: ConnectionId, bytes: &[u8]) {
        if let Some(&index) = self.indexes.get(&id) {
            self.links
                .get_mut(&index)
                .expect("an index has its link")
                .output
                .extend_from_slice(bytes);
            self.to_write.insert(index);
        }
    }

    pub fn close(&mut self, id: ConnectionId) {
        if let Some(index) = self.indexes.remove(&id) {
            self.links.remove(&index);
        }
    }

    pub fn handle_readiness(&mut self, index: usize, readiness: Readiness) {
        let Some(link) = self.links.get_mut(&index) else { return };
        link.connection.handle_readiness(readiness);
        self.to_read.insert(index);
        if !link.output.is_empty() {
            self.to_write.insert(index);
        }
    }

    pub fn has_work(&self) -> bool {
        !self.to_read.is_empty()
    }

    /// Reads once from each link that has news.
    pub fn receive(&mut self, now: Time, machine: &mut Sentinel) {
        self.buffer.resize(READ_BYTES, 0);
        for index in mem::take(&mut self.to_read) {
            let Some(link) = self.links.get_mut(&index) else { continue };
            match link.receive(now, &mut self.buffer, machine) {
                Ok(()) if link.connection.is_readable() => _ = self.to_read.insert(index),
                Ok(()) => {}
                Err(error) => self.fail(now, index, &error, machine),
            }
        }
    }

    pub fn flush(&mut self, now: Time, machine: &mut Sentinel) {
        for index in mem::take(&mut self.to_write) {
            let Some(link) = self.links.get_mut(&index) else { continue };
            if let Err(error) = link.connection.write_from(&mut link.output) {
                self.fail(now, index, &error, machine);
            }
        }
    }

    /// A bad certificate fails each attempt in the same way, several times a second.
    fn is_news(&mut self, error: &io::Error) -> bool {
        self.reported.insert(error.to_string())
    }

    fn fail(&mut self, now: Time, index: usize, error: &io::Error, machine: &mut Sentinel) {
        let Link { id, is_established, .. } = self.links[&index];
        if error.kind() == io::ErrorKind::InvalidData && self.is_news(error) {
            warn!("Lost a link: {error}");
        } else if is_established {
            debug!("Lost a link: {error}");
        }
        let refusal = self.links[&index].connection.refusal().cloned();
        self.close(id);
        match refusal {
            Some(Refusal::WrongSecret) => machine.handle_wrong_secret(now, id),
            _ => report_loss(now, id, error, machine),
        }
    }
}

pub(super) fn report_loss(now: Time, id: ConnectionId, error: &io::Error, machine: &mut Sentinel) {
    match error.kind() {
        io::ErrorKind::ConnectionRefused => machine.handle_refused(now, id),
        _ => machine.handle_disconnected(now, id),
    }
}

impl Link {
    fn receive(&mut self, now: Time, buffer: &mut [u8], machine: &mut Sentinel) -> io::Result<()> {
        if !self.is_established {
            if !self.connection.is_established()? {
                return Ok(());
            }
            self.is_established = true;
            let local_ip = self.connection.local()?.ip().ok_or(io::ErrorKind::AddrNotAvailable)?;
            machine.handle_connected(now, self.id, local_ip);
        }
        match self.connection.read(buffer)? {
            Received::Nothing => return Ok(()),
            Received::Closed => return Err(io::ErrorKind::UnexpectedEof.into()),
            Received::Bytes(len) => self.input.extend_from_slice(&buffer[..len]),
        }
        let mut consumed = 0;
        while let Some((frame, len)) =
            Frame::parse(&self.input[consumed..]).map_err(io::Error::other)?
        {
            consumed += len;
            machine.handle_frame(now, self.id, &frame);
        }
        self.input.drain(..consumed);
        if self.input.len() > MAX_REPLY_BYTES {
            return Err(io::Error::other("a reply is too long"));
        }
        Ok(())
    }
}
