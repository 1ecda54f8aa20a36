//! What looks at a running group, or at its files, from outside.
//!
//! Each tool takes the arguments that follow its option, prints its own report, and returns the exit
//! code. None starts a node, and all of them talk to one through `dial`.

#![forbid(unsafe_code)]

pub mod check;
mod dial;
pub mod migration;
mod options;
pub mod status;
