//! The sections of `INFO` about clients and what they have done.

use persistence::dialect::Features;
use session::Kind;
use session::pubsub::Topic;

use super::Report;
use crate::metrics::stats::Totals;
use crate::server::Server;

pub(super) fn clients(server: &mut Server, report: &mut Report) {
    let clients = || server.sessions.clients.iter();
    report
        .add("connected_clients", clients().filter(|client| client.kind != Kind::Replica).count());
    report.add("maxclients", server.process.config.maxclients);
    let largest_input = clients().map(|client| client.input.capacity()).max();
    report.add("client_recent_max_input_buffer", largest_input.unwrap_or(0));
    let largest_output = clients().map(|client| client.output.capacity()).max();
    report.add("client_recent_max_output_buffer", largest_output.unwrap_or(0));
    report.add("blocked_clients", server.sessions.clients.waits.count());
    report.add("tracking_clients", server.sessions.tracking.client_count());
    report.absent(&["cluster_connections"]);
    report.add("pubsub_clients", server.sessions.pubsub.client_count());
    let (watchers, watched_keys) = server.sessions.watches.counts();
    report.add("watching_clients", watchers);
    report.add("clients_in_timeout_table", server.sessions.clients.waits.count_with_deadline());
    report.add("total_watched_keys", watched_keys);
    let (awaited_keys, awaited_until_gone) = server.sessions.blocked.key_counts();
    report.add("total_blocking_keys", awaited_keys);
    report.add("total_blocking_keys_on_nokey", awaited_until_gone);
}

pub(super) fn stats(server: &mut Server, report: &mut Report) {
    traffic(server, report);
    let stats = &server.metrics.stats;
    let syncs = server.replication.sync_counts();
    report.add("sync_full", syncs.full);
    report.add("sync_partial_ok", syncs.partial);
    report.add("sync_partial_err", syncs.partial_refused);
    report.add("expired_keys", stats.expired_keys);
    for name in ["expired_subkeys", "expired_fields"] {
        report.add(name, server.store.effects.expired_fields());
    }
    report.decimal("expired_stale_perc", 100.0 * server.expiry.stale_share);
    report.add("expired_time_cap_reached_count", stats.expiry_slices_cut_short);
    report.add("expire_cycle_cpu_milliseconds", stats.expiry_time.as_millis());
    report.add("evicted_scripts", server.scripts.evicted_count());
    report.add("evicted_keys", stats.evicted_keys);
    report.add("evicted_clients", stats.evicted_clients);
    let over_limit_for = server.eviction.over_limit_for(server.process.clock.now());
    report
        .add("total_eviction_exceeded_time", (stats.time_over_limit + over_limit_for).as_millis());
    report.add("current_eviction_exceeded_time", over_limit_for.as_millis());
    let (hits, misses) = server.store.effects.hits_and_misses();
    report.add("keyspace_hits", hits);
    report.add("keyspace_misses", misses);
    report.add("pubsub_channels", server.sessions.pubsub.names(Topic::Channel).len());
    report.add("pubsub_patterns", server.sessions.pubsub.names(Topic::Pattern).len());
    report.add("pubsubshard_channels", server.sessions.pubsub.names(Topic::ShardChannel).len());
    report.absent(&[
        "latest_fork_usec",
        "total_forks",
        "migrate_cached_sockets",
        "io_threaded_reads_processed",
        "io_threaded_writes_processed",
    ]);
    report.add("active_defrag_hits", stats.defrag_moves.moved);
    report.add("active_defrag_misses", stats.defrag_moves.left);
    report.add("active_defrag_key_hits", stats.defrag_moves.moved_keys);
    report.add("active_defrag_key_misses", stats.defrag_moves.left_keys);
    let defrag_for = server.defrag.running_for(server.process.clock.now());
    report.add("total_active_defrag_time", (stats.defrag_time + defrag_for).as_millis());
    report.add("current_active_defrag_time", defrag_for.as_millis());
    let tracked = server.sessions.tracking.size();
    report.add("tracking_total_keys", tracked.keys);
    report.add("tracking_total_items", tracked.reads);
    report.add("tracking_total_prefixes", tracked.prefixes);
    report.add("slave_expires_tracked_keys", server.expiry.own_key_count());
    report.add("unexpected_error_replies", stats.unexpected_errors);
    report.add("total_error_replies", stats.error_replies);
    report.add("total_reads_processed", stats.reads);
    report.add("total_writes_processed", stats.writes);
    report.add("client_query_buffer_limit_disconnections", stats.query_limit_disconnections);
    let over_limit = stats.output_limit_disconnections + syncs.over_limit;
    report.add("client_output_buffer_limit_disconnections", over_limit);
    report.add("eventloop_cycles", stats.totals.turns);
    report.add("eventloop_duration_sum", stats.totals.turn_ns / 1000);
    report.add("instantaneous_eventloop_cycles_per_sec", stats.rate(|totals| totals.turns) as u64);
    report.add("eventloop_duration_cmd_sum", stats.command_ns() / 1000);
    let turn_ns = stats.rate(|totals| totals.turn_ns) / stats.rate(|totals| totals.turns).max(1.0);
    report.add("instantaneous_eventloop_duration_usec", turn_ns as u64 / 1000);
    report.add("reply_buffer_shrinks", stats.reply_buffer_shrinks);
    report.add("reply_buffer_expands", stats.reply_buffer_expansions);
    let restores =
        server.process.commands.find_by_full_name(b"restore").map(|row| stats.of(row).calls);
    report.add("dump_payload_sanitizations", restores.unwrap_or(0));
    server.access.report(report);
    server.metrics.delays.report(&server.process.clock, report);
}

fn traffic(server: &Server, report: &mut Report) {
    let stats = &server.metrics.stats;
    let totals = server.metrics.stats.totals;
    report.add("total_connections_received", stats.connections);
    report.add("total_commands_processed", totals.commands);
    report.add("instantaneous_ops_per_sec", stats.rate(|totals| totals.commands) as u64);
    report.add("total_net_input_bytes", totals.input_bytes);
    report.add("total_net_output_bytes", totals.output_bytes);
    report.add("total_net_repl_input_bytes", totals.replication_input_bytes);
    report.add("total_net_repl_output_bytes", totals.replication_output_bytes);
    let mut kbps =
        |name, counter: fn(&Totals) -> u64| report.decimal(name, stats.rate(counter) / 1024.0);
    kbps("instantaneous_input_kbps", |totals| totals.input_bytes);
    kbps("instantaneous_output_kbps", |totals| totals.output_bytes);
    kbps("instantaneous_input_repl_kbps", |totals| totals.replication_input_bytes);
    kbps("instantaneous_output_repl_kbps", |totals| totals.replication_output_bytes);
    report.add("rejected_connections", stats.rejected_connections);
}

pub(super) fn commands(server: &mut Server, report: &mut Report) {
    for row in server.process.commands.iter() {
        let stats = server.metrics.stats.of(row);
        let calls = stats.calls;
        let rejected = stats.rejected;
        let failed = stats.failed;
        let us = stats.ns / 1000;
        if calls + rejected + failed == 0 {
            continue;
        }
        let mean_us = stats.ns as f64 / 1000.0 / calls.max(1) as f64;
        report.add(
            format_args!("cmdstat_{}", row.spec.name),
            format_args!(
                "calls={calls},usec={us},usec_per_call={mean_us:.2},\
                 rejected_calls={rejected},failed_calls={failed}"
            ),
        );
    }
}

pub(super) fn errors(server: &mut Server, report: &mut Report) {
    for (code, count) in server.metrics.stats.errors() {
        let code = String::from_utf8_lossy(code).replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        report.add(format_args!("errorstat_{code}"), format_args!("count={count}"));
    }
}

pub(super) fn latencies(server: &mut Server, report: &mut Report) {
    let percentiles = &server.process.config.latency_tracking_info_percentiles;
    for row in server.process.commands.iter().filter(|_| server.metrics.stats.tracks_latency) {
        let Some(durations) = &server.metrics.stats.of(row).durations else { continue };
        let histogram = durations.histogram();
        let spell = |&percentile: &f64| {
            format!(
                "p{percentile}={:.3}",
                histogram.value_at_percentile(percentile) as f64 / 1000.0
            )
        };
        let values: Vec<_> = percentiles.iter().map(spell).collect();
        report.add(format_args!("latency_percentiles_usec_{}", row.spec.name), values.join(","));
    }
}

pub(super) fn keyspace(server: &mut Server, report: &mut Report) {
    // Older tools fail on a longer line, so it grows only once field expiry has been used, and only
    // by the word that the family's own tools look for.
    let uses_field_expiry = server.replication.has_used(Features::FIELD_EXPIRY);
    let is_redis = server.store.settings.dialect.peer().is_some_and(|peer| !peer.is_valkey());
    let hashes_name = if is_redis { "subexpiry" } else { "keys_with_volatile_items" };
    let databases = server.store.keyspace.databases().iter().enumerate();
    for (index, database) in databases.filter(|(_, database)| !database.is_empty()) {
        let keys = database.len();
        let expiring = database.expiring_len();
        let ttl_ms = database.average_ttl_ms(server.store.now());
        let mut line = format!("keys={keys},expires={expiring},avg_ttl={ttl_ms}");
        let hashes = database.expiring_hashes_len();
        if uses_field_expiry || hashes > 0 {
            line += &format!(",{hashes_name}={hashes}");
        }
        report.add(format_args!("db{index}"), line);
    }
}
