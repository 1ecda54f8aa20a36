//! Names that are not in the settings table.

use crate::setting::Setting;

/// Settings that Redis once had. Old files still name them, and none of them guarded anything.
const RETIRED: [&str; 16] = [
    "glueoutputbuf",
    "gopher-enabled",
    "hash-max-zipmap-entries",
    "hash-max-zipmap-value",
    "list-max-ziplist-entries",
    "list-max-ziplist-value",
    "lua-replicate-commands",
    "really-use-vm",
    "shareobjects",
    "shareobjectspoolsize",
    "vm-enabled",
    "vm-max-memory",
    "vm-max-threads",
    "vm-page-size",
    "vm-pages",
    "vm-swap-file",
];

/// Settings of Valkey 9 and Redis 8 that tune something which Regent lacks. Those that decide who
/// may connect, or when keys expire, are left out, and so stop a start.
const OF_NEWER_PEERS: &str = "
    active-defrag-cycle-us aof-load-corrupt-tail-max-size array-slice-size array-sparse-kmax
    array-sparse-kmin cluster-announce-client-port cluster-announce-client-tls-port
    cluster-compatibility-sample-ratio cluster-config-save-behavior cluster-databases
    cluster-manual-failover-timeout cluster-slot-migration-handoff-max-lag-bytes
    cluster-slot-migration-log-max-len cluster-slot-migration-write-pause-timeout
    commandlog-execution-slower-than commandlog-large-reply-max-len commandlog-large-request-max-len
    commandlog-reply-larger-than commandlog-request-larger-than commandlog-slow-execution-max-len
    hash-seed key-memory-histograms log-format log-timestamp-format lookahead mptcp
    rdb-version-check repl-mptcp replica-full-sync-buffer-limit slot-migration-max-failover-repl-bytes
    slowlog-entry-max-argc slowlog-entry-max-string-len stream-idmp-duration stream-idmp-maxsize
    io-threads-always-active repl-rdb-channel vset-force-single-threaded-execution";

/// What to say of a name that is passed over, rather than refused.
pub(crate) fn why_ignored(name: &str) -> Option<&'static str> {
    if RETIRED.contains(&name) {
        return Some("is retired and has no effect");
    }
    let is_newer = OF_NEWER_PEERS.split_whitespace().any(|known| known == name);
    is_newer.then_some("is not a setting of Regent, and has no effect")
}

/// The known name that is fewest edits away, if it is near enough to be what was meant.
pub(crate) fn closest_name(unknown: &str) -> Option<&'static str> {
    // `name=value` and `name: value` are habits from other formats.
    let unknown = unknown.split(['=', ':']).next()?;
    let directives = ["include", "rename-command", "sentinel", "user"];
    let names = Setting::all().iter().flat_map(Setting::names).chain(directives);
    // The length check keeps the quadratic comparison away from a huge word.
    let candidates = names.filter(|name| name.len().abs_diff(unknown.len()) <= name.len() / 3);
    let (edits, name) = candidates.map(|name| (strsim::osa_distance(unknown, name), name)).min()?;
    (edits <= name.len() / 3).then_some(name)
}
