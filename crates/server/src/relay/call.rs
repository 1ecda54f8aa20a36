//! One attempt to introduce a client to the primary.

use std::io;
use std::time::{Duration, Instant};

use event_loop::{Connection, Readiness};
use group::Refusal;
use resp_codec::encode_request;
use wire::printable;
use wire::relay::{ACCEPTED, Claim, Introduction, REFUSED};

use super::lines::Permit;
use crate::clients::FULL;
use crate::network::Outgoing;

/// None of the client's bytes go out before the answer, since until then the connection has a member's rights.
pub(super) struct Call {
    connection: Outgoing,
    unsent: Vec<u8>,
    received: Vec<u8>,
    /// `None` once the other host has taken the connection. A primary that is busy may take its time.
    dial_deadline: Option<Instant>,
    is_new: bool,
    _permit: Permit,
}

pub(super) enum Answer {
    Pending,
    Accepted,
    /// With the error for the client.
    Refused(String),
}

/// TCP sends a lost SYN again after one second.
const DIAL_PATIENCE: Duration = Duration::from_millis(1500);
/// Longer than any answer.
const MAX_ANSWER_BYTES: usize = 1024;

impl Call {
    pub fn new(
        connection: Outgoing,
        introduction: &Introduction,
        permit: Permit,
        now: Instant,
    ) -> Self {
        let mut unsent = Vec::new();
        encode_request(&mut unsent, &introduction.words());
        let dial_deadline = Some(now + DIAL_PATIENCE);
        let is_new = matches!(introduction.claim, Claim::New { .. });
        Self { connection, unsent, received: Vec::new(), dial_deadline, is_new, _permit: permit }
    }

    pub fn handle_readiness(&mut self, readiness: Readiness) {
        self.connection.handle_readiness(readiness);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.dial_deadline
    }

    /// After an error, another call may do better.
    pub fn advance(&mut self, now: Instant) -> io::Result<Answer> {
        if self.connection.is_connected()? {
            self.dial_deadline = None;
        } else if self.dial_deadline.is_some_and(|deadline| now >= deadline) {
            return Err(io::ErrorKind::TimedOut.into());
        }
        let is_established = self.connection.is_established();
        match self.connection.refusal() {
            None => {}
            // A client that has a session waits for room instead.
            Some(refusal) if self.is_new && is_full(refusal) => {
                return Ok(Answer::Refused(FULL.into()));
            }
            Some(refusal) => return Err(io::Error::other(format!("it {refusal}"))),
        }
        if !is_established? {
            return Ok(Answer::Pending);
        }
        self.connection.write_from(&mut self.unsent)?;
        let mut buffer = [0; MAX_ANSWER_BYTES];
        while self.connection.is_readable() {
            self.connection.read_into(&mut buffer, &mut self.received)?;
            if self.received.contains(&b'\n') || self.received.len() > MAX_ANSWER_BYTES {
                return self.answer();
            }
        }
        Ok(Answer::Pending)
    }

    /// Of one that was accepted: its connection, and the frames that have come with the answer.
    pub fn into_link(mut self) -> (Connection, Vec<u8>) {
        (self.connection.into_connection(), self.received.split_off(ACCEPTED.len()))
    }

    fn answer(&self) -> io::Result<Answer> {
        if self.received.starts_with(ACCEPTED) {
            return Ok(Answer::Accepted);
        }
        let error = self.received.strip_prefix(b"-").unwrap_or(&self.received).trim_ascii_end();
        match error.strip_prefix(REFUSED.as_bytes()) {
            Some(refusal) => Ok(Answer::Refused(String::from_utf8_lossy(refusal).into())),
            None => Err(io::Error::other(printable(error))),
        }
    }
}

fn is_full(refusal: &Refusal) -> bool {
    matches!(refusal, Refusal::Other(cause) if FULL.strip_prefix("ERR ") == Some(cause))
}
