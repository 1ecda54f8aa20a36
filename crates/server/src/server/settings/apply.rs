//! Bringing the parts in line with the settings.

use config::{Apply, Config, MaxmemoryPolicy};
use keyspace::stream::Window;
use keyspace::{Limits, UsagePolicy};
use log::warn;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::process::{Process, Tls, read_secrets};
use crate::server::{Server, observation, roles};
use crate::{logging, memory, persistence, service};

/// For listeners, logs, data files and links to other nodes.
const RESERVED_DESCRIPTORS: u64 = 32;
/// For the links of a member's Sentinel, to and from the others.
const SENTINEL_DESCRIPTORS: usize = 96;

pub(crate) fn enter_directory(config: &Config) -> Result<(), String> {
    let dir = &config.dir;
    config::enter_directory(dir).map_err(|error| format!("Can't chdir to {dir:?}: {error}"))
}

/// At start, serves fewer clients rather than none.
pub(crate) fn fit_max_clients(config: &mut Config) -> Result<(), String> {
    let wanted = config.maxclients;
    let possible = fit_descriptors(config);
    if possible == 0 {
        return Err("The limit on open files leaves none for clients; raise 'ulimit -n'".into());
    }
    if possible < wanted {
        warn!("maxclients has been reduced from {wanted} to {possible}; raise 'ulimit -n'");
        config.maxclients = possible;
    }
    Ok(())
}

/// Refreshes the parts' own copies of settings. The process is in `dir` by now.
pub(crate) fn derive(server: &mut Server) {
    server.process.config.use_working_directory();
    if !server.process.config.history.has_begun() {
        super::rewrite(&server.access, &server.process)
            .begin(&mut server.process.config, super::examine::examine_rewritten);
    }
    let config = &server.process.config;
    let settings = &mut server.store.settings;
    settings.limits = Limits {
        hash_max_listpack_entries: config.hash_max_listpack_entries,
        hash_max_listpack_value: config.hash_max_listpack_value,
        list_max_listpack_size: config.list_max_listpack_size.into(),
        list_packed_threshold: settings.limits.list_packed_threshold,
        set_max_intset_entries: config.set_max_intset_entries,
        set_max_listpack_entries: config.set_max_listpack_entries,
        set_max_listpack_value: config.set_max_listpack_value,
        zset_max_listpack_entries: config.zset_max_listpack_entries,
        zset_max_listpack_value: config.zset_max_listpack_value,
        stream_node_max_bytes: config.stream_node_max_bytes,
        stream_node_max_entries: config.stream_node_max_entries,
        stream_window: Window {
            duration_secs: config.stream_idmp_duration,
            max_records: config.stream_idmp_maxsize,
        },
    };
    settings.max_string_len = config.proto_max_bulk_len;
    settings.hll_sparse_max_bytes = config.hll_sparse_max_bytes;
    settings.flush_in_background = config.lazyfree_lazy_user_flush;
    settings.unlink_expired = config.lazyfree_lazy_expire;
    settings.unlink_replaced = config.lazyfree_lazy_server_del;
    server.store.keyspace.set_usage_policy(match config.maxmemory_policy {
        MaxmemoryPolicy::AllKeysLfu | MaxmemoryPolicy::VolatileLfu => UsagePolicy::Frequency {
            log_factor: config.lfu_log_factor,
            decay_minutes: config.lfu_decay_time,
        },
        _ => UsagePolicy::Recency,
    });
    server.sessions.pubsub.set_notified_events(config.notify_keyspace_events);
    server.metrics.stats.tracks_latency = config.latency_tracking;
    server.metrics.command_log.apply_settings(config);
    server.access.apply_settings(config);
    memory::apply_settings(config);
    server.metrics.latency.set_threshold_ms(config.latency_monitor_threshold);
    if let Some(title) = &server.title {
        service::update_title(title, &server.process);
    }
    server.sessions.apply_budget(config);
    server.process.disk.apply_settings(config);
    server.persistence.apply_settings(&mut server.store, config);
    server.replication.apply_settings(&server.process);
    if let Some(group) = &mut server.group {
        group.handle_settings_changed();
    }
    roles::match_dialect(server);
}

pub(super) fn run(server: &mut Server, apply: Apply) -> Result<(), String> {
    match apply {
        Apply::Tls => load_tls(&mut server.process)?,
        Apply::Listeners => {
            load_tls(&mut server.process)?;
            let rebound = server.listeners.rebind(&server.process);
            rebound.and_then(|()| observation::rebind(server)).map_err(|cause| {
                warn!("{cause}");
                "Unable to listen on this port. Failed to bind to specified addresses. Check server logs."
            })?;
        }
        Apply::OomScore => server.oom_score.apply(&server.process.config)?,
        Apply::Directory => {
            enter_directory(&server.process.config)?;
            server.process.config.use_working_directory();
        }
        Apply::AppendOnly => persistence::switch_aof(&mut server.persistence())?,
        Apply::Log => logging::apply_settings(&server.process.config),
        Apply::RdbVersion => persistence::check_version(&server.persistence())?,
        Apply::GroupSecret => {
            if let Some(own) = &mut server.process.membership {
                own.secrets = read_secrets(&server.process.config)?;
            }
        }
        Apply::Password => {
            let password = server.process.config.requirepass.as_deref();
            server.access.set_default_password(password);
            if password.is_some() && !server.access.is_default_user_enabled() {
                warn!("'requirepass' has no effect until you run ACL SETUSER default on");
            }
        }
        Apply::MaxClients => {
            let possible = fit_descriptors(&server.process.config);
            if possible < server.process.config.maxclients {
                return Err(format!(
                    "The operating system is not able to handle the specified number of clients, \
                     try with {possible}"
                ));
            }
        }
    }
    Ok(())
}

fn load_tls(process: &mut Process) -> Result<(), String> {
    process.tls = Tls::load(&process.config)?;
    process.tls.warnings().iter().for_each(|warning| warn!("{warning}"));
    Ok(())
}

/// Returns how many clients fit. A member's Sentinel may have as many again, where the limit allows.
fn fit_descriptors(config: &Config) -> usize {
    let for_http = if config.http_port == 0 { 0 } else { observe::MAX_DESCRIPTORS };
    if config.group.is_none() {
        return raise_descriptor_limit(config.maxclients + for_http).saturating_sub(for_http);
    }
    // Beside its own clients, a replica may relay as many, with two connections each.
    let per_client = if config.primary_port == 0 { 1 } else { 3 };
    let others = SENTINEL_DESCRIPTORS + for_http;
    let granted = raise_descriptor_limit((per_client + 1) * config.maxclients + others);
    granted.saturating_sub(others) / per_client
}

fn raise_descriptor_limit(clients: usize) -> usize {
    if !platform::owns_process() {
        return clients;
    }
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let mut granted = current.unwrap_or(u64::MAX);
    let wanted = (clients as u64 + RESERVED_DESCRIPTORS).min(maximum.unwrap_or(u64::MAX));
    let raised = Rlimit { current: Some(wanted), maximum };
    if wanted > granted && setrlimit(Resource::Nofile, raised).is_ok() {
        granted = wanted;
    }
    granted.saturating_sub(RESERVED_DESCRIPTORS) as usize
}
