//! Reading a Sentinel's state, and saving it: in its config file, or in a file of its own.

use std::path::{Path, PathBuf};
use std::{fs, io};

use config::text::TextFile;
use config::{Directive, Origin, Rewrite};
use event_loop::{Waker, Worker};
use sentinel::{Config, NOTE_PREFIX, Word};

use super::scripts::is_executable;
use crate::process::StartError;

pub(super) struct Saver {
    worker: Worker<(Rewrite, Config), Result<(), String>>,
}

/// What the directives say, and the same with the state file laid over it.
pub(crate) fn read_config(directives: &[Directive]) -> Result<(Config, Config), StartError> {
    let written = overlay(Config::default(), directives)?;
    let config = match written.state_file() {
        Some(path) => overlay(written.clone(), &read_state_file(Path::new(path))?)?,
        None => written.clone(),
    };
    if let Some(script) = config.scripts().find(|script| !is_executable(script)) {
        return Err(format!("The script '{script}' seems non existing or non executable").into());
    }
    Ok((written, config))
}

/// The file that the state is saved in.
pub(super) fn path(config: &Config, config_file: Option<PathBuf>) -> Result<PathBuf, StartError> {
    let path = config.state_file().map(PathBuf::from).or(config_file);
    Ok(path.ok_or("Sentinel needs a config file on disk to save state")?)
}

/// Adds the part of the state that is kept in comments. A file that cannot be read has been
/// reported by now, unless it is yet to be made.
pub(super) fn read_notes(config: &mut Config, path: &Path) {
    let bytes = fs::read(path).unwrap_or_default();
    config.read_notes(String::from_utf8_lossy(&bytes).lines());
}

impl Saver {
    pub fn new(path: PathBuf, written: Config, waker: Waker) -> Result<Self, StartError> {
        let save = move |(rewrite, state): (Rewrite, Config)| {
            let saved = match written.state_file() {
                Some(_) => {
                    let lines = [state.render_over(&written), state.render_notes()].concat();
                    config::write_atomically(&path, (lines.join("\n") + "\n").as_bytes())
                }
                None => rewrite
                    .replacing("sentinel", state.render())
                    .replacing_comments(NOTE_PREFIX, state.render_notes())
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

fn overlay(base: Config, directives: &[Directive]) -> Result<Config, StartError> {
    let words: Vec<&[Word]> = directives.iter().map(Directive::arguments).collect();
    Ok(base.overlaid(&words).map_err(|error| directives[error.index].error(&error))?)
}

fn read_state_file(path: &Path) -> Result<Vec<Directive>, StartError> {
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
        outcome => outcome.map_err(|error| format!("Can't read {}: {error}", path.display()))?,
    };
    let text = TextFile::decode(&bytes).map_err(|error| format!("{}: {error}", path.display()))?;
    let parse = |(number, line)| {
        let directive = Directive::parse(line, Origin::Line(path.into(), number))?;
        match directive.words[0].eq_ignore_ascii_case(b"sentinel") {
            true => Ok(directive),
            false => Err(directive.error("a state file holds only 'sentinel' directives")),
        }
    };
    Ok(text.statements().map(parse).collect::<Result<_, _>>()?)
}
