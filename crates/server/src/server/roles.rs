//! Where replication meets the rest: changes of role, and snapshots sent and received.

use std::time::Instant;

use ::persistence::dialect::Dialect;
use ::replication::{HostPort, Target};
use commands::{Args, Error, Flags, Result, Spec};
use log::warn;
use session::{Client, ClientId, Kind};

use crate::handler::Rows;
use crate::logging::Role;
use crate::replication::Need;
use crate::server::dispatch::{Handler, WithServer};
use crate::server::{Server, connections, execution};
use crate::{logging, persistence, relay, replication};

pub(crate) fn commands() -> Rows<Handler> {
    let row = |name, summary| {
        Spec::new(name, 3, "host port | NO ONE", summary)
            .flags(Flags::ADMIN | Flags::NOSCRIPT | Flags::STALE | Flags::NO_ASYNC_LOADING)
            .flags(Flags::NO_DATA | Flags::OWN_PORT)
            .with_server(replicaof)
    };
    vec![
        row("replicaof", "Follows a primary, or becomes one."),
        row("slaveof", "An old name for REPLICAOF."),
    ]
}

pub(crate) fn poll(server: &mut Server) {
    replication::poll_link(&mut server.replication());
    // A full sync that has just begun must find the tail applied.
    apply_tail(server, server.persistence.wants_whole_log());
    carry_out(server);
    poll_force(server);
    replication::poll(&mut server.replication());
    meet_needs(server);
    begin_snapshot(server);
    meet_needs(server);
    replication::send_snapshots(&mut server.replication());
    meet_needs(server);
    replication::send_streams(&mut server.replication());
    replication::poll_waiters(&mut server.replication());
}

/// Does all that replication has decided. It follows each of replication's commands at once, so
/// that no later request finds the server between two roles.
pub(crate) fn carry_out(server: &mut Server) {
    match_dialect(server);
    meet_needs(server);
}

fn meet_needs(server: &mut Server) {
    server.replication.handle_changes(server.store.changes());
    while let Some(need) = replication::carry_out(&mut server.replication()) {
        match need {
            Need::Follow(primary) => handle_role_change(server, primary),
            Need::BeginLoad { is_same_history } => {
                let inlet = persistence::begin_sync(&mut server.persistence(), is_same_history);
                server.replication.handle_load_begun(server.process.clock.now(), inlet);
            }
            Need::SetFilesAside => server.persistence().set_files_aside(),
            Need::DismissWaitingClients => dismiss_waiting_clients(server),
            Need::CancelLoad => persistence::cancel_sync(&mut server.persistence()),
            Need::CancelSnapshot => persistence::cancel_for_replicas(&mut server.persistence()),
        }
    }
    if server.relay.as_ref().is_some_and(|relay| relay.is_handing_over())
        && let Some(mut ctx) = server.relay()
    {
        relay::conclude_handover(&mut ctx);
    }
}

/// Returns whether a replica has begun to take the primary's role over.
pub(crate) fn hand_over(server: &mut Server, deadline: Instant) -> bool {
    let has_begun = server.replication.hand_over(deadline);
    carry_out(server);
    has_begun
}

/// Has the data catch up with all that this replica holds, committed or not.
pub(crate) fn apply_whole_tail(server: &mut Server) {
    if server.replication.has_tail() {
        replication::leave_primary(&mut server.replication());
        apply_tail(server, true);
    }
}

/// Keeps what clients may use in step with the replicas.
pub(crate) fn match_dialect(server: &mut Server) {
    let Server { store, persistence, replication, process, .. } = server;
    if store.settings.dialect == Dialect::default()
        && let Some(valkey) = replication.valkey_replica()
    {
        persistence.adopt_peer(valkey, store, &process.config);
    }
    store.settings.withheld = replication.withheld(store.settings.dialect);
}

fn apply_tail(server: &mut Server, takes_all: bool) {
    replication::release_to_link(&mut server.replication(), takes_all);
    if !server.persistence.is_loading()
        && let Some((db, commands)) = server.replication.take_stranded(takes_all)
    {
        execution::apply_stranded(server, db, &commands);
    }
}

fn poll_force(server: &mut Server) {
    let is_loading = server.persistence.is_loading();
    let Some(cleared) = replication::poll_force(&mut server.replication(), is_loading) else {
        return;
    };
    apply_whole_tail(server);
    replication::conclude_force(&mut server.replication(), cleared);
    carry_out(server);
}

fn replicaof(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    execution::send_writes_early(server);
    server.replication.handle_changes(server.store.changes());
    let outcome = replication::replicaof(&mut server.replication(), id, args);
    carry_out(server);
    if outcome.is_ok() {
        server.process.config.history.count_set("replicaof", &args[1..].join(&b' '));
        tell_group(server);
    }
    outcome
}

fn begin_snapshot(server: &mut Server) {
    if !server.persistence.can_begin_snapshot() {
        return;
    }
    if server.replication.has_queued_replicas() {
        replication::check_queued(&mut server.replication());
    }
    let Some(plan) = server.replication.poll_snapshot(server.process.clock.now()) else { return };
    let begun = match plan.target {
        Target::Disk => persistence::save_for_replicas(&mut server.persistence()).map(|()| None),
        Target::Sockets => {
            persistence::stream_to_replicas(&mut server.persistence(), plan.content).map(Some)
        }
    };
    server.replication.handle_snapshot_begun(begun);
}

fn handle_role_change(server: &mut Server, primary: Option<HostPort>) {
    logging::set_role(if primary.is_some() { Role::Replica } else { Role::Primary });
    let was_primary = server.process.config.replicaof.is_none();
    server.process.config.replicaof = primary;
    tell_group(server);
    server.oom_score.apply(&server.process.config).unwrap_or_else(|cause| warn!("{cause}"));
    let stranded = server.relay().map(|mut ctx| relay::handle_role_change(&mut ctx, was_primary));
    stranded.into_iter().flatten().for_each(|id| connections::send_away(server, id));
    if was_primary && server.replication.is_replica() {
        release_stranded_clients(server);
    }
}

fn tell_group(server: &mut Server) {
    if let Some(group) = &mut server.group {
        group.handle_role(server.process.clock.now(), server.process.config.replicaof.clone());
    }
}

/// They wait for what only a primary can give. After an operator's `REPLICAOF` they are told so, as
/// by the peers. In a failover they only need to reconnect.
fn release_stranded_clients(server: &mut Server) {
    let is_stranded =
        |client: &&Client| client.wait.is_some_and(|wait| wait.reason.can_be_cut_short());
    let stranded: Vec<_> =
        server.sessions.clients.iter().filter(is_stranded).map(|client| client.id).collect();
    for id in stranded {
        if server.replication.is_being_demoted() {
            connections::send_away(server, id);
            continue;
        }
        let text = "UNBLOCKED force unblock from blocking operation, instance state changed \
                    (master -> replica?)";
        connections::cut_short(server, id, Some(Error::new(text)));
        server.sessions.clients.close_after_reply(id);
    }
}

/// A plain read stays, since a replica can answer it.
fn dismiss_waiting_clients(server: &mut Server) {
    let needs_primary = |client: &Client| {
        client.kind == Kind::Normal
            && !client.is_portable
            && !client.last_command.is_some_and(|row| row.has(Flags::READONLY))
    };
    let held = server.sessions.pauses.held_clients();
    let waiting: Vec<_> =
        held.filter(|&id| server.sessions.clients.get(id).is_some_and(needs_primary)).collect();
    waiting.into_iter().for_each(|id| connections::send_away(server, id));
}
