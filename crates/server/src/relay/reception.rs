//! The primary takes the clients of every member's `primary-port`, and its predecessor's sessions.

use std::collections::BTreeMap;
use std::mem;
use std::time::{Duration, Instant};

use commands::{Args, Error, Flags, Result, Spec, in_group};
use event_loop::Endpoint;
use event_loop::tls::Names;
use log::{debug, info};
use scripting::Retention;
use session::{ClientId, Importer, Kind, Reason, Session, Socket};
use wire::relay::{Claim, Introduction, REFUSED, Ticket};

use super::{Ctx, Handler, MOVE_PATIENCE};
use crate::admission::DENIED;
use crate::clients;
use crate::handler::{Rows, Serve};

#[derive(Default)]
pub(super) struct Reception {
    offer: Option<Offer>,
    /// The sessions that are here, and wait for their connections until then.
    expected: BTreeMap<Ticket, (ClientId, Instant)>,
    /// Until then, clients wait if their writes would be refused for want of replicas.
    holds_until: Option<Instant>,
    held: Vec<ClientId>,
    resumed_count: u64,
}

/// Sessions that count only if their sender's next order makes this server the primary.
struct Offer {
    sender: ClientId,
    handover: u64,
    sessions: Vec<Session>,
}

/// What each item of `GROUP SESSIONS` is.
pub(super) const SESSION: &[u8] = b"session";
pub(super) const SCRIPTS: [(&[u8], Retention); 2] =
    [(b"script", Retention::Evictable), (b"loaded-script", Retention::Kept)];

/// The other replicas follow a successor as soon as a Sentinel has seen it, within a second or two.
const REPLICA_PATIENCE: Duration = Duration::from_secs(3);

const NO_SESSION: &str = "ERR This server does not have that session";

pub(crate) fn commands() -> Rows<Handler> {
    let row = |name, arity, syntax, summary| {
        Spec::new(name, arity, syntax, summary)
            .flags(Flags::ADMINISTRATION | Flags::NO_MULTI | Flags::OWN_PORT)
    };
    let rows = vec![
        row(
            "group|relay",
            -4,
            "peer local [RESUME ticket | [CN name] [URI uri ...]]",
            "Gives this member's connection over to a client of its `primary-port`.",
        )
        .flags(Flags::ALLOW_BUSY)
        .with_part(relay as Handler),
        row(
            "group|sessions",
            -3,
            "handover [kind item ...]",
            "Brings a primary's sessions and scripts to its successor.",
        )
        .secret_if(|_, index| index > 2)
        .with_part(take_offer as Handler),
    ];
    in_group("server", rows)
}

impl Reception {
    pub fn expects(&self, ticket: Ticket) -> bool {
        self.expected.contains_key(&ticket)
    }

    pub fn resumed_count(&self) -> u64 {
        self.resumed_count
    }
}

/// Whether this client may have a seat. The error is for the client.
pub(super) fn check(
    ctx: &mut Ctx<'_>,
    client: &Introduction,
) -> std::result::Result<(), &'static str> {
    if clients::is_kept_out(&Endpoint::Tcp(client.peer), &ctx.access.users, &ctx.process.config) {
        ctx.stats.rejected_connections += 1;
        return Err(DENIED);
    }
    let Claim::Resume(ticket) = client.claim else { return Ok(()) };
    let expected = ctx.relay.reception.expected.get(&ticket);
    expected.and_then(|&(id, _)| ctx.sessions.clients.get(id)).map(drop).ok_or(NO_SESSION)
}

/// Makes a client of a connection that has passed the [`check`].
pub(super) fn seat(
    ctx: &mut Ctx<'_>,
    mut socket: Socket,
    client: Introduction,
) -> Option<ClientId> {
    socket.peer = Endpoint::Tcp(client.peer);
    socket.local = Endpoint::Tcp(client.local);
    let seated = match client.claim {
        Claim::New { common_name, uris } => seat_new(ctx, socket, Names { common_name, uris }),
        Claim::Resume(ticket) => resume(ctx, socket, ticket),
    };
    let id =
        seated.inspect_err(|error| debug!("Lost a connection of primary-port: {error}")).ok()?;
    if ctx.relay.reception.holds_until.is_some() && lacks_replicas(ctx) {
        ctx.sessions.suspend(id, ctx.process.clock.now()).expect("it has run nothing here");
        ctx.relay.reception.held.push(id);
    } else {
        let_run(ctx, id);
    }
    ctx.sessions.clients.schedule_write(id);
    Some(id)
}

/// Takes the sessions up, if it is their sender who is making this server the primary. So no message
/// that is published here can pass their subscribers by.
pub(super) fn take_over(ctx: &mut Ctx<'_>) {
    let Some(Offer { sender, handover, sessions }) = ctx.relay.reception.offer.take() else {
        return;
    };
    if !ctx.sessions.clients.get(sender).is_some_and(|sender| sender.is_executing) {
        return;
    }
    let now = ctx.process.clock.now();
    ctx.relay.reception.holds_until = Some(now + REPLICA_PATIENCE);
    let importer = Importer {
        users: &ctx.access.users,
        commands: ctx.process.commands,
        databases: ctx.process.config.databases,
        now,
        flags_of: &mut |row, args| ctx.scripts.flags_of(row, args),
    };
    let mut refusals = Vec::new();
    for outcome in ctx.sessions.import(&sessions, importer) {
        match outcome {
            Ok(id) => {
                let ticket = Ticket { handover, client: id.number() };
                ctx.relay.reception.expected.insert(ticket, (id, now + MOVE_PATIENCE));
            }
            Err(refusal) => refusals.push(refusal),
        }
    }
    if let Some(first) = refusals.first() {
        let count = refusals.len();
        info!(
            "{count} clients of primary-port must connect again. The cause for the first: {first}"
        );
    }
}

/// Lets held clients run, and gives up on what has not come.
pub(super) fn poll(ctx: &mut Ctx<'_>) {
    let now = ctx.process.clock.now();
    if ctx.relay.reception.holds_until.is_some_and(|until| now >= until || !lacks_replicas(ctx)) {
        ctx.relay.reception.holds_until = None;
        mem::take(&mut ctx.relay.reception.held).into_iter().for_each(|id| let_run(ctx, id));
    }
    let clients = &mut ctx.sessions.clients;
    ctx.relay.reception.offer.take_if(|offer| clients.get(offer.sender).is_none());
    ctx.relay.reception.expected.retain(|_, &mut (id, deadline)| {
        if now >= deadline && clients.get(id).is_some() {
            clients.close(id);
        }
        now < deadline
    });
}

fn relay(ctx: &mut Ctx<'_>, id: ClientId, args: Args<'_>) -> Result {
    check_is_member(ctx, id)?;
    let client = Introduction::parse(&args[2..]).ok_or(Error::SYNTAX)?;
    if matches!(client.claim, Claim::New { .. }) && !ctx.is_serving() {
        return Err(Error::new("TRYAGAIN This server is not the primary"));
    }
    check(ctx, &client).map_err(|refusal| format!("{REFUSED}{refusal}"))?;
    // The member's login ends with its client, and so do any requests that it has sent behind this one.
    let mut socket = ctx.sessions.clients.detach(id).expect("a member has a connection");
    socket.begin_relaying();
    seat(ctx, socket, client);
    Ok(())
}

fn take_offer(ctx: &mut Ctx<'_>, id: ClientId, args: Args<'_>) -> Result {
    check_is_member(ctx, id)?;
    let handover = str::from_utf8(args[2]).ok().and_then(|text| text.parse().ok());
    let (Some(handover), (items, [])) = (handover, args[3..].as_chunks()) else {
        return Err(Error::SYNTAX);
    };
    let mut sessions = Vec::new();
    for &[kind, item] in items {
        if let Some(&(_, retention)) = SCRIPTS.iter().find(|(word, _)| *word == kind) {
            ctx.scripts.add_inherited(item, retention, &ctx.process.config);
        } else if kind == SESSION {
            // Its client is closed, like any other whose session is not here.
            sessions.extend(
                Session::decode(item).inspect_err(|error| debug!("A session is left out: {error}")),
            );
        }
    }
    ctx.relay.reception.offer = Some(Offer { sender: id, handover, sessions });
    ctx.sessions.clients[id].ok()
}

/// No user may say who another client is, whatever its rights.
fn check_is_member(ctx: &Ctx<'_>, id: ClientId) -> Result {
    match ctx.sessions.clients[id].login.is_member() {
        true => Ok(()),
        false => Err(Error::new("NOPERM Only a member of the group may run this command")),
    }
}

fn seat_new(ctx: &mut Ctx<'_>, socket: Socket, names: Names) -> std::io::Result<ClientId> {
    // A relay's connection was counted when it came.
    ctx.stats.connections += u64::from(socket.relayed.is_none());
    let login = ctx.access.users.new_login();
    let id = clients::add(&mut ctx.sessions.clients, ctx.process, Kind::Normal, socket, login)?;
    ctx.sessions.clients[id].is_portable = true;
    ctx.access.authenticate_by_names(ctx.sessions, ctx.process, id, names);
    Ok(id)
}

fn resume(ctx: &mut Ctx<'_>, socket: Socket, ticket: Ticket) -> std::io::Result<ClientId> {
    let clients = &mut ctx.sessions.clients;
    let (id, _) = ctx.relay.reception.expected.remove(&ticket).expect("the ticket is checked");
    clients::attach(clients, ctx.process, id, socket).inspect_err(|_| clients.close(id))?;
    ctx.relay.reception.resumed_count += 1;
    Ok(id)
}

/// Ends a client's suspension, unless this server has handed over in its turn.
fn let_run(ctx: &mut Ctx<'_>, id: ClientId) {
    let wait = ctx.sessions.clients.get(id).and_then(|client| client.wait);
    if wait.is_some_and(|it| it.reason == Reason::Handover) && !ctx.relay.departure.includes(id) {
        ctx.sessions.clients.resume(id, ctx.process.clock.now());
    }
}

/// For `min-replicas-to-write`.
fn lacks_replicas(ctx: &Ctx<'_>) -> bool {
    !ctx.replication.is_replica()
        && ctx.replication.check_role(&ctx.process.config, &ctx.process.clock).is_err()
}
