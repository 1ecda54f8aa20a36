//! What the machine asks of its caller.

use std::collections::VecDeque;
use std::time::Instant;

use bytes::Bytes;

use crate::{ConnectionId, HardState, HostPort, Slices};

/// Something for the caller to do, in the order given.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Action {
    /// The server became a primary or a replica, or now has another primary.
    RoleChanged,

    /// Open the link. Answer with `handle_link_connected` or `handle_link_closed`.
    Connect(HostPort),
    SendToPrimary(Vec<u8>),
    /// Close the link, or stop opening it. Report nothing more about it, and apply nothing more
    /// that came over it.
    CloseLink,
    /// A snapshot is on its way from the primary. Answer with `handle_snapshot_loaded`, after `EndLoad`, or
    /// with `handle_load_failed`, at any time.
    BeginLoad {
        /// The data held now is an older state of the same stream, so it is fit to serve meanwhile.
        is_same_history: bool,
    },
    LoadData(Bytes),
    EndLoad,
    /// Abandon the load, and report nothing more about it.
    CancelLoad,
    /// From here on the link carries commands, starting with `received`. Run them in database `db`
    /// and pass each to `handle_applied`. See also `holds_back_stream`.
    ApplyStream {
        db: usize,
        received: Bytes,
    },

    SendToReplica(ConnectionId, Vec<u8>),
    /// Send the file that the snapshot just made, as a bulk string with no line end after it.
    /// Answer with `handle_file_sent`.
    SendFile(ConnectionId),
    /// Close the connection once all that was sent has gone out.
    ReleaseReplica(ConnectionId),
    /// Close the connection now.
    DropReplica(ConnectionId),
    /// No replica needs the running snapshot any more. Report nothing more about it.
    CancelSnapshot,

    /// Write to the overflow file, creating it if need be. Answer with `handle_overflow_written` or
    /// `handle_overflow_failed`.
    WriteOverflow {
        file_position: u64,
        data: Vec<u8>,
    },
    /// Delete the overflow file, and report nothing more about it.
    DeleteOverflow,

    /// The files that this primary started from are stale, or are a backup. Keep a copy of them.
    SetFilesAside,
    /// Close the Sentinels' command connections, so that they look at this server again at once.
    AlertSentinels,
    /// Close the clients whose requests have waited for a primary, so that they look for it again.
    DismissWaitingClients {
        /// If Sentinels lead them there, also the idle ones that took this server for the primary.
        connected_before: Option<Instant>,
    },
    /// Replace the quorum's file, durably. Answer with `handle_memory_saved`.
    SaveMemory(Box<HardState>),
    /// The replies of this round and all earlier ones may be sent.
    ReleaseRounds(u64),
    /// Those of this round and all earlier ones have waited too long. Close the connections that
    /// wait for a reply. Messages may still be released, with a later round.
    ExpireRounds(u64),
    /// Those of this round and all earlier ones never may be sent. Close their connections.
    AbandonRounds(u64),
}

pub(crate) type Actions = VecDeque<Action>;

/// A snapshot that replicas are waiting for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SnapshotPlan {
    pub target: Target,
    pub content: Content,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Target {
    /// Save it to a file, which each replica is sent afterwards at its own pace.
    Disk,
    /// Send it to every one of `snapshot_receivers` as it is made.
    Sockets,
}

/// What a snapshot holds. Tools ask for less than everything.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Content {
    #[default]
    Everything,
    Functions,
    Nothing,
}

/// The next part of the stream for one replica.
pub enum Unsent<'a> {
    Nothing,
    Memory(Slices<'a>),
    /// These bytes of the overflow file.
    Overflow {
        file_position: u64,
        len: u64,
    },
}
