//! The harness for black-box tests: real processes, on free loopback ports, in temporary folders.
//!
//! ```text
//! let primary = Node::primary().start();
//! let replica = Node::replica(&primary).start();
//! primary.client().check(r#"
//!     SET greeting hello => OK
//!     INCR greeting      => -ERR value is not an integer...
//! "#);
//! replica.wait_in_sync_with(&primary);
//! assert_eq!(replica.client().text("GET greeting"), "hello");
//! ```
//!
//! Whatever goes wrong panics, at the test's own line, and each node then prints its log.
//! Regent's binary is `$REGENT_SERVER`, or else the `regent-server` that Cargo built in the
//! running test's target folder. Peers are found on `PATH`: see `scripts/peers`.

#![forbid(unsafe_code)]

mod aside;
mod authority;
pub mod cache;
pub mod chains;
mod client;
pub mod fixtures;
mod group;
pub mod http;
mod launch;
mod members;
#[cfg(any(feature = "system", feature = "peers"))]
mod namespace;
mod node;
mod port;
mod process;
mod proxy;
mod reply;
mod request;
mod steady_writer;
mod tool;
mod wait;
mod workload;

pub use aside::plant_set_aside;
pub use authority::Authority;
pub use client::Client;
pub use group::Group;
pub use launch::{Launch, Program, on_path};
pub use members::Members;
#[cfg(any(feature = "system", feature = "peers"))]
pub use namespace::{is_in_namespace, run_command};
pub use node::Node;
pub use port::Port;
pub use process::{Process, children_of};
pub use proxy::Proxy;
pub use reply::{Info, Reply, show};
pub use request::Request;
pub use resp_codec::Frame;
pub use rustix::process::Signal;
pub use steady_writer::{Acknowledged, SteadyWriter};
pub use tool::{Printed, Question, Tool, mark_time, run_tool, wait_until_restorable};
pub use wait::{PATIENCE, wait_for, wait_for_datagram, wait_until};
pub use workload::{Writer, overwrite, random_writes, write_all_types};
