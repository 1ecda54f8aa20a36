//! Every metric. Those that begin with `redis_` have the names, labels and units of redis_exporter's.
//!
//! A field is one of `INFO`, or one that the server's `observation::figures` adds.

use super::row::Label::{self, Field, Name, Part, PartSuffix, Suffix};
use super::row::{Row, counter, gauge};

type Labels = &'static [(&'static str, Label)];

pub(super) fn rows() -> impl Iterator<Item = &'static Row> {
    let shared = [PROCESS, CLIENTS, COMMANDS, KEYS, MEMORY, PERSISTENCE, REPLICATION, SENTINEL];
    shared.into_iter().chain([OWN, BACKUPS, PRIMARY_PORT, QUORUM, FAILOVERS]).flatten()
}

const INSTANCE: Labels = &[
    ("maxmemory_policy", Field("maxmemory_policy")),
    ("os", Field("os")),
    ("process_id", Field("process_id")),
    ("redis_build_id", Field("redis_build_id")),
    ("redis_mode", Field("redis_mode")),
    ("redis_version", Field("redis_version")),
    ("role", Field("role")),
    ("run_id", Field("run_id")),
    ("tcp_port", Field("tcp_port")),
];
const COMMAND: Labels = &[("cmd", Suffix)];
const EVENT: Labels = &[("event_name", Suffix)];
const DATABASE: Labels = &[("db", Name)];
const PRIMARY: Labels =
    &[("master_host", Field("master_host")), ("master_port", Field("master_port"))];
const PRIMARY_AND_MODE: Labels = &[PRIMARY[0], PRIMARY[1], ("read_only", Field("slave_read_only"))];
const REPLICA: Labels = &[("slave_ip", Part("ip")), ("slave_port", Part("port"))];
const REPLICA_STATE: Labels = &[REPLICA[0], REPLICA[1], ("slave_state", Part("state"))];
const GROUP: Labels = &[("master_name", Part("name"))];
const GROUP_ADDRESS: Labels = &[("master_address", Part("address")), GROUP[0]];
const GROUP_STATUS: Labels = &[GROUP_ADDRESS[0], GROUP[0], ("master_status", Part("status"))];

const fn of_group(name: &'static str, part: &'static str) -> Row {
    gauge(name, "sentinel_group#").part(part).by(GROUP)
}

const fn count_of_group(name: &'static str, part: &'static str) -> Row {
    counter(name, "sentinel_group#").part(part).by(GROUP)
}

const PROCESS: &[Row] = &[
    gauge("redis_up", "up").says("Whether the node has answered in time."),
    gauge("redis_instance_info", "run_id").present().by(INSTANCE).says("What this node is."),
    gauge("redis_process_id", "process_id"),
    gauge("redis_uptime_in_seconds", "uptime_in_seconds"),
    gauge("redis_start_time_seconds", "start_time"),
    gauge("redis_cluster_enabled", "cluster_enabled"),
    gauge("redis_config_io_threads", "io_threads"),
    gauge("redis_io_threads_active", "io_threads_active"),
    counter("redis_cpu_sys_seconds_total", "used_cpu_sys"),
    counter("redis_cpu_user_seconds_total", "used_cpu_user"),
    counter("redis_cpu_sys_children_seconds_total", "used_cpu_sys_children"),
    counter("redis_cpu_user_children_seconds_total", "used_cpu_user_children"),
    counter("redis_cpu_sys_main_thread_seconds_total", "used_cpu_sys_main_thread"),
    counter("redis_cpu_user_main_thread_seconds_total", "used_cpu_user_main_thread"),
];

const CLIENTS: &[Row] = &[
    gauge("redis_connected_clients", "connected_clients"),
    gauge("redis_max_clients", "maxclients"),
    gauge("redis_config_maxclients", "maxclients"),
    gauge("redis_blocked_clients", "blocked_clients"),
    gauge("redis_clients_in_timeout_table", "clients_in_timeout_table"),
    gauge("redis_client_recent_max_input_buffer_bytes", "client_recent_max_input_buffer"),
    gauge("redis_client_recent_max_output_buffer_bytes", "client_recent_max_output_buffer"),
    gauge("redis_tracking_clients", "tracking_clients"),
    gauge("redis_tracking_total_items", "tracking_total_items"),
    gauge("redis_tracking_total_keys", "tracking_total_keys"),
    gauge("redis_tracking_total_prefixes", "tracking_total_prefixes"),
    gauge("redis_pubsub_channels", "pubsub_channels"),
    gauge("redis_pubsub_patterns", "pubsub_patterns"),
    gauge("redis_cluster_connections", "cluster_connections"),
    gauge("redis_migrate_cached_sockets_total", "migrate_cached_sockets"),
    counter("redis_connections_received_total", "total_connections_received"),
    counter("redis_rejected_connections_total", "rejected_connections"),
    counter("redis_net_input_bytes_total", "total_net_input_bytes"),
    counter("redis_net_output_bytes_total", "total_net_output_bytes"),
    counter("redis_total_reads_processed", "total_reads_processed"),
    counter("redis_total_writes_processed", "total_writes_processed"),
    counter("redis_io_threaded_reads_processed", "io_threaded_reads_processed"),
    counter("redis_io_threaded_writes_processed", "io_threaded_writes_processed"),
];

const COMMANDS: &[Row] = &[
    counter("redis_commands_processed_total", "total_commands_processed"),
    counter("redis_commands_total", "cmdstat_*").part("calls").by(COMMAND),
    counter("redis_commands_duration_seconds_total", "cmdstat_*").part("usec").us().by(COMMAND),
    counter("redis_commands_failed_calls_total", "cmdstat_*").part("failed_calls").by(COMMAND),
    counter("redis_commands_rejected_calls_total", "cmdstat_*").part("rejected_calls").by(COMMAND),
    gauge("redis_latency_percentiles_usec", "latency_percentiles_usec_*")
        .part("p*")
        .by(&[("cmd", Suffix), ("quantile", PartSuffix)]),
    counter("redis_latency_percentiles_usec_count", "cmdstat_*").part("calls").by(COMMAND),
    counter("redis_latency_percentiles_usec_sum", "cmdstat_*").part("usec").by(COMMAND),
    counter("redis_errors_total", "errors_*").by(&[("err", Suffix)]),
    counter("redis_total_error_replies", "total_error_replies"),
    counter("redis_unexpected_error_replies", "unexpected_error_replies"),
    counter("redis_dump_payload_sanitizations", "dump_payload_sanitizations"),
    gauge("redis_slowlog_length", "slowlog_length"),
    gauge("redis_slowlog_last_id", "slowlog_last_id"),
    gauge("redis_last_slow_execution_duration_seconds", "slowlog_last_usec").us(),
    gauge("redis_latency_spike_last", "latency_spike_*").part("time").by(EVENT),
    gauge("redis_latency_spike_duration_seconds", "latency_spike_*").part("ms").ms().by(EVENT),
    gauge("redis_number_of_cached_scripts", "number_of_cached_scripts"),
];

const KEYS: &[Row] = &[
    gauge("redis_db_keys", "db#").part("keys").by(DATABASE),
    gauge("redis_db_keys_expiring", "db#").part("expires").by(DATABASE),
    gauge("redis_db_avg_ttl_seconds", "db#").part("avg_ttl").ms().by(DATABASE),
    counter("redis_keyspace_hits_total", "keyspace_hits"),
    counter("redis_keyspace_misses_total", "keyspace_misses"),
    counter("redis_evicted_keys_total", "evicted_keys"),
    counter("redis_expired_keys_total", "expired_keys"),
    gauge("redis_expired_stale_percentage", "expired_stale_perc"),
    gauge("redis_expired_time_cap_reached_total", "expired_time_cap_reached_count"),
];

const MEMORY: &[Row] = &[
    gauge("redis_memory_used_bytes", "used_memory"),
    gauge("redis_memory_max_bytes", "maxmemory"),
    gauge("redis_config_maxmemory", "maxmemory"),
    gauge("redis_memory_used_dataset_bytes", "used_memory_dataset"),
    gauge("redis_memory_used_lua_bytes", "used_memory_lua"),
    gauge("redis_memory_used_overhead_bytes", "used_memory_overhead"),
    gauge("redis_memory_used_peak_bytes", "used_memory_peak"),
    gauge("redis_memory_used_rss_bytes", "used_memory_rss"),
    gauge("redis_memory_used_scripts_bytes", "used_memory_scripts"),
    gauge("redis_memory_used_startup_bytes", "used_memory_startup"),
    gauge("redis_total_system_memory_bytes", "total_system_memory"),
    gauge("redis_mem_clients_normal", "mem_clients_normal"),
    gauge("redis_mem_clients_slaves", "mem_clients_slaves"),
    gauge("redis_mem_fragmentation_bytes", "mem_fragmentation_bytes"),
    gauge("redis_mem_fragmentation_ratio", "mem_fragmentation_ratio"),
    gauge("redis_mem_not_counted_for_eviction_bytes", "mem_not_counted_for_evict"),
    gauge("redis_allocator_active_bytes", "allocator_active"),
    gauge("redis_allocator_allocated_bytes", "allocator_allocated"),
    gauge("redis_allocator_resident_bytes", "allocator_resident"),
    gauge("redis_allocator_frag_bytes", "allocator_frag_bytes"),
    gauge("redis_allocator_frag_ratio", "allocator_frag_ratio"),
    gauge("redis_allocator_rss_bytes", "allocator_rss_bytes"),
    gauge("redis_allocator_rss_ratio", "allocator_rss_ratio"),
    gauge("redis_lazyfree_pending_objects", "lazyfree_pending_objects"),
    gauge("redis_active_defrag_running", "active_defrag_running"),
    gauge("redis_defrag_hits", "active_defrag_hits"),
    gauge("redis_defrag_misses", "active_defrag_misses"),
    gauge("redis_defrag_key_hits", "active_defrag_key_hits"),
    gauge("redis_defrag_key_misses", "active_defrag_key_misses"),
];

const PERSISTENCE: &[Row] = &[
    gauge("redis_loading_dump_file", "loading"),
    gauge("redis_rdb_bgsave_in_progress", "rdb_bgsave_in_progress"),
    gauge("redis_rdb_changes_since_last_save", "rdb_changes_since_last_save"),
    gauge("redis_rdb_current_bgsave_duration_sec", "rdb_current_bgsave_time_sec"),
    gauge("redis_rdb_last_bgsave_duration_sec", "rdb_last_bgsave_time_sec"),
    gauge("redis_rdb_last_bgsave_status", "rdb_last_bgsave_status"),
    gauge("redis_rdb_last_cow_size_bytes", "rdb_last_cow_size"),
    gauge("redis_rdb_last_save_timestamp_seconds", "rdb_last_save_time"),
    gauge("redis_aof_enabled", "aof_enabled"),
    gauge("redis_aof_base_size_bytes", "aof_base_size"),
    gauge("redis_aof_current_size_bytes", "aof_current_size"),
    gauge("redis_aof_buffer_length", "aof_buffer_length"),
    gauge("redis_aof_current_rewrite_duration_sec", "aof_current_rewrite_time_sec"),
    gauge("redis_aof_last_rewrite_duration_sec", "aof_last_rewrite_time_sec"),
    gauge("redis_aof_last_bgrewrite_status", "aof_last_bgrewrite_status"),
    gauge("redis_aof_last_cow_size_bytes", "aof_last_cow_size"),
    gauge("redis_aof_last_write_status", "aof_last_write_status"),
    gauge("redis_aof_pending_bio_fsync", "aof_pending_bio_fsync"),
    gauge("redis_aof_pending_rewrite", "aof_pending_rewrite"),
    gauge("redis_aof_rewrite_in_progress", "aof_rewrite_in_progress"),
    gauge("redis_aof_rewrite_scheduled", "aof_rewrite_scheduled"),
    gauge("redis_latest_fork_seconds", "latest_fork_usec").us(),
    gauge("redis_module_fork_in_progress", "module_fork_in_progress"),
    gauge("redis_module_fork_last_cow_size", "module_fork_last_cow_size"),
];

const REPLICATION: &[Row] = &[
    gauge("redis_connected_slaves", "connected_slaves"),
    gauge("redis_connected_slave_lag_seconds", "slave#").part("lag").by(REPLICA_STATE),
    gauge("redis_connected_slave_offset_bytes", "slave#").part("offset").by(REPLICA_STATE),
    gauge("redis_master_repl_offset", "master_repl_offset"),
    gauge("redis_second_repl_offset", "second_repl_offset"),
    gauge("redis_master_link_up", "master_link_status").by(PRIMARY),
    gauge("redis_master_last_io_seconds_ago", "master_last_io_seconds_ago").by(PRIMARY),
    gauge("redis_master_sync_in_progress", "master_sync_in_progress").by(PRIMARY),
    gauge("redis_slave_repl_offset", "slave_repl_offset").by(PRIMARY),
    gauge("redis_slave_priority", "slave_priority"),
    gauge("redis_slave_expires_tracked_keys", "slave_expires_tracked_keys"),
    gauge("redis_slave_info", "master_host")
        .present()
        .by(PRIMARY_AND_MODE)
        .says("Whom this replica follows."),
    gauge("redis_repl_backlog_first_byte_offset", "repl_backlog_first_byte_offset"),
    gauge("redis_repl_backlog_history_bytes", "repl_backlog_histlen"),
    gauge("redis_repl_backlog_is_active", "repl_backlog_active"),
    gauge("redis_replication_backlog_bytes", "repl_backlog_size"),
    gauge("redis_replica_resyncs_full", "sync_full"),
    gauge("redis_replica_partial_resync_accepted", "sync_partial_ok"),
    gauge("redis_replica_partial_resync_denied", "sync_partial_err"),
    counter("redis_net_repl_input_bytes_total", "total_net_repl_input_bytes"),
    counter("redis_net_repl_output_bytes_total", "total_net_repl_output_bytes"),
];

const SENTINEL: &[Row] = &[
    gauge("redis_sentinel_masters", "sentinel_masters"),
    gauge("redis_sentinel_tilt", "sentinel_tilt"),
    gauge("redis_sentinel_running_scripts", "sentinel_running_scripts"),
    gauge("redis_sentinel_scripts_queue_length", "sentinel_scripts_queue_length"),
    gauge("redis_sentinel_simulate_failure_flags", "sentinel_simulate_failure_flags"),
    of_group("redis_sentinel_master_status", "status").is("ok").by(GROUP_STATUS),
    of_group("redis_sentinel_master_ckquorum_status", "ckquorum"),
    of_group("redis_sentinel_master_slaves", "slaves").by(GROUP_ADDRESS),
    of_group("redis_sentinel_master_ok_slaves", "ok_slaves").by(GROUP_ADDRESS),
    of_group("redis_sentinel_master_sentinels", "sentinels").by(GROUP_ADDRESS),
    of_group("redis_sentinel_master_ok_sentinels", "ok_sentinels").by(GROUP_ADDRESS),
];

const OWN: &[Row] = &[
    gauge("regent_build_info", "regent_version")
        .present()
        .by(&[("version", Field("regent_version"))])
        .says("Regent's own version."),
    gauge("regent_busy_seconds", "busy_ms").ms().says("How long the node has not answered."),
    gauge("regent_ready", "probe_ready").says("Whether /ready answers 200."),
    gauge("regent_takes_writes", "probe_primary").says("Whether /primary answers 200."),
    gauge("regent_replica_lag_bytes", "slave#")
        .part("offset")
        .behind("master_repl_offset")
        .by(REPLICA)
        .says("How much of the stream a replica has not acknowledged."),
    counter("regent_disk_waits_total", "total_disk_waits")
        .says("Times that replies waited for the AOF."),
    counter("regent_disk_wait_seconds_total", "total_disk_wait_usec").us().says("Their sum."),
    gauge("regent_disk_current_wait_seconds", "current_disk_wait_usec")
        .us()
        .says("The age of the oldest that has not ended."),
    gauge("regent_disk_is_short", "disk_is_short")
        .says("Whether the disk has less room than the AOF and the snapshot need."),
    gauge("regent_set_aside_folders", "set_aside_count")
        .says("Folders of data that another history has replaced."),
    gauge("regent_set_aside_bytes", "set_aside_bytes").says("Their size."),
];

const BACKUPS: &[Row] = &[
    gauge("regent_history_reach_seconds", "history_reach_seconds")
        .says("How far back the history reaches."),
    gauge("regent_history_bytes", "history_bytes").says("Its size, besides the live AOF."),
    gauge("regent_last_backup_age_seconds", "last_backup_age_seconds")
        .says("How long ago the last --backup from this server was, or -1."),
];

const PRIMARY_PORT: &[Row] = &[
    gauge("regent_primary_port_served_clients", "primary_port_served_clients")
        .says("Clients of any member's primary-port that this server serves."),
    gauge("regent_primary_port_relayed_clients", "primary_port_relayed_clients")
        .says("Clients that it carries to the primary."),
    gauge("regent_primary_port_waiting_clients", "primary_port_waiting_clients")
        .says("Clients for which it has no primary yet."),
];

const QUORUM: &[Row] = &[
    gauge("regent_quorum_status", "quorum_status")
        .present()
        .by(&[("status", Field("quorum_status"))])
        .says("This server's part in the quorum."),
    gauge("regent_quorum_voter", "quorum_role").is("voter").says("Whether this server votes."),
    gauge("regent_quorum_voters", "quorum_voter_count").says("How many servers vote."),
    gauge("regent_quorum_epoch", "quorum_ballot").says("The number of the last election."),
    gauge("regent_quorum_lossy", "quorum_is_lossy")
        .says("Whether that election may have lost acknowledged writes."),
    gauge("regent_quorum_uncommitted_bytes", "quorum_committed_offset")
        .behind("quorum_offset")
        .says("How much of this server's log is not known to be committed."),
    counter("regent_quorum_waits_total", "total_quorum_waits")
        .says("Times that replies waited for the quorum."),
    counter("regent_quorum_wait_seconds_total", "total_quorum_wait_usec").us().says("Their sum."),
    gauge("regent_quorum_current_wait_seconds", "current_quorum_wait_usec")
        .us()
        .says("The age of the oldest that has not ended."),
];

const FAILOVERS: &[Row] = &[
    of_group("regent_primary_up", "up").says("Whether this Sentinel finds the primary healthy."),
    of_group("regent_failover_would_succeed", "would_succeed")
        .says("Whether this Sentinel knows of no obstacle to a failover."),
    of_group("regent_sentinel_epoch", "epoch").says("The epoch of the present primary."),
    count_of_group("regent_failovers_total", "failovers")
        .says("Promotions that this Sentinel has seen."),
    count_of_group("regent_unplanned_failovers_total", "unplanned")
        .says("Those that followed a fault."),
    count_of_group("regent_abandoned_failovers_total", "abandoned")
        .says("Failovers that this Sentinel was asked for, and gave up."),
    of_group("regent_last_failover_timestamp_seconds", "last_began_ms")
        .ms()
        .says("When the last failover began."),
    of_group("regent_last_failover_duration_seconds", "last_ms").ms().says("How long it took."),
];
