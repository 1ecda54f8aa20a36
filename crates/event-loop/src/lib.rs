//! Listeners, connections, TLS, timers, signals, name resolution and worker threads, on `mio`.
//!
//! Nothing here blocks but [`EventLoop::wait`], [`Worker::wait`], [`look_up`] and
//! [`connect_blocking`]. Readiness is edge-triggered: a [`Connection`] or [`Listener`] remembers that
//! it is ready until a call finds that it is not, so its owner may stop early and carry on in a later
//! turn.

#![forbid(unsafe_code)]

mod address;
mod blocking;
mod connection;
mod ledger;
mod listener;
mod options;
mod poll;
mod resolver;
mod socket_file;
mod stream;
mod timers;
pub mod tls;
mod worker;

pub use address::{look_up, parse_address};
pub use blocking::{BlockingStream, connect_blocking};
pub use connection::{Connection, Destination, Endpoint, Received};
pub use ledger::{Ledger, Parcel, spawn, spawn_transient};
pub use listener::Listener;
pub use poll::{Event, EventLoop, Handle, Readiness, Signal, Token, Waker};
pub use resolver::Resolver;
pub use timers::Timers;
pub use worker::Worker;
