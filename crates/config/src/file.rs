//! Reading config files with their includes.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use platform::fs;

use crate::directive::{ConfigError, Directive, Origin};
use crate::findings::Findings;
use crate::storage::read_file;
use crate::syntax::WRONG_ARITY;
use crate::text::TextFile;

/// Turns sources into one list of directives, with each `include` replaced by what it names.
pub(crate) struct Reader {
    pub directives: Vec<Directive>,
    pub findings: Findings,
    /// Where relative includes start. The peers change directory as they read each `dir` line.
    directory: PathBuf,
    /// The chain of files being read, to catch one that includes itself.
    open_files: Vec<PathBuf>,
}

impl Reader {
    pub fn new(directory: PathBuf) -> Self {
        Self {
            directives: Vec::new(),
            findings: Findings::default(),
            directory,
            open_files: Vec::new(),
        }
    }

    /// Goes on from `other` if the folder that relative includes start in is no longer there.
    pub fn fall_back_to(&mut self, other: &Path) {
        if !fs::is_dir(&self.directory) {
            self.directory = other.to_owned();
        }
    }

    /// Reads the file, or each file that matches if it is a pattern. An error is about a file as
    /// a whole: those about its lines go to the findings.
    pub fn read_matching(&mut self, pattern: &Path) -> Result<(), ConfigError> {
        let is_pattern = pattern.as_os_str().as_bytes().iter().any(|byte| b"*?[".contains(byte));
        let path = self.directory.join(pattern);
        if !is_pattern || fs::exists(&path) {
            return self.read_file(&path);
        }
        let base = glob::Pattern::escape(&self.directory.to_string_lossy());
        let mut pattern = Path::new(&base).join(pattern).to_string_lossy().into_owned();
        // Within a name, two stars are the same as one to the peers.
        if glob::Pattern::new(&pattern).is_err() {
            pattern = pattern.replace("**", "*");
        }
        #[allow(clippy::disallowed_methods, reason = "a simulated node names each file")]
        let matches = glob::glob(&pattern);
        for found in matches.map_err(|error| file_error(&path, error))? {
            let found = found.map_err(|error| file_error(&path, error))?;
            if !fs::is_dir(&found) && !is_hidden(&found, &pattern) {
                self.read_file(&found)?;
            }
        }
        Ok(())
    }

    /// Reads these bytes as the contents of a file.
    pub fn read_contents(&mut self, path: &Path, bytes: &[u8]) -> Result<(), ConfigError> {
        let text = TextFile::decode(bytes).map_err(|error| file_error(path, error))?;
        let has_zeros = text.lines.iter().any(|line| line.contains(&0));
        let warning = "it holds zero bytes, which a crash can leave. Check that no line is lost";
        self.findings.warn_of_file(path, has_zeros.then_some(warning));
        // A pipe such as /dev/fd/63 has no canonical name, and cannot be read twice anyway.
        let identity = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        if self.open_files.contains(&identity) {
            return Err(file_error(path, "the file includes itself"));
        }
        self.open_files.push(identity);
        self.read_text(&text, |line| Origin::Line(path.to_owned(), line));
        self.open_files.pop();
        Ok(())
    }

    pub fn read_text(&mut self, text: &TextFile, origin: impl Fn(usize) -> Origin) {
        for (number, line) in text.statements() {
            if let Some(directive) = self.findings.note(Directive::parse(line, origin(number))) {
                self.push(directive);
            }
        }
    }

    pub fn push(&mut self, directive: Directive) {
        match (directive.name().as_slice(), directive.arguments()) {
            (b"include", [pattern]) => {
                let outcome = self.read_matching(Path::new(OsStr::from_bytes(pattern)));
                self.findings.note(outcome.map_err(|error| directive.error(error)));
            }
            (b"include", _) => self.findings.errors.push(directive.error(WRONG_ARITY)),
            (b"dir", [path]) => {
                self.directory.push(OsStr::from_bytes(path));
                self.directives.push(directive);
            }
            _ => self.directives.push(directive),
        }
    }

    fn read_file(&mut self, path: &Path) -> Result<(), ConfigError> {
        let path: PathBuf = path.components().collect();
        let contents = read_file(&path)
            .map_err(|error| file_error(&path, format!("can't open config file: {error}")))?;
        self.findings.warn_of_file(&path, contents.warning);
        self.read_contents(&path, &contents.bytes)
    }
}

/// Whether a wildcard has matched the dot that starts a name, which it never does in a shell. The `glob`
/// crate's own option for that panics if the folder holds a name that is not UTF-8.
fn is_hidden(found: &Path, pattern: &str) -> bool {
    let is_asked_for = |name: &str| {
        let mut dotted = pattern.split('/').filter(|part| part.starts_with('.'));
        dotted.any(|part| glob::Pattern::new(part).is_ok_and(|part| part.matches(name)))
    };
    found.to_string_lossy().split('/').any(|name| name.starts_with('.') && !is_asked_for(name))
}

fn file_error(path: &Path, cause: impl ToString) -> ConfigError {
    ConfigError { origin: Origin::File(path.to_owned()), message: cause.to_string() }
}
