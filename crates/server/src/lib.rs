//! Clients, the execution path, and the drivers for replication, persistence and Sentinel.
//!
//! `server` lists the parts and `turn` drives them. A request passes through `execution`. Every
//! other module is one part: its own state, the rows of its commands, and the few functions that
//! the turn or the execution path calls.

mod access;
mod blocking;
mod client;
mod clock;
mod connection;
mod debug;
mod execution;
mod expiry;
mod info;
mod introspection;
mod latency;
mod logging;
mod memory;
mod migration;
mod network;
mod observation;
mod offload;
mod pause;
mod persistence;
mod pubsub;
mod replication;
mod scripts;
mod sentinel;
mod server;
mod service;
mod settings;
mod shutdown;
mod standalone;
mod start;
mod stats;
mod store;
mod table;
mod tracking;
mod transaction;
mod turn;
mod waits;

pub use introspection::manual;
pub use start::{StartError, check, run};

/// Regent's own version.
pub const VERSION: &str = env!("CARGO_PKG_VERSION");

/// The version of Redis whose commands and replies Regent has. Clients parse it to choose features.
pub const REDIS_VERSION: &str = "7.2.4";
