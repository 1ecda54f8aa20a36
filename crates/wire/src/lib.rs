//! What servers, Sentinels and tools say to each other, parsed and printed in one place.
//!
//! Everything here is a plain value. A parser returns `None` for text that it does not understand,
//! and what it returns is safe to put in a log, in `INFO` and in a config file.

#![forbid(unsafe_code)]

mod address;
pub mod failover;
mod hello;
mod host_port;
mod info;
mod lineage;
mod promotion;
pub mod quorum;
pub mod relay;
mod run_id;
mod stamp;
mod stream;
mod text;

pub use address::{Address, Host, parse_port};
pub use hello::{CALLING_CARD, Epoch, HELLO_CHANNEL, Hello};
pub use host_port::HostPort;
pub use info::{DEFAULT_PRIORITY, Info, Upstream, UpstreamLink, turned_away};
pub use lineage::{Lineage, Provenance, Version};
pub use promotion::{Unfit, wins_election};
pub use run_id::RunId;
pub use stamp::Stamp;
pub use stream::{Offset, ReplId};
pub use text::{InfoWriter, described_field, info_field, info_fields, printable};

/// The option of `REPLCONF` with which `--backup` tells a server that it has succeeded.
pub const BACKUP_DONE: &str = "regent-backup-done";
