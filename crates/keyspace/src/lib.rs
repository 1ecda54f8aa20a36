//! Tables, value types, expiry, eviction and point-in-time snapshots.
//!
//! A [`Keyspace`] holds [`Database`]s, each a [`Table`] of [`Entry`]s. Nothing here reads a clock
//! or does I/O. `unsafe` is confined to `entry`, `blob` and `prefetch`.

mod blob;
mod database;
mod entry;
mod garbage;
pub mod intset;
mod key;
mod keyspace;
mod limits;
pub mod listpack;
mod prefetch;
mod snapshot;
pub mod stream;
mod table;
mod time;
mod usage;
mod value;

pub use blob::Blob;
pub use database::Database;
pub use entry::Entry;
pub use garbage::Garbage;
pub use intset::Intset;
pub use key::Key;
pub use keyspace::{Freeing, Keyspace, Location};
pub use limits::Limits;
pub use listpack::{Item, Listpack};
pub use snapshot::{Batch, Record, SnapshotSlice};
pub use stream::{Stream, StreamId};
pub use table::{Element, Slot, Table};
pub use time::UnixMs;
pub use usage::{Usage, UsagePolicy};
pub use value::{Collection, Value, ValueRef};
