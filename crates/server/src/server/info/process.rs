//! The sections of `INFO` about the process itself.

use platform::fs;

use super::Report;
use crate::server::Server;
use crate::{REDIS_VERSION, VERSION};

pub(super) fn server(server: &mut Server, report: &mut Report) {
    let identity = &server.process.identity;
    let config = &server.process.config;
    let now = server.process.clock.now();
    report.add("redis_version", REDIS_VERSION);
    report.add("regent_version", VERSION);
    // Each peer has its own name for this, and each name has clients that look for it.
    for name in ["redis_mode", "redict_mode", "server_mode"] {
        report.add(name, identity.mode_name());
    }
    report.add("os", crate::service::system_name());
    report.add("arch_bits", usize::BITS);
    report.add("multiplexing_api", "epoll");
    report.add("monotonic_clock", "POSIX clock_gettime");
    report.add("process_id", platform::process_id());
    report.add("process_supervised", config.supervised.as_str());
    report.add("run_id", &identity.run_id);
    report.add("tcp_port", crate::network::main_port(config));
    report.add("server_time_usec", server.process.clock.unix_us());
    let uptime_secs = (now - identity.started).as_secs();
    report.add("uptime_in_seconds", uptime_secs);
    report.add("uptime_in_days", uptime_secs / (24 * 3600));
    report.add("hz", config.hz);
    report.add("configured_hz", config.hz);
    report.add("lru_clock", server.process.clock.unix_ms().as_secs() % (1 << 24));
    report.add("executable", identity.executable.display());
    report.add("config_file", identity.config_file.clone().unwrap_or_default().display());
    report.flag("io_threads_active", false);
    let binds: String = config.bind.iter().map(|address| format!("bind={address},")).collect();
    let socket =
        config.unixsocket.as_ref().map(|path| format!("name=unix,bind={}", path.display()));
    let on_port = |name, port| (port != 0).then(|| format!("name={name},{binds}port={port}"));
    for (index, listener) in
        [on_port("tcp", config.port), socket, on_port("tls", config.tls_port)].iter().enumerate()
    {
        listener.iter().for_each(|listener| report.add(format_args!("listener{index}"), listener));
    }
    if let Some(left) = server.shutdown.time_left(now) {
        report.add("shutdown_in_milliseconds", left.as_millis());
    }
    if let Some(zone) = &config.availability_zone {
        report.add("availability_zone", zone);
    }
}

pub(super) fn cpu(report: &mut Report) {
    let whole = cpu_secs("/proc/self/stat").unwrap_or_default();
    let main_thread = cpu_secs("/proc/thread-self/stat").unwrap_or_default();
    for (suffix, times) in
        [("", &whole[..2]), ("_children", &whole[2..]), ("_main_thread", &main_thread[..2])]
    {
        report.add(format_args!("used_cpu_sys{suffix}"), format_args!("{:.6}", times[1]));
        report.add(format_args!("used_cpu_user{suffix}"), format_args!("{:.6}", times[0]));
    }
}

/// User and system time, then the same for children: fields 14 to 17 in proc_pid_stat(5).
fn cpu_secs(path: &str) -> Option<[f64; 4]> {
    let stat = fs::read_to_string(path).ok()?;
    let (_, after_name) = stat.rsplit_once(") ")?;
    let ticks = after_name.split(' ').skip(11).take(4).map(|field| field.parse::<f64>().ok());
    let ticks: [f64; 4] = ticks.collect::<Option<Vec<_>>>()?.try_into().ok()?;
    Some(ticks.map(|ticks| ticks / rustix::param::clock_ticks_per_second() as f64))
}
