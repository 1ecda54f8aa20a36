//! Doing what the machine asks for.

use std::time::Instant;

use replication::{Action, HostPort};
use session::pause::{Purpose, Scope};
use session::{Client, Clients, Kind};

use super::{Ctx, link, overflow, quorum, replicas};

/// What the machine asks for that is beyond replication's own reach.
pub(crate) enum Need {
    /// The role has changed. `None` is that of a primary.
    Follow(Option<HostPort>),
    /// Answer with [`super::ReplicationDriver::handle_load_begun`].
    BeginLoad {
        is_same_history: bool,
    },
    CancelLoad,
    CancelSnapshot,
    SetFilesAside,
    DismissWaitingClients,
}

/// Stops at a need, which the caller must meet before it calls again.
pub(crate) fn carry_out(ctx: &mut Ctx<'_>) -> Option<Need> {
    while let Some(action) = ctx.replication.machine.poll_action() {
        match action {
            Action::RoleChanged => {
                return Some(Need::Follow(ctx.replication.machine.primary().cloned()));
            }
            Action::Connect(address) => ctx.replication.link.connect(&address),
            Action::SendToPrimary(bytes) => {
                link::send(ctx.replication, &mut ctx.sessions.clients, &bytes)
            }
            Action::CloseLink => link::close(ctx.replication, &mut ctx.sessions.clients),
            Action::BeginLoad { is_same_history } => {
                return Some(Need::BeginLoad { is_same_history });
            }
            Action::LoadData(chunk) => ctx.replication.link.load(chunk),
            Action::EndLoad => ctx.replication.link.end_load(),
            Action::CancelLoad => {
                ctx.replication.link.cancel_load();
                return Some(Need::CancelLoad);
            }
            Action::ApplyStream { db, received } => link::apply_stream(ctx, db, &received),
            Action::SendToReplica(replica, bytes) => {
                replicas::send(ctx.replication, &mut ctx.sessions.clients, replica, &bytes)
            }
            Action::SendFile(replica) => replicas::send_file(ctx, replica),
            Action::ReleaseReplica(replica) => {
                replicas::close_after_output(ctx.replication, &mut ctx.sessions.clients, replica)
            }
            Action::DropReplica(replica) => {
                replicas::close(ctx.replication, &mut ctx.sessions.clients, replica)
            }
            Action::CancelSnapshot => {
                ctx.replication.transfer = None;
                return Some(Need::CancelSnapshot);
            }
            Action::WriteOverflow { file_position, data } => {
                overflow::write(ctx.replication, ctx.process, file_position, data)
            }
            Action::DeleteOverflow => ctx.replication.overflow.delete(),
            Action::SetFilesAside => return Some(Need::SetFilesAside),
            Action::DismissWaitingClients { connected_before } => {
                if let Some(time) = connected_before {
                    dismiss_idle_clients(&mut ctx.sessions.clients, time);
                }
                return Some(Need::DismissWaitingClients);
            }
            Action::AlertSentinels => alert_sentinels(&mut ctx.sessions.clients),
            Action::SaveMemory(memory) => quorum::save(ctx.replication, *memory),
            Action::ReleaseRounds(through) => ctx.sessions.clients.release_rounds(through),
            Action::ExpireRounds(through) => ctx.sessions.clients.expire_rounds(through),
            Action::AbandonRounds(through) => ctx.sessions.clients.abandon_rounds(through),
        }
    }
    let machine = &ctx.replication.machine;
    ctx.sessions.clients.holds.quorum_round = machine.round();
    let is_failing_over = machine.is_failing_over();
    let is_fenced = machine.is_fenced();
    let scope = if machine.round().is_some() { Scope::Data } else { Scope::Writes };
    let clients = &mut ctx.sessions.clients;
    let now = ctx.process.clock.now();
    ctx.sessions.pauses.hold_while(is_failing_over, Purpose::Failover, scope, clients, now);
    ctx.sessions.pauses.hold_while(is_fenced, Purpose::Fenced, Scope::Upkeep, clients, now);
    let is_passing = machine.transition().is_some();
    ctx.sessions.pauses.hold_while(is_passing, Purpose::Transition, Scope::Upkeep, clients, now);
    None
}

fn alert_sentinels(clients: &mut Clients) {
    let sentinels: Vec<_> = clients
        .iter()
        .filter(|client| client.is_named_as_sentinel())
        .map(|client| client.id)
        .collect();
    sentinels.into_iter().for_each(|id| clients.close_after_reply(id));
}

/// A Sentinel closes them too, but perhaps only after their next write has been refused.
fn dismiss_idle_clients(clients: &mut Clients, connected_before: Instant) {
    let may_write = |client: &&Client| {
        client.kind == Kind::Normal
            && !client.is_portable
            && client.created <= connected_before
            && client.wait.is_none()
            && !client.is_subscriber
            && !client.is_named_as_sentinel()
    };
    let idle: Vec<_> = clients.iter().filter(may_write).map(|client| client.id).collect();
    idle.into_iter().for_each(|id| clients.close_after_reply(id));
}
