//! The text of `INFO`, to which each part adds its own fields.

use std::fmt::{self, Display, Write};

pub(crate) struct Report(String);

/// A field's name. Most are plain text, which is far quicker to copy than to format.
pub(crate) trait Name {
    fn append_to(self, text: &mut String);
}

/// A number, with two decimals.
struct Hundredths(f64);

/// Holds the default sections.
const USUAL_LEN: usize = 8 * 1024;

impl Default for Report {
    fn default() -> Self {
        Self(String::with_capacity(USUAL_LEN))
    }
}

impl Report {
    /// Control characters in the value become `?`, so that it cannot forge another field.
    pub fn add(&mut self, name: impl Name, value: impl Display) {
        name.append_to(&mut self.0);
        self.end_field(format_args!("{value}"));
    }

    pub fn flag(&mut self, name: &str, value: bool) {
        self.0 += name;
        self.0 += if value { ":1\r\n" } else { ":0\r\n" };
    }

    /// Fields that dashboards read, and that count what never happens here.
    pub fn absent(&mut self, names: &[&str]) {
        names.iter().for_each(|name| self.flag(name, false));
    }

    pub fn decimal(&mut self, name: impl Name, value: f64) {
        self.add(name, Hundredths(value));
    }

    pub fn percent(&mut self, name: &str, value: f64) {
        self.add(name, format_args!("{}%", Hundredths(value)));
    }

    /// A size, and the same for people to read.
    pub fn size(&mut self, name: &str, bytes: usize) {
        self.add(name, bytes);
        let human = [name, "_human"];
        match bytes.checked_ilog(1024).unwrap_or(0).min(5) as usize {
            0 => self.add(human, format_args!("{bytes}B")),
            power => {
                let amount = Hundredths(bytes as f64 / (1u64 << (10 * power)) as f64);
                self.add(human, format_args!("{amount}{}", &"KMGTP"[power - 1..power]));
            }
        }
    }

    /// Lines that a state machine has already spelled.
    pub fn lines(&mut self, lines: &str) {
        self.0 += lines;
    }

    pub fn begin_section(&mut self, title: &str) {
        let gap = if self.0.is_empty() { "" } else { "\r\n" };
        self.0.extend([gap, "# ", title, "\r\n"]);
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn into_string(self) -> String {
        self.0
    }

    fn end_field(&mut self, value: fmt::Arguments<'_>) {
        self.0.push(':');
        let start = self.0.len();
        self.0.write_fmt(value).expect("a String takes any write");
        if !self.0.as_bytes()[start..].iter().all(|byte| matches!(byte, b' '..=b'~')) {
            let value = self.0.split_off(start);
            self.0 += &value.replace(char::is_control, "?");
        }
        self.0 += "\r\n";
    }
}

impl Name for &str {
    fn append_to(self, text: &mut String) {
        *text += self;
    }
}

/// A stem and its suffix.
impl Name for [&str; 2] {
    fn append_to(self, text: &mut String) {
        text.extend(self);
    }
}

impl Name for fmt::Arguments<'_> {
    fn append_to(self, text: &mut String) {
        text.write_fmt(self).expect("a String takes any write");
    }
}

impl Display for Hundredths {
    /// Printing a float exactly takes several times as long as printing two integers.
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !(0.0..1e12).contains(&self.0) {
            return write!(out, "{:.2}", self.0);
        }
        let hundredths = (self.0 * 100.0).round_ties_even() as u64;
        (hundredths / 100).fmt(out)?;
        out.write_str(if hundredths % 100 < 10 { ".0" } else { "." })?;
        (hundredths % 100).fmt(out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_cannot_forge_a_field() {
        let mut report = Report::default();
        report.add("name", "é\r\nrole:\u{85}");
        assert_eq!(report.as_str(), "name:é??role:?\r\n");
    }

    #[test]
    fn decimals_are_spelled_as_floats_are() {
        for value in [0.0, 0.004, 0.05, 0.999, 1.125, 1.375, 12.3, 1e15, -1.5, f64::NAN] {
            assert_eq!(Hundredths(value).to_string(), format!("{value:.2}"));
        }
        let mut report = Report::default();
        report.size("a", 1536 << 10);
        assert_eq!(report.as_str(), "a:1572864\r\na_human:1.50M\r\n");
    }
}
