//! A former primary's end of a relayed connection, whose session has gone to the successor.

use std::io;
use std::time::Instant;

use event_loop::{Connection, Readiness, Received};
use session::Relayed;
use wire::HostPort;
use wire::relay::{Move, Ticket, put_replies};

use super::MOVE_PATIENCE;
use super::pipe::{Step, StepCtx};
use super::unsent::Unsent;

/// It sends the last replies, the move, and then back every request that has not run. The relay
/// closes the connection once it has them all.
pub(super) struct Farewell {
    connection: Connection,
    unsent: Unsent,
    has_ended: bool,
    deadline: Instant,
}

/// What is left of a client that goes on elsewhere.
pub(super) struct Remains<'a> {
    pub replies: &'a [u8],
    pub requests: &'a [u8],
    pub successor: HostPort,
    pub ticket: Ticket,
}

impl Farewell {
    pub fn new(
        connection: Connection,
        relayed: Relayed,
        remains: Remains<'_>,
        now: Instant,
    ) -> Self {
        let Relayed { read_bytes, unsent: mut frames } = relayed;
        let Remains { replies, requests, successor, ticket } = remains;
        put_replies(&mut frames, replies);
        Move { successor, ticket, read_bytes, unrun_bytes: requests.len() as u64 }.put(&mut frames);
        let mut unsent = Unsent::of(&frames);
        unsent.push(requests);
        Self { connection, unsent, has_ended: false, deadline: now + MOVE_PATIENCE }
    }

    pub fn handle_readiness(&mut self, readiness: Readiness) {
        self.connection.handle_readiness(readiness);
    }

    pub fn deadline(&self) -> Instant {
        self.deadline
    }

    pub fn step(&mut self, ctx: &mut StepCtx<'_>) -> Step {
        if ctx.now >= self.deadline {
            return Step::Done;
        }
        self.send_back(ctx.scratch).unwrap_or(Step::Done)
    }

    fn send_back(&mut self, scratch: &mut [u8]) -> io::Result<Step> {
        self.unsent.send(&mut self.connection, &[])?;
        if self.may_read() {
            match self.connection.read(scratch)? {
                Received::Bytes(len) => {
                    _ = self.unsent.send(&mut self.connection, &scratch[..len])?
                }
                Received::Nothing => {}
                Received::Closed => self.has_ended = true,
            }
        }
        let is_over = self.has_ended && self.unsent.is_empty() && !self.connection.has_unsent();
        Ok(if is_over { Step::Done } else { Step::again_if(self.may_read()) })
    }

    fn may_read(&self) -> bool {
        !self.has_ended && self.unsent.is_empty() && self.connection.is_readable()
    }
}
