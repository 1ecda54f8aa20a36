//! Reading config files with their includes, and replacing a file safely.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};

use crate::directive::{ConfigError, Directive, Origin};
use crate::syntax::WRONG_ARITY;
use crate::text::TextFile;

/// Replaces a file so that a crash leaves the old contents or the new, and returns once the new
/// are on disk. A symbolic link is followed. The file keeps its permissions, and a new one is
/// private to its owner. This blocks, so the server calls it on a worker.
pub fn write_atomically(path: &Path, contents: &[u8]) -> io::Result<()> {
    write_atomically_if(path, contents, || true).map(drop)
}

/// Asks `is_wanted` at the last moment, after the slow steps, and returns its answer.
pub(crate) fn write_atomically_if(
    path: &Path,
    contents: &[u8],
    is_wanted: impl FnOnce() -> bool,
) -> io::Result<bool> {
    let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let directory = path.parent().ok_or(io::ErrorKind::IsADirectory)?;
    // The name starts with a dot, which `include` patterns do not match.
    let mut temporary = tempfile::Builder::new().prefix(".regent-").tempfile_in(directory)?;
    if let Ok(old) = fs::metadata(&path) {
        // Only root may give a file away. Others must not even try: Debian's units kill a process that does.
        if temporary.as_file().metadata()?.uid() == 0 && (old.uid(), old.gid()) != (0, 0) {
            let _without_the_capability = fchown(&temporary, Some(old.uid()), Some(old.gid()));
        }
        temporary.as_file().set_permissions(old.permissions())?;
    }
    temporary.write_all(contents)?;
    temporary.as_file().sync_all()?;
    if !is_wanted() {
        return Ok(false);
    }
    temporary.persist(&path)?;
    match File::open(directory)?.sync_all() {
        // This file system cannot sync a folder.
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => Ok(true),
        outcome => outcome.map(|()| true),
    }
}

/// Turns sources into one list of directives, with each `include` replaced by what it names.
pub(crate) struct Reader {
    pub directives: Vec<Directive>,
    /// Where relative includes start. The peers change directory as they read each `dir` line.
    directory: PathBuf,
    /// The chain of files being read, to catch one that includes itself.
    open_files: Vec<PathBuf>,
}

impl Reader {
    pub fn new(directory: PathBuf) -> Self {
        Self { directives: Vec::new(), directory, open_files: Vec::new() }
    }

    /// Goes on from `other` if the folder that relative includes start in is no longer there.
    pub fn fall_back_to(&mut self, other: &Path) {
        if !self.directory.is_dir() {
            self.directory = other.to_owned();
        }
    }

    /// Reads the file, or each file that matches if it is a pattern.
    pub fn read_matching(&mut self, pattern: &Path) -> Result<(), ConfigError> {
        let is_pattern = pattern.as_os_str().as_bytes().iter().any(|byte| b"*?[".contains(byte));
        let path = self.directory.join(pattern);
        if !is_pattern || path.exists() {
            return self.read_file(&path);
        }
        let base = glob::Pattern::escape(&self.directory.to_string_lossy());
        let options =
            glob::MatchOptions { require_literal_leading_dot: true, ..Default::default() };
        let matches = glob::glob_with(&Path::new(&base).join(pattern).to_string_lossy(), options);
        for found in matches.map_err(|error| file_error(&path, error))? {
            let found = found.map_err(|error| file_error(&path, error))?;
            if !found.is_dir() {
                self.read_file(&found)?;
            }
        }
        Ok(())
    }

    pub fn read_text(
        &mut self,
        text: &TextFile,
        origin: impl Fn(usize) -> Origin,
    ) -> Result<(), ConfigError> {
        text.statements().try_for_each(|(n, line)| self.push(Directive::parse(line, origin(n))?))
    }

    pub fn push(&mut self, directive: Directive) -> Result<(), ConfigError> {
        match (directive.name().as_slice(), directive.arguments()) {
            (b"include", [pattern]) => {
                let outcome = self.read_matching(Path::new(OsStr::from_bytes(pattern)));
                return outcome.map_err(|error| match error.origin {
                    Origin::File(_) => directive.error(error),
                    _ => error,
                });
            }
            (b"include", _) => return Err(directive.error(WRONG_ARITY)),
            (b"dir", [path]) => self.directory.push(OsStr::from_bytes(path)),
            _ => {}
        }
        self.directives.push(directive);
        Ok(())
    }

    fn read_file(&mut self, path: &Path) -> Result<(), ConfigError> {
        let path: PathBuf = path.components().collect();
        let cannot_open = |error| file_error(&path, format!("can't open config file: {error}"));
        let bytes = fs::read(&path).map_err(cannot_open)?;
        let text = TextFile::decode(&bytes).map_err(|error| file_error(&path, error))?;
        // A pipe such as /dev/fd/63 has no canonical name, and cannot be read twice anyway.
        let identity = fs::canonicalize(&path).unwrap_or_else(|_| path.clone());
        if self.open_files.contains(&identity) {
            return Err(file_error(&path, "the file includes itself"));
        }
        self.open_files.push(identity);
        let outcome = self.read_text(&text, |line| Origin::Line(path.clone(), line));
        self.open_files.pop();
        outcome
    }
}

fn file_error(path: &Path, cause: impl ToString) -> ConfigError {
    ConfigError { origin: Origin::File(path.to_owned()), message: cause.to_string() }
}
