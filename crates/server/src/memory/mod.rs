//! How much memory is in use, and staying under `maxmemory`.

mod eviction;
mod gauge;
mod huge_pages;
mod report;

use std::time::{Duration, Instant};

use commands::{Error, Flags, Result};
use config::Config;
use log::warn;

use self::gauge::Gauge;
use self::huge_pages::HugePages;
pub(crate) use self::report::{commands, report};
use crate::client::ClientId;
use crate::server::Server;
use crate::table::Row;

pub(crate) struct Memory {
    gauge: Gauge,
    huge_pages: HugePages,
    startup_bytes: usize,
    peak_bytes: usize,
    /// Eviction ran out of time, and goes on between requests.
    is_evicting: bool,
    /// When the current unit began, memory was over its limit and nothing could be evicted.
    is_full: bool,
    over_limit_since: Option<Instant>,
}

impl Memory {
    pub fn new() -> std::result::Result<Self, String> {
        let gauge = Gauge::new()
            .map_err(|error| format!("Can't read the allocator's counters: {error}"))?;
        Ok(Self {
            startup_bytes: gauge.used(),
            peak_bytes: 0,
            huge_pages: HugePages::new(),
            is_evicting: false,
            is_full: false,
            over_limit_since: None,
            gauge,
        })
    }

    pub fn admit_growth(&self) -> Result {
        if self.is_full {
            return Err(Error::new("OOM command not allowed when used memory > 'maxmemory'."));
        }
        Ok(())
    }

    pub fn used(&self) -> usize {
        self.gauge.used()
    }

    pub fn over_limit_for(&self, now: Instant) -> Duration {
        self.over_limit_since.map_or(Duration::ZERO, |since| now - since)
    }

    fn refresh(&mut self) {
        self.gauge.refresh();
        self.peak_bytes = self.peak_bytes.max(self.used());
    }
}

pub(crate) fn apply_settings(config: &Config) {
    if let Err(error) = tikv_jemalloc_ctl::background_thread::write(config.jemalloc_bg_thread) {
        warn!("Can't apply jemalloc-bg-thread: {error}");
    }
}

pub(crate) fn tick(server: &mut Server) {
    server.memory.refresh();
    let used_bytes = server.memory.used();
    server.memory.huge_pages.adjust(server.config.huge_pages, used_bytes, gauge::resident_bytes);
    server.memory.is_evicting =
        server.config.maxmemory != 0 || server.memory.over_limit_since.is_some();
}

pub(crate) fn poll(server: &mut Server) {
    if server.memory.is_evicting {
        eviction::make_room(server);
    }
}

pub(crate) fn next_deadline(server: &Server) -> Option<Instant> {
    server.memory.is_evicting.then(|| server.clock.now())
}

/// Evicts what it must, and refuses a request that could grow the data if that was not enough.
#[inline]
pub(crate) fn admit(server: &mut Server, id: ClientId, row: &Row, flags: Flags) -> Result {
    server.memory.is_full = server.config.maxmemory != 0 && !eviction::make_room(server);
    if !server.memory.is_full {
        return Ok(());
    }
    let is_queued = server.clients[id].transaction.is_open() && !row.has(Flags::NOT_QUEUED);
    if is_queued || flags.contains(Flags::DENYOOM) { server.memory.admit_growth() } else { Ok(()) }
}

/// Buffers that evicting would only grow, since each eviction is a write, and those that the next
/// tick frees.
fn exempt_bytes(server: &Server) -> usize {
    server.replication.memory_bytes(&server.clients).1
        + server.persistence.buffered_bytes()
        + server.spare_replies.bytes()
}
