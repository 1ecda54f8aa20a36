//! Replication as a state machine: [`Replication`] is one server's whole part in it.
//!
//! A primary writes every change to a stream of commands. A replica copies the primary's data
//! once, then applies that stream and relays it, byte for byte, to replicas of its own. A
//! [`ReplId`] and an [`Offset`] into the stream name one exact state of the data, so a replica that
//! comes back needs only the bytes that it missed.
//!
//! Nothing here touches a socket, a file or a clock.

#![forbid(unsafe_code)]
#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod acknowledgement;
mod action;
mod backlog;
mod config;
mod downstream;
mod failover;
mod guard;
mod history;
mod ids;
mod info;
mod lineage;
mod link;
mod machine;
mod quorum;
mod refusal;
mod watchers;

pub use action::{Action, Content, SnapshotPlan, Target, Unsent};
pub use backlog::Slices;
pub use config::{Config, Credentials, OutputLimit, QuorumConfig};
pub use downstream::{Replica, SyncCounts};
pub use guard::SyncGuard;
pub use history::begins_with_select;
pub use ids::{Address, ConnectionId, Offset, Position, ReplId};
pub use info::Advertised;
pub use lineage::{Lineage, Provenance, Version};
pub use link::LinkState;
pub use machine::{Answer, Asker, Replication, Report, Saved, Transition, Unavailable};
pub use quorum::{Mark, Memory, Treatment};
pub use refusal::Refusal;
