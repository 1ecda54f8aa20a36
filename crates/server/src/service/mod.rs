//! What a service manager sees of the process: its PID file, its title, its state and its children.

mod children;
mod host;
mod oom_score;
mod pid_file;
mod systemd;
mod title;

use config::Config;
use log::warn;

pub(crate) use self::children::reap_children;
pub(crate) use self::host::{executable, system_memory_bytes, system_name};
pub(crate) use self::oom_score::OomScore;
pub(crate) use self::pid_file::write_pid_file;
use self::systemd::notify;
pub(crate) use self::title::{Title, update_title};
use crate::logging;

/// Tells systemd how a long start is going, and keeps it from giving up.
pub(crate) fn announce_progress(config: &Config, status: &str) {
    /// Several times the interval at which progress is reported.
    const MORE_TIME_US: u32 = 30_000_000;
    notify(config, &format!("STATUS={status}\nEXTEND_TIMEOUT_USEC={MORE_TIME_US}\n"));
}

/// The saved data is loaded, and commands are served.
pub(crate) fn announce_ready(config: &Config) {
    notify(config, "STATUS=Ready to accept connections\nREADY=1\n");
}

pub(crate) fn announce_exit(config: &Config) {
    notify(config, "STOPPING=1\n");
    pid_file::remove(config);
}

/// Ends a process that must not go on, without touching its data files. The file of its Unix socket
/// stays for the next start to replace, since by now it may be another server's.
pub(crate) fn fail(config: &Config, cause: &str) -> ! {
    warn!("{cause}");
    announce_exit(config);
    logging::flush();
    if config.logfile.is_some() {
        eprintln!("{cause}");
    }
    platform::exit(1)
}
