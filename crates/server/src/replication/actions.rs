//! Doing what the machine asks for.

use config::HostPort;
use log::warn;
use replication::{Action, Address};

use super::{link, overflow, quorum, replicas};
use crate::client::Client;
use crate::logging::{self, Role};
use crate::pause::{self, Purpose, Scope};
use crate::server::Server;
use crate::waits;

pub(super) fn carry_out(server: &mut Server) {
    while let Some(action) = server.replication.machine.poll_action() {
        match action {
            Action::RoleChanged => handle_role_change(server),
            Action::Connect(address) => server.replication.link.connect(&address),
            Action::SendToPrimary(bytes) => link::send(server, &bytes),
            Action::CloseLink => link::close(server),
            Action::BeginLoad { is_same_history } => link::begin_load(server, is_same_history),
            Action::LoadData(chunk) => server.replication.link.load(chunk),
            Action::EndLoad => server.replication.link.end_load(),
            Action::CancelLoad => link::cancel_load(server),
            Action::ApplyStream { db, received } => link::apply_stream(server, db, &received),
            Action::SendToReplica(replica, bytes) => replicas::send(server, replica, &bytes),
            Action::SendFile(replica) => replicas::send_file(server, replica),
            Action::ReleaseReplica(replica) => replicas::close(server, replica, true),
            Action::DropReplica(replica) => replicas::close(server, replica, false),
            Action::CancelSnapshot => replicas::cancel_snapshot(server),
            Action::WriteOverflow { file_position, data } => {
                overflow::write(server, file_position, data)
            }
            Action::DeleteOverflow => server.replication.overflow.delete(),
            Action::AlertSentinels => alert_sentinels(server),
            Action::SaveMemory(memory) => quorum::save(server, *memory),
            Action::ReleaseRounds(through) => server.clients.release_rounds(through),
            Action::AbandonRounds(through) => server.clients.abandon_rounds(through),
        }
    }
    let machine = &server.replication.machine;
    server.clients.gate.round = machine.round();
    let (is_failing_over, is_fenced) = (machine.is_failing_over(), machine.is_fenced());
    let scope = if machine.round().is_some() { Scope::Data } else { Scope::Writes };
    pause::hold_while(server, Purpose::Failover, scope, is_failing_over);
    pause::hold_while(server, Purpose::Fenced, Scope::Upkeep, is_fenced);
}

pub(super) fn is_sentinel(client: &Client) -> bool {
    client.labels.name.starts_with("sentinel-") && client.labels.name.ends_with("-cmd")
}

fn alert_sentinels(server: &mut Server) {
    let sentinels: Vec<_> = server
        .clients
        .iter()
        .filter(|client| is_sentinel(client))
        .map(|client| client.id)
        .collect();
    sentinels.into_iter().for_each(|id| server.clients.close_after_reply(id));
}

fn handle_role_change(server: &mut Server) {
    let primary = server.replication.machine.primary().cloned();
    logging::set_role(if primary.is_some() { Role::Replica } else { Role::Primary });
    let was_primary = server.config.replicaof.is_none();
    server.config.replicaof = primary.map(|Address { host, port }| HostPort { host, port });
    server.oom_score.apply(&server.config).unwrap_or_else(|cause| warn!("{cause}"));
    if was_primary && server.replication.is_replica() {
        waits::handle_demotion(server);
    }
}
