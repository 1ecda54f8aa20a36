//! How much memory is in use, and staying under `maxmemory`.

mod eviction;
mod gauge;

use std::time::Instant;

use commands::{Arg, Args, Error, Flags, KeyFlags, Result, Spec};
use config::Config;
use keyspace::{Entry, Key};
use log::warn;

use self::gauge::Gauge;
use crate::client::{ClientId, Kind};
use crate::info::Report;
use crate::introspection::help_row;
use crate::server::Server;
use crate::table::{Row, Serve, ServerCommand};

pub(crate) struct Memory {
    gauge: Gauge,
    startup_bytes: usize,
    peak_bytes: usize,
    /// Eviction ran out of time, and goes on between requests.
    is_evicting: bool,
    /// When the current unit began, memory was over its limit and nothing could be evicted.
    is_full: bool,
}

impl Memory {
    pub fn new() -> std::result::Result<Self, String> {
        let gauge = Gauge::new()
            .map_err(|error| format!("Can't read the allocator's counters: {error}"))?;
        Ok(Self {
            startup_bytes: gauge.used(),
            peak_bytes: 0,
            is_evicting: false,
            is_full: false,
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

    fn refresh(&mut self) {
        self.gauge.refresh();
        self.peak_bytes = self.peak_bytes.max(self.used());
    }
}

pub(crate) fn commands() -> Vec<ServerCommand> {
    vec![
        Spec::new("memory", -2, "", "Reports on memory.").container(),
        Spec::new(
            "memory|usage",
            -3,
            "key [SAMPLES count]",
            "Estimates the bytes that a key takes.",
        )
        .flags(Flags::READONLY)
        .key(2, KeyFlags::RO)
        .serve(usage),
        help_row("memory|help"),
    ]
}

pub(crate) fn apply_settings(config: &Config) {
    if let Err(error) = tikv_jemalloc_ctl::background_thread::write(config.jemalloc_bg_thread) {
        warn!("Can't apply jemalloc-bg-thread: {error}");
    }
}

pub(crate) fn tick(server: &mut Server) {
    server.memory.refresh();
    server.memory.is_evicting = server.config.maxmemory != 0;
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

fn usage(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    let samples = match args[3..] {
        [] => 5,
        [option, count] if option.is("SAMPLES") => {
            usize::try_from(count.integer()?).or(Err(Error::SYNTAX))?
        }
        _ => return Err(Error::SYNTAX),
    };
    let client = &mut server.clients[id];
    let Some(entry) = server.store.keyspace.databases()[client.db].table().get(Key::new(args[2]))
    else {
        client.reply().null();
        return Ok(());
    };
    let value_bytes = entry.stored_value().map_or(0, |value| value.memory_usage(samples));
    client.reply().count(size_of::<Entry>() + entry.allocation_size() + value_bytes);
    Ok(())
}

/// Buffers that evicting would only grow, since each eviction is a write.
fn exempt_bytes(server: &Server) -> usize {
    server.replication.memory_bytes().1 + server.persistence.buffered_bytes()
}

pub(crate) fn report(server: &mut Server, report: &mut Report) {
    server.memory.refresh();
    let Memory { startup_bytes, peak_bytes, .. } = server.memory;
    let (used, resident) = (server.memory.used(), gauge::resident_bytes());
    let held_by = |is_replica| -> usize {
        let clients =
            server.clients.iter().filter(|client| (client.kind == Kind::Replica) == is_replica);
        clients.map(|client| client.memory_usage()).sum()
    };
    let (stream_bytes, lag_bytes) = server.replication.memory_bytes();
    let buffered_bytes = server.persistence.buffered_bytes();
    let overhead = startup_bytes + held_by(false) + held_by(true) + stream_bytes + buffered_bytes;
    report.size("used_memory", used);
    report.size("used_memory_rss", resident);
    report.size("used_memory_peak", peak_bytes);
    report.add(
        "used_memory_peak_perc",
        format_args!("{:.2}%", 100.0 * used as f64 / peak_bytes as f64),
    );
    report.add("used_memory_overhead", overhead);
    report.add("used_memory_startup", startup_bytes);
    report.add("used_memory_dataset", used.saturating_sub(overhead));
    let system = rustix::system::sysinfo();
    report.size("total_system_memory", system.totalram as usize * system.mem_unit as usize);
    server.scripts.report(report);
    report.size("maxmemory", server.config.maxmemory);
    report.add("maxmemory_policy", server.config.maxmemory_policy.as_str());
    report.decimal("mem_fragmentation_ratio", resident as f64 / used as f64);
    report.add("mem_fragmentation_bytes", resident.cast_signed() - used.cast_signed());
    report.add("mem_not_counted_for_evict", exempt_bytes(server));
    report.add("mem_replication_backlog", stream_bytes - lag_bytes);
    report.add("mem_total_replication_buffers", stream_bytes);
    report.add("mem_clients_slaves", lag_bytes);
    report.add("mem_clients_normal", held_by(false));
    report.add("mem_aof_buffer", buffered_bytes);
    report.add("mem_allocator", "jemalloc");
    let (pending, freed) = server.store.freeing();
    report.add("lazyfree_pending_objects", pending);
    report.add("lazyfreed_objects", freed);
}
