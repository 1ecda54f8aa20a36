//! Listeners, connections, TLS, timers, signals, name resolution and worker threads, on the
//! [`platform`].
//!
//! Nothing here blocks but [`EventLoop::wait`], [`Worker::wait`], [`look_up`] and
//! [`connect_blocking`]. Readiness is edge-triggered: a [`Connection`] or [`Listener`] remembers that
//! it is ready until a call finds that it is not, so its owner may stop early and carry on in a later
//! turn.

#![forbid(unsafe_code)]
#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod address;
mod blocking;
mod connection;
mod ledger;
mod listener;
mod poll;
mod resolver;
mod timers;
pub mod tls;
mod worker;

pub use address::{look_up, parse_address};
pub use blocking::{BlockingClient, connect_blocking};
pub use connection::{Connection, Destination, Received};
pub use ledger::{Ledger, Parcel, spawn, spawn_transient};
pub use listener::Listener;
pub use platform::net::{BlockingStream, Endpoint, Event, Readiness, Signal, Token};
pub use poll::{EventLoop, Handle, Waker};
pub use resolver::Resolver;
pub use timers::Timers;
pub use worker::Worker;
