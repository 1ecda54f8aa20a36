//! Ending the process: let the replicas catch up, save, and exit.

use std::mem;
use std::time::{Duration, Instant};

use commands::{Arg, Args, Error, Flags, Result, Spec};
use config::{Mode, ShutdownFlags};
use event_loop::Signal;
use log::{info, warn};
use session::pause::{Purpose, Scope};
use session::{ClientId, Reason};

use crate::handler::Rows;
use crate::server::dispatch::{Handler, WithServer};
use crate::server::{Server, connections, roles};
use crate::{logging, persistence, replication, sentinel, service};

#[derive(Default)]
pub(crate) struct Shutdown {
    signal: Option<Signal>,
    pending: Option<Pending>,
    /// They get a reply only if the shutdown fails.
    askers: Vec<ClientId>,
    /// When to stop waiting for the replies that the clients of `primary-port` are owed.
    relay_deadline: Option<Instant>,
}

#[derive(Clone, Copy)]
struct Pending {
    flags: ShutdownFlags,
    /// When to stop waiting for replicas.
    deadline: Instant,
    /// While it hands its role to a replica, when to stop waiting for that.
    handover_deadline: Option<Instant>,
    /// It has followed another server since it last tried to hand over.
    has_followed: bool,
}

/// A replica in step takes over in milliseconds, and Sentinels need a second at most to hear of it.
const MAX_HANDOVER: Duration = Duration::from_secs(3);

/// Those replies take a round trip, or at most the default `quorum-timeout`.
const MAX_RELAY_WAIT: Duration = Duration::from_secs(2);

const FAILED: Error = Error::new("ERR Errors trying to SHUTDOWN. Check logs.");

pub(crate) fn commands() -> Rows<Handler> {
    let syntax = "[NOSAVE | SAVE] [NOW] [FORCE] [SAFE] [FAILOVER] [ABORT]";
    vec![
        Spec::new("shutdown", -1, syntax, "Lets replicas catch up, saves, and exits.")
            .flags(Flags::ADMINISTRATION | Flags::NO_MULTI | Flags::SENTINEL | Flags::OWN_PORT)
            .allow_busy_if(|args| args.iter().any(|arg| arg.is("NOSAVE")))
            .with_server(shutdown),
    ]
}

impl Shutdown {
    pub fn handle_signal(&mut self, signal: Signal) {
        self.signal = Some(signal);
    }

    pub fn forget(&mut self, id: ClientId) {
        self.askers.retain(|&other| other != id);
    }

    /// While it waits for replicas, how much longer it will.
    pub fn time_left(&self, now: Instant) -> Option<Duration> {
        self.pending.as_ref().map(|pending| pending.deadline - now)
    }
}

pub(crate) fn poll(server: &mut Server) {
    if let Some(signal) = server.shutdown.signal.take() {
        obey(server, signal);
    }
    hand_over_if_promoted(server);
    let Some(pending @ Pending { flags, deadline, handover_deadline, .. }) =
        server.shutdown.pending
    else {
        return;
    };
    if let Some(handover_deadline) = handover_deadline {
        let replication = &server.replication;
        let now = server.process.clock.now();
        if now < handover_deadline.min(deadline)
            && (replication.is_failing_over() || replication.awaits_sentinels(now))
        {
            return;
        }
        server.shutdown.pending = Some(Pending { handover_deadline: None, ..pending });
        server.sessions.pauses.begin(Purpose::Shutdown, Scope::Writes, None);
    }
    let is_awaited = awaits_relay(server) || server.replication.has_lagging_replicas();
    if is_awaited && server.process.clock.now() < deadline {
        return;
    }
    server.replication.log_lagging_replicas();
    roles::apply_whole_tail(server);
    if server.process.identity.mode == Mode::Server
        && !persistence::prepare_exit(&mut server.persistence(), flags)
    {
        warn!("Errors trying to shut down the server. Check the logs for more information.");
        return abort(server);
    }
    exit(server)
}

/// Only a shutdown that saves nothing may cut a script short. Any other waits for its end.
pub(crate) fn poll_while_busy(server: &mut Server) {
    if let Some(Pending { flags, .. }) = server.shutdown.pending
        && flags.contains(ShutdownFlags::NOSAVE)
        && persistence::prepare_exit(&mut server.persistence(), flags)
    {
        exit(server)
    }
}

fn shutdown(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    if matches!(args[1..], [word] if word.is("ABORT")) {
        if server.shutdown.pending.is_none() {
            return Err(Error::new("ERR No shutdown in progress."));
        }
        info!("Shutdown manually aborted.");
        abort(server);
        return server.sessions.clients[id].ok();
    }
    let parse = |word: &&[u8]| {
        ShutdownFlags::from_name(&String::from_utf8_lossy(word).to_ascii_uppercase())
    };
    let flags: ShutdownFlags =
        args[1..].iter().map(parse).collect::<Option<_>>().ok_or(Error::SYNTAX)?;
    if flags.contains(ShutdownFlags::SAVE | ShutdownFlags::NOSAVE) {
        return Err(Error::SYNTAX);
    }
    begin(server, flags);
    server.shutdown.askers.push(id);
    server.sessions.clients.begin_wait(id, Reason::Server, None);
    Ok(())
}

fn obey(server: &mut Server, signal: Signal) {
    let (name, mut flags) = match signal {
        Signal::Terminate => ("SIGTERM", server.process.config.shutdown_on_sigterm),
        Signal::Interrupt => ("SIGINT", server.process.config.shutdown_on_sigint),
    };
    warn!("Received {name} scheduling shutdown...");
    if signal == Signal::Interrupt && server.shutdown.pending.is_some() {
        flags |= ShutdownFlags::NOW;
    }
    begin(server, flags);
}

fn begin(server: &mut Server, flags: ShutdownFlags) {
    info!("User requested shutdown...");
    let patience = match flags.contains(ShutdownFlags::NOW) {
        true => Duration::ZERO,
        false => Duration::from_secs(server.process.config.shutdown_timeout),
    };
    let mut deadline = server.process.clock.after(patience);
    if let Some(earlier) = server.shutdown.pending.take() {
        deadline = deadline.min(earlier.deadline);
    }
    let handover_deadline = hand_over(server, flags, patience);
    server.shutdown.pending =
        Some(Pending { flags, deadline, handover_deadline, has_followed: false });
    if handover_deadline.is_some() {
        return;
    }
    server.sessions.pauses.begin(Purpose::Shutdown, Scope::Writes, None);
    if !patience.is_zero() && server.replication.has_lagging_replicas() {
        info!("Waiting for replicas before shutting down.");
        server.replication.request_acks();
    }
}

/// Returns until when to wait for the handover, if one has begun.
fn hand_over(server: &mut Server, flags: ShutdownFlags, patience: Duration) -> Option<Instant> {
    let may_hand_over = flags.contains(ShutdownFlags::FAILOVER)
        && !patience.is_zero()
        && server.process.identity.mode == Mode::Server
        && !server.scripts.is_running();
    let deadline = server.process.clock.after(patience.min(MAX_HANDOVER));
    (may_hand_over && roles::hand_over(server, deadline)).then_some(deadline)
}

/// A server that is stopping may still be made the primary, by one that does not know.
fn hand_over_if_promoted(server: &mut Server) {
    let Some(mut pending) = server.shutdown.pending else { return };
    if server.replication.is_replica() {
        pending.has_followed |= !server.replication.is_failing_over();
    } else if mem::take(&mut pending.has_followed) {
        let patience = pending.deadline - server.process.clock.now();
        pending.handover_deadline = hand_over(server, pending.flags, patience);
    }
    server.shutdown.pending = Some(pending);
}

fn awaits_relay(server: &mut Server) -> bool {
    let Some(relay) = &mut server.relay else { return false };
    relay.set_stopping(true);
    let now = server.process.clock.now();
    let deadline = *server.shutdown.relay_deadline.get_or_insert(now + MAX_RELAY_WAIT);
    now < deadline && !relay.is_idle()
}

fn abort(server: &mut Server) {
    server.shutdown.pending = None;
    server.shutdown.relay_deadline = None;
    if let Some(relay) = &mut server.relay {
        relay.set_stopping(false);
    }
    server.sessions.pauses.end(
        Purpose::Shutdown,
        &mut server.sessions.clients,
        server.process.clock.now(),
    );
    for id in mem::take(&mut server.shutdown.askers) {
        connections::cut_short(server, id, Some(FAILED));
    }
}

fn exit(server: &mut Server) -> ! {
    match server.process.identity.mode {
        Mode::Server => {
            replication::send_streams(&mut server.replication());
            server.replication.seal(server.persistence.is_saved_for_exit());
            if let Some(group) = &mut server.group {
                group.finish_saving();
            }
        }
        Mode::Sentinel => sentinel::finish_saving(&mut server.sentinel()),
    }
    server.offload.finish();
    connections::write_replies(server);
    server.listeners.close();
    service::announce_exit(&server.process.config);
    let name = if server.process.identity.mode == Mode::Sentinel { "Sentinel" } else { "Regent" };
    warn!("{name} is now ready to exit, bye bye...");
    logging::flush();
    platform::exit(0)
}
