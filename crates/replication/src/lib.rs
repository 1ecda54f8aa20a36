//! Replication as a state machine: [`Replication`] is one server's whole part in it.
//!
//! A primary writes every change to a stream of commands. A replica copies the primary's data
//! once, then applies that stream and relays it, byte for byte, to replicas of its own. A
//! [`ReplId`] and an [`Offset`] into the stream name one exact state of the data, so a replica that
//! comes back needs only the bytes that it missed.
//!
//! With `durability quorum`, the stream is also the log of a consensus, which is a part of its own.
//!
//! Nothing here touches a socket, a file or a clock.

#![forbid(unsafe_code)]
#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod acknowledgement;
mod action;
mod backlog;
mod capability;
mod config;
mod consensus;
mod downstream;
mod failover;
mod guard;
mod hard_state;
mod history;
mod ids;
mod link;
mod machine;
mod refusal;
mod saved;
mod streak;
mod unavailable;
mod watchers;

pub use acknowledgement::TIMES_OPTION;
pub use action::{Action, Content, SnapshotPlan, Target, Unsent};
pub use backlog::Slices;
pub use config::{Config, Credentials, FoundingRule, OutputLimit, Participation, QuorumConfig};
pub use consensus::{Report, Treatment};
pub use downstream::{Replica, Software, SyncCounts};
pub use guard::SyncGuard;
pub use hard_state::HardState;
pub use history::begins_with_select;
pub use ids::{ConnectionId, Position};
pub use link::LinkState;
pub use machine::{Advertised, Answer, Asker, Replication, Transition};
pub use refusal::Refusal;
pub use saved::Saved;
pub use unavailable::Unavailable;
pub use wire::quorum::LogPosition;
pub use wire::{HostPort, Lineage, Offset, Provenance, ReplId, Version};

#[deprecated = "use `HostPort`"]
pub type Address = HostPort;
#[deprecated = "use `LogPosition`"]
pub type Mark = LogPosition;
#[deprecated = "use `HardState`"]
pub type Memory = HardState;
