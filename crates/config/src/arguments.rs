//! The command line, read as the peers read it.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use crate::directive::{ConfigError, Directive, Origin};

/// Where settings come from. They apply in this order: the file, standard input, the options.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Sources {
    pub file: Option<PathBuf>,
    /// `Some` if the command line has a `-`. The caller then reads standard input into it.
    pub stdin: Option<Vec<u8>>,
    /// Whether `--sentinel` was given.
    pub selects_sentinel: bool,
    options: Vec<Result<Directive, ConfigError>>,
}

impl Sources {
    /// Like [`Self::parse`], but fails with the first option that cannot be read.
    pub fn from_arguments(
        arguments: impl IntoIterator<Item = impl Into<OsString>>,
    ) -> Result<Self, ConfigError> {
        let sources = Self::parse(arguments);
        let unreadable = sources.options.iter().find_map(|option| option.clone().err());
        unreadable.map_or(Ok(sources), Err)
    }

    /// Reads `[file] [-] [--name value…]… [-]`, without the program's name. An option that cannot
    /// be read is reported when the sources are loaded.
    pub fn parse(arguments: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        let mut arguments: Vec<_> = arguments.into_iter().map(|a| a.into().into_vec()).collect();
        let mut sources = Self::default();
        if arguments.first().is_some_and(|first| !first.starts_with(b"-")) {
            sources.file = Some(OsString::from_vec(arguments.remove(0)).into());
        }
        if arguments.first().is_some_and(|first| first == b"-") {
            arguments.remove(0);
            sources.stdin = Some(Vec::new());
        } else if arguments.pop_if(|last| last == b"-").is_some() {
            sources.stdin = Some(Vec::new());
        }
        for option in group_options(arguments) {
            match option {
                Ok(option) => sources.add(option),
                unreadable => sources.options.push(unreadable),
            }
        }
        sources
    }

    pub(crate) fn options(&self) -> &[Result<Directive, ConfigError>] {
        &self.options
    }

    fn add(&mut self, mut option: Directive) {
        if option.name() == b"save" && option.arguments().is_empty() {
            // What is left of `--save ""` once a script has dropped the empty word.
            option.words.push(Vec::new());
        }
        if option.name() == b"sentinel" {
            self.selects_sentinel = true;
            match option.arguments() {
                [] => return,
                // No `sentinel` directive is this short, so `--sentinel FILE` is unambiguous.
                [file] if self.file.is_none() => {
                    self.file = Some(OsString::from_vec(file.clone()).into());
                    return;
                }
                _ => {}
            }
        }
        self.options.push(Ok(option));
    }
}

/// `--name` starts an option and takes the arguments up to the next one. Its first value may
/// itself start with `--`, unless the option makes sense with no value.
fn group_options(arguments: Vec<Vec<u8>>) -> Vec<Result<Directive, ConfigError>> {
    let needs_value = |option: &Directive| {
        option.words.len() == 1 && !matches!(option.name().as_slice(), b"save" | b"sentinel")
    };
    let mut options: Vec<Result<Directive, ConfigError>> = Vec::new();
    for argument in arguments {
        match (argument.strip_prefix(b"--"), options.last_mut()) {
            (Some(_), Some(Ok(option))) if needs_value(option) => option.words.push(argument),
            (Some(b""), _) => {}
            (Some(line), _) => options.push(Directive::parse(line, Origin::CommandLine)),
            (None, Some(Ok(option))) => option.words.push(argument),
            (None, Some(Err(_))) => {}
            (None, None) => {
                options.push(Ok(Directive { words: vec![argument], origin: Origin::CommandLine }));
            }
        }
    }
    options
}
