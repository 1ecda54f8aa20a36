//! What the server counts and times, for `INFO`, `LATENCY` and `SLOWLOG`.

pub(crate) mod command_log;
pub(crate) mod delays;
mod durations;
pub(crate) mod latency;
pub(crate) mod stats;

use commands::{Args, Result};
use session::Client;

use self::command_log::CommandLog;
use self::delays::Delays;
use self::latency::Latency;
use self::stats::Stats;
use crate::process::Process;

pub(crate) struct Metrics {
    pub stats: Stats,
    pub latency: Latency,
    pub delays: Delays,
    pub command_log: CommandLog,
}

/// What `LATENCY` and `SLOWLOG` borrow.
pub(crate) struct Ctx<'a> {
    pub metrics: &'a mut Metrics,
    pub client: &'a mut Client,
    pub process: &'a Process,
}

pub(crate) type Handler = fn(&mut Ctx<'_>, Args<'_>) -> Result;

impl Metrics {
    pub fn new(command_count: usize) -> Self {
        Self {
            stats: Stats::new(command_count),
            latency: Latency::default(),
            delays: Delays::default(),
            command_log: CommandLog::default(),
        }
    }
}
