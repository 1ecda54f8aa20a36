//! The Lua sandbox and its libraries.
//!
//! [`ScriptCache`] holds what `EVAL` and `SCRIPT LOAD` compiled, and [`Libraries`] what
//! `FUNCTION LOAD` registered. Both hand out [`Script`]s, which borrow from neither, so the server
//! stays free to be the [`Host`] that a running script calls back into.
//!
//! Invariants:
//! - A script reaches the outside only through its [`Host`]: no files, clock or bytecode.
//! - Nothing that a script does changes what another sees, apart from the data and the local
//!   variables that the functions of one library share.
//! - Memory, nesting and reply size are bounded, and a script can always be interrupted between
//!   two instructions, or within a pattern match.
//! - `unsafe` is confined to the `vm` module.

#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod api;
mod args;
mod cache;
mod convert;
mod flags;
mod host;
mod libraries;
mod libs;
mod register;
mod run;
mod sandbox;
mod script;
#[cfg(test)]
mod testing;
mod vm;

pub use cache::{Retention, ScriptCache, Sha};
pub use flags::{Flags, shebang_flags};
pub use host::{Host, Interrupt, Limits, LogLevel, Product, Targets};
pub use libraries::{Function, Libraries, Library, OnConflict};
pub use script::{Input, Script};

/// Why a script or a library was refused. The text is a whole error reply, starting with its code.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    fn new(cause: impl std::fmt::Display) -> Self {
        Self(format!("ERR {cause}"))
    }
}

/// Bytes from a user, for use inside an error message.
fn lossy(text: &[u8]) -> std::borrow::Cow<'_, str> {
    String::from_utf8_lossy(text)
}
