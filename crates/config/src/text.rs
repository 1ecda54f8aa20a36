//! Text files as editors save them. Config, ACL, secret and PEM files are all read through [`TextFile`].

use std::io;
use std::path::Path;

use crate::findings::Findings;
use crate::storage::read_file;

/// A file's lines, and how to write them back in the same form.
///
/// Lines are bytes. UTF-16 and UTF-32 become UTF-8; anything else passes through untouched, so a
/// Latin-1 comment or a password that is not text keeps its bytes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TextFile {
    pub lines: Vec<Vec<u8>>,
    encoding: Encoding,
    has_byte_order_mark: bool,
    line_ending: &'static [u8],
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the file starts as UTF-{bits} but is not valid UTF-{bits}; save it as UTF-8")]
pub struct BadEncoding {
    bits: usize,
}

impl TextFile {
    /// Reads a file, and warns if a write to it was cut short.
    pub fn read(path: &Path, findings: &mut Findings) -> io::Result<Self> {
        let contents = read_file(path)?;
        findings.warn_of_file(path, contents.warning);
        Self::decode(&contents.bytes).map_err(io::Error::other)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, BadEncoding> {
        let encoding = Encoding::detect(bytes);
        let text = encoding.decode(bytes)?;
        let line_ending: &[u8] = match text.iter().position(|&byte| byte == b'\n') {
            Some(at) if text[..at].ends_with(b"\r") => b"\r\n",
            None if text.contains(&b'\r') => b"\r",
            _ => b"\n",
        };
        let separator = line_ending[line_ending.len() - 1];
        let lines = text.split(|&byte| byte == separator).map(bare_line).flat_map(split_at_returns);
        let mut lines: Vec<_> = lines.map(<[u8]>::to_vec).collect();
        lines.pop_if(|last| last.is_empty());
        let has_byte_order_mark = text.starts_with(BYTE_ORDER_MARK);
        Ok(Self { lines, encoding, has_byte_order_mark, line_ending })
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut text = if self.has_byte_order_mark { BYTE_ORDER_MARK.to_vec() } else { Vec::new() };
        for line in &self.lines {
            text.extend_from_slice(line);
            text.extend_from_slice(self.line_ending);
        }
        self.encoding.encode(text)
    }

    /// The lines that are neither blank nor comments, trimmed, each with its number from 1.
    /// A line ends at its first zero byte, as in the peers. A crash can leave a run of them.
    pub fn statements(&self) -> impl Iterator<Item = (usize, &[u8])> {
        let texts = self.lines.iter().flat_map(|line| line.split(|&byte| byte == 0).next());
        let lines = (1..).zip(texts.map(<[u8]>::trim_ascii));
        lines.filter(|(_, line)| !line.is_empty() && !line.starts_with(b"#"))
    }
}

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// Any line may start with a byte-order mark, since files get joined with `cat`.
fn bare_line(mut line: &[u8]) -> &[u8] {
    while let Some(rest) = line.strip_prefix(BYTE_ORDER_MARK).or(line.strip_suffix(b"\r")) {
        line = rest;
    }
    line
}

/// Lines that end in CR stay lines when an LF is added after them. A CR before a space or a quote is
/// only what a script's variable has brought along, and the peers read on past it.
fn split_at_returns(line: &[u8]) -> Vec<&[u8]> {
    let starts_line = |byte: u8| !byte.is_ascii_whitespace() && !b"\"'".contains(&byte);
    if !line.array_windows().any(|&[one, next]| one == b'\r' && starts_line(next)) {
        return vec![line];
    }
    line.split(|&byte| byte == b'\r').map(bare_line).collect()
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Encoding {
    Bytes,
    /// UTF-16 or UTF-32.
    Wide {
        unit_bytes: usize,
        is_big_endian: bool,
    },
}

impl Encoding {
    /// Without a mark, the zero bytes of the first character tell: it is ASCII in any valid file.
    fn detect(bytes: &[u8]) -> Self {
        let (unit_bytes, is_big_endian) = match bytes {
            [0xff, 0xfe, 0, 0, ..] | [(1..), 0, 0, 0, ..] => (4, false),
            [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, (1..), ..] => (4, true),
            [0xff, 0xfe, ..] | [(1..), 0, ..] => (2, false),
            [0xfe, 0xff, ..] | [0, (1..), ..] => (2, true),
            _ => return Self::Bytes,
        };
        Self::Wide { unit_bytes, is_big_endian }
    }

    fn decode(self, bytes: &[u8]) -> Result<Vec<u8>, BadEncoding> {
        let Self::Wide { unit_bytes, is_big_endian } = self else { return Ok(bytes.to_vec()) };
        let push = |unit: u32, byte: &u8| unit << 8 | u32::from(*byte);
        let units = bytes.chunks_exact(unit_bytes).map(|unit| match is_big_endian {
            true => unit.iter().fold(0, push),
            false => unit.iter().rev().fold(0, push),
        });
        let text: Option<String> = match unit_bytes {
            2 => char::decode_utf16(units.map(|unit| unit as u16)).map(Result::ok).collect(),
            _ => units.map(char::from_u32).collect(),
        };
        let text = text.filter(|_| bytes.len().is_multiple_of(unit_bytes));
        text.map(String::into_bytes).ok_or(BadEncoding { bits: unit_bytes * 8 })
    }

    fn encode(self, text: Vec<u8>) -> Vec<u8> {
        let Self::Wide { unit_bytes, is_big_endian } = self else { return text };
        let text = String::from_utf8_lossy(&text);
        let units: Vec<u32> = match unit_bytes {
            2 => text.encode_utf16().map(u32::from).collect(),
            _ => text.chars().map(u32::from).collect(),
        };
        let mut bytes = Vec::new();
        for unit in units {
            match is_big_endian {
                true => bytes.extend_from_slice(&unit.to_be_bytes()[4 - unit_bytes..]),
                false => bytes.extend_from_slice(&unit.to_le_bytes()[..unit_bytes]),
            }
        }
        bytes
    }
}
