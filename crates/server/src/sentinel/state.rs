//! Saving a Sentinel's state: in its config file, or in a file of its own.

use std::path::{Path, PathBuf};

use config::Rewrite;
use event_loop::{Waker, Worker};
use platform::fs;
use sentinel::{Config, MEMORY_PREFIX, NOTE_PREFIX};

use crate::process::StartError;

pub(super) struct Saver {
    worker: Worker<(Rewrite, Config), Result<(), String>>,
}

/// The file that the state is saved in.
pub(super) fn path(config: &Config, config_file: Option<PathBuf>) -> PathBuf {
    let path = config.state_file().map(PathBuf::from).or(config_file);
    path.expect("reading the configuration has found a place for the state")
}

/// Adds the part of the state that is kept in comments. A file that cannot be read has been
/// reported by now, unless it is yet to be made.
pub(super) fn read_notes(config: &mut Config, path: &Path) {
    if fs::is_file(path)
        && let Ok(contents) = config::read_file(path)
    {
        config.read_notes(String::from_utf8_lossy(&contents.bytes).lines());
    }
}

impl Saver {
    pub fn new(path: PathBuf, written: Config, waker: Waker) -> Result<Self, StartError> {
        let save = move |(rewrite, state): (Rewrite, Config)| {
            let saved = match written.state_file() {
                Some(_) => {
                    let parts =
                        [state.render_over(&written), state.render_notes(), state.render_memory()];
                    let text = parts.concat().join("\n") + "\n";
                    config::write_file(&path, text.as_bytes(), Path::new("."))
                }
                None => rewrite
                    .replacing("sentinel", state.render())
                    .replacing_comments(NOTE_PREFIX, state.render_notes())
                    .replacing_comments(MEMORY_PREFIX, state.render_memory())
                    .save(&path),
            };
            saved.map_err(|error| format!("{}: {error}", path.display()))
        };
        Ok(Self { worker: Worker::spawn("sentinel-save", waker, save)? })
    }

    pub fn save(&mut self, rewrite: Rewrite, state: &Config) {
        self.worker.send((rewrite, state.clone()));
    }

    pub fn poll(&mut self) -> Option<Result<(), String>> {
        self.worker.poll()
    }

    /// Blocks until every save is done, and returns how the last one went.
    pub fn wait(&mut self) -> Result<(), String> {
        std::iter::from_fn(|| self.worker.wait()).last().unwrap_or(Ok(()))
    }
}
