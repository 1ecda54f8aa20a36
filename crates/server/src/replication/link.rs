//! The connection to the primary. Once it carries commands, it becomes a client like any other.

use std::time::{Duration, Instant};
use std::{io, mem};

use bytes::Bytes;
use event_loop::{Destination, Readiness, Received, Resolver, Waker};
use replication::HostPort;
use session::{Client, ClientId, Clients, Kind, Login, Socket};

use super::{Ctx, ReplicationDriver, Synced, hold_stream, pace, stated_lineage};
use crate::clients;
use crate::network::{Dialler, Outgoing, Rotation};
use crate::process::Owner;
use crate::transfer::LoaderInlet;

pub(super) struct Link {
    state: State,
    /// Answers are tagged with their attempt.
    resolver: Resolver<usize>,
    attempts: usize,
    dialler: Dialler,
    rotation: Rotation,
    /// When the address that is being dialled is given up, if it has not answered.
    dial_deadline: Option<Instant>,
    inlet: Option<LoaderInlet>,
    /// The commands of an open transaction, which count only once it has run.
    unfinished: Vec<u8>,
    /// A request that goes ahead of the next order to take over.
    ahead: Option<Vec<u8>>,
    /// Its reply, which is one line, has yet to be passed over.
    skips_line: bool,
}

enum State {
    Closed,
    Resolving(HostPort),
    Opening { connection: Outgoing, is_established: bool, unsent: Vec<u8> },
    Streaming { id: ClientId, heard_at: Instant },
}

/// One read at a time, as for clients.
const READ_BYTES: usize = 256 * 1024;
/// Enough for TCP to try three times. The primary may be back at another address by then, and only a
/// new attempt looks its name up again.
const DIAL_PATIENCE: Duration = Duration::from_secs(5);

impl Link {
    pub fn new(waker: Waker) -> Self {
        Self {
            state: State::Closed,
            resolver: Resolver::new(waker.clone()),
            attempts: 0,
            dialler: Dialler::new(waker),
            rotation: Rotation::default(),
            dial_deadline: None,
            inlet: None,
            unfinished: Vec::new(),
            ahead: None,
            skips_line: false,
        }
    }

    pub fn connect(&mut self, address: &HostPort) {
        self.attempts += 1;
        self.resolver.resolve(&address.host, self.attempts);
        self.state = State::Resolving(address.clone());
    }

    pub fn handle_readiness(&mut self, readiness: Readiness) {
        if let State::Opening { connection, .. } = &mut self.state {
            connection.handle_readiness(readiness);
        }
    }

    pub fn has_work(&self, machine: &replication::Replication) -> bool {
        let State::Opening { connection, is_established, unsent } = &self.state else {
            return false;
        };
        let can_write = *is_established
            && !connection.is_handshaking()
            && connection.is_writable()
            && !unsent.is_empty();
        can_write || (connection.is_readable() && self.wants_input(machine))
    }

    pub fn load(&self, chunk: Bytes) {
        if let Some(inlet) = &self.inlet {
            inlet.push(chunk);
        }
    }

    pub fn end_load(&mut self) {
        if let Some(inlet) = self.inlet.take() {
            inlet.finish();
        }
    }

    pub fn cancel_load(&mut self) {
        self.inlet = None;
    }

    /// The link, once it carries commands.
    pub fn client(&self) -> Option<ClientId> {
        match self.state {
            State::Streaming { id, .. } => Some(id),
            _ => None,
        }
    }

    pub fn forget_transaction(&mut self) {
        self.unfinished.clear();
    }

    /// Returns whether this client was the link.
    pub fn forget_client(&mut self, closed: ClientId) -> bool {
        let was_link = matches!(self.state, State::Streaming { id, .. } if id == closed);
        if was_link {
            self.state = State::Closed;
        }
        was_link
    }

    fn is_dial_overdue(&self, now: Instant) -> bool {
        self.rotation.is_overdue(now) || self.dial_deadline.is_some_and(|deadline| now >= deadline)
    }

    fn wants_input(&self, machine: &replication::Replication) -> bool {
        !machine.is_loading() && self.inlet.as_ref().is_none_or(LoaderInlet::has_room)
    }
}

impl ReplicationDriver {
    /// Counts a request from the primary that has been dealt with.
    #[inline]
    pub fn handle_applied(&mut self, client: &Client, received: &[u8]) {
        let unfinished = &mut self.link.unfinished;
        if client.transaction.is_open() {
            unfinished.extend_from_slice(received);
        } else if unfinished.is_empty() {
            self.machine.handle_applied(client.db, received);
        } else {
            unfinished.extend_from_slice(received);
            self.machine.handle_applied(client.db, &mem::take(unfinished));
        }
    }

    /// Has the successor run a request before it takes over. It is sent once, so that a request which
    /// breaks the connection cannot hold the handover up.
    pub fn send_ahead(&mut self, request: Vec<u8>) {
        self.link.ahead = Some(request);
    }

    pub fn handle_load_begun(&mut self, now: Instant, outcome: io::Result<LoaderInlet>) {
        match outcome {
            Ok(inlet) => self.link.inlet = Some(inlet),
            Err(error) => self.machine.handle_load_failed(now, &error.to_string()),
        }
    }

    pub fn handle_load_outcome(&mut self, now: Instant, outcome: Result<Synced, String>) {
        match outcome {
            Ok(Synced { stream_db, lineage }) => self.machine.handle_snapshot_loaded(
                now,
                stream_db,
                stated_lineage(lineage.as_deref()),
            ),
            Err(cause) => self.machine.handle_load_failed(now, &cause),
        }
    }
}

pub(crate) fn poll(ctx: &mut Ctx<'_>) {
    if let Err(error) = resolve(ctx).and_then(|()| establish(ctx)).and_then(|()| exchange(ctx)) {
        ctx.replication.link.state = State::Closed;
        ctx.replication.machine.handle_link_closed(ctx.process.clock.now(), &error.to_string());
    }
    let link = &mut ctx.replication.link;
    let machine = &mut ctx.replication.machine;
    let is_alive = match &mut link.state {
        State::Streaming { id, heard_at } => {
            let client = &ctx.sessions.clients[*id];
            mem::replace(heard_at, client.last_active) != client.last_active
                || client.wait.is_some()
        }
        _ => link.inlet.as_ref().is_some_and(|inlet| !inlet.has_room()),
    };
    if is_alive {
        machine.handle_link_alive(ctx.process.clock.now());
    }
}

/// Reads on in the middle of a turn, if a snapshot is on its way.
pub(crate) fn receive_snapshot(ctx: &mut Ctx<'_>) {
    if let Link { state: State::Opening { connection, .. }, inlet: Some(_), .. } =
        &mut ctx.replication.link
    {
        connection.handle_readiness(pace::MAYBE_READABLE);
        poll(ctx);
    }
}

pub(super) fn send(replication: &mut ReplicationDriver, clients: &mut Clients, bytes: &[u8]) {
    match &mut replication.link.state {
        State::Opening { unsent, .. } => unsent.extend_from_slice(bytes),
        State::Streaming { id, .. } => clients.push(*id, bytes),
        State::Closed | State::Resolving(_) => {}
    }
}

pub(super) fn close(replication: &mut ReplicationDriver, clients: &mut Clients) {
    if let State::Streaming { id, .. } = mem::replace(&mut replication.link.state, State::Closed) {
        clients.close(id);
    }
}

pub(super) fn apply_stream(ctx: &mut Ctx<'_>, db: usize, received: &[u8]) {
    let now = ctx.process.clock.now();
    let State::Opening { connection, unsent, .. } =
        mem::replace(&mut ctx.replication.link.state, State::Closed)
    else {
        return ctx.replication.machine.handle_link_closed(now, "the connection was closed");
    };

    let added = Socket::new(connection.into_connection()).and_then(|socket| {
        clients::add(&mut ctx.sessions.clients, ctx.process, Kind::Primary, socket, Login::INTERNAL)
    });
    match added {
        Ok(id) => {
            ctx.sessions.clients[id].db = db;
            ctx.sessions.clients.push(id, &unsent);
            ctx.replication.link.forget_transaction();
            ctx.replication.link.rotation.handle_success();
            ctx.replication.link.state = State::Streaming { id, heard_at: now };
            if ctx.replication.holds_back_stream() {
                ctx.sessions.clients[id].db = ctx.replication.machine.recall_committed();
                hold_stream(ctx, id, received, false);
            } else {
                ctx.sessions.clients[id].input.append(received);
            }
        }
        Err(error) => ctx.replication.machine.handle_link_closed(now, &error.to_string()),
    }
}

pub(super) fn unapplied_bytes(replication: &ReplicationDriver, clients: &Clients) -> u64 {
    let link = &replication.link;
    let State::Streaming { id, .. } = link.state else { return 0 };
    (clients[id].input.pending().len() + link.unfinished.len()) as u64
}

fn resolve(ctx: &mut Ctx<'_>) -> io::Result<()> {
    let link = &mut ctx.replication.link;
    if !matches!(link.state, State::Resolving(_)) || !link.dialler.is_ready(&ctx.process.config) {
        return Ok(());
    }
    while let Some((attempt, resolution)) = link.resolver.poll_resolved() {
        if let State::Resolving(primary) = &link.state
            && attempt == link.attempts
        {
            link.rotation.begin(&primary.host, primary.port, resolution.map_err(io::Error::other)?);
            return dial_next(ctx, io::ErrorKind::NotFound.into());
        }
    }
    Ok(())
}

/// Moves on to the next of the primary's addresses, since it may listen on only one. Once none is
/// left, the attempt fails with the last error.
fn dial_next(ctx: &mut Ctx<'_>, mut error: io::Error) -> io::Result<()> {
    let Link { state, dialler, rotation, dial_deadline, .. } = &mut ctx.replication.link;
    while let Some(address) = rotation.take_next(ctx.process.clock.now()) {
        let to = Destination { host: rotation.host(), address };
        match dialler.dial(to, Owner::Replication.token(0), ctx.process) {
            Ok(connection) => {
                *state = State::Opening { connection, is_established: false, unsent: Vec::new() };
                *dial_deadline = Some(ctx.process.clock.now() + DIAL_PATIENCE);
                return Ok(());
            }
            Err(cause) => error = cause,
        }
    }
    Err(error)
}

fn establish(ctx: &mut Ctx<'_>) -> io::Result<()> {
    let now = ctx.process.clock.now();
    let link = &mut ctx.replication.link;
    let State::Opening { connection, is_established: is_established @ false, unsent } =
        &mut link.state
    else {
        return Ok(());
    };
    match connection.is_established() {
        Ok(true) => {
            *is_established = true;
            let is_wanted =
                ctx.replication.machine.successor().is_some() && connection.refusal().is_none();
            *unsent = link.ahead.take().filter(|_| is_wanted).unwrap_or_default();
            link.skips_line = !unsent.is_empty();
            link.rotation.handle_connected();
            ctx.replication.machine.handle_link_connected(now);
            Ok(())
        }
        Ok(false) if link.is_dial_overdue(now) => dial_next(ctx, io::ErrorKind::TimedOut.into()),
        Ok(false) => Ok(()),
        Err(error) => dial_next(ctx, error),
    }
}

fn exchange(ctx: &mut Ctx<'_>) -> io::Result<()> {
    let link = &mut ctx.replication.link;
    let machine = &mut ctx.replication.machine;
    let wants_input = link.wants_input(machine);
    let now = ctx.process.clock.now();
    let State::Opening { connection, is_established: true, unsent } = &mut link.state else {
        return Ok(());
    };
    connection.write_from(unsent)?;
    if !wants_input || !connection.is_readable() {
        return Ok(());
    }
    let mut buffer = vec![0; READ_BYTES];
    match connection.read(&mut buffer)? {
        Received::Nothing => {}
        Received::Closed => return Err(io::Error::other("the primary closed the connection")),
        Received::Bytes(len) => {
            ctx.stats.count_read(len, true);
            machine.set_has_keys(!ctx.keyspace.is_empty());
            let mut data = &buffer[..len];
            if link.skips_line {
                let end = data.iter().position(|&byte| byte == b'\n');
                link.skips_line = end.is_none();
                data = &data[end.map_or(len, |end| end + 1)..];
            }
            machine.handle_link_data(now, data);
        }
    }
    Ok(())
}
