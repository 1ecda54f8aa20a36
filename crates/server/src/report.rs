//! The text of `INFO`, to which each part adds its own fields.

use std::fmt::{Display, Write};

#[derive(Default)]
pub(crate) struct Report(String);

impl Report {
    /// Control characters in the value become `?`, so that it cannot forge another field.
    pub fn add(&mut self, name: impl Display, value: impl Display) {
        let value = value.to_string().replace(char::is_control, "?");
        write!(self.0, "{name}:{value}\r\n").expect("a String takes any write");
    }

    pub fn flag(&mut self, name: &str, value: bool) {
        self.add(name, u8::from(value));
    }

    /// Fields that dashboards read, and that count what never happens here.
    pub fn absent(&mut self, names: &[&str]) {
        names.iter().for_each(|name| self.add(name, 0));
    }

    pub fn decimal(&mut self, name: &str, value: f64) {
        self.add(name, format_args!("{value:.2}"));
    }

    /// A size, and the same for people to read.
    pub fn size(&mut self, name: &str, bytes: usize) {
        self.add(name, bytes);
        let human = match bytes.checked_ilog(1024).unwrap_or(0).min(5) as usize {
            0 => format!("{bytes}B"),
            power => format!(
                "{:.2}{}",
                bytes as f64 / 1024f64.powi(power as i32),
                &"KMGTP"[power - 1..power]
            ),
        };
        self.add(format_args!("{name}_human"), human);
    }

    /// Lines that a state machine has already spelled.
    pub fn lines(&mut self, lines: &str) {
        self.0 += lines;
    }

    pub fn begin_section(&mut self, title: &str) {
        let gap = if self.0.is_empty() { "" } else { "\r\n" };
        self.lines(&format!("{gap}# {title}\r\n"));
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}
