//! Tables, value types, expiry, eviction and point-in-time snapshots.
//!
//! A [`Keyspace`] holds [`Database`]s, each a [`Table`] of [`Entry`]s. Nothing here reads a clock
//! or does I/O. `unsafe` is confined to `heap`, `entry`, `blob` and `prefetch`.

#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod blob;
mod compaction;
mod database;
mod either;
mod entry;
mod form;
mod garbage;
mod hash;
pub mod heap;
mod indexes;
pub mod intset;
mod key;
mod keyspace;
mod limits;
mod list;
pub mod listpack;
mod prefetch;
mod set;
mod size;
mod snapshot;
pub mod stream;
mod table;
mod time;
mod usage;
mod value;
mod zset;

pub use blob::Blob;
pub use compaction::{Compaction, Moves};
pub use database::Database;
pub use entry::Entry;
pub use form::ContentError;
pub use garbage::Garbage;
pub use hash::{Field, Hash};
pub use intset::Intset;
pub use key::Key;
pub use keyspace::{Freeing, Keyspace, Location};
pub use limits::Limits;
pub use list::{End, List};
pub use listpack::{Item, Listpack};
pub use set::Set;
pub use size::allocated_bytes;
pub use snapshot::{Batch, Record, SnapshotSlice};
pub use stream::{Stream, StreamId};
pub use table::{Element, PREFETCH_LEN, Prefetch, Slot, Sweep, Table};
pub use time::UnixMs;
pub use usage::{Usage, UsagePolicy};
pub use value::{Collection, Value, ValueMut, ValueRef};
pub use zset::SortedSet;

/// The longest key, field or member. Lengths are stored in 32 bits, and a field's with its value's.
pub const MAX_ELEMENT_LEN: usize = (2 << 30) - 16;
