//! What a server keeps about each client.
//!
//! A client's *session* is who it is, its protocol, database and buffers, its transaction, and what
//! it has asked to be told or to wait for. [`Sessions`] holds them all, with the indexes that find a
//! client from a key or a channel. The caller brings the time, the settings and the data, so this
//! crate reads no clock, starts no thread and runs no data command.
//!
//! [`Sessions::export`] gives one session as a value, a [`Session`], which can be written out, and
//! taken up by another node with [`Sessions::import`]. Its connection follows later.
//!
//! Invariants:
//!
//! - Output that may show the data leaves only when the AOF and the quorum have passed the rounds
//!   that it depends on. [`Holds`] alone decides that.
//! - A pushed message never lands inside a reply.
//! - A client stays until the end of the turn in which it closes, and [`Sessions::forget`] takes it
//!   out of the indexes before it is removed.

#![forbid(unsafe_code)]
#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod blocking;
mod budget;
mod client;
mod describe;
pub mod handlers;
mod login;
mod monitors;
pub mod pause;
mod portable;
pub mod pubsub;
mod sessions;
#[cfg(test)]
mod testing;
#[cfg(test)]
mod tests;
pub mod tracking;
pub mod transaction;
mod watches;

pub use self::blocking::{Blocked, Waiter};
pub use self::client::{
    Barrier, Client, ClientId, Clients, Closing, Dependence, Holds, Input, Kind, Labels, Modes,
    Output, Reason, Relayed, Replies, Socket, Spares, Wait, Waits,
};
pub use self::handlers::Handler;
pub use self::login::{Account, DEFAULT_USER, Login, Users};
pub use self::monitors::Monitors;
pub use self::portable::{DecodeError, ExportError, ImportError, Importer, Session};
pub use self::sessions::Sessions;
pub use self::watches::Watches;
