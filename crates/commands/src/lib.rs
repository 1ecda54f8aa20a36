//! What each data command means, one module per family.
//!
//! A handler gets a [`Ctx`] and its arguments. It checks everything before it changes anything,
//! reports each write through [`Effects`], and writes exactly one reply. It knows nothing of
//! clients, replicas or files, so the same code serves all of them.

#![forbid(unsafe_code)]
#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod absent;
mod args;
mod bitmap;
mod block;
mod collection;
mod ctx;
mod db;
mod draw;
mod dump;
mod effects;
mod error;
mod expiry;
pub mod extended;
mod geo;
mod hash;
mod hyperloglog;
mod key;
#[cfg(test)]
mod key_checks;
mod key_spec;
mod list;
mod replicate;
mod reply;
mod scan;
mod set;
mod sort;
mod spec;
mod stream;
mod string;
mod table;
#[cfg(test)]
mod testing;
mod zset;

pub use absent::is_absent;
pub use acl::Categories;
pub use args::{Arg, Args, Cursor, mentions};
pub use block::{Block, TimeoutArg, parse_timeout_ms, parse_timeout_secs};
pub use ctx::{Caller, Ctx, Outlet, Settings};
pub use db::{AsKey, Db, ExpiredKeys, View};
pub use effects::{Audience, Class, Effect, EffectLog, Effects, Recorded, Tally, split_names};
pub use error::{Error, Result, excerpt};
pub use hash::remove_due_fields;
pub use key::encoding_of;
pub use key_spec::{FixedKeys, KeyFlags, KeySpec, KeysBegin, KeysExtent};
pub use spec::{
    Channels, Command, Databases, Flags, Handler, KeyFinder, ScriptRef, Spec, Traits, in_group,
    reply_help, tips,
};
pub use table::{CommandTable, Row};

/// The rows of every data command. A subcommand comes after its parent.
pub fn all() -> Vec<Command> {
    let mut rows = Vec::new();
    rows.extend(in_group("string", string::commands()));
    rows.extend(in_group("generic", key::commands()));
    rows.extend(in_group("generic", expiry::commands()));
    rows.extend(in_group("generic", dump::commands()));
    rows.extend(in_group("server", key::database_commands()));
    rows.extend(in_group("generic", sort::commands()));
    rows.extend(in_group("list", list::commands()));
    rows.extend(in_group("hash", hash::commands()));
    rows.extend(in_group("set", set::commands()));
    rows.extend(in_group("sorted-set", zset::commands()));
    rows.extend(in_group("bitmap", bitmap::commands()));
    rows.extend(in_group("hyperloglog", hyperloglog::commands()));
    rows.extend(in_group("geo", geo::commands()));
    rows.extend(in_group("stream", stream::commands()));
    rows
}
