//! A member's files in the data folder.

use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use config::Config;
use event_loop::{Waker, Worker};
use group::{Phase, State};
use log::warn;
use platform::fs;

use crate::process::read_small_file;

/// Keeps the file in step with a [`State`].
pub(super) struct StateFile {
    worker: Worker<State, Result<State, String>>,
    pub saved: State,
    pub exists: bool,
    /// Why the last write failed, and when to try again.
    failure: Option<(String, Instant)>,
}

/// Soon enough that freeing the disk seems to help at once.
const RETRY: Duration = Duration::from_millis(500);

impl StateFile {
    /// A folder without the file is that of a server which belongs to no group.
    pub fn open(config: &Config, name: &str, waker: Waker) -> Result<Self, String> {
        let path = state_path(config);
        let shown = fs::absolute(&path).unwrap_or(path.clone());
        let saved = read(&path).map_err(|error| {
            format!(
                "Can't read {shown:?}: {error}. Delete it, and this server joins its group anew"
            )
        })?;
        let exists = saved.is_some();
        let saved = saved.filter(|saved| saved.phase != Phase::Free);
        if let Some(State { name: former, .. }) = saved.as_ref().filter(|it| it.name != name) {
            return Err(format!(
                "This data folder belongs to group '{former}', and the 'group' line says '{name}'. Correct the line, or delete {shown:?}"
            ));
        }
        let save = move |state: State| {
            config::write_atomically(&path, state.to_string().as_bytes())
                .map(|()| state)
                .map_err(|error| format!("Can't write {shown:?}: {error}"))
        };
        Ok(Self {
            worker: Worker::spawn("group", waker, save).map_err(|error| error.to_string())?,
            saved: saved.unwrap_or_else(|| State::new(name.to_owned())),
            exists,
            failure: None,
        })
    }

    pub fn failure(&self) -> Option<&str> {
        self.failure.as_ref().map(|(cause, _)| cause.as_str())
    }

    pub fn poll(&mut self, now: Instant, wanted: &State) {
        match self.worker.poll() {
            Some(Ok(state)) => (self.saved, self.exists, self.failure) = (state, true, None),
            Some(Err(cause)) => self.failure = Some((cause, now + RETRY)),
            None => {}
        }
        let is_resting = self.failure.as_ref().is_some_and(|(_, retry_at)| now < *retry_at);
        if self.worker.in_flight() == 0 && !is_resting && self.lacks(wanted) {
            self.worker.send(wanted.clone());
        }
    }

    /// For a process that is about to exit.
    pub fn finish(&mut self, wanted: &State) {
        if wanted.phase != Phase::Free && (self.worker.in_flight() > 0 || self.lacks(wanted)) {
            self.worker.send(wanted.clone());
        }
        if let Some(Err(cause)) = std::iter::from_fn(|| self.worker.wait()).last() {
            warn!("{cause}");
        }
    }

    fn lacks(&self, wanted: &State) -> bool {
        !self.exists || (wanted.phase != Phase::Free && *wanted != self.saved)
    }
}

/// Relative to the data folder.
pub(super) fn sentinel_path(config: &Config) -> String {
    format!("{}.sentinel", config.dbfilename)
}

/// The line turns the AOF on, and an AOF is loaded in place of the snapshot. On the first start with
/// the line, one that was left from long ago must not displace a snapshot that is newer.
pub(super) fn check_aof_is_current(config: &Config) -> Result<(), String> {
    let modified = |path: PathBuf| Some(fs::metadata(path).ok()?.modified);
    let folder = config.dir.join(&config.appenddirname);
    let entries = fs::read_dir(&folder).unwrap_or_default();
    let parts = entries.into_iter().map(|entry| folder.join(entry.name));
    let logged_at =
        parts.chain([config.dir.join(&config.appendfilename)]).filter_map(modified).max();
    let snapshot = config.dir.join(&config.dbfilename);
    let saved_at = modified(snapshot.clone()).filter(|_| fs::is_file(&snapshot));
    if logged_at.is_some() && saved_at > logged_at {
        return Err(format!(
            "The 'group' line turns the AOF on, but the snapshot {snapshot:?} is newer than the AOF in {folder:?}. If this server last ran with the AOF, add 'appendonly yes'. If not, move the AOF away"
        ));
    }
    Ok(())
}

/// Deletes what would mislead a later run: a role and a Sentinel's view from an earlier group.
pub(crate) fn remove_outdated(config: &Config, has_joined: bool) -> Result<(), String> {
    let state = config.group.is_none().then(|| state_path(config));
    let sentinel = (!has_joined).then(|| PathBuf::from(sentinel_path(config)));
    for path in state.into_iter().chain(sentinel).filter(|path| fs::is_file(path)) {
        persistence::file::remove_if_present(&path)
            .and_then(|()| persistence::file::sync_folder_of(&path))
            .map_err(|error| format!("Can't leave the group: {error}"))?;
    }
    Ok(())
}

fn state_path(config: &Config) -> PathBuf {
    Path::new(".").join(format!("{}.group", config.dbfilename))
}

fn read(path: &Path) -> io::Result<Option<State>> {
    match read_small_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        bytes => {
            let state = str::from_utf8(&bytes?).ok().and_then(State::parse);
            state.map(Some).ok_or_else(|| io::Error::other("it is damaged"))
        }
    }
}
