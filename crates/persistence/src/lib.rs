//! The RDB and AOF formats.
//!
//! Everything here runs on the caller's thread and reads no clock. Input is never trusted: each
//! value is checked whole, and memory grows with the bytes that arrive, not the lengths they claim.

#![forbid(unsafe_code)]
#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

pub mod aof;
pub mod check;
mod checksum;
pub mod dialect;
pub mod dump;
pub mod file;
mod lzf;
mod position;
pub mod rdb;

pub use position::ReplPosition;
