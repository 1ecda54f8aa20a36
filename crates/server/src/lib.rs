//! Wires the other crates into a node, and runs its turn.
//!
//! The modules are in layers. Each may use those before it, and `tests/layers.rs` fails on a circle:
//!
//! 1. `process`, which any part may read: the settings, the clock, the event loop and `disk`. Beside
//!    it are `logging`, `memory`, `network`, `service`, `store` and `transfer`.
//! 2. `admission`, which decides whether a command may run, `handler`, with which a part declares
//!    its commands, and `introspection`, which describes them.
//! 3. What serves clients: `metrics`, `offload`, `access`, `clients`, `connection` and `scripts`.
//!    What is kept about each client is in the `session` crate.
//! 4. The drivers: `replication`, then `persistence`, `group` and `relay`, and `sentinel`.
//! 5. `server`: the turn and the execution path, which alone can reach every part.
//!
//! A part owns its state, and lists what it borrows in its `Ctx`.

#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod access;
mod admission;
mod clients;
mod clock;
mod connection;
mod disk;
mod group;
mod handler;
mod introspection;
mod logging;
mod memory;
mod metrics;
mod network;
mod offload;
mod persistence;
mod process;
mod random;
mod relay;
mod replication;
mod report;
mod scripts;
mod sentinel;
mod server;
mod service;
mod standalone;
mod store;
mod transfer;

pub use process::StartError;
pub use server::{Repertoire, check, examine, manual, run, run_with};

/// Regent's own version.
pub const VERSION: &str = env!("CARGO_PKG_VERSION");

/// The version of Redis whose commands and replies Regent has. Clients parse it to choose features.
pub const REDIS_VERSION: &str = "7.4.0";
