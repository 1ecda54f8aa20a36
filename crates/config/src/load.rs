//! Start-up: from sources to a [`Config`].

use std::collections::HashSet;
use std::env;
use std::path::{self, PathBuf};

use crate::arguments::Sources;
use crate::directive::{ConfigError, Directive, Origin};
use crate::file::Reader;
use crate::history::{Baseline, History, Subject, facts};
use crate::setting::Setting;
use crate::syntax::WRONG_ARITY;
use crate::table::Config;
use crate::text::TextFile;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Server,
    Sentinel,
}

/// Everything that the sources said.
#[derive(Debug)]
pub struct Loaded {
    /// `config.dir` is absolute and exists. Changing to it is left to the caller.
    pub config: Config,
    /// The absolute path of the config file, which rewrites go to.
    pub file: Option<PathBuf>,
    pub sentinel: Vec<Directive>,
    pub users: Vec<Directive>,
    /// Each has two arguments: the old name and the new.
    pub renames: Vec<Directive>,
    /// To be logged once there is a log.
    pub warnings: Vec<String>,
}

/// Reads the sources, and stops at the first thing wrong with them.
pub fn load(mode: Mode, sources: &Sources) -> Result<Loaded, ConfigError> {
    let mut loaded = Loaded {
        config: Config::for_mode(mode),
        file: sources.file.as_ref().and_then(|file| path::absolute(file).ok()),
        sentinel: Vec::new(),
        users: Vec::new(),
        renames: Vec::new(),
        warnings: Vec::new(),
    };
    let mut seen = HashSet::new();
    let mut last_dir = None;
    let (directives, file_len) = read(sources)?;
    let (in_file, flags) = directives.split_at(file_len);
    let file_facts = facts(in_file);
    // A rewrite has always made `dir` a full path, in the peers too.
    let flags = facts(flags).into_keys().chain([Subject::named(&["dir"])]).collect();
    for directive in directives {
        let Some(setting) = Setting::find(&directive.words[0]) else {
            loaded.accept_other(mode, directive)?;
            continue;
        };
        let is_repeat = !seen.insert(setting.name());
        setting
            .assign(&mut loaded.config, &directive.argument_slices(), is_repeat)
            .map_err(|cause| directive.error(cause))?;
        if setting.name() == "dir" {
            last_dir = Some(directive);
        }
    }
    loaded.config.clamp();
    loaded.config.resolve_dir().map_err(|cause| match last_dir {
        Some(directive) => directive.error(cause),
        None => ConfigError { origin: Origin::File(".".into()), message: cause },
    })?;
    if loaded.file.is_some() {
        let first_dir = loaded.config.dir.clone();
        let launch_dir = env::current_dir().unwrap_or_else(|_| first_dir.clone());
        let running = Default::default();
        let baseline = Baseline { file: file_facts, running, flags, first_dir, launch_dir };
        loaded.config.history = History::new(baseline);
    }
    Ok(loaded)
}

impl Config {
    /// The defaults of a mode.
    pub fn for_mode(mode: Mode) -> Self {
        match mode {
            Mode::Server => Self::default(),
            Mode::Sentinel => Self { port: 26379, protected_mode: false, ..Self::default() },
        }
    }
}

/// Settings that Redis once had. Old files still name them, and none of them guarded anything.
pub(crate) const RETIRED: [&str; 16] = [
    "glueoutputbuf",
    "gopher-enabled",
    "hash-max-zipmap-entries",
    "hash-max-zipmap-value",
    "list-max-ziplist-entries",
    "list-max-ziplist-value",
    "lua-replicate-commands",
    "really-use-vm",
    "shareobjects",
    "shareobjectspoolsize",
    "vm-enabled",
    "vm-max-memory",
    "vm-max-threads",
    "vm-page-size",
    "vm-pages",
    "vm-swap-file",
];

impl Loaded {
    /// Takes a directive that is not in the settings table.
    fn accept_other(&mut self, mode: Mode, directive: Directive) -> Result<(), ConfigError> {
        let name = String::from_utf8_lossy(&directive.name()).into_owned();
        match (name.as_str(), directive.arguments().len()) {
            ("sentinel", _) if mode != Mode::Sentinel => {
                let cause = "sentinel directive while not in sentinel mode; add --sentinel";
                return Err(directive.error(cause));
            }
            ("sentinel", 1..) => self.sentinel.push(directive),
            ("user", 1..) => self.users.push(directive),
            ("rename-command", 2) => self.renames.push(directive),
            ("sentinel" | "user" | "rename-command", _) => return Err(directive.error(WRONG_ARITY)),
            ("loadmodule", _) => return Err(directive.error("Regent does not load modules")),
            (name, _) if RETIRED.contains(&name) => {
                let origin = directive.origin;
                self.warnings.push(format!("{origin}: '{name}' is retired and has no effect"));
            }
            (name, _) => {
                let hint = closest_name(name).map(|name| format!("; did you mean '{name}'?"));
                let hint = hint.unwrap_or_default();
                let cause = format!("Bad directive or wrong number of arguments{hint}");
                return Err(directive.error(cause));
            }
        }
        Ok(())
    }
}

/// Also returns how many of the directives are from the file.
fn read(sources: &Sources) -> Result<(Vec<Directive>, usize), ConfigError> {
    let mut reader = Reader::new(".".into());
    if let Some(file) = &sources.file {
        reader.read_matching(file)?;
    }
    let file_len = reader.directives.len();
    if let Some(bytes) = &sources.stdin {
        let text = TextFile::decode(bytes).map_err(|error| ConfigError {
            origin: Origin::Stdin(1),
            message: error.to_string(),
        })?;
        reader.read_text(&text, Origin::Stdin)?;
    }
    for option in sources.options() {
        reader.push(option.clone())?;
    }
    Ok((reader.directives, file_len))
}

/// The known name that is fewest edits away, if it is near enough to be what was meant.
fn closest_name(unknown: &str) -> Option<&'static str> {
    // `name=value` and `name: value` are habits from other formats.
    let unknown = unknown.split(['=', ':']).next()?;
    let directives = ["include", "rename-command", "sentinel", "user"];
    let names = Setting::all().iter().flat_map(Setting::names).chain(directives);
    // The length check keeps the quadratic comparison away from a huge word.
    let candidates = names.filter(|name| name.len().abs_diff(unknown.len()) <= name.len() / 3);
    let (edits, name) = candidates.map(|name| (strsim::osa_distance(unknown, name), name)).min()?;
    (edits <= name.len() / 3).then_some(name)
}
