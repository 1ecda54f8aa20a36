//! Where the memory goes, for `INFO` and `MEMORY`.

use commands::{Arg, Args, Error, Flags, KeyFlags, Result, Spec, tips};
use keyspace::{Entry, Key};
use resp_codec::ReplyBuf;
use session::{ClientId, Kind, Sessions};

use crate::handler::{Rows, Serve};
use crate::introspection::help_row;
use crate::memory::gauge::{self, AllocatorBytes};
use crate::report::Report;
use crate::server::Server;
use crate::server::dispatch::{Handler, WithServer};
use crate::server::eviction::counted_bytes;
use crate::store::Store;

/// In bytes.
struct Figures {
    used: usize,
    peak: usize,
    startup: usize,
    resident: usize,
    clients: usize,
    backlog: usize,
    /// The part of the stream that only lagging replicas need.
    replicas: usize,
    file_buffers: usize,
    /// The databases' tables, without the keys and values.
    tables: usize,
    /// What `maxmemory` does not apply to.
    exempt: usize,
    /// The part of that which waits to be freed, or belongs to a snapshot or a load.
    transit: usize,
    overhead: usize,
    allocator: AllocatorBytes,
}

pub(super) fn commands() -> Rows<Handler> {
    let row = |name, summary| {
        Spec::new(name, 2, "", summary).flags(Flags::NO_DATA).tips(&[
            tips::NONDETERMINISTIC,
            tips::ALL_SHARDS,
            tips::SPECIAL_RESPONSE,
        ])
    };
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
        .with_part(Handler::Keys(usage)),
        row("memory|stats", "Breaks the memory down.").with_server(stats),
        row("memory|doctor", "Points out unusual uses of memory.").with_server(doctor),
        row("memory|malloc-stats", "Returns the allocator's own report.").with_client(
            |client, _, _| {
                client.reply().text(gauge::allocator_report());
                Ok(())
            },
        ),
        row("memory|purge", "Gives unused pages back to the system now.")
            .tips(&[tips::ALL_SHARDS, tips::ALL_SUCCEEDED])
            .with_server(purge),
        help_row("memory|help"),
    ]
}

pub(super) fn report(server: &mut Server, report: &mut Report) {
    let figures = Figures::of(server);
    let AllocatorBytes { allocated, active, resident } = figures.allocator;
    report.size("used_memory", figures.used);
    report.size("used_memory_rss", figures.resident);
    report.size("used_memory_peak", figures.peak);
    report.percent("used_memory_peak_perc", figures.peak_percent());
    report.add("used_memory_overhead", figures.overhead);
    report.add("used_memory_startup", figures.startup);
    report.add("used_memory_dataset", figures.dataset());
    report.percent("used_memory_dataset_perc", figures.dataset_percent());
    report.add("allocator_allocated", allocated);
    report.add("allocator_active", active);
    report.add("allocator_resident", resident);
    report.size("total_system_memory", crate::service::system_memory_bytes());
    server.scripts.report(report);
    report.size("maxmemory", server.process.config.maxmemory);
    report.add("maxmemory_policy", server.process.config.maxmemory_policy.as_str());
    for (name, (ratio, bytes)) in
        ["allocator_frag", "allocator_rss", "rss_overhead", "mem_fragmentation"]
            .iter()
            .zip(figures.excesses())
    {
        report.decimal([*name, "_ratio"], ratio);
        report.add([*name, "_bytes"], bytes);
    }
    report.add("mem_not_counted_for_evict", figures.exempt);
    report.add("mem_in_transit", figures.transit);
    report.add("mem_replication_backlog", figures.backlog);
    report.add("mem_total_replication_buffers", figures.backlog + figures.replicas);
    report.add("mem_clients_slaves", figures.replicas);
    report.add("mem_clients_normal", figures.clients);
    report.add("mem_aof_buffer", figures.file_buffers);
    report.add("mem_allocator", "jemalloc");
    report.absent(&["allocator_muzzy", "mem_cluster_links", "mem_overhead_db_hashtable_rehashing"]);
    report.add("active_defrag_running", server.defrag.running_percent());
    report.add("lazyfree_pending_objects", server.store.keys_to_free());
    report.add("lazyfreed_objects", server.store.keys_freed());
}

fn purge(server: &mut Server, id: ClientId, _: Args<'_>) -> Result {
    server.memory.sampler.forget();
    if !gauge::purge() {
        return Err(Error::new("ERR Error purging dirty pages"));
    }
    server.sessions.clients[id].ok()
}

fn stats(server: &mut Server, id: ClientId, _: Args<'_>) -> Result {
    let figures = Figures::of(server);
    let keys = server.store.keyspace.len();
    let (scripts, functions) = server.scripts.overhead_bytes();
    let tables: Vec<_> = table_sizes(&server.store).collect();
    let parts = [
        ("peak.allocated", figures.peak),
        ("total.allocated", figures.used),
        ("startup.allocated", figures.startup),
        ("replication.backlog", figures.backlog),
        ("clients.slaves", figures.replicas),
        ("clients.normal", figures.clients),
        ("cluster.links", 0),
        ("aof.buffer", figures.file_buffers),
        ("lua.caches", scripts),
        ("functions.caches", functions),
    ];
    // A table grows a segment at a time, so there is never a second one to rehash into.
    let totals = [
        ("overhead.db.hashtable.lut", figures.tables),
        ("overhead.db.hashtable.rehashing", 0),
        ("overhead.total", figures.overhead),
        ("db.dict.rehashing.count", 0),
        ("keys.count", keys),
        (
            "keys.bytes-per-key",
            figures.used.saturating_sub(figures.startup).checked_div(keys).unwrap_or(0),
        ),
        ("dataset.bytes", figures.dataset()),
        ("allocator.allocated", figures.allocator.allocated),
        ("allocator.active", figures.allocator.active),
        ("allocator.resident", figures.allocator.resident),
        ("allocator.muzzy", 0),
    ];
    let shares = [
        ("dataset.percentage", figures.dataset_percent()),
        ("peak.percentage", figures.peak_percent()),
    ];
    let excesses = [
        ("allocator-fragmentation", ".ratio"),
        ("allocator-rss", ".ratio"),
        ("rss-overhead", ".ratio"),
        ("fragmentation", ""),
    ];
    let reply = server.sessions.clients[id].reply();
    reply.map(parts.len() + tables.len() + totals.len() + shares.len() + 2 * excesses.len());
    write_counts(reply, &parts);
    for (db, bytes) in tables {
        reply.bulk(format!("db.{db}"));
        reply.map(2);
        // An expiry is kept with its key, and has no table.
        write_counts(
            reply,
            &[("overhead.hashtable.main", bytes), ("overhead.hashtable.expires", 0)],
        );
    }
    write_counts(reply, &totals);
    for (name, share) in shares {
        reply.bulk(name);
        reply.double(share);
    }
    for ((name, suffix), (ratio, bytes)) in excesses.iter().zip(figures.excesses()) {
        reply.bulk(format!("{name}{suffix}"));
        reply.double(ratio);
        reply.bulk(format!("{name}.bytes"));
        reply.integer(bytes);
    }
    Ok(())
}

fn write_counts(reply: &mut ReplyBuf, counts: &[(&str, usize)]) {
    for &(name, count) in counts {
        reply.bulk(name);
        reply.count(count);
    }
}

/// The number of each database that has keys, and the bytes of its table.
fn table_sizes(store: &Store) -> impl Iterator<Item = (usize, usize)> {
    let databases = store.keyspace.databases().iter().enumerate();
    databases
        .filter(|(_, database)| !database.is_empty())
        .map(|(db, database)| (db, database.table().memory_usage()))
}

fn doctor(server: &mut Server, id: ClientId, _: Args<'_>) -> Result {
    /// Less than this is not worth an operator's time, whatever its share.
    const NOTABLE_BYTES: usize = 16 << 20;
    let figures = Figures::of(server);
    let AllocatorBytes { allocated, active, resident } = figures.allocator;
    let findings = [
        (
            figures.peak - figures.used,
            "were in use at the peak and are not now. Size the host for the peak",
        ),
        (
            active.saturating_sub(allocated),
            "lie unused in partly filled pages. activedefrag reclaims those of keys and short values, from active-defrag-ignore-bytes on",
        ),
        (
            resident.saturating_sub(active),
            "have been freed and not given back yet. MEMORY PURGE does that now",
        ),
        (
            figures.clients,
            "are held for clients. CLIENT LIST shows which, and maxmemory-clients bounds them",
        ),
        (figures.transit, "wait to be freed, or are held by a snapshot or a load until it ends"),
        (figures.replicas, "wait for replicas that lag. INFO replication shows which"),
    ];
    let notable = findings.iter().filter(|(bytes, _)| *bytes > NOTABLE_BYTES.max(figures.used / 4));
    let text: String =
        notable.map(|(bytes, finding)| format!("{} MB {finding}.\n", bytes >> 20)).collect();
    server.sessions.clients[id].reply().text(if text.is_empty() {
        "Nothing stands out in the use of memory.\n"
    } else {
        &text
    });
    Ok(())
}

fn usage(sessions: &mut Sessions, store: &Store, id: ClientId, args: Args<'_>) -> Result {
    let samples = match args[3..] {
        [] => 5,
        [option, count] if option.is("SAMPLES") => {
            usize::try_from(count.integer()?).or(Err(Error::SYNTAX))?
        }
        _ => return Err(Error::SYNTAX),
    };
    let client = &mut sessions.clients[id];
    let Some(entry) = store.keyspace.databases()[client.db].table().get(Key::new(args[2])) else {
        client.reply().null();
        return Ok(());
    };
    let value_bytes = entry.value_memory_usage(samples);
    client.reply().count(size_of::<Entry>() + entry.allocation_size() + value_bytes);
    Ok(())
}

impl Figures {
    fn of(server: &mut Server) -> Self {
        server.sessions.clients.spare_replies.clear();
        server.memory.note_peak();
        let clients = server.sessions.clients.iter().filter(|client| client.kind != Kind::Replica);
        let clients: usize = clients.map(|client| server.sessions.memory_usage(client)).sum();
        let stream = server.replication.memory_bytes(&server.sessions.clients);
        let startup = server.memory.startup_bytes;
        let file_buffers = server.persistence.buffered_bytes();
        let tables = table_sizes(&server.store).map(|(_, bytes)| bytes).sum();
        let used = server.memory.used();
        let transit =
            (server.memory.gauge.transit() + server.store.keyspace.transit_bytes()).min(used);
        let sample = server.memory.sampler.read(used);
        Self {
            used,
            peak: server.memory.peak_bytes.max(used),
            startup,
            resident: sample.resident,
            clients,
            backlog: stream.total - stream.for_laggards,
            replicas: stream.for_laggards,
            file_buffers,
            tables,
            exempt: used.saturating_sub(counted_bytes(server)),
            transit,
            overhead: startup + clients + stream.total + file_buffers + tables + transit,
            allocator: sample.allocator,
        }
    }

    fn dataset(&self) -> usize {
        self.used.saturating_sub(self.overhead)
    }

    fn dataset_percent(&self) -> f64 {
        100.0 * self.dataset() as f64 / self.used.saturating_sub(self.startup).max(1) as f64
    }

    fn peak_percent(&self) -> f64 {
        100.0 * self.used as f64 / self.peak as f64
    }

    /// What each layer takes beyond the one above it, and then all of them together.
    fn excesses(&self) -> [(f64, i64); 4] {
        let AllocatorBytes { allocated, active, resident } = self.allocator;
        [
            (active, allocated),
            (resident, active),
            (self.resident, resident),
            (self.resident, self.used),
        ]
        .map(|(outer, inner)| (outer as f64 / inner.max(1) as f64, outer as i64 - inner as i64))
    }
}
