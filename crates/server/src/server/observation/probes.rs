//! The answers to `/ready`, `/primary` and `/replica`.
//!
//! Readiness paces a rolling update, so a server that has restarted is not ready until the group can
//! lean on it again. It also keeps a server in a Service, so one that has rejoined stays ready whatever
//! happens to the others. Only losing its own data or its own role makes it start over.

use std::collections::BTreeSet;

use commands::Flags;
use config::Mode;
use observe::{Probes, Verdict};
use wire::quorum::Status;

use crate::admission::Node;
use crate::server::Server;

pub(super) fn judge(server: &mut Server) -> Probes {
    if server.process.identity.mode == Mode::Sentinel {
        let no = Err("This is a Sentinel.".to_owned());
        let ready = Ok("This Sentinel is watching.".to_owned());
        return Probes { ready, primary: no.clone(), replica: no };
    }
    follow_rejoining(server);
    Probes { ready: ready(server), primary: primary(server), replica: replica(server) }
}

pub(super) fn follow_rejoining(server: &mut Server) {
    let is_starting_over = server.persistence.is_loading() || server.is_newcomer();
    server.observation.has_rejoined =
        !is_starting_over && (server.observation.has_rejoined || check_rejoined(server).is_ok());
}

fn ready(server: &Server) -> Verdict {
    check_running(server)?;
    if !server.observation.has_rejoined {
        check_rejoined(server)?;
    }
    if server.replication.membership_info(&server.process).is_some_and(|own| own.is_voter()) {
        return Ok("This server has joined its group, and votes.".into());
    }
    if !server.replication.is_replica() {
        check_serving(server)?;
    }
    Ok("This server serves.".into())
}

fn primary(server: &Server) -> Verdict {
    check_running(server)?;
    let Server { replication, persistence, process, .. } = server;
    if let Some(primary) = &process.config.replicaof {
        return Err(format!("This server is a replica of {primary}."));
    }
    if replication.is_failing_over() {
        return Err("This primary is handing over.".into());
    }
    check_serving(server)?;
    persistence.check_disk(&process.config).map_err(reason)?;
    replication.check_role(&process.config, &process.clock).map_err(reason)?;
    Ok("This server is the primary, and takes writes.".into())
}

fn replica(server: &Server) -> Verdict {
    check_running(server)?;
    let primary = server.process.config.replicaof.as_ref().ok_or("This server is a primary.")?;
    check_linked(server)?;
    check_serving(server)?;
    Ok(format!("This server follows {primary}."))
}

/// What fails every probe.
fn check_running(server: &Server) -> Result<(), String> {
    if server.shutdown.time_left(server.process.clock.now()).is_some() {
        return Err("This server is shutting down.".into());
    }
    if server.persistence.is_loading() || !server.replication.has_started() {
        return Err("This server is loading its data.".into());
    }
    if let Some(group) = server.group.as_ref().filter(|group| group.bars_clients()) {
        let obstacle = group.obstacle().map(|text| format!(" {text}.")).unwrap_or_default();
        return Err(format!("This server has no role in its group yet.{obstacle}"));
    }
    if server.replication.is_newcomer() {
        return Err("This replica has not joined its quorum yet.".into());
    }
    Ok(())
}

fn check_rejoined(server: &Server) -> Result<(), String> {
    check_running(server)?;
    check_serving(server)?;
    if !server.replication.is_replica() {
        return Ok(());
    }
    check_linked(server)?;
    let own = server.replication.membership_info(&server.process);
    if own.is_some_and(|own| own.status == Some(Status::CatchingUp)) {
        return Err("This replica is catching up, and its vote does not count yet.".into());
    }
    check_reached(server)
}

fn check_serving(server: &Server) -> Result<(), String> {
    server.replication.check_majority(Flags::READONLY, || true).map_err(reason)
}

fn check_linked(server: &Server) -> Result<(), String> {
    match &server.process.config.replicaof {
        Some(primary) if !server.replication.is_linked() => {
            Err(format!("This replica is not in sync with its primary, {primary}."))
        }
        _ => Ok(()),
    }
}

/// A member that has come back at a new address follows the primary at once, since it is the one that
/// dials. But it can't be handed the role until its name leads the others to it.
fn check_reached(server: &Server) -> Result<(), String> {
    let listed = server.process.joined().filter(|own| !own.is_reader());
    let Some((own, group)) = listed.zip(server.group.as_ref()) else { return Ok(()) };
    // Separate Sentinels may hold the members' ports, and watch in their place.
    if group.has_sentinel_failed() {
        return Ok(());
    }
    let clients = server.sessions.clients.iter();
    let sentinels = clients.filter(|it| it.login.is_member() && it.is_named_as_sentinel());
    let count = sentinels.map(|it| &it.labels.name).collect::<BTreeSet<_>>().len();
    let needed = own.list.members.len() / 2 + 1;
    if count < needed || !server.observation.windows.guest.is_open() {
        return Err(format!(
            "This member waits to be reached under its name: {count} Sentinels have done so, and it needs {needed}, with its own."
        ));
    }
    Ok(())
}

/// An error reply, without its code.
fn reason(error: commands::Error) -> String {
    let text = error.to_string();
    text.split_once(' ').map_or(text.clone(), |(_code, reason)| reason.to_owned())
}
