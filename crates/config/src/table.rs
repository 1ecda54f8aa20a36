//! The settings table. A row's comment is also its entry in `docs/configuration.md`.

use std::path::PathBuf;

use crate::choices::*;
use crate::group::{GroupList, Unshown};
use crate::setting::Apply::{
    AppendOnly, Directory, Listeners, Log, MaxClients, OomScore, Password, Tls,
};
use crate::setting::Change::*;
use crate::setting::{Apply, Setting, settings};
use crate::syntax::{
    BaseName, Host, Maybe, Octal, OnlyNo, OrEmpty, Size, Text, WorkingDirectory, YesNo,
};
use crate::values::*;

// The limits of the C types in which the peers keep their settings.
const INT: u32 = i32::MAX as u32;
const INT_SECONDS: u64 = i32::MAX as u64;
const LONG: u64 = i64::MAX as u64;
const COUNT: usize = isize::MAX as usize;

settings! {
    ["Network"]
    /// Addresses to listen on. `*` is every IPv4 address, `::*` every IPv6 one, and a leading `-`
    /// makes one optional.
    bind: Vec<String> = "* -::*", Addresses, Runs(Listeners);
    /// The TCP port, or 0 for none. A Sentinel's default is 26379.
    port: u16 = "6379", 0..=u16::MAX, Runs(Listeners);
    /// The port for probes, metrics and the group's page, or 0 for none. It is read-only, and asks
    /// for no password.
    http_port: u16 = "0", 0..=u16::MAX, Runs(Listeners), extension;
    /// The local address or name that connections to other nodes come from. If it cannot be used,
    /// they are made without it.
    bind_source_addr: Option<String> = "", Maybe(Host), AtUse;
    /// A Unix socket to listen on.
    unixsocket: Option<PathBuf> = "", Maybe(Text), Immutable;
    /// The Unix socket's permissions, or 0 to leave them to the umask.
    unixsocketperm: u32 = "0", Octal, Immutable;
    /// The group that owns the Unix socket.
    unixsocketgroup: Option<String> = "", Maybe(Text), Immutable;
    /// The length of the kernel's queue of connections that wait to be accepted.
    tcp_backlog: u32 = "511", 0..=INT, Immutable;
    /// Seconds of silence before TCP probes a connection, or 0 for never. More than 32767 counts
    /// as that.
    tcp_keepalive: u64 = "300", 0..=INT_SECONDS, AtUse;
    /// The firewall mark of the connections that are accepted, or 0 for none. Without
    /// `CAP_NET_ADMIN`, the server warns and serves unmarked.
    socket_mark_id: u32 = "0", 0..=u32::MAX, Immutable;
    /// Plain connections accepted in one turn of the loop.
    max_new_connections_per_cycle: usize = "10", 1..=1000, AtUse;
    /// TLS connections accepted in one turn of the loop.
    max_new_tls_connections_per_cycle: usize = "1", 1..=1000, AtUse;

    ["Clients"]
    /// The most clients that may be connected at once.
    maxclients: usize = "10000", 1..=u32::MAX as usize, Runs(MaxClients);
    /// Seconds after which an idle client is disconnected, or 0 for never.
    timeout: u64 = "0", 0..=INT_SECONDS, AtUse;
    /// Unsent output at which a `normal`, `replica` or `pubsub` client is disconnected.
    client_output_buffer_limit: OutputLimits =
        "normal 0 0 0 replica 256mb 64mb 60 pubsub 32mb 8mb 60", Custom, AtUse;
    /// Unprocessed input at which a client is disconnected.
    client_query_buffer_limit: usize = "1gb", Size(1 << 20..=COUNT), AtUse;
    /// The longest argument, and the longest string value.
    proto_max_bulk_len: usize = "512mb", Size(1 << 20..=COUNT), AtUse;
    /// The memory that all clients together may hold, or 0 for any. Beyond it, the largest are
    /// disconnected.
    maxmemory_clients: ClientMemoryLimit = "0", Custom, AtUse;
    /// Keys remembered for client-side caching, or 0 for any number. Beyond it, some are
    /// invalidated.
    tracking_table_max_keys: usize = "1000000", 0..=COUNT, AtUse;
    /// Which changes to keys are published, and on which channels.
    notify_keyspace_events: KeyspaceEvents = "", Custom, AtUse;
    /// Milliseconds that a script runs before other clients are told `BUSY`.
    busy_reply_threshold as "busy-reply-threshold" | "lua-time-limit": u64 = "5000",
        0..=LONG, AtUse;
    /// Memory that all scripts together may hold, and all functions; also their largest reply.
    script_memory_limit: usize = "2gb", Size(1 << 20..=COUNT), AtUse, extension;
    /// Scripts from `EVAL` that stay cached. Those from `SCRIPT LOAD` are never dropped.
    script_cache_limit: usize = "10000", 1..=COUNT, AtUse, extension;

    ["Access"]
    /// Serve only local clients while the default user has no password. A Sentinel's default is
    /// `no`.
    protected_mode: bool = "yes", YesNo, AtUse;
    /// The default user's password.
    requirepass: Option<Vec<u8>> = "", Maybe(Text), Runs(Password), secret;
    /// A file of users, instead of `user` lines.
    aclfile: Option<PathBuf> = "", Maybe(Text), Immutable;
    /// The channels that a new user starts with.
    acl_pubsub_default: ChannelDefault = "resetchannels", OneOf, AtUse;
    /// Entries that `ACL LOG` keeps.
    acllog_max_len: usize = "128", 0..=COUNT, AtUse;
    /// Who may change `dir` and `dbfilename` with `CONFIG SET`.
    enable_protected_configs: Enable = "no", OneOf, Immutable;
    /// Who may run `DEBUG`.
    enable_debug_command: Enable = "no", OneOf, Immutable;

    ["TLS"]
    /// The port for TLS connections, or 0 for none. Add `port 0` to take no others.
    tls_port: u16 = "0", 0..=u16::MAX, Runs(Listeners);
    /// This node's certificate, then any intermediate ones. Setting any `tls-*` file, even to the
    /// same value, reads them all again.
    tls_cert_file: Option<PathBuf> = "", Maybe(Text), Runs(Tls);
    /// That certificate's key.
    tls_key_file: Option<PathBuf> = "", Maybe(Text), Runs(Tls);
    /// The passphrase of an encrypted key.
    tls_key_file_pass: Option<Vec<u8>> = "", Maybe(Text), Runs(Tls), secret;
    /// Another certificate, for the connections that this node opens.
    tls_client_cert_file: Option<PathBuf> = "", Maybe(Text), Runs(Tls);
    /// That certificate's key.
    tls_client_key_file: Option<PathBuf> = "", Maybe(Text), Runs(Tls);
    /// The passphrase of that key.
    tls_client_key_file_pass: Option<Vec<u8>> = "", Maybe(Text), Runs(Tls), secret;
    /// The authorities whose certificates are accepted, with their roots.
    tls_ca_cert_file: Option<PathBuf> = "", Maybe(Text), Runs(Tls);
    /// A folder of more authorities, under the names that `openssl rehash` gives them.
    tls_ca_cert_dir: Option<PathBuf> = "", Maybe(Text), Runs(Tls);
    /// Whether a client must show a certificate.
    tls_auth_clients: TlsAuthClients = "yes", OneOf, Runs(Tls);
    /// Log a client in as the user that its certificate names, if there is one and it is on.
    tls_auth_clients_user: TlsUserField = "off", OneOf, AtUse;
    /// Seconds between readings of the certificates, or 0 for never.
    tls_auto_reload_interval: u64 = "0", 0..=INT_SECONDS, AtUse;
    /// Use TLS towards the primary. A Sentinel uses it towards every node.
    tls_replication: bool = "no", YesNo, Runs(Tls);
    /// Use TLS for `MIGRATE`.
    tls_cluster: bool = "no", YesNo, Runs(Tls);
    /// `TLSv1.2`, `TLSv1.3`, or both as by default. Older ones are never spoken.
    tls_protocols: Option<String> = "", Maybe(Text), Runs(Tls);
    /// An OpenSSL cipher list for TLS 1.2. It chooses among ECDHE with GCM or ChaCha20. Its
    /// `@SECLEVEL` holds for both versions.
    tls_ciphers: Option<String> = "", Maybe(Text), Runs(Tls);
    /// The ciphers for TLS 1.3, with colons between them.
    tls_ciphersuites: Option<String> = "", Maybe(Text), Runs(Tls);
    /// Choose a cipher by this node's order, not the client's.
    tls_prefer_server_ciphers: bool = "no", YesNo, Runs(Tls);
    /// Let clients resume their sessions.
    tls_session_caching: bool = "yes", YesNo, Runs(Tls);
    /// Sessions that are kept for that, or 0 for any number.
    tls_session_cache_size: usize = "20480", 0..=INT as usize, Runs(Tls);
    /// Seconds for which a session is kept, or 0 for two hours.
    tls_session_cache_timeout: u64 = "300", 0..=INT_SECONDS, Runs(Tls);
    /// Key exchange always uses elliptic curves.
    tls_dh_params_file: Option<PathBuf> = "", Maybe(Text), NoEffect;

    ["Process"]
    /// Detach from the terminal and run in the background.
    daemonize: bool = "no", YesNo, Immutable;
    /// Whether to tell systemd about readiness. `upstart` does nothing.
    supervised: Supervised = "no", OneOf, Immutable;
    /// A file that holds the process ID while the server runs.
    pidfile: Option<PathBuf> = "", Maybe(Text), Immutable;
    /// The working directory, where snapshots and the AOF live.
    dir: PathBuf = ".", WorkingDirectory, Runs(Directory), protected;
    /// The number of databases.
    databases: usize = "16", 1..=1 << 20, Immutable;
    /// How many times a second the periodic work runs. Values outside 1 to 500 are brought within
    /// it.
    hz: u32 = "10", 0..=INT, AtUse;
    /// Whether `ps` shows `proc-title-template` in place of the command line.
    set_proc_title: bool = "yes", YesNo, Immutable;
    /// The process's title.
    proc_title_template: TitleTemplate = "{title} {listen-addr} {server-mode}",
        Custom, AtUse;
    /// Whether to tell the kernel's out-of-memory killer how dear this process is.
    oom_score_adj: OomScoreAdj = "no", OneOf, Runs(OomScore);
    /// The scores of a primary and of a replica. The third is unused, since nothing forks.
    oom_score_adj_values: [i32; 3] = "0 200 800", OomScores, Runs(OomScore);
    /// Seconds that a shutdown waits for replicas to catch up.
    shutdown_timeout: u64 = "10", 0..=INT_SECONDS, AtUse;
    /// The `SHUTDOWN` options that SIGINT stands for.
    shutdown_on_sigint: ShutdownFlags = "default", Custom, AtUse;
    /// The `SHUTDOWN` options that SIGTERM stands for.
    shutdown_on_sigterm: ShutdownFlags = "default", Custom, AtUse;
    /// A label that INFO reports, for clients that prefer nearby nodes.
    availability_zone: Option<String> = "", Maybe(Text), AtUse;
    /// Servers with the same seed order their keys alike, so a `SCAN` can go on at another. Keep it
    /// from clients, who could otherwise choose keys that collide.
    hash_seed: Option<Vec<u8>> = "", Maybe(Text), Immutable, secret;

    ["Logs and statistics"]
    /// The least severe messages that are logged.
    loglevel: LogLevel = "notice", OneOf, Runs(Log);
    /// The log file. Empty means standard output.
    logfile: Option<PathBuf> = "", Maybe(Text), Immutable;
    /// How a line of the log is laid out.
    log_format: LogFormat = "legacy", OneOf, Runs(Log);
    /// How its time is written.
    log_timestamp_format: LogTimestampFormat = "legacy", OneOf, Runs(Log);
    /// Also send the log to syslog.
    syslog_enabled: bool = "no", YesNo, Immutable;
    /// The name in syslog.
    syslog_ident: String = "regent", Text, Immutable;
    /// The facility in syslog.
    syslog_facility: SyslogFacility = "local0", OneOf, Immutable;
    /// Microseconds from which a command enters the slow log, or -1 for never.
    slowlog_log_slower_than as "slowlog-log-slower-than" | "commandlog-execution-slower-than": i64 =
        "10000", -1..=i64::MAX, AtUse;
    /// Entries that the slow log keeps.
    slowlog_max_len as "slowlog-max-len" | "commandlog-slow-execution-max-len": usize = "128",
        0..=COUNT, AtUse;
    /// Arguments that an entry of the slow log or of `COMMANDLOG` keeps.
    slowlog_entry_max_argc: usize = "32", 2..=INT as usize, AtUse;
    /// Bytes that it keeps of each.
    slowlog_entry_max_string_len: usize = "128", 1..=COUNT, AtUse;
    /// Bytes from which a request enters `COMMANDLOG`, or -1 for never.
    commandlog_request_larger_than: i64 = "1048576", -1..=i64::MAX, AtUse;
    /// Large requests that it keeps.
    commandlog_large_request_max_len: usize = "128", 0..=COUNT, AtUse;
    /// Bytes from which a reply enters it, or -1 for never.
    commandlog_reply_larger_than: i64 = "1048576", -1..=i64::MAX, AtUse;
    /// Large replies that it keeps.
    commandlog_large_reply_max_len: usize = "128", 0..=COUNT, AtUse;
    /// Milliseconds from which `LATENCY` records a delay, or 0 for never.
    latency_monitor_threshold: u64 = "0", 0..=LONG, AtUse;
    /// Keep a latency histogram for each command.
    latency_tracking: bool = "yes", YesNo, AtUse;
    /// The percentiles that `INFO latencystats` reports.
    latency_tracking_info_percentiles: Vec<f64> = "50 99 99.9", Percentiles, AtUse;

    ["Snapshots"]
    /// When to save: after so many seconds, if there were so many changes. Lines add up, and `""`
    /// clears them.
    save: Vec<SavePoint> = "3600 1 300 100 60 10000", Custom, AtUse;
    /// The snapshot's file name. If it is empty, no snapshot is loaded and none can be saved.
    dbfilename: String = "dump.rdb", OrEmpty(BaseName("dbfilename", "filename")), AtUse, protected;
    /// Refuse writes while saving fails.
    stop_writes_on_bgsave_error: bool = "yes", YesNo, AtUse;
    /// Compress long strings in snapshots.
    rdbcompression: bool = "yes", YesNo, AtUse;
    /// Write snapshot checksums, and refuse a file whose checksum is wrong. A full sync with a wrong
    /// one is always refused.
    rdbchecksum: bool = "yes", YesNo, Immutable;
    /// The RDB format to write, and what the stream of writes may use. `auto` follows the peer that
    /// the data came from. See [Migrating](migrating.md#formats).
    rdb_version: RdbVersion = "auto", OneOf, Runs(Apply::RdbVersion), extension;
    /// A file of an unknown version is always refused.
    rdb_version_check: RdbVersionCheck = "strict", OneOf, NoEffect;
    /// With persistence off, delete snapshot files that only replication needed.
    rdb_del_sync_files: bool = "no", YesNo, AtUse;
    /// Sync a snapshot to disk as it is written, rather than all at the end.
    rdb_save_incremental_fsync: bool = "yes", YesNo, AtUse;
    /// Disk for data that was replaced by another history, in the folder `set-aside`. With 0,
    /// nothing is set aside. See [Persistence](persistence.md#files-set-aside).
    set_aside_limit: u64 = "4gb", Size(0..=LONG), AtUse, extension;
    /// Snapshots and `RESTORE` payloads are always checked in full.
    sanitize_dump_payload: SanitizePayload = "no", OneOf, NoEffect;

    ["Append-only file"]
    /// Log every write, and load that log at start.
    appendonly: bool = "no", YesNo, Runs(AppendOnly);
    /// The stem of the AOF's file names.
    appendfilename: String = "appendonly.aof", BaseName("appendfilename", "filename"), Immutable;
    /// The directory within `dir` that holds the AOF.
    appenddirname: String = "appendonlydir", BaseName("appenddirname", "dirname"), Immutable;
    /// When the AOF is synced to disk.
    appendfsync: AppendFsync = "everysec", OneOf, AtUse;
    /// Skip syncing the AOF while a snapshot or a rewrite is running.
    no_appendfsync_on_rewrite: bool = "no", YesNo, AtUse;
    /// Growth since the last rewrite, in percent, that starts the next, or 0 for never.
    auto_aof_rewrite_percentage: u32 = "100", 0..=INT, AtUse;
    /// The size below which the AOF is not rewritten automatically.
    auto_aof_rewrite_min_size: u64 = "64mb", Size(0..=LONG), AtUse;
    /// Start from an AOF whose last command is cut short.
    aof_load_truncated: bool = "yes", YesNo, AtUse;
    /// Start from an AOF that is damaged within this many bytes of its end. Those are moved to a file.
    aof_load_corrupt_tail_max_size: u64 = "0", 0..=LONG, AtUse;
    /// Write the AOF's base as a snapshot rather than as commands.
    aof_use_rdb_preamble: bool = "yes", YesNo, AtUse;
    /// Note the time in the AOF, so that it can be cut back to a moment.
    aof_timestamp_enabled: bool = "no", YesNo, AtUse;
    /// Sync a rewritten AOF to disk as it is written, rather than all at the end.
    aof_rewrite_incremental_fsync: bool = "yes", YesNo, AtUse;
    /// Seconds for which the files that a rewrite replaces are kept, so that a past moment can be
    /// restored. With 0, none are. See [Backups](backups.md).
    keep_history: u64 = "0", 0..=LONG, AtUse, extension;
    /// Disk for those files. Past it, the oldest go early.
    keep_history_limit: u64 = "4gb", Size(0..=LONG), AtUse, extension;

    ["Replication"]
    /// The primary to follow. At run time, use the `REPLICAOF` command.
    replicaof as "replicaof" | "slaveof": Option<HostPort> = "", Custom, Immutable;
    /// The password to give the primary.
    primaryauth as "masterauth" | "primaryauth": Option<Vec<u8>> = "", Maybe(Text), AtUse, secret;
    /// The user to log in to the primary as.
    primaryuser as "masteruser" | "primaryuser": Option<Vec<u8>> = "", Maybe(Text), AtUse, secret;
    /// Refuse writes from clients while a replica.
    replica_read_only as "replica-read-only" | "slave-read-only": bool = "yes", YesNo, AtUse;
    /// Answer reads while the link to the primary is down.
    replica_serve_stale_data as "replica-serve-stale-data" | "slave-serve-stale-data": bool = "yes",
        YesNo, AtUse;
    /// Sentinel promotes the replica with the lowest priority, and never one with 0.
    replica_priority as "replica-priority" | "slave-priority": u32 = "100", 0..=INT, AtUse;
    /// Let Sentinel tell clients about this replica.
    replica_announced: bool = "yes", YesNo, AtUse;
    /// The address to report to the primary, if not the connection's own.
    replica_announce_ip as "replica-announce-ip" | "slave-announce-ip": Option<String> = "",
        Maybe(Host), AtUse;
    /// The port to report to the primary, or 0 for the listening one.
    replica_announce_port as "replica-announce-port" | "slave-announce-port": u16 = "0",
        0..=u16::MAX, AtUse;
    /// Leave eviction to the primary.
    replica_ignore_maxmemory as "replica-ignore-maxmemory" | "slave-ignore-maxmemory": bool = "yes",
        YesNo, AtUse;
    /// Whether a replica goes on following its primary while it cannot write its AOF.
    replica_ignore_disk_write_errors: bool = "no", YesNo, AtUse;
    /// Whether to stop when a command from the primary or the AOF fails.
    propagation_error_behavior: PropagationErrorBehavior = "ignore", OneOf, AtUse;
    /// Refuse writes unless this many replicas are keeping up.
    min_replicas_to_write as "min-replicas-to-write" | "min-slaves-to-write": usize = "0",
        0..=INT as usize, AtUse;
    /// Seconds since its last acknowledgement within which a replica counts as keeping up.
    min_replicas_max_lag as "min-replicas-max-lag" | "min-slaves-max-lag": u64 = "10",
        0..=INT_SECONDS, AtUse;
    /// Recent writes kept so that a replica can resume. At least 16 kB are kept.
    repl_backlog_size: usize = "1mb", Size(1..=COUNT), AtUse;
    /// Seconds without replicas after which a primary frees the backlog, or 0 for never.
    repl_backlog_ttl: u64 = "3600", 0..=LONG, AtUse;
    /// Seconds of silence after which a replication link is dropped.
    repl_timeout: u64 = "60", 1..=INT_SECONDS, AtUse;
    /// Seconds between a primary's pings to its replicas.
    repl_ping_replica_period as "repl-ping-replica-period" | "repl-ping-slave-period": u64 = "10",
        1..=INT_SECONDS, AtUse;
    /// Disk that writes may take while they wait for a replica in a full sync, once they pass its
    /// output limit. With 0, such a replica is disconnected.
    repl_overflow_limit: u64 = "4gb", Size(0..=LONG), AtUse, extension;
    /// With `quorum`, a write is acknowledged only once a majority of the group holds it, and no
    /// failover loses it. See [Durability](durability.md).
    durability: Durability = "async", OneOf, Immutable, extension;
    /// Milliseconds that a reply waits for the quorum, before its connection is closed.
    quorum_timeout: u64 = "2000", 10..=3_600_000, AtUse, extension;
    /// How many servers of a quorum vote. The primary records it for the group. With 0, the voters
    /// grow to three, and then to any odd number.
    quorum_voters: usize = "0", 0..=15, AtUse, extension;
    /// Whether a quorum in which no majority can prove its data elects the server with the most, once
    /// every voter is back. That can lose writes. With `no`, it waits for `QUORUM FORCE`.
    quorum_auto_recovery: bool = "yes", YesNo, AtUse, extension;
    /// Whether a replica refuses to copy a primary that has restarted without its data. `auto` is
    /// `yes` under Regent's Sentinels. A primary with `no` has its replicas copy it regardless.
    replica_sync_guard: SyncGuard = "auto", OneOf, AtUse, extension;
    /// Let TCP gather the replication stream into fewer packets, at some delay.
    repl_disable_tcp_nodelay: bool = "no", YesNo, AtUse;
    /// Send snapshots straight to replicas rather than through a file.
    repl_diskless_sync: bool = "yes", YesNo, AtUse;
    /// Seconds to wait for more replicas before starting such a snapshot.
    repl_diskless_sync_delay: u64 = "5", 0..=INT_SECONDS, AtUse;
    /// Stop waiting once this many replicas have asked, or 0 to wait the whole delay.
    repl_diskless_sync_max_replicas: usize = "0", 0..=INT as usize, AtUse;
    /// Whether a replica loads a snapshot straight from the connection.
    repl_diskless_load: DisklessLoad = "disabled", OneOf, AtUse;

    ["Group"]
    /// The group's name and its members, the same on each host. See [A group](group.md). It makes
    /// `durability quorum`, `appendonly yes`, `appendfsync always`, `shutdown-on-sigterm failover` and
    /// `repl-diskless-sync-delay 0` the defaults.
    group: Option<GroupList> = "", Custom, Immutable, extension;
    /// What the members prove themselves with. A second word is valid too. `CONFIG GET` shows neither.
    group_secret: Vec<Vec<u8>> = "", Unshown, Runs(Apply::GroupSecret), hidden, secret, protected, extension;
    /// A file with the secret in its place, or with two on a line each. `CONFIG SET` with the same path
    /// reads it again, and needs no `enable-protected-configs`.
    group_secret_file: Option<PathBuf> = "", Maybe(Text), Runs(Apply::GroupSecret), protected, extension;
    /// The port of the member's own Sentinel, or 0 for 20000 above the server's.
    group_sentinel_port: u16 = "0", 0..=u16::MAX, Immutable, extension;
    /// Milliseconds for which the primary may be silent before it is replaced.
    group_down_after: u64 = "1000", 100..=3_600_000, AtUse, extension;
    /// A port on which this member takes any client, and carries it to the primary, or 0 for none. See
    /// [One address](primary-port.md).
    primary_port: u16 = "0", 0..=u16::MAX, Immutable, extension;

    ["Memory"]
    /// The memory to stay within, or 0 for no limit.
    maxmemory: usize = "0", Size(0..=usize::MAX), AtUse;
    /// Which keys to evict at that limit.
    maxmemory_policy: MaxmemoryPolicy = "noeviction", OneOf, AtUse;
    /// Keys compared for each eviction.
    maxmemory_samples: usize = "5", 1..=64, AtUse;
    /// How long eviction may hold up clients at a time, from briefly (0) to without limit (100).
    maxmemory_eviction_tenacity: u32 = "10", 0..=100, AtUse;
    /// How slowly a key's access counter grows.
    lfu_log_factor: u32 = "10", 0..=INT, AtUse;
    /// Idle minutes that take one off a key's access counter, or 0 for never.
    lfu_decay_time: u32 = "1", 0..=INT, AtUse;
    /// How hard to look for expired keys that nobody reads.
    active_expire_effort: u32 = "1", 1..=10, AtUse;
    /// Neither expire nor evict, while a tool copies another server's data here. At `maxmemory`, writes are refused.
    import_mode: bool = "no", YesNo, AtUse;
    /// Free evicted values in the background.
    lazyfree_lazy_eviction: bool = "no", YesNo, AtUse;
    /// Free expired values in the background.
    lazyfree_lazy_expire: bool = "no", YesNo, AtUse;
    /// Free overwritten values in the background.
    lazyfree_lazy_server_del: bool = "no", YesNo, AtUse;
    /// Large values are always freed in the background.
    lazyfree_lazy_user_del: bool = "no", YesNo, NoEffect;
    /// Make `ASYNC` the default of the flush commands.
    lazyfree_lazy_user_flush: bool = "no", YesNo, AtUse;
    /// Old data is always freed in the background.
    replica_lazy_flush as "replica-lazy-flush" | "slave-lazy-flush": bool = "no", YesNo, NoEffect;
    /// Let the allocator return memory to the system from its own thread.
    jemalloc_bg_thread: bool = "yes", YesNo, AtUse;
    /// Use transparent huge pages for a heap that is large and has few holes.
    huge_pages: bool = "yes", YesNo, AtUse, extension;
    /// Move keys and short values out of sparse slabs, by the thresholds below. Waste of over 20%
    /// and 8 MB is dealt with in any case.
    activedefrag: bool = "no", YesNo, AtUse;
    /// The least waste, in bytes, at which that begins.
    active_defrag_ignore_bytes: u64 = "100mb", Size(1..=LONG), AtUse;
    /// The least waste at which it begins, as a percentage of what the slabs hold.
    active_defrag_threshold_lower: u32 = "10", 0..=1000, AtUse;
    /// The percentage at which it works hardest.
    active_defrag_threshold_upper: u32 = "100", 0..=1000, AtUse;
    /// The percentage of the loop's time that it takes at the lower threshold.
    active_defrag_cycle_min: u32 = "1", 1..=99, AtUse;
    /// The percentage of the loop's time that it takes at the upper threshold.
    active_defrag_cycle_max: u32 = "25", 1..=99, AtUse;
    /// Microseconds after which it lets clients run again.
    active_defrag_cycle_us: u32 = "500", 0..=100_000, AtUse;

    ["Encodings"]
    /// The most fields in a compact hash.
    hash_max_listpack_entries as "hash-max-listpack-entries" | "hash-max-ziplist-entries": usize =
        "512", 0..=COUNT, AtUse;
    /// The longest field or value in a compact hash.
    hash_max_listpack_value as "hash-max-listpack-value" | "hash-max-ziplist-value": usize = "64",
        Size(0..=COUNT), AtUse;
    /// The most elements in a list node or, from -1 to -5, its size from 4 kB to 64 kB.
    list_max_listpack_size as "list-max-listpack-size" | "list-max-ziplist-size": i32 = "-2",
        i32::MIN..=i32::MAX, AtUse;
    /// Lists are not compressed in memory.
    list_compress_depth: u32 = "0", 0..=INT, NoEffect;
    /// The most members in a compact set of integers.
    set_max_intset_entries: usize = "512", 0..=COUNT, AtUse;
    /// The most members in a compact set of strings.
    set_max_listpack_entries: usize = "128", 0..=COUNT, AtUse;
    /// The longest member in a compact set.
    set_max_listpack_value: usize = "64", 0..=COUNT, AtUse;
    /// The most members in a compact sorted set.
    zset_max_listpack_entries as "zset-max-listpack-entries" | "zset-max-ziplist-entries": usize =
        "128", 0..=COUNT, AtUse;
    /// The longest member in a compact sorted set.
    zset_max_listpack_value as "zset-max-listpack-value" | "zset-max-ziplist-value": usize = "64",
        Size(0..=COUNT), AtUse;
    /// The size at which a HyperLogLog turns dense.
    hll_sparse_max_bytes: usize = "3000", Size(0..=COUNT), AtUse;
    /// The size of a stream node, or 0 for no limit.
    stream_node_max_bytes: usize = "4096", Size(0..=COUNT), AtUse;
    /// The most entries in a stream node, or 0 for no limit.
    stream_node_max_entries: usize = "100", 0..=COUNT, AtUse;
    /// Seconds for which a stream remembers a producer's message, unless `XCFGSET` says otherwise.
    stream_idmp_duration: u64 = "100", 1..=86_400, AtUse;
    /// How many of each producer's it remembers.
    stream_idmp_maxsize: u64 = "100", 1..=10_000, AtUse;

    ["For tests"]
    /// Microseconds to pause after saving each key. A negative number pauses 1 µs every so many
    /// keys.
    rdb_key_save_delay: i32 = "0", i32::MIN..=i32::MAX, AtUse, hidden;
    /// The same for loading.
    key_load_delay: i32 = "0", i32::MIN..=i32::MAX, AtUse, hidden;
    /// Clients are answered throughout a load.
    loading_process_events_interval_bytes: usize = "2mb", Size(1024..=INT as usize), NoEffect, hidden;
    /// Keep the AOF files that a rewrite made obsolete.
    aof_disable_auto_gc: bool = "no", YesNo, AtUse, hidden;

    ["The peers' internals"]
    /// Tables grow a segment at a time.
    activerehashing: bool = "yes", YesNo, NoEffect;
    /// Periodic work runs at `hz` however many clients there are.
    dynamic_hz: bool = "yes", YesNo, NoEffect;
    /// Huge pages cost no copying without a fork. See `huge-pages`.
    disable_thp: bool = "yes", YesNo, ImmutableNoEffect;
    /// There is no logo.
    always_show_logo: bool = "no", YesNo, ImmutableNoEffect;
    /// Strings compare by their bytes, as in the C locale.
    locale_collate: Option<String> = "", Maybe(Text), NoEffect;
    /// The warnings that it silences are about forking.
    ignore_warnings: Option<String> = "", Maybe(Text), NoEffect;
    /// Replies always carry the names that Redis clients look for.
    extended_redis_compatibility: bool = "no", YesNo, NoEffect;
    /// A full sync uses one connection.
    dual_channel_replication_enabled: bool = "no", YesNo, NoEffect;
    /// No value is logged, but a message about a damaged file or a failed write can name a key.
    hide_user_data_from_log: bool = "no", YesNo, NoEffect;
    /// Scripts never get `getfenv`, `setfenv` or `newproxy`.
    lua_enable_insecure_api as "lua-enable-insecure-api" | "lua-enable-deprecated-api": bool = "no",
        YesNo, ImmutableNoEffect, hidden;
    /// There are no modules.
    enable_module_command: Enable = "no", OneOf, ImmutableNoEffect;
    /// There is no crash report.
    crash_log_enabled: bool = "yes", YesNo, NoEffect;
    /// There is no crash report.
    crash_memcheck_enabled: bool = "yes", YesNo, NoEffect;
    /// There is no crash report.
    use_exit_on_panic: bool = "no", YesNo, NoEffect, hidden;
    /// There is no crash report.
    watchdog_period: u32 = "0", 0..=INT, NoEffect, hidden;
    /// There is no crash report.
    debug_context: Option<String> = "", Maybe(Text), NoEffect, hidden;
    /// Invariants are always checked.
    enable_debug_assert: bool = "no", YesNo, ImmutableNoEffect, hidden;
    /// One thread serves every client.
    io_threads: u32 = "1", 1..=256, ImmutableNoEffect;
    /// One thread serves every client.
    io_threads_do_reads: bool = "no", YesNo, ImmutableNoEffect;
    /// One thread serves every client.
    events_per_io_thread: u32 = "2", 0..=INT, NoEffect;
    /// The size of a batch is fixed.
    prefetch_batch_max_size: u32 = "16", 0..=128, NoEffect;
    /// Use `taskset` or systemd's `CPUAffinity`.
    server_cpulist as "server_cpulist" | "server-cpulist": Option<String> = "",
        Maybe(Text), ImmutableNoEffect;
    /// Use `taskset` or systemd's `CPUAffinity`.
    bio_cpulist as "bio_cpulist" | "bio-cpulist": Option<String> = "",
        Maybe(Text), ImmutableNoEffect;
    /// Nothing forks.
    aof_rewrite_cpulist as "aof_rewrite_cpulist" | "aof-rewrite-cpulist": Option<String> = "",
        Maybe(Text), ImmutableNoEffect;
    /// Nothing forks.
    bgsave_cpulist as "bgsave_cpulist" | "bgsave-cpulist": Option<String> = "",
        Maybe(Text), ImmutableNoEffect;
    /// Large collections are always defragmented about a thousand elements at a time.
    active_defrag_max_scan_fields: u64 = "1000", 1..=LONG, NoEffect;
    /// One thread serves every client.
    io_threads_always_active: bool = "no", YesNo, NoEffect, hidden;
    /// One thread serves every client.
    min_io_threads_avoid_copy_reply: u32 = "7", 0..=INT, NoEffect, hidden;
    /// Replies are always copied.
    min_string_size_avoid_copy_reply: u32 = "16384", 0..=INT, NoEffect, hidden;
    /// Replies are always copied.
    min_string_size_avoid_copy_reply_threaded: u32 = "65536", 0..=INT, NoEffect, hidden;
    /// The size of a batch is fixed.
    lookahead: u32 = "16", 1..=INT, NoEffect;
    /// There are no histograms of the keys' sizes.
    key_memory_histograms: bool = "no", YesNo, NoEffect;
    /// A lookup removes an expired key in a transaction too.
    lazyexpire_nested_arbitrary_keys: bool = "yes", YesNo, NoEffect, hidden;
    /// A full sync uses one connection.
    repl_rdb_channel: bool = "yes", YesNo, NoEffect, hidden;
    /// A full sync uses one connection.
    replica_full_sync_buffer_limit: u64 = "0", Size(0..=LONG), NoEffect;
    /// Connections use plain TCP.
    mptcp: bool = "no", YesNo, ImmutableNoEffect;
    /// Connections use plain TCP.
    repl_mptcp: bool = "no", YesNo, ImmutableNoEffect;
    /// There is no RDMA.
    rdma_port: u16 = "0", 0..=u16::MAX, NoEffect;
    /// There is no RDMA.
    rdma_bind: Vec<String> = "", Addresses, NoEffect;
    /// There is no RDMA.
    rdma_rx_size: u32 = "1048576", 0..=INT, ImmutableNoEffect;
    /// There is no RDMA.
    rdma_completion_vector: i32 = "-1", -1..=i32::MAX, ImmutableNoEffect;
    /// There are no arrays.
    array_slice_size: u32 = "4096", 256..=65_536, NoEffect;
    /// There are no arrays.
    array_sparse_kmax: u32 = "10", 0..=256, NoEffect;
    /// There are no arrays.
    array_sparse_kmin: u32 = "5", 0..=256, NoEffect;
    /// There are no vector sets.
    vset_force_single_threaded_execution: bool = "no", YesNo, NoEffect;

    ["Cluster mode"]
    /// Regent has no cluster mode, so `yes` stops start-up.
    cluster_enabled: bool = "no",
        OnlyNo("Regent has no cluster mode; shard over several groups behind a proxy"), Immutable;
    cluster_allow_pubsubshard_when_down: bool = "yes", YesNo, NoEffect;
    cluster_allow_reads_when_down: bool = "no", YesNo, NoEffect;
    cluster_allow_replica_migration: bool = "yes", YesNo, NoEffect;
    cluster_announce_bus_port: u16 = "0", 0..=u16::MAX, NoEffect;
    cluster_announce_client_ipv4: Option<String> = "", Maybe(Text), NoEffect;
    cluster_announce_client_ipv6: Option<String> = "", Maybe(Text), NoEffect;
    cluster_announce_hostname: Option<String> = "", Maybe(Text), NoEffect;
    cluster_announce_human_nodename: Option<String> = "", Maybe(Text), NoEffect;
    cluster_announce_ip: Option<String> = "", Maybe(Text), NoEffect;
    cluster_announce_port: u16 = "0", 0..=u16::MAX, NoEffect;
    cluster_announce_tls_port: u16 = "0", 0..=u16::MAX, NoEffect;
    cluster_blacklist_ttl: u64 = "60", 0..=LONG, NoEffect;
    cluster_config_file: PathBuf = "nodes.conf", Text, ImmutableNoEffect;
    cluster_link_sendbuf_limit: u64 = "0", Size(0..=u64::MAX), NoEffect;
    cluster_migration_barrier: u32 = "1", 0..=INT, NoEffect;
    cluster_node_timeout: u64 = "15000", 0..=LONG, NoEffect;
    cluster_ping_interval: u64 = "0", 0..=LONG, NoEffect, hidden;
    cluster_port: u16 = "0", 0..=u16::MAX, ImmutableNoEffect;
    cluster_preferred_endpoint_type: EndpointType = "ip", OneOf, NoEffect;
    cluster_replica_no_failover as "cluster-replica-no-failover" | "cluster-slave-no-failover":
        bool = "no", YesNo, NoEffect;
    cluster_replica_validity_factor
        as "cluster-replica-validity-factor" | "cluster-slave-validity-factor": u32 = "10",
        0..=INT, NoEffect;
    cluster_require_full_coverage: bool = "yes", YesNo, NoEffect;
    cluster_slot_stats_enabled: bool = "no", YesNo, NoEffect;
    cluster_announce_client_port: u16 = "0", 0..=u16::MAX, NoEffect;
    cluster_announce_client_tls_port: u16 = "0", 0..=u16::MAX, NoEffect;
    cluster_compatibility_sample_ratio: u32 = "0", 0..=100, NoEffect;
    cluster_config_save_behavior: ClusterSaveBehavior = "sync", OneOf, NoEffect;
    cluster_databases: u32 = "1", 1..=INT, ImmutableNoEffect;
    cluster_manual_failover_timeout: u32 = "5000", 1..=INT, NoEffect;
    cluster_message_gossip_perc: u32 = "10", 0..=100, NoEffect, hidden;
    cluster_slot_migration_handoff_max_lag_bytes: u64 = "1mb", Size(0..=LONG), NoEffect;
    cluster_slot_migration_log_max_len: u64 = "1000", 0..=LONG, NoEffect;
    cluster_slot_migration_max_archived_tasks: u32 = "32", 0..=INT, NoEffect, hidden;
    cluster_slot_migration_sync_buffer_drain_timeout: u64 = "60000", 0..=LONG, NoEffect, hidden;
    cluster_slot_migration_write_pause_timeout: u64 = "10000", 0..=LONG, NoEffect;
    slot_migration_max_failover_repl_bytes: Option<String> = "0", Maybe(Text), NoEffect;
}
