//! The names of the data files, for those who write them and for the budget that measures them.

use std::path::PathBuf;

use config::Config;
use persistence::aof::Location;

/// Why a snapshot is being written. Each cause has a temporary name of its own.
#[derive(Debug, Clone, Copy)]
pub(crate) enum TempSnapshot {
    Background,
    /// Clients wait for it.
    Foreground,
    /// It is arriving from a primary.
    Incoming,
}

impl TempSnapshot {
    pub const ALL: [Self; 3] = [Self::Background, Self::Foreground, Self::Incoming];

    /// It follows from the final name, so crashes cannot pile up copies.
    pub fn path(self, config: &Config) -> PathBuf {
        let prefix = match self {
            Self::Background => "temp",
            Self::Foreground => "temp-now",
            Self::Incoming => "temp-sync",
        };
        config.dir.join(format!("{prefix}-{}-{}", config.port, config.dbfilename))
    }
}

/// An empty `dbfilename` is one way to say that there is to be no snapshot file.
pub(crate) fn snapshot_path(config: &Config) -> Option<PathBuf> {
    (!config.dbfilename.is_empty()).then(|| config.dir.join(&config.dbfilename))
}

pub(crate) fn aof_location(config: &Config) -> Location {
    Location {
        dir: config.dir.clone(),
        folder_name: config.appenddirname.clone().into(),
        stem: config.appendfilename.clone().into(),
    }
}
