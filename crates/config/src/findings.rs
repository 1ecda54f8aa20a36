//! Everything that is wrong with a configuration, gathered so that one run can name it all.

use std::fmt::Display;
use std::path::Path;

use crate::directive::{ConfigError, Directive, Origin};

/// Each text is one line, and quotes no secret.
#[derive(Debug, Clone, Default)]
pub struct Findings {
    /// These stop a start.
    pub errors: Vec<ConfigError>,
    pub warnings: Vec<String>,
}

impl Findings {
    /// Keeps the error, or hands the value on.
    pub fn note<T>(&mut self, outcome: Result<T, ConfigError>) -> Option<T> {
        outcome.map_err(|error| self.errors.push(error)).ok()
    }

    pub fn warn(&mut self, about: &Directive, text: impl Display) {
        self.warnings.push(about.error(text).to_string());
    }

    pub fn warn_of_file(&mut self, path: &Path, text: Option<impl Display>) {
        let origin = Origin::File(path.to_owned());
        self.warnings.extend(text.map(|text| format!("{origin}: {text}")));
    }

    pub fn append(&mut self, other: Self) {
        self.errors.extend(other.errors);
        self.warnings.extend(other.warnings);
    }

    /// The errors, one on each line, if there are any.
    pub fn verdict(&self) -> Result<(), String> {
        let lines: Vec<_> = self.errors.iter().map(ConfigError::to_string).collect();
        if lines.is_empty() { Ok(()) } else { Err(lines.join("\n")) }
    }
}
