//! What a service manager sees of the process: its PID file, its title and its state.

mod oom_score;
mod title;

use std::{fs, process};

use config::{Config, Supervised};
use log::warn;
use sd_notify::NotifyState;

pub(crate) use self::oom_score::OomScore;
pub(crate) use self::title::Title;
use crate::network;
use crate::server::Server;

pub(crate) fn write_pid_file(config: &Config) {
    if let Some(path) = &config.pidfile
        && let Err(error) = fs::write(path, format!("{}\n", process::id()))
    {
        warn!("Failed to write PID file {path:?}: {error}");
    }
}

pub(crate) fn apply_settings(server: &Server) {
    title::update(server);
}

/// Tells systemd how a long start is going, and keeps it from giving up.
pub(crate) fn announce_progress(config: &Config, status: &str) {
    /// Several times the interval at which progress is reported.
    const MORE_TIME_US: u32 = 30_000_000;
    notify(config, &[NotifyState::Status(status), NotifyState::ExtendTimeoutUsec(MORE_TIME_US)]);
}

/// The saved data is loaded, and commands are served.
pub(crate) fn announce_ready(server: &Server) {
    network::log_readiness(server);
    notify(
        &server.config,
        &[NotifyState::Status("Ready to accept connections"), NotifyState::Ready],
    );
}

pub(crate) fn announce_exit(config: &Config) {
    notify(config, &[NotifyState::Stopping]);
    if let Some(path) = &config.pidfile
        && let Err(error) = persistence::file::remove_if_present(path)
    {
        warn!("{error}");
    }
}

fn notify(config: &Config, states: &[NotifyState<'_>]) {
    if matches!(config.supervised, Supervised::Systemd | Supervised::Auto)
        && let Err(error) = sd_notify::notify(states)
    {
        warn!("Can't notify systemd: {error}");
    }
}
