//! Keys, patterns and numbers, on their way from and to a terminal.

use std::ffi::OsString;
use std::fmt::Display;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{Arg, ArgAction, ArgMatches};
use resp_codec::{glob, quote};

/// Those of one option, which may be given several times.
#[derive(Default, Debug)]
pub struct Patterns(Vec<Vec<u8>>);

/// Longer than most keys, and still a line's worth.
const MAX_SHOWN_LEN: usize = 100;

impl Patterns {
    pub fn option(name: &'static str, help: &'static str) -> Arg {
        let check = |text: OsString| {
            let pattern = text.into_vec();
            if glob::is_affordable(&pattern) {
                return Ok(pattern);
            }
            Err(format!("it has over {} bytes between two stars", glob::MAX_STRETCH_LEN))
        };
        Arg::new(name)
            .long(name)
            .value_name("PATTERN")
            .action(ArgAction::Append)
            .value_parser(OsStringValueParser::new().try_map(check))
            .help(help)
    }

    pub fn of(matches: &ArgMatches, name: &str) -> Self {
        Self(matches.get_many(name).into_iter().flatten().cloned().collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn any_matches(&self, key: &[u8]) -> bool {
        self.0.iter().any(|pattern| glob::matches(pattern, key))
    }
}

/// A key or a value, which must not steer the terminal or fill it.
pub fn word(bytes: &[u8]) -> String {
    if bytes.len() <= MAX_SHOWN_LEN {
        return whole_word(bytes);
    }
    format!("{}...", quote(&bytes[..MAX_SHOWN_LEN]))
}

pub fn whole_word(bytes: &[u8]) -> String {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"'\\".contains(byte);
    if bytes.is_empty() || !bytes.iter().all(is_plain) {
        return quote(bytes);
    }
    String::from_utf8_lossy(bytes).into_owned()
}

pub fn path(path: &Path) -> String {
    whole_word(path.as_os_str().as_encoded_bytes())
}

pub fn count(count: usize, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

pub fn keys(number: usize) -> String {
    count(number, "key", "keys")
}

pub fn megabytes(bytes: u64) -> String {
    format!("{:.1} MB", bytes as f64 / f64::from(1 << 20))
}

pub fn cannot(action: &str, file: &Path, error: impl Display) -> String {
    format!("Can't {action} {}: {error}", path(file))
}
