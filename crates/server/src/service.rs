//! What a service manager sees of the process: its PID file, and its state.

use std::{fs, process};

use config::{Config, Supervised};
use log::warn;
use sd_notify::NotifyState;

use crate::listeners;
use crate::server::Server;

pub(crate) fn write_pid_file(config: &Config) {
    if let Some(path) = &config.pidfile
        && let Err(error) = fs::write(path, format!("{}\n", process::id()))
    {
        warn!("Failed to write PID file {path:?}: {error}");
    }
}

/// The saved data is loaded, and commands are served.
pub(crate) fn announce_ready(server: &Server) {
    listeners::log_readiness(server);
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
