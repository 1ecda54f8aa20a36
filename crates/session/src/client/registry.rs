//! All the clients, and which of them have work waiting.

use std::collections::VecDeque;
use std::ops::{Index, IndexMut};
use std::time::Instant;
use std::{fmt, io, mem};

use event_loop::{Handle, Readiness, Token};
use resp_codec::ReplyBuf;

use super::{Client, Closing, Holds, Kind, Replies, Socket, Spares, Waits};
use crate::Login;

/// A node never gives its number out again, but a session keeps it from node to node.
/// It displays as the number that `CLIENT ID` gives.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientId {
    number: u64,
    slot: u32,
}

/// A client stays here until the end of the turn in which it closes, so an ID that is in use can
/// be indexed. One that was kept from an earlier turn needs [`Clients::get`].
#[derive(Default)]
pub struct Clients {
    pub holds: Holds,
    pub waits: Waits,
    pub spare_replies: Spares,
    slots: Vec<Slot>,
    free: Vec<u32>,
    connected: usize,
    last_number: u64,
    /// The latest link to a primary, which may have closed.
    primary: Option<ClientId>,
    counted_bytes: usize,
    to_serve: Vec<ClientId>,
    to_write: Vec<ClientId>,
    to_reap: Vec<ClientId>,
    /// Where housekeeping resumes.
    next_checked: usize,
    /// When [`Clients::make_room`] last found no client to close.
    pub(super) searched_in_vain: Option<Instant>,
}

#[derive(Default)]
struct Slot {
    client: Option<Box<Client>>,
    in_to_serve: bool,
    in_to_write: bool,
}

impl ClientId {
    pub fn number(self) -> u64 {
        self.number
    }
}

impl Clients {
    /// Adds a connection. It is served in this turn, in case it has already sent something.
    ///
    /// `token_of` makes its token from the slot that [`Clients::handle_readiness`] will be given.
    pub fn add(
        &mut self,
        kind: Kind,
        mut socket: Socket,
        login: Login,
        handle: &Handle,
        token_of: fn(usize) -> Token,
        now: Instant,
    ) -> io::Result<ClientId> {
        let slot = self.free.last().map_or(self.slots.len(), |&slot| slot as usize);
        socket.connection.register(handle, token_of(slot))?;
        let id = self.add_internal(kind, login, now);
        self.connect(id, socket);
        if kind == Kind::Primary {
            self.primary = Some(id);
        }
        Ok(id)
    }

    /// Gives a connection to a client that has none.
    pub fn attach(
        &mut self,
        id: ClientId,
        mut socket: Socket,
        handle: &Handle,
        token_of: fn(usize) -> Token,
    ) -> io::Result<()> {
        socket.connection.register(handle, token_of(id.slot as usize))?;
        self.connect(id, socket);
        Ok(())
    }

    /// Closes a client, but not its connection. The caller must register that anew.
    pub fn detach(&mut self, id: ClientId) -> Option<Socket> {
        self.close(id);
        self[id].socket.take().inspect(|_| self.connected -= 1)
    }

    /// Numbers the clients from here on, so that they differ from those of other nodes.
    pub fn skip_numbers_to(&mut self, number: u64) {
        self.last_number = self.last_number.max(number);
    }

    fn connect(&mut self, id: ClientId, socket: Socket) {
        self[id].socket = Some(socket);
        self.connected += 1;
        self.schedule(id);
    }

    /// Adds a client with no connection. Its owner runs its requests and takes its replies.
    pub fn add_internal(&mut self, kind: Kind, login: Login, now: Instant) -> ClientId {
        self.last_number += 1;
        self.add_numbered(self.last_number, kind, login, now)
    }

    pub(crate) fn add_numbered(
        &mut self,
        number: u64,
        kind: Kind,
        login: Login,
        now: Instant,
    ) -> ClientId {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(Slot::default());
            (self.slots.len() - 1) as u32
        });
        let id = ClientId { number, slot };
        self.slots[slot as usize].client = Some(Box::new(Client {
            id,
            kind,
            socket: None,
            is_portable: false,
            was_blocked: false,
            input: Default::default(),
            output: Default::default(),
            db: 0,
            login,
            transaction: Default::default(),
            wait: None,
            labels: Default::default(),
            replies: Replies::On,
            closing: Closing::No,
            is_subscriber: false,
            is_executing: false,
            no_evict: false,
            no_touch: false,
            modes: super::Modes::empty(),
            wants_debugger: false,
            counted_bytes: 0,
            lingering: None,
            created: now,
            last_active: now,
            last_command: None,
            written_offset: Default::default(),
        }));
        id
    }

    /// The client, unless it has gone or is going.
    #[inline]
    pub fn get(&self, id: ClientId) -> Option<&Client> {
        let client = self.slots[id.slot as usize].client.as_deref()?;
        (client.id == id && client.closing != Closing::Now).then_some(client)
    }

    pub fn get_mut(&mut self, id: ClientId) -> Option<&mut Client> {
        self.get(id)?;
        Some(&mut self[id])
    }

    /// The clients that have or await a connection, and are not going, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = &Client> {
        let all = self.slots.iter().filter_map(|slot| slot.client.as_deref());
        all.filter(|client| {
            (client.socket.is_some() || client.is_portable) && client.closing != Closing::Now
        })
    }

    pub fn find(&self, number: u64) -> Option<ClientId> {
        self.iter().map(|client| client.id).find(|id| id.number == number)
    }

    /// The link on which this replica gets its primary's stream.
    pub fn primary(&self) -> Option<ClientId> {
        self.primary.filter(|&id| self.get(id).is_some())
    }

    /// How many connections are open.
    pub fn connected(&self) -> usize {
        self.connected
    }

    /// What counts towards `maxmemory-clients`. It is kept up only while that is set.
    pub(crate) fn counted_bytes(&self) -> usize {
        self.counted_bytes
    }

    pub(crate) fn set_counted_bytes(&mut self, id: ClientId, bytes: usize) {
        self.counted_bytes =
            self.counted_bytes + bytes - mem::replace(&mut self[id].counted_bytes, bytes);
    }

    /// The client's replies, which will be written at the end of the turn.
    #[inline]
    pub fn reply(&mut self, id: ClientId) -> &mut ReplyBuf {
        self.schedule_write(id);
        self[id].reply()
    }

    /// Sends encoded bytes that answer no request, and never inside a reply. They do not wait for
    /// the AOF or the quorum, so what may show a client the data needs [`Clients::notify`].
    #[inline(always)]
    pub fn push(&mut self, id: ClientId, encoded: &[u8]) {
        let client = &mut self[id];
        if client.is_executing {
            client.output.defer_push(encoded);
        } else {
            client.output.push(encoded);
            self.schedule_write(id);
        }
    }

    /// Gives the client a spare buffer for its replies, unless it has one.
    #[inline]
    pub fn lend_reply_buffer(&mut self, id: ClientId) {
        if let Some(client) = &mut self.slots[id.slot as usize].client {
            self.spare_replies.lend(&mut client.output);
        }
    }

    /// Takes the client's buffer back, if it is empty.
    #[inline]
    pub fn collect_reply_buffer(&mut self, id: ClientId) {
        if let Some(client) = &mut self.slots[id.slot as usize].client {
            self.spare_replies.collect(&mut client.output);
        }
    }

    /// Has the client's input looked at, in this turn or the next.
    #[inline]
    pub fn schedule(&mut self, id: ClientId) {
        if !mem::replace(&mut self.slots[id.slot as usize].in_to_serve, true) {
            self.to_serve.push(id);
        }
    }

    #[inline]
    pub fn schedule_write(&mut self, id: ClientId) {
        if !mem::replace(&mut self.slots[id.slot as usize].in_to_write, true) {
            self.to_write.push(id);
        }
    }

    /// Closes the connection at the end of the turn, whatever it has left to send.
    pub fn close(&mut self, id: ClientId) {
        if mem::replace(&mut self[id].closing, Closing::Now) != Closing::Now {
            self.to_reap.push(id);
            self.set_counted_bytes(id, 0);
        }
    }

    /// Closes a client on another's orders, or on its own, in which case it still gets its reply.
    pub fn dismiss(&mut self, id: ClientId) {
        if self[id].is_executing {
            return self.close_after_reply(id);
        }
        if let Some(socket) = &self[id].socket {
            socket.connection.shut_down();
        }
        self.close(id);
    }

    pub fn close_after_reply(&mut self, id: ClientId) {
        if self[id].closing == Closing::No {
            self[id].closing = Closing::AfterReply;
            self.schedule_write(id);
        }
    }

    pub fn handle_readiness(&mut self, slot: usize, readiness: Readiness) {
        let Some(client) = self.slots[slot].client.as_deref_mut() else { return };
        let id = client.id;
        let has_output = client.has_output();
        let Some(socket) = &mut client.socket else { return };
        socket.connection.handle_readiness(readiness);
        if readiness.readable {
            self.schedule(id);
        }
        if readiness.writable && has_output {
            self.schedule_write(id);
        }
    }

    /// Whether the next turn has something to do without waiting.
    pub fn has_work(&self) -> bool {
        !(self.to_serve.is_empty() && self.to_write.is_empty() && self.to_reap.is_empty())
            || self.holds.is_disk_round_used
            || self.is_export_due()
    }

    /// How many clients will be written to at the end of the turn.
    #[inline]
    pub fn receiver_count(&self) -> usize {
        self.to_write.len()
    }

    /// Moves the clients that are to be served into `round`, which must be empty.
    pub fn take_to_serve(&mut self, round: &mut VecDeque<ClientId>) {
        self.to_serve.iter().for_each(|id| self.slots[id.slot as usize].in_to_serve = false);
        round.extend(self.to_serve.drain(..));
    }

    /// The next client with replies to write.
    pub fn next_to_write(&mut self, taken: &mut usize) -> Option<ClientId> {
        let Some(&id) = self.to_write.get(*taken) else {
            self.to_write.clear();
            return None;
        };
        *taken += 1;
        self.slots[id.slot as usize].in_to_write = false;
        Some(id)
    }

    /// The closed clients, but for one whose request is still running further up the stack.
    pub fn take_to_reap(&mut self) -> Vec<ClientId> {
        let closed = mem::take(&mut self.to_reap);
        let (running, idle) = closed.into_iter().partition(|&id| self[id].is_executing);
        self.to_reap = running;
        idle
    }

    pub fn remove(&mut self, id: ClientId) {
        let slot = mem::take(&mut self.slots[id.slot as usize]);
        if slot.in_to_serve {
            self.to_serve.retain(|&other| other != id);
        }
        if slot.in_to_write {
            self.to_write.retain(|&other| other != id);
        }
        self.connected -= usize::from(slot.client.is_some_and(|client| client.socket.is_some()));
        self.free.push(id.slot);
    }

    /// The next of `shares` equal shares of the connected clients, in rotation.
    pub fn next_share(&mut self, shares: usize) -> Vec<ClientId> {
        /// A few clients are checked at every tick, so that their limits apply promptly.
        const MIN_SHARE: usize = 16;
        if self.next_checked >= self.slots.len() {
            self.next_checked = 0;
        }
        let len = self.slots.len().div_ceil(shares).max(MIN_SHARE);
        let share = self.slots[self.next_checked..].iter().take(len);
        self.next_checked += len;
        let clients = share.filter_map(|slot| slot.client.as_deref());
        clients.filter(|client| client.socket.is_some()).map(|client| client.id).collect()
    }
}

impl Index<ClientId> for Clients {
    type Output = Client;

    #[inline]
    fn index(&self, id: ClientId) -> &Client {
        let client = self.slots[id.slot as usize].client.as_deref();
        client
            .filter(|client| client.id.number == id.number)
            .expect("a client is in use until it is reaped")
    }
}

impl IndexMut<ClientId> for Clients {
    #[inline]
    fn index_mut(&mut self, id: ClientId) -> &mut Client {
        let client = self.slots[id.slot as usize].client.as_deref_mut();
        client
            .filter(|client| client.id.number == id.number)
            .expect("a client is in use until it is reaped")
    }
}

impl fmt::Display for ClientId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.number.fmt(f)
    }
}

/// What it costs to find a name from its client, and the client from the name.
pub(crate) fn indexed_bytes(name: &[u8]) -> usize {
    2 * (name.len() + size_of::<Vec<u8>>() + size_of::<ClientId>())
}
