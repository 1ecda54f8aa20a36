//! What works on a running group, or on its files, from outside.
//!
//! Each tool takes the arguments that follow its option, prints its own report, and returns the exit
//! code. None starts a node, and all of them talk to one through `dial`.

#![forbid(unsafe_code)]

pub mod backup;
pub mod check;
mod dial;
mod fingerprint;
pub mod history;
pub mod migration;
mod options;
pub mod past;
mod progress;
pub mod restore;
pub mod status;
mod text;
pub mod time;
mod unnamed;
