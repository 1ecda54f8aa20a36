//! What must hold of all that clients saw, and the only reasons for which it need not.

mod conduct;
mod errors;
mod excuses;
mod known;
mod ledger;

use std::fmt;

pub use self::conduct::check_conduct;
pub use self::errors::check_error;
pub use self::excuses::{Limit, is_every_copy_gone, judge, may_need_force};
pub use self::known::known_fault;
pub use self::ledger::{Contents, DONE, Fact, JOBS, LISTS, Ledger, MARKS, Manner, Source};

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
        })
    }
}
