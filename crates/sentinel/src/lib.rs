//! Watching, agreeing and failing over, as a state machine.
//!
//! [`Sentinel`] does no I/O and reads no clock; its documentation is the calling contract. The
//! server's driver and the simulator both run it.
//!
//! | Module | Its job |
//! |---|---|
//! | `config` | The `sentinel` directives: what an operator sets, and what is saved |
//! | `env`, `context` | The time, the way out, and what all groups share |
//! | `link` | Connections that redial, authenticate and ping by themselves |
//! | `group` | One primary with its replicas and Sentinels: health, election, failover, repair |
//! | `commands` | `SENTINEL`, `ROLE` and `INFO sentinel` |
//! | `observation` | What the HTTP port of its process is told |
//! | `storage`, `scripts` | What waits for the disk, and for child processes |
//!
//! A link or a group has one `advance` function, which looks at its whole state and does whatever
//! is due. It runs when a reply concerns it, or at the earliest time that it last asked about. So
//! each step of a failover follows from the reply before it, and a lost connection needs no
//! recovery of its own: the next look finds the request still wanting.

#![forbid(unsafe_code)]
#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod agenda;
mod answer;
mod commands;
mod config;
mod context;
mod effect;
mod env;
mod forecast;
mod group;
mod ids;
mod link;
mod machine;
mod names;
mod observation;
mod request;
mod scripts;
mod seating;
mod storage;
mod time;
mod timing;
mod vote;

pub use answer::Answer;
pub use commands::{Outcome, SUBCOMMANDS, Subcommand};
pub use config::{Config, ConfigError, Faults, GroupConfig, MEMORY_PREFIX, NOTE_PREFIX, Word};
pub use context::Process;
pub use effect::{ConnectionId, Effect, Level, ScriptId, Ticket};
pub use forecast::Forecast;
pub use machine::Sentinel;
pub use observation::Login;
pub use scripts::ScriptExit;
pub use seating::{Seat, Seating};
pub use time::Time;
pub use wire::{Address, CALLING_CARD, Epoch, HELLO_CHANNEL, Host, RunId};
