//! Clients that wait: for a key, for replicas, for a pause to end. A waiting client runs no request.

use std::time::Instant;

use commands::Error;
use event_loop::Timers;

use crate::client::{ClientId, Replies};
use crate::server::Server;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Wait {
    pub reason: Reason,
    pub deadline: Option<Instant>,
    /// Forgets the client in the part that it waits on, and writes the reply for a time-out. It is
    /// called when the wait ends in any way but [`resume`].
    pub give_up: fn(&mut Server, ClientId),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reason {
    Keys,
    /// `WAIT` and `WAITAOF`.
    Acknowledgements,
    /// Its request has not run yet.
    Pause,
    /// A long job that the client has started: a shutdown or a reload.
    Server,
}

#[derive(Default)]
pub(crate) struct Waits {
    timers: Timers<ClientId>,
    len: usize,
}

impl Waits {
    /// How many clients wait.
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn len_with_deadline(&self) -> usize {
        self.timers.len()
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.timers.next_deadline()
    }
}

impl Reason {
    /// Whether `CLIENT UNBLOCK` can end the wait.
    pub fn can_be_cut_short(self) -> bool {
        matches!(self, Self::Keys | Self::Acknowledgements)
    }
}

/// Makes a client wait. The running command writes no reply.
pub(crate) fn begin(server: &mut Server, id: ClientId, wait: Wait) {
    let earlier = server.clients[id].wait.replace(wait);
    assert!(earlier.is_none(), "a waiting client runs no command");
    server.waits.len += 1;
    if let Some(deadline) = wait.deadline {
        server.waits.timers.set(deadline, id);
    }
}

/// Ends a wait whose reply has been written, and lets the client's next requests run.
pub(crate) fn resume(server: &mut Server, id: ClientId) -> Option<Wait> {
    let wait = server.clients[id].wait.take()?;
    server.waits.len -= 1;
    if let Some(deadline) = wait.deadline {
        server.waits.timers.cancel(deadline, id);
    }
    server.clients[id].last_active = server.clock.now();
    server.clients.schedule(id);
    server.clients.schedule_write(id);
    Some(wait)
}

/// Ends a wait with the reply for a time-out, or with an error in its place.
pub(crate) fn cut_short(server: &mut Server, id: ClientId, error: Option<Error>) {
    let Some(wait) = resume(server, id) else { return };
    let reply_start = server.clients[id].output.end();
    (wait.give_up)(server, id);
    let client = &mut server.clients[id];
    if let Some(error) = error {
        client.output.truncate(reply_start);
        client.reply().error(error.as_bytes());
        server.stats.count_error(error.code());
        client.last_command.inspect(|row| server.stats.count_late_failure(row));
    }
    if client.replies == Replies::Off {
        client.output.truncate(reply_start);
    }
}

/// Ends the wait of a client that has closed.
pub(crate) fn abandon(server: &mut Server, id: ClientId) {
    cut_short(server, id, None);
}

pub(crate) fn time_out(server: &mut Server) {
    while let Some(id) = server.waits.timers.poll_due(server.clock.now()) {
        cut_short(server, id, None);
    }
}

/// Releases the clients that wait for what only a primary can give.
pub(crate) fn handle_demotion(server: &mut Server) {
    let is_stranded = |wait: Wait| wait.reason.can_be_cut_short();
    let stranded = server.clients.iter().filter(|client| client.wait.is_some_and(is_stranded));
    for id in stranded.map(|client| client.id).collect::<Vec<_>>() {
        let text = "UNBLOCKED force unblock from blocking operation, instance state changed \
                    (master -> replica?)";
        cut_short(server, id, Some(Error::new(text)));
        server.clients.close_after_reply(id);
    }
}
