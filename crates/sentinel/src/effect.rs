//! What a Sentinel asks its caller to do.

use std::net::SocketAddr;

use crate::{Answer, Config, Host};

#[derive(Debug)]
pub enum Effect {
    /// Answer with `handle_connected` or `handle_disconnected`.
    Connect {
        connection: ConnectionId,
        /// What led to `to`. TLS sends a name along.
        host: Host,
        to: SocketAddr,
    },
    Send {
        connection: ConnectionId,
        bytes: Vec<u8>,
    },
    /// Needs no answer.
    Close {
        connection: ConnectionId,
    },
    /// Look the name up, and answer with `handle_addresses`.
    Resolve {
        name: String,
    },
    /// Put this on the disk, and answer with `handle_saved`. One save runs at a time. Whatever
    /// must be durable first, such as a vote, is withheld until the answer.
    Save(Box<Config>),
    /// The answer to a command whose outcome was [`Outcome::Deferred`](crate::Outcome::Deferred).
    Reply {
        ticket: Ticket,
        answer: Answer,
    },
    /// Log this, and publish `message` on `channel`.
    Event {
        level: Level,
        channel: &'static str,
        message: String,
    },
    Log {
        level: Level,
        text: String,
    },
    /// Start a program with no shell. Answer with `handle_script_started`, if it starts, and
    /// always with `handle_script_exit`.
    RunScript {
        script: ScriptId,
        argv: Vec<String>,
    },
    KillScript {
        script: ScriptId,
    },
    /// `SENTINEL CONFIG SET loglevel` chose this valid level. A `Save` follows.
    SetLogLevel(&'static str),
    /// `SENTINEL SIMULATE-FAILURE` asks the process to exit at once.
    Crash,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    Verbose,
    Notice,
    /// Events at this level also go to the group's notification script.
    Warning,
}

/// One outgoing connection. Never reused, so news of a closed connection is harmless.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId {
    pub(crate) link: crate::ids::LinkId,
    pub(crate) serial: u64,
}

/// A command that is waiting for its answer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub(crate) u64);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ScriptId(pub(crate) u64);
