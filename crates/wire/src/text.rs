//! The two shapes in which nodes describe themselves: the lines of `INFO`, and flat arrays.

use std::fmt::{Display, Write};

use resp_codec::Frame;

/// Builds the lines of one section of `INFO`.
#[derive(Debug, Default)]
pub struct InfoWriter(String);

/// More than any name or cause needs, and little enough for a line of the log.
const MAX_PRINTABLE_LEN: usize = 256;

impl InfoWriter {
    pub fn add(&mut self, name: impl Display, value: impl Display) {
        write!(self.0, "{name}:{value}\r\n").expect("a String takes any write");
    }

    pub fn add_if_some(&mut self, name: &str, value: Option<impl Display>) {
        if let Some(value) = value {
            self.add(name, value);
        }
    }

    pub fn finish(self) -> String {
        self.0
    }
}

/// Each name in a reply to `INFO`, with its value.
pub fn info_fields(text: &str) -> impl Iterator<Item = (&str, &str)> {
    text.lines().filter_map(|line| line.split_once(':'))
}

pub fn info_field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    info_fields(text).find(|(field, _)| *field == name).map(|(_, value)| value)
}

/// A value in a Sentinel's description of a node, which alternates names and values.
pub fn described_field<'a>(description: &'a Frame, name: &str) -> Option<&'a Frame> {
    let (pairs, _) = description.as_array()?.as_chunks();
    pairs.iter().find(|[key, _]| key.as_str() == Some(name)).map(|[_, value]| value)
}

/// The start of some bytes from another node, as text that can be part of a line.
pub fn printable(text: &[u8]) -> String {
    let shown =
        |&byte: &u8| if byte.is_ascii_graphic() || byte == b' ' { byte as char } else { '?' };
    text.iter().take(MAX_PRINTABLE_LEN).map(shown).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_field_is_found_by_its_whole_name() {
        let mut lines = InfoWriter::default();
        lines.add("role_since", 5);
        lines.add_if_some("absent", None::<u8>);
        lines.add("role", "at ::1");
        let text = format!("# Heading\r\n{}", lines.finish());
        assert_eq!(info_field(&text, "role"), Some("at ::1"));
        assert_eq!(info_fields(&text).count(), 2);
    }
}
