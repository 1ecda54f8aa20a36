//! The commands that need nothing but the sessions.

pub mod monitor;
pub mod pubsub;
pub mod tracking;
pub mod transaction;

use commands::{Args, Result};

use crate::{ClientId, Sessions};

/// The rules are those of [`commands::Handler`].
pub type Handler = fn(&mut Sessions, ClientId, Args<'_>) -> Result;
