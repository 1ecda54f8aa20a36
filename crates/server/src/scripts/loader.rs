//! The host of a library that is loading, and what any script may ask of the system.

use std::time::{Duration, Instant};

use log::{Level, log};
use resp_codec::ReplyBuf;
use rustix::time::{ClockId, clock_gettime};
use scripting::{Host, Interrupt, LogLevel, Targets};

/// It can only log.
pub(super) struct Loader {
    pub deadline: Option<Instant>,
}

impl Host for Loader {
    fn call(&mut self, _: &[&[u8]], _: Targets, reply: &mut ReplyBuf) {
        reply.error("ERR A library cannot run commands while it loads");
    }

    fn permits(&mut self, _: &[&[u8]]) -> Option<bool> {
        Some(false)
    }

    fn log(&mut self, level: LogLevel, text: &[u8]) {
        write_log(level, text);
    }

    fn cpu_time(&mut self) -> Duration {
        cpu_time()
    }

    fn tick(&mut self) -> std::result::Result<(), Interrupt> {
        match self.deadline {
            Some(deadline) if platform::time::now() > deadline => {
                Err(Interrupt("ERR FUNCTION LOAD timeout"))
            }
            _ => Ok(()),
        }
    }
}

pub(crate) fn write_log(level: LogLevel, text: &[u8]) {
    let level = match level {
        LogLevel::Debug => Level::Trace,
        LogLevel::Verbose => Level::Debug,
        LogLevel::Notice => Level::Info,
        LogLevel::Warning => Level::Warn,
    };
    log!(level, "{}", String::from_utf8_lossy(text));
}

pub(crate) fn cpu_time() -> Duration {
    clock_gettime(ClockId::ProcessCPUTime).try_into().unwrap_or_default()
}
