//! The PID file. One that belongs to another running server is neither overwritten nor removed.

use std::io::{self, Write};
use std::mem;
use std::path::Path;

use config::Config;
use log::warn;
use platform::fs::{self, File};

pub(crate) fn write_pid_file(config: &Config) {
    if let Some(path) = &config.pidfile
        && let Err(error) = write(path)
    {
        warn!("Failed to write PID file {path:?}: {error}");
    }
}

pub(super) fn remove(config: &Config) {
    let is_own = |path: &&Path| {
        fs::is_file(path) && fs::read_to_string(path).is_ok_and(|text| text == contents())
    };
    if let Some(path) = config.pidfile.as_deref().filter(is_own)
        && let Err(error) = persistence::file::remove_if_present(path)
    {
        warn!("{error}");
    }
}

/// A lock tells a running server's file from a stale one, which its number cannot: that may have
/// been reused, or come from another container.
fn write(path: &Path) -> io::Result<()> {
    let mut file = File::options().write(true).create(true).truncate(false).open(path)?;
    if file.metadata()?.is_file() {
        if !file.try_claim() {
            return Err(io::Error::other("a running server has it. Give each its own 'pidfile'"));
        }
        file.set_len(0)?;
    }
    file.write_all(contents().as_bytes())?;
    // The lock lasts as long as the process.
    mem::forget(file);
    Ok(())
}

fn contents() -> String {
    format!("{}\n", platform::process_id())
}
