//! What must hold of all that clients saw, and the only reasons for which it need not.

mod conduct;
mod epochs;
mod errors;
mod excuses;
mod group;
mod ledger;
mod logs;
mod losses;
mod quorum;
mod release;
mod sessions;

use std::fmt;

use resp_codec::Frame;

pub use self::conduct::check_conduct;
pub use self::epochs::{Epochs, Shown, check_config_epoch, check_elections, check_vote};
pub use self::errors::{check_error, check_relayed_error};
pub use self::excuses::{Limit, is_every_copy_gone, judge};
pub use self::group::{check_config_file, check_foundings, latest_group, note_folders};
pub use self::ledger::{Contents, DONE, Fact, JOBS, LISTS, Ledger, MARKS, Manner, Source};
pub use self::quorum::{has_only_lost_founder, may_found_rival, may_need_force, still_blank};
pub use self::release::check_release;
pub use self::sessions::may_interrupt;
use crate::client::number;
use crate::site::Node;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Breach {
    LostWrite,
    StaleRead,
    /// A value that nobody wrote, that was refused, that is there twice, or half of a transaction.
    WrongData,
    ErrorReply,
    Eviction,
    Memory,
    NodeExited,
    TwoPrimaries,
    NoPrimary,
    ReplicaAstray,
    Divergence,
    Conduct,
    Starvation,
    Election,
    Membership,
    RivalGroup,
    Session,
}

impl fmt::Display for Breach {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::LostWrite => "a write that was acknowledged or shown is lost",
            Self::StaleRead => "a primary showed less than had been acknowledged",
            Self::WrongData => "the data is not what was written",
            Self::ErrorReply => "a client got an error that it should not",
            Self::Eviction => "a cache evicted more than it had to",
            Self::Memory => "memory or a queue passed its bound",
            Self::NodeExited => "a node exited",
            Self::TwoPrimaries => "two primaries remain",
            Self::NoPrimary => "no primary serves",
            Self::ReplicaAstray => "a server does not follow the primary",
            Self::Divergence => "a replica differs from its primary",
            Self::Conduct => "a server did what it never should",
            Self::Starvation => "work was held up on a healthy server",
            Self::Membership => "the voters are not who they should be",
            Self::RivalGroup => "a rival group was founded",
            Self::Session => "a client of primary-port did not keep its session",
            Self::Election => "the Sentinels broke a rule of their elections",
        })
    }
}

/// Where a server says that its memory has gone, for the report of a breach.
pub fn describe_memory(server: Node) -> String {
    let info = server.info("memory").unwrap_or_default();
    let fields = ["used_memory", "used_memory_dataset", "mem_not_counted_for_evict"];
    let figures = fields.map(|field| format!("{field}:{}", number(&info, field)));
    let clients = server.ask("CLIENT LIST");
    let clients = clients.as_ref().and_then(Frame::as_str).unwrap_or_default().lines();
    let bytes = |client: &&str| {
        client.split(' ').find_map(|field| field.strip_prefix("tot-mem=")?.parse::<u64>().ok())
    };
    let largest = clients.max_by_key(bytes).unwrap_or_default();
    format!("It has {}, and its largest client is {largest}", figures.join(" "))
}
