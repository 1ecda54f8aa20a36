//! The settings, as the replication machine takes them.

use std::time::Duration;

use config::{AppendFsync, Config, SyncGuard};
use replication::Participation;

use crate::process::{Membership, Process};

pub(super) fn machine_config(process: &Process) -> replication::Config {
    let config = &process.config;
    let listed = process.joined().and_then(|own| own.address.as_ref());
    let seconds = Duration::from_secs;
    let limit = config.client_output_buffer_limit.replica;
    let credentials =
        |password| replication::Credentials { user: config.primaryuser.clone(), password };
    replication::Config {
        backlog_bytes: config.repl_backlog_size as u64,
        backlog_ttl: (config.repl_backlog_ttl != 0).then(|| seconds(config.repl_backlog_ttl)),
        timeout: seconds(config.repl_timeout),
        ping_period: seconds(config.repl_ping_replica_period),
        diskless_sync: config.repl_diskless_sync,
        sync_delay: seconds(config.repl_diskless_sync_delay),
        sync_max_replicas: config.repl_diskless_sync_max_replicas,
        output_limit: replication::OutputLimit {
            hard_bytes: limit.hard_bytes as u64,
            soft_bytes: limit.soft_bytes as u64,
            soft_duration: seconds(limit.soft_seconds),
        },
        overflow_bytes: config.repl_overflow_limit,
        min_replicas: config.min_replicas_to_write,
        priority: priority(process),
        guard: match config.replica_sync_guard {
            SyncGuard::Auto => replication::SyncGuard::Auto,
            SyncGuard::Yes => replication::SyncGuard::Always,
            SyncGuard::No => replication::SyncGuard::Never,
        },
        quorum_timeout: Duration::from_millis(config.quorum_timeout),
        syncs_every_write: config.appendonly && config.appendfsync == AppendFsync::Always,
        min_replicas_max_lag: seconds(config.min_replicas_max_lag),
        credentials: config
            .primaryauth
            .clone()
            .filter(|_| process.joined().is_none())
            .map(credentials),
        announced_host: listed.map(|it| it.host.to_string()).or(config.replica_announce_ip.clone()),
        announced_port: listed.map_or(config.announced_port(), |it| it.port),
    }
}

pub(super) fn quorum_config(config: &Config) -> replication::QuorumConfig {
    replication::QuorumConfig {
        voters: config.quorum_voters,
        recovers: config.quorum_auto_recovery,
    }
}

pub(super) fn participation(process: &Process) -> Participation {
    let of_member = |own: &Membership| Participation {
        is_reader: own.is_reader(),
        is_listed: own.address.is_some(),
        founding: own.founding,
    };
    process.joined().map(of_member).unwrap_or_default()
}

pub(super) fn priority(process: &Process) -> u32 {
    let is_reader = process.membership.as_ref().is_some_and(Membership::is_reader);
    if is_reader { 0 } else { process.config.replica_priority }
}
