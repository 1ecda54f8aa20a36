//! Clients, the execution path, and the drivers for replication, persistence and Sentinel.
//!
//! It is in layers, and none is lent anything from a later one:
//!
//! 1. `process`: the settings, the clock, the event loop and `disk`, which any part may read.
//! 2. `front`: the clients, and what is kept about them. `store`, `scripts` and `memory`.
//! 3. `replication`, `persistence` and `sentinel`. Each lists what it borrows in its `Ctx`, and
//!    returns what it needs done beyond that.
//! 4. `server`: the turn and the execution path, which alone can reach every part.

#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod absent;
mod clock;
mod disk;
mod front;
mod introspection;
mod logging;
mod memory;
mod network;
mod persistence;
mod process;
mod replication;
mod report;
mod scripts;
mod sentinel;
mod server;
mod service;
mod standalone;
mod store;
mod table;

pub use process::StartError;
pub use server::{check, examine, manual, run};

/// Regent's own version.
pub const VERSION: &str = env!("CARGO_PKG_VERSION");

/// The version of Redis whose commands and replies Regent has. Clients parse it to choose features.
pub const REDIS_VERSION: &str = "7.2.4";
