//! A line of configuration, where it came from, and errors that point back at it.

use std::fmt;
use std::path::PathBuf;

use crate::setting::Setting;
use crate::syntax::spell_word;

/// One line, split into words. There is always a first word, the directive's name.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Directive {
    pub words: Vec<Vec<u8>>,
    pub origin: Origin,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Origin {
    /// A file as a whole.
    File(PathBuf),
    Line(PathBuf, usize),
    Stdin(usize),
    CommandLine,
    /// Several settings together.
    Settings,
}

/// Why start-up stops. Its text is one line, and never quotes a secret.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{origin}: {message}")]
pub struct ConfigError {
    pub origin: Origin,
    pub message: String,
}

/// Text that is copied from a web page may have them.
const SPELLED_NO_BREAK_SPACE: &str = r"\xc2\xa0";

impl Directive {
    /// The words after the name.
    pub fn arguments(&self) -> &[Vec<u8>] {
        &self.words[1..]
    }

    /// An error about this line.
    pub fn error(&self, cause: impl fmt::Display) -> ConfigError {
        let excerpt = self.excerpt();
        // Such a space joins words, so the one that follows could be a password.
        let message = match excerpt.split_once(SPELLED_NO_BREAK_SPACE) {
            Some((start, _)) => format!(
                "'{}...': {cause} (the line has a no-break space; type a plain one)",
                start.replace('"', "")
            ),
            None => format!("'{excerpt}': {cause}"),
        };
        ConfigError { origin: self.origin.clone(), message }
    }

    pub(crate) fn name(&self) -> Vec<u8> {
        self.words[0].to_ascii_lowercase()
    }

    pub(crate) fn argument_slices(&self) -> Vec<&[u8]> {
        self.arguments().iter().map(Vec::as_slice).collect()
    }

    /// As much of the line as cannot hold a secret. An unknown name may be a misspelt password
    /// setting, so it is shown alone.
    fn excerpt(&self) -> String {
        let shown_words = match self.name().as_slice() {
            b"include" | b"loadmodule" => self.words.len(),
            b"sentinel" | b"user" | b"rename-command" => 2,
            name if Setting::find(name).is_some_and(|row| !row.is_secret) => self.words.len(),
            _ => 1,
        };
        let spell = if self.origin == Origin::CommandLine { resp_codec::quote } else { spell_word };
        let mut excerpt = vec![spell_word(&self.words[0])];
        excerpt.extend(self.words.iter().take(shown_words).skip(1).map(|word| spell(word)));
        if shown_words < self.words.len() {
            excerpt.push("...".into());
        }
        excerpt.join(" ")
    }

    /// Splits a line that is not blank.
    pub fn parse(line: &[u8], origin: Origin) -> Result<Self, ConfigError> {
        match resp_codec::split_words(line) {
            Ok(words) if !words.is_empty() => Ok(Self { words, origin }),
            Ok(_) => Err(ConfigError { origin, message: "a setting's name is missing".into() }),
            Err(_) => Err(ConfigError {
                origin,
                message: "Unbalanced quotes in configuration line".into(),
            }),
        }
    }
}

impl Origin {
    /// Whether both are in one file, or both on standard input, or both on the command line.
    pub fn has_same_source(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Line(one, _), Self::Line(other, _)) => one == other,
            (Self::Stdin(_), Self::Stdin(_)) => true,
            _ => self == other,
        }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => write!(f, "{}", path.display()),
            Self::Line(path, line) => write!(f, "{}, line {line}", path.display()),
            Self::Stdin(line) => write!(f, "standard input, line {line}"),
            Self::CommandLine => f.write_str("command line"),
            Self::Settings => f.write_str("settings"),
        }
    }
}
