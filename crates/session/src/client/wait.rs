//! Clients that wait: for a key, for replicas, for a pause to end. A waiting client runs no request.

use std::time::Instant;

use event_loop::Timers;

use super::{ClientId, Clients};

#[derive(Debug, Clone, Copy)]
pub struct Wait {
    pub reason: Reason,
    pub(crate) deadline: Option<Instant>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    Keys,
    /// `WAIT` and `WAITAOF`.
    Acknowledgements,
    /// Its request has not run yet.
    Pause,
    /// A long job that the client has started: a shutdown or a reload.
    Server,
    /// Its session is on its way from one primary to the next.
    Handover,
}

#[derive(Default)]
pub struct Waits {
    timers: Timers<ClientId>,
    len: usize,
}

impl Waits {
    /// How many clients wait.
    pub fn count(&self) -> usize {
        self.len
    }

    pub fn count_with_deadline(&self) -> usize {
        self.timers.len()
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.timers.next_deadline()
    }

    pub fn poll_due(&mut self, now: Instant) -> Option<ClientId> {
        self.timers.poll_due(now)
    }
}

impl Reason {
    /// Whether `CLIENT UNBLOCK` can end the wait.
    pub fn can_be_cut_short(self) -> bool {
        matches!(self, Self::Keys | Self::Acknowledgements)
    }
}

impl Clients {
    /// Makes a client wait. The running command writes no reply.
    pub fn begin_wait(&mut self, id: ClientId, reason: Reason, deadline: Option<Instant>) {
        let earlier = self[id].wait.replace(Wait { reason, deadline });
        assert!(earlier.is_none(), "a waiting client runs no command");
        self.waits.len += 1;
        if let Some(deadline) = deadline {
            self.waits.timers.set(deadline, id);
        }
    }

    /// Ends a wait whose reply has been written, and lets the client's next requests run.
    pub fn resume(&mut self, id: ClientId, now: Instant) -> Option<Reason> {
        let wait = self[id].wait.take()?;
        self.waits.len -= 1;
        if let Some(deadline) = wait.deadline {
            self.waits.timers.cancel(deadline, id);
        }
        self[id].last_active = now;
        self.schedule(id);
        self.schedule_write(id);
        Some(wait.reason)
    }
}
