//! The commands of replication.

use commands::{Arg, Args, Categories, Error, Flags, Result, Spec, Traits, in_group};
use replication::{Answer, Asker, HostPort, LinkState, Refusal, TIMES_OPTION};
use session::{ClientId, Clients, Kind};
use wire::{Address, BACKUP_DONE, Stamp};

use super::{Ctx, Handler, connection_of, dialect, quorum, replicas, survey, waiting};
use crate::handler::{Rows, Serve};

pub(crate) fn commands() -> Rows<Handler> {
    let admin = Flags::ADMIN | Flags::NOSCRIPT | Flags::NO_DATA | Flags::OWN_PORT;

    let syncing = admin | Flags::NO_ASYNC_LOADING | Flags::NO_MULTI;
    let failover_syntax = "[TO host port [FORCE]] [TIMEOUT milliseconds] | ABORT";
    let mut rows: Rows<Handler> = vec![
        Spec::new(
            "psync",
            -3,
            "id offset [FAILOVER]",
            "Asks for the stream of writes from an offset.",
        )
        .flags(syncing)
        .traits(Traits::STARTS_STREAM)
        .with_part(sync),
        Spec::new("sync", 1, "", "Asks for a snapshot, and then for every write.")
            .flags(syncing)
            .traits(Traits::STARTS_STREAM)
            .with_part(sync),
        Spec::new("replconf", -1, "[option value ...]", "Describes a replica to its primary.")
            .flags(Flags::ADMINISTRATION | Flags::ALLOW_BUSY | Flags::OWN_PORT)
            .with_part(replconf),
        Spec::new("failover", -1, failover_syntax, "Swaps roles with a replica, losing nothing.")
            .flags(admin | Flags::STALE)
            .with_part(failover),
        Spec::new("role", 1, "", "Reports this node's place in replication.")
            .flags(Flags::NOSCRIPT | Flags::ANY_TIME | Flags::FAST | Flags::NO_DATA)
            .acl(Categories::ADMIN | Categories::DANGEROUS)
            .with_part(role),
    ];
    rows.extend(quorum::commands());
    let waiting = |name, arity, syntax, summary| {
        Spec::new(name, arity, syntax, summary)
            .flags(Flags::BLOCKING | Flags::NO_DATA)
            .acl(Categories::CONNECTION)
    };
    let waits: Rows<Handler> = vec![
        waiting(
            "wait",
            3,
            "replicas milliseconds",
            "Waits until replicas have this client's writes.",
        )
        .with_part(waiting::wait),
        waiting("waitaof", 4, "local replicas milliseconds", "Waits until AOFs have them on disk.")
            .with_part(waiting::waitaof),
    ];
    in_group("server", rows).into_iter().chain(in_group("generic", waits)).collect()
}

pub(crate) fn replicaof(ctx: &mut Ctx<'_>, id: ClientId, args: Args<'_>) -> Result {
    let is_own = |address: &HostPort| {
        event_loop::parse_address(&address.host, address.port)
            .is_some_and(|address| ctx.listeners.includes(address))
    };
    ctx.replication.has_been_told = true;
    let now = ctx.process.clock.now();
    let connection = connection_of(id);
    let machine = &mut ctx.replication.machine;
    let former = machine.primary().cloned();
    let outcome = machine.handle_replicaof(now, connection, [args[1], args[2]], is_own);
    if ctx.sessions.clients[id].is_named_as_sentinel() {
        match (former, machine.primary()) {
            (None, Some(_)) => machine.handle_demotion(now),
            (Some(former), Some(primary)) if former != *primary => machine.handle_reassignment(),
            _ => {}
        }
    }
    conclude(&mut ctx.sessions.clients, id, outcome)
}

fn sync(ctx: &mut Ctx<'_>, id: ClientId, args: Args<'_>) -> Result {
    let client = &ctx.sessions.clients[id];
    if client.kind == Kind::Normal && client.output.unsent_len() > 0 {
        return Err(Error::new("ERR SYNC and PSYNC are invalid with pending output"));
    }
    let (Kind::Normal | Kind::Replica, Some(socket)) = (client.kind, &client.socket) else {
        return Err(Error::new("ERR Only a client can become a replica"));
    };
    let host = socket.peer.ip().map_or("/unixsocket".into(), |ip| ip.to_canonical().to_string());
    if let Some(own) = ctx.process.joined().filter(|_| !client.login.is_member()) {
        let listed: Vec<_> = own.list.members.iter().map(Address::to_host_port).collect();
        let checked =
            ctx.replication.machine.handle_outsider(connection_of(id), &args[1..], &listed);
        checked.map_err(|refusal| Error::from(refusal.to_string()))?;
    }
    if let Some(next_byte) = args.get(2) {
        dialect::check_replica(ctx, id, next_byte)?;
    }
    let outcome = ctx.replication.machine.handle_sync(
        ctx.process.clock.now(),
        connection_of(id),
        &host,
        &args[1..],
    );
    if outcome.is_ok() {
        replicas::attach(ctx, id);
    }
    conclude(&mut ctx.sessions.clients, id, outcome.map(|()| Answer::Silence))
}

fn replconf(ctx: &mut Ctx<'_>, id: ClientId, args: Args<'_>) -> Result {
    if ctx.sessions.clients[id].kind == Kind::Primary
        && args.get(1).is_some_and(|word| word.eq_ignore_ascii_case(b"getack"))
    {
        ctx.replication.machine.handle_stream_note(&args[1..]);
        return Ok(());
    }
    if matches!(args[1..], [option] if option.is(survey::OPTION)) {
        return tell_position(ctx, id);
    }
    let now = ctx.process.clock.now();
    match ctx.sessions.clients[id].kind {
        Kind::Primary if let Some(stamp) = Stamp::parse(args) => {
            ctx.replication.handle_stamp(now, stamp);
            return Ok(());
        }
        Kind::Replica if args.iter().any(|word| word.is(TIMES_OPTION)) => {
            ctx.replication.handle_wish_for_times(now);
        }
        Kind::Normal if matches!(args[1..], [option] if option.is(BACKUP_DONE)) => {
            ctx.process.disk.handle_backup(ctx.process.clock.unix_ms());
            return ctx.sessions.clients[id].ok();
        }
        _ => {}
    }
    let outcome = ctx.replication.machine.handle_replconf(now, connection_of(id), &args[1..]);
    conclude(&mut ctx.sessions.clients, id, outcome)
}

fn tell_position(ctx: &mut Ctx<'_>, id: ClientId) -> Result {
    if !ctx.replication.has_started || ctx.replication.machine.is_loading() {
        return Err(Error::new("LOADING It is loading its data"));
    }
    let text = ctx.replication.machine.quorum_info(ctx.process.clock.now());
    ctx.sessions.clients[id].reply().bulk(text);
    Ok(())
}

fn failover(ctx: &mut Ctx<'_>, id: ClientId, args: Args<'_>) -> Result {
    let asker = if ctx.sessions.clients[id].is_named_as_sentinel() {
        Asker::Sentinel
    } else {
        Asker::Operator
    };
    let outcome =
        ctx.replication.machine.handle_failover(ctx.process.clock.now(), asker, &args[1..]);
    conclude(&mut ctx.sessions.clients, id, outcome)
}

fn conclude(
    clients: &mut Clients,
    id: ClientId,
    outcome: std::result::Result<Answer, Refusal>,
) -> Result {
    if let Answer::Status(status) = outcome.map_err(|refusal| refusal.to_string())? {
        clients[id].reply().simple(status);
    }
    Ok(())
}

fn role(ctx: &mut Ctx<'_>, id: ClientId, _: Args<'_>) -> Result {
    let machine = &ctx.replication.machine;
    let reply = ctx.sessions.clients[id].reply();
    if let Some(primary) = &ctx.process.config.replicaof {
        let state = machine.link_state().unwrap_or(LinkState::Connect);
        reply.array(5);
        reply.bulk("slave");
        reply.bulk(&primary.host);
        reply.integer(primary.port.into());
        reply.bulk(state.name());
        reply.integer(if state == LinkState::Connected { machine.offset().0 as i64 } else { -1 });
        return Ok(());
    }
    reply.array(3);
    reply.bulk("master");
    reply.integer(machine.offset().0 as i64);
    let online = || machine.replicas().iter().filter(|replica| replica.is_online());
    reply.array(online().count());
    for replica in online() {
        let HostPort { host, port } = replica.address();
        reply.bulks([host.clone(), port.to_string(), replica.acknowledged().to_string()]);
    }
    Ok(())
}
