//! A planned failover of a peer, or of release 0.1, that loses nothing and shows clients no error.
//!
//! Their own `FAILOVER` answers blocked clients with `-UNBLOCKED` and writers with `-READONLY`. So
//! the primary keeps its role, with its writes paused, until the replica has them all and has been
//! promoted. It is then demoted in the same transaction that closes its clients.

use resp_codec::Frame;

use super::Group;
use super::failover::{Failover, Kind, MAX_TERM_MS, Stage, Step};
use super::handover::CATCH_UP_MS;
use super::servers::PRIMARY;
use crate::context::Context;
use crate::ids::NodeId;
use crate::request::{Query, Request};
use crate::{Level, Time};

#[derive(Debug, Clone, Copy)]
pub(super) struct Drain {
    server: NodeId,
    pub since: Time,
    /// `None` until the primary has answered the request to pause.
    is_paused: Option<bool>,
}

/// The promotion must be confirmed this soon after the pause was asked for.
const DEADLINE_MS: u64 = MAX_TERM_MS;
/// The rest leaves time for the demotion to arrive, or for the other Sentinels to send it.
const PAUSE_MS: u64 = DEADLINE_MS + 2_000;

impl Group {
    /// `COORDINATED` asks for the primary's own `FAILOVER`, and a quorum allows nothing else.
    pub(super) fn should_drain(&self, kind: Kind) -> bool {
        self.servers.primary().is_peer() && kind == Kind::Planned && !self.servers.has_quorum()
    }

    pub(super) fn begin_drain(&mut self, index: usize, cx: &mut Context) -> Step {
        cx.send(
            self.servers.primary().commands,
            Request::Group(self.id, Query::Pause),
            &[b"CLIENT", b"PAUSE", PAUSE_MS.to_string().as_bytes(), b"WRITE"],
        );
        self.announce(Level::Notice, "+failover-state-handover", index, cx);
        let drain = Drain { server: self.servers[index].id, since: cx.now(), is_paused: None };
        Step::Enter(Stage::Draining(drain))
    }

    pub(super) fn handle_pause_reply(&mut self, reply: &Frame) {
        if let Some(Failover { stage: Stage::Draining(drain), .. }) = &mut self.failover {
            drain.is_paused = Some(reply.as_error().is_none());
        }
    }

    pub(super) fn await_drain(
        &mut self,
        drain: Drain,
        failover: &mut Failover,
        cx: &mut Context,
    ) -> Step {
        if self.shows_handover(drain.since, cx) {
            return self.leave_to_primary(cx);
        }
        let is_late = cx.reached(drain.since + CATCH_UP_MS);
        let Some(index) = self.servers.index_of(drain.server).filter(|_| !is_late) else {
            return self.force_instead(failover, cx);
        };
        match drain.is_paused {
            // Its user may still have the right to run `FAILOVER`.
            Some(false) => self.begin_handover(index, cx),
            Some(true) if self.has_drained(index, drain.since) => {
                failover.pause_holds_until = Some(drain.since + DEADLINE_MS);
                self.promote(index, cx)
            }
            _ => Step::Wait,
        }
    }

    /// Whether the replica has all that the primary had after the pause, by the word of both.
    fn has_drained(&self, index: usize, since: Time) -> bool {
        let report = |index: usize| self.servers[index].info_since(since + 1);
        let Some((primary, replica)) = report(PRIMARY).zip(report(index)) else { return false };
        // A restart would have ended the pause.
        self.servers.primary().role_since <= since
            && primary.is_primary()
            && replica.is_linked()
            && replica.history == primary.history
            && replica.offset >= primary.offset
    }
}
