//! The layouts of a line of the log.

use std::fmt::{self, Write};

use config::{Config, LogFormat, LogTimestampFormat};
use log::Level;

use super::Role;

#[derive(Debug, Clone, Copy)]
pub(super) struct Layout {
    format: LogFormat,
    time_format: LogTimestampFormat,
}

impl Layout {
    pub fn of(config: &Config) -> Self {
        Self { format: config.log_format, time_format: config.log_timestamp_format }
    }

    pub fn line(self, role: Role, level: Level, text: &str) -> String {
        let pid = platform::process_id();
        let time = self.time();
        let (mark, level) = match level {
            Level::Error | Level::Warn => ('#', "warning"),
            Level::Info => ('*', "notice"),
            Level::Debug => ('-', "verbose"),
            Level::Trace => ('.', "debug"),
        };
        let (letter, role) = match role {
            Role::Primary => ('M', "primary"),
            Role::Replica => ('S', "replica"),
            Role::Sentinel => ('X', "sentinel"),
        };
        let message = Quoted(text);
        match self.format {
            LogFormat::Legacy => format!("{pid}:{letter} {time} {mark} {text}\n"),
            LogFormat::Logfmt => {
                format!(
                    "pid={pid} role={role} timestamp=\"{time}\" level={level} message={message}\n"
                )
            }
            LogFormat::Json => format!(
                "{{\"pid\":{pid},\"role\":\"{role}\",\"timestamp\":\"{time}\",\"level\":\"{level}\",\
                 \"message\":{message}}}\n"
            ),
        }
    }

    fn time(self) -> String {
        let now = crate::clock::timestamp();
        let pattern = match self.time_format {
            LogTimestampFormat::Legacy => "%d %b %Y %H:%M:%S%.3f",
            LogTimestampFormat::Iso8601 => "%Y-%m-%dT%H:%M:%S%.3f%:z",
            LogTimestampFormat::Milliseconds => return now.as_millisecond().to_string(),
        };
        now.to_zoned_datetime(crate::clock::time_zone()).strftime(pattern).to_string()
    }
}

impl Default for Layout {
    fn default() -> Self {
        Self { format: LogFormat::Legacy, time_format: LogTimestampFormat::Legacy }
    }
}

/// Control characters are escaped, so no text from outside can start a line of its own.
pub(super) fn printable(text: &str) -> String {
    let mut line = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() {
            line.extend(character.escape_default());
        } else {
            line.push(character);
        }
    }
    line
}

/// Printable text as a string of JSON, which logfmt reads too.
struct Quoted<'a>(&'a str);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_char('"')?;
        f.write_str(&self.0.replace('\\', "\\\\").replace('"', "\\\""))?;
        f.write_char('"')
    }
}
