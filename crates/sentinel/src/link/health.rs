//! What the replies to `PING` say about a node. It outlives any one connection.

use resp_codec::Frame;

use crate::Time;

#[derive(Debug)]
pub(crate) struct Health {
    /// Since when an acceptable reply is owed: the first unanswered `PING`, or the loss of the
    /// connection. It is never earlier, so a pause shorter than `down-after` cannot reach it.
    pub silent_since: Option<Time>,
    /// Like `silent_since`, but `-LOADING` does not clear it.
    pub unready_since: Option<Time>,
    pub last_reply_at: Time,
    pub last_acceptable_at: Time,
    /// When the node was last known to be serving.
    pub last_ready_at: Option<Time>,
    /// Whether the last reply said that a script is hogging the server.
    pub is_busy: bool,
    /// The last reply said that the server cannot write its files.
    has_said_misconf: bool,
    /// Its host has refused a connection, and none has been made since.
    pub is_gone: bool,
}

impl Health {
    pub fn new(now: Time) -> Self {
        Self {
            silent_since: Some(now),
            unready_since: Some(now),
            last_reply_at: now,
            last_acceptable_at: now,
            last_ready_at: None,
            is_busy: false,
            has_said_misconf: false,
            is_gone: false,
        }
    }

    pub fn expect_reply(&mut self, now: Time) {
        self.silent_since.get_or_insert(now);
        self.unready_since.get_or_insert(now);
    }

    /// Returns whether the reply shows a live node.
    pub fn record_reply(&mut self, reply: &Frame, now: Time) -> bool {
        let is_error = |code: &[u8]| reply.as_error().is_some_and(|text| text.starts_with(code));
        let is_ready = reply.as_bytes() == Some(b"PONG") || is_error(b"MASTERDOWN");
        self.last_reply_at = now;
        self.is_busy = is_error(b"BUSY");
        self.has_said_misconf = is_error(b"MISCONF");
        if is_ready {
            self.unready_since = None;
            self.last_ready_at = Some(now);
        } else if !is_error(b"LOADING") {
            return false;
        }
        self.silent_since = None;
        self.last_acceptable_at = now;
        true
    }

    /// Whether its replies are unacceptable only because of its disk, as far as is known.
    pub fn has_disk_failed(&self) -> bool {
        self.has_said_misconf && !self.is_gone
    }

    /// Does not hold the last `ms` against the node, as when this process was not listening.
    pub fn excuse(&mut self, ms: u64, now: Time) {
        for since in [&mut self.silent_since, &mut self.unready_since].into_iter().flatten() {
            *since = (*since + ms).min(now);
        }
    }
}
