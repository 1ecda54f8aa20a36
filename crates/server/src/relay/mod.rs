//! `primary-port`: carries any client to the primary, and its session from one primary to the next.
//! `docs/primary-port.md` gives the rules.
//!
//! | Module | Where it runs | Its job |
//! |---|---|---|
//! | `pipes`, `pipe`, `ends` | The member that the client has dialled | Passing bytes both ways, without looking at them |
//! | `lines`, `call` | The same | Dialling the primary, and introducing the client |
//! | `reception` | The primary | Taking clients in, and sessions that come ahead of them |
//! | `departure`, `farewell` | A primary that hands over | Passing sessions on, and giving back what has not run |
//!
//! On the primary itself, a connection leaves its pipe at once and is a client like any other.
//!
//! No request runs twice, because its bytes are in one place only. A pipe keeps no copy of what it has
//! sent, and a session that has been passed on runs nothing until its pipe brings the ticket.

mod call;
mod departure;
mod ends;
mod farewell;
mod lines;
mod pipe;
mod pipes;
mod reception;
mod unsent;

use std::time::{Duration, Instant};

use ::commands::Args;
use config::HostPort;
use event_loop::{Readiness, Waker};
use session::{ClientId, Sessions, Socket};
use wire::ReplId;

use self::departure::Departure;
use self::pipe::Wish;
use self::pipes::Pipes;
use self::reception::Reception;
pub(crate) use self::reception::commands;
use crate::access::Access;
use crate::clients;
use crate::metrics::stats::Stats;
use crate::process::Process;
use crate::replication::ReplicationDriver;
use crate::report::Report;
use crate::scripts::Scripts;

pub(crate) struct Relay {
    pipes: Pipes,
    /// Where new clients go.
    primary: Primary,
    /// The replication ID that this member last had. Each new primary makes another.
    history: Option<ReplId>,
    reception: Reception,
    departure: Departure,
}

#[derive(Debug, Clone, PartialEq, Eq)]
enum Primary {
    Unknown,
    Here,
    At(HostPort),
}

pub(crate) struct Ctx<'a> {
    pub relay: &'a mut Relay,
    pub sessions: &'a mut Sessions,
    pub access: &'a mut Access,
    pub scripts: &'a mut Scripts,
    pub replication: &'a mut ReplicationDriver,
    pub stats: &'a mut Stats,
    pub process: &'a Process,
    /// This member has no role in its group yet.
    pub bars_clients: bool,
}

pub(crate) type Handler = fn(&mut Ctx<'_>, ClientId, Args<'_>) -> ::commands::Result;

/// How long each step of a session's move may take. They take milliseconds, unless a disk stalls.
const MOVE_PATIENCE: Duration = Duration::from_secs(10);

impl Relay {
    pub fn new(waker: Waker) -> Self {
        Self {
            pipes: Pipes::new(waker),
            primary: Primary::Unknown,
            history: None,
            reception: Reception::default(),
            departure: Departure::default(),
        }
    }

    pub fn handle_readiness(&mut self, token_index: usize, readiness: Readiness) {
        self.pipes.handle_readiness(token_index, readiness);
    }

    /// Whether some clients wait to hear how this server's handover has ended.
    #[inline]
    pub fn is_handing_over(&self) -> bool {
        self.departure.is_undecided()
    }

    /// While the member stops, each client gets the replies that it is owed, and is then closed.
    pub fn set_stopping(&mut self, is_stopping: bool) {
        self.pipes.set_stopping(is_stopping);
    }

    /// Whether the process can end without cutting a request or a move short.
    pub fn is_idle(&self) -> bool {
        self.pipes.is_empty() && self.departure.is_empty()
    }

    /// The waits of moves are long, so the tick ends them soon enough.
    pub fn next_deadline(&self, now: Instant) -> Option<Instant> {
        self.pipes.next_deadline(now)
    }

    pub fn report(&self, sessions: &Sessions, report: &mut Report) {
        let (relayed, waiting) = self.pipes.counts();
        let served = sessions.clients.iter().filter(|client| client.is_portable).count();
        report.add("primary_port_served_clients", served);
        report.add("primary_port_relayed_clients", relayed);
        report.add("primary_port_waiting_clients", waiting);
        report.add("primary_port_resumed_sessions", self.reception.resumed_count());
    }
}

impl Ctx<'_> {
    /// Whether this server is the primary, and may take new clients.
    fn is_serving(&self) -> bool {
        self.replication.has_started()
            && !self.replication.is_replica()
            && !self.replication.is_deposed()
            && !self.bars_clients
    }
}

/// Takes a connection that has come in on `primary-port`.
pub(crate) fn accept(ctx: &mut Ctx<'_>, mut socket: Socket) {
    let count = ctx.sessions.clients.connected() + ctx.relay.pipes.len();
    if count >= ctx.process.config.maxclients {
        ctx.stats.rejected_connections += 1;
        let _best_effort = socket.write(format!("-{}\r\n", clients::FULL).as_bytes());
        return;
    }
    ctx.relay.pipes.add_client(socket, ctx.process);
}

/// Moves what can be moved between clients and the primary. It may be called during a script.
pub(crate) fn carry(ctx: &mut Ctx<'_>, scratch: &mut [u8]) {
    follow_primary(ctx);
    for index in ctx.relay.pipes.poll(scratch, ctx.process) {
        place(ctx, index);
    }
    ctx.relay.pipes.dial(ctx.process);
}

/// Lets sessions go on their way. It comes after replication's work of the turn.
pub(crate) fn poll(ctx: &mut Ctx<'_>) {
    follow_primary(ctx);
    departure::poll(ctx);
    reception::poll(ctx);
}

/// Call it at once, before any request runs in the new role. It returns the clients that cannot go on.
#[must_use]
pub(crate) fn handle_role_change(ctx: &mut Ctx<'_>, was_primary: bool) -> Vec<ClientId> {
    if !ctx.replication.is_replica() {
        departure::call_off(ctx);
        reception::take_over(ctx);
        return Vec::new();
    }
    if was_primary { departure::begin(ctx) } else { Vec::new() }
}

/// Call it while [`Relay::is_handing_over`], before any of the successor's stream is applied.
pub(crate) fn conclude_handover(ctx: &mut Ctx<'_>) {
    if ctx.replication.is_replica() && !ctx.replication.is_failing_over() {
        departure::confirm(ctx);
    }
}

fn follow_primary(ctx: &mut Ctx<'_>) {
    let history = ctx.replication.history_id();
    if ctx.relay.history.replace(history).is_some_and(|known| known != history) {
        ctx.relay.pipes.handle_failover(ctx.process.clock.now());
    }
    let upstream = ctx.process.config.replicaof.as_ref();
    let primary = match upstream.filter(|_| !ctx.replication.is_failing_over()) {
        Some(address) if matches!(&ctx.relay.primary, Primary::At(known) if known == address) => {
            return;
        }
        Some(address) => Primary::At(address.clone()),
        None if ctx.is_serving() => Primary::Here,
        None => Primary::Unknown,
    };
    if primary != ctx.relay.primary {
        ctx.relay.primary = primary;
        ctx.relay.pipes.handle_primary(upstream, ctx.process.clock.now());
    }
}

/// Finds a server for a pipe that has none.
fn place(ctx: &mut Ctx<'_>, index: usize) {
    let relay = &mut *ctx.relay;
    match (relay.pipes.wish(index), &relay.primary) {
        (Wish::Successor(_, ticket), _) if relay.reception.expects(ticket) => take_in(ctx, index),
        (Wish::Successor(successor, _), _) => relay.pipes.enqueue(index, &successor),
        (Wish::Primary, Primary::Here) => take_in(ctx, index),
        (Wish::Primary, Primary::At(primary)) => relay.pipes.enqueue(index, primary),
        (Wish::Primary, Primary::Unknown) => {}
    }
}

fn take_in(ctx: &mut Ctx<'_>, index: usize) {
    let introduction = ctx.relay.pipes.introduction(index);
    if let Err(refusal) = reception::check(ctx, &introduction) {
        return ctx.relay.pipes.turn_away(index, refusal, ctx.process.clock.now());
    }
    let (socket, replies, requests) = ctx.relay.pipes.remove(index).into_parts();
    if let Some(id) = reception::seat(ctx, socket, introduction) {
        let client = &mut ctx.sessions.clients[id];
        client.output.prepend(&replies);
        client.input.append(&requests);
    }
}
