//! A client, and the set of them.

mod holds;
mod input;
mod lingering;
mod output;
mod pressure;
mod registry;
mod socket;
mod wait;

use std::time::Instant;

use commands::Row;
use config::{Config, Enable, OutputLimit};
use resp_codec::ReplyBuf;

pub use self::holds::{Dependence, Holds};
pub use self::input::Input;
pub use self::output::{Barrier, Output, Spares};
pub(crate) use self::registry::indexed_bytes;
pub use self::registry::{ClientId, Clients};
pub use self::socket::{Relayed, Socket};
pub use self::wait::{Reason, Wait, Waits};
use crate::Login;
use crate::transaction::Transaction;

/// Anything that sends requests down the execution path.
pub struct Client {
    pub id: ClientId,
    pub kind: Kind,
    /// `None` for the server's own clients, and for a session that has come ahead of its connection.
    pub socket: Option<Socket>,
    /// It has come in on some member's `primary-port`, so its session goes where the primary's role does.
    pub is_portable: bool,
    /// Its next request was admitted before a handover, and was waiting for a key.
    pub was_blocked: bool,
    pub input: Input,
    pub output: Output,
    pub db: usize,
    pub login: Login,
    pub transaction: Transaction,
    pub wait: Option<Wait>,
    pub labels: Labels,
    pub replies: Replies,
    pub closing: Closing,
    /// It has at least one subscription.
    pub is_subscriber: bool,
    /// One of its requests is running, so the reply in its output may be unfinished.
    pub is_executing: bool,
    pub no_evict: bool,
    pub no_touch: bool,
    pub modes: Modes,
    /// It has asked for the Lua debugger, so its scripts are not meant to run for real.
    pub wants_debugger: bool,
    /// Its share of [`Clients::counted_bytes`].
    pub(crate) counted_bytes: usize,
    lingering: Option<lingering::Lingering>,
    pub created: Instant,
    pub last_active: Instant,
    pub last_command: Option<&'static Row>,
    /// Where the replication stream stood after its last write.
    pub written_offset: replication::Offset,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Normal,
    /// A replica of this server. It gets the stream of writes, and no replies.
    Replica,
    /// This replica's primary. Its requests are the stream of writes, and get no replies.
    Primary,
    /// Replays the AOF.
    Aof,
    /// Runs a script's commands.
    Script,
}

/// What a client says about itself. Each is printable ASCII with no spaces.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Labels {
    pub name: String,
    pub lib_name: String,
    pub lib_version: String,
}

bitflags::bitflags! {
    /// What a client has said of how it is to be served.
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub struct Modes: u8 {
        /// `CLIENT CAPA redirect`: a replica sends it to the primary.
        const REDIRECT = 1 << 0;
        /// `READONLY`: but not for reads.
        const READONLY = 1 << 1;
        /// `CLIENT IMPORT-SOURCE`: with `import-mode`, nothing has expired for it.
        const IMPORT_SOURCE = 1 << 2;
    }
}

/// The state of `CLIENT REPLY`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Replies {
    #[default]
    On,
    Off,
    /// Off for this many more requests, counting the running one.
    Skipping(u8),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Closing {
    No,
    /// It runs no more requests, and closes once its output is written.
    AfterReply,
    /// It is removed at the end of the turn.
    Now,
}

/// Stands in for a hard limit where none is set: four strings of the greatest default length.
const MAX_UNSENT_BYTES: usize = 2 << 30;

impl Client {
    #[inline]
    pub fn reply(&mut self) -> &mut ReplyBuf {
        self.output.reply()
    }

    /// Answers the running command with `OK`.
    pub fn ok(&mut self) -> commands::Result {
        self.reply().ok();
        Ok(())
    }

    /// Whether its requests have already been accepted once, and so are not to be refused.
    #[inline]
    pub fn is_replayed(&self) -> bool {
        matches!(self.kind, Kind::Primary | Kind::Aof)
    }

    /// Whether a command may make it wait. If not, the command must answer at once.
    #[inline]
    pub fn may_block(&self) -> bool {
        self.kind == Kind::Normal && !self.transaction.is_running()
    }

    /// Whether the reply to the running request is to be thrown away.
    #[inline]
    pub fn is_silenced(&self) -> bool {
        self.replies != Replies::On || matches!(self.kind, Kind::Replica | Kind::Primary)
    }

    pub fn has_output(&self) -> bool {
        self.output.unsent_len() > 0 || self.socket.as_ref().is_some_and(Socket::has_unsent)
    }

    #[inline]
    pub fn output_limit(&self, config: &Config) -> OutputLimit {
        let limits = &config.client_output_buffer_limit;
        match self.kind {
            Kind::Replica => limits.replica,
            Kind::Normal if self.is_subscriber => limits.pubsub,
            _ => limits.normal,
        }
    }

    /// Has its replies overflow at its hard limit, so that one request cannot go far past that.
    #[inline]
    pub fn bound_replies(&mut self, config: &Config) {
        let max_unsent = match self.output_limit(config).hard_bytes {
            // Replication bounds what a replica is sent.
            _ if self.kind != Kind::Normal => usize::MAX,
            0 => MAX_UNSENT_BYTES.max(config.proto_max_bulk_len.saturating_mul(2)),
            hard_bytes => hard_bytes,
        };
        self.output.set_max_unsent(max_unsent);
    }

    /// Whether an `enable-*` setting lets it through.
    pub fn passes(&self, setting: Enable) -> bool {
        match setting {
            Enable::No => false,
            Enable::Yes => true,
            Enable::Local => self.socket.as_ref().is_some_and(Socket::is_local),
        }
    }

    /// Whether it has the name that a Sentinel gives its command link. That proves nothing.
    pub fn is_named_as_sentinel(&self) -> bool {
        self.labels.name.starts_with("sentinel-") && self.labels.name.ends_with("-cmd")
    }

    /// Its ID and address, for the log.
    pub fn describe(&self) -> String {
        let peer = self.socket.as_ref().map(|socket| socket.peer.to_string());
        format!("id={} addr={} name={}", self.id, peer.unwrap_or_default(), self.labels.name)
    }
}
