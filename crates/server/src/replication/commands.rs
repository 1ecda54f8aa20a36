//! The commands of replication.

use std::net::{IpAddr, SocketAddr};

use commands::{Args, Categories, Error, Flags, Result, Spec, in_group};
use replication::{Address, Answer, Asker, LinkState, Refusal};

use super::{carry_out, connection_of, replicas, waiting};
use crate::client::{ClientId, Kind};
use crate::execution;
use crate::server::Server;
use crate::table::{Serve, ServerCommand};

pub(crate) fn commands() -> Vec<ServerCommand> {
    let admin = Flags::ADMIN | Flags::NOSCRIPT;
    let following = |name, summary| {
        Spec::new(name, 3, "host port | NO ONE", summary)
            .flags(admin | Flags::STALE | Flags::NO_ASYNC_LOADING)
            .serve(replicaof)
    };
    let syncing = admin | Flags::NO_ASYNC_LOADING | Flags::NO_MULTI;
    let failover_syntax = "[TO host port [FORCE]] [TIMEOUT milliseconds] | ABORT";
    let steering = vec![
        following("replicaof", "Follows a primary, or becomes one."),
        following("slaveof", "An old name for REPLICAOF."),
        Spec::new(
            "psync",
            -3,
            "id offset [FAILOVER]",
            "Asks for the stream of writes from an offset.",
        )
        .flags(syncing)
        .serve(sync),
        Spec::new("sync", 1, "", "Asks for a snapshot, and then for every write.")
            .flags(syncing)
            .serve(sync),
        Spec::new("replconf", -1, "[option value ...]", "Describes a replica to its primary.")
            .flags(Flags::ADMINISTRATION | Flags::ALLOW_BUSY)
            .serve(replconf),
        Spec::new("failover", -1, failover_syntax, "Swaps roles with a replica, losing nothing.")
            .flags(admin | Flags::STALE)
            .serve(failover),
        Spec::new(
            "quorum",
            -2,
            "FORCE | REMOVE voter | GRANT epoch candidate | LEAD epoch [voter epoch offset ...]",
            "Steers a group that has `durability quorum`.",
        )
        .flags(admin | Flags::STALE | Flags::NO_MULTI)
        .serve(quorum),
        Spec::new("role", 1, "", "Reports this node's place in replication.")
            .flags(Flags::NOSCRIPT | Flags::ANY_TIME | Flags::FAST)
            .acl(Categories::ADMIN | Categories::DANGEROUS)
            .serve(role),
    ];
    let waiting = |name, arity, syntax, summary| {
        Spec::new(name, arity, syntax, summary).flags(Flags::BLOCKING).acl(Categories::CONNECTION)
    };
    let waits = vec![
        waiting(
            "wait",
            3,
            "replicas milliseconds",
            "Waits until replicas have this client's writes.",
        )
        .serve(waiting::wait),
        waiting("waitaof", 4, "local replicas milliseconds", "Waits until AOFs have them on disk.")
            .serve(waiting::waitaof),
    ];
    in_group("server", steering).into_iter().chain(in_group("generic", waits)).collect()
}

fn replicaof(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    execution::send_writes_early(server);
    let is_own = |address: &Address| {
        address
            .host
            .parse::<IpAddr>()
            .is_ok_and(|ip| server.listeners.includes(SocketAddr::new(ip, address.port)))
    };
    server.replication.has_been_told = true;
    let (now, connection) = (server.clock.now(), connection_of(id));
    let outcome =
        server.replication.machine.handle_replicaof(now, connection, [args[1], args[2]], is_own);
    conclude(server, id, outcome)
}

fn sync(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    let client = &server.clients[id];
    if client.kind == Kind::Normal && client.output.unsent_len() > 0 {
        return Err(Error::new("ERR SYNC and PSYNC are invalid with pending output"));
    }
    let (Kind::Normal | Kind::Replica, Some(socket)) = (client.kind, &client.socket) else {
        return Err(Error::new("ERR Only a client can become a replica"));
    };
    let host = socket.peer.ip().map_or("/unixsocket".into(), |ip| ip.to_canonical().to_string());
    let outcome = server.replication.machine.handle_sync(
        server.clock.now(),
        connection_of(id),
        &host,
        &args[1..],
    );
    if outcome.is_ok() {
        replicas::attach(server, id);
    }
    conclude(server, id, outcome.map(|()| Answer::Silence))
}

fn replconf(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    if server.clients[id].kind == Kind::Primary
        && args.get(1).is_some_and(|word| word.eq_ignore_ascii_case(b"getack"))
    {
        server.replication.machine.handle_stream_note(&args[1..]);
        return Ok(());
    }
    let outcome = server.replication.machine.handle_replconf(
        server.clock.now(),
        connection_of(id),
        &args[1..],
    );
    conclude(server, id, outcome)
}

fn failover(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    let asker =
        if super::is_sentinel(&server.clients[id]) { Asker::Sentinel } else { Asker::Operator };
    let outcome = server.replication.machine.handle_failover(server.clock.now(), asker, &args[1..]);
    conclude(server, id, outcome)
}

fn quorum(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    let outcome = server.replication.machine.handle_quorum(server.clock.now(), &args[1..]);
    conclude(server, id, outcome.map(|()| Answer::Status("OK")))
}

/// The actions follow at once: no later request may find the server between two roles.
fn conclude(
    server: &mut Server,
    id: ClientId,
    outcome: std::result::Result<Answer, Refusal>,
) -> Result {
    carry_out(server);
    if let Answer::Status(status) = outcome.map_err(|refusal| refusal.to_string())? {
        server.clients[id].reply().simple(status);
    }
    Ok(())
}

fn role(server: &mut Server, id: ClientId, _: Args<'_>) -> Result {
    let (machine, reply) = (&server.replication.machine, server.clients[id].reply());
    if let Some(primary) = &server.config.replicaof {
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
        let Address { host, port } = replica.address();
        reply.bulks([host.clone(), port.to_string(), replica.acknowledged().to_string()]);
    }
    Ok(())
}
