//! The forms in which a test can write a command.

use std::io::Write;

/// A command: a line of words as in `"SET k 'two words'"`, or a list of exact arguments.
///
/// In a line, single quotes keep their contents as they are, and double quotes also read the
/// escapes `\n`, `\r`, `\t`, `\xHH`, `\"` and `\\`.
pub trait Request {
    fn arguments(&self) -> Vec<Vec<u8>>;

    /// The command as it goes over the wire.
    fn encode(&self) -> Vec<u8> {
        let arguments = self.arguments();
        let mut wire = format!("*{}\r\n", arguments.len()).into_bytes();
        for argument in arguments {
            write!(wire, "${}\r\n", argument.len()).expect("a Vec takes any write");
            wire.extend_from_slice(&argument);
            wire.extend_from_slice(b"\r\n");
        }
        wire
    }
}

impl Request for str {
    fn arguments(&self) -> Vec<Vec<u8>> {
        split_words(self).unwrap_or_else(|| panic!("bad quoting in the test's command {self:?}"))
    }
}

impl Request for String {
    fn arguments(&self) -> Vec<Vec<u8>> {
        self.as_str().arguments()
    }
}

impl<T: AsRef<[u8]>> Request for [T] {
    fn arguments(&self) -> Vec<Vec<u8>> {
        self.iter().map(|argument| argument.as_ref().to_vec()).collect()
    }
}

impl<T: AsRef<[u8]>, const N: usize> Request for [T; N] {
    fn arguments(&self) -> Vec<Vec<u8>> {
        self.as_slice().arguments()
    }
}

impl<T: AsRef<[u8]>> Request for Vec<T> {
    fn arguments(&self) -> Vec<Vec<u8>> {
        self.as_slice().arguments()
    }
}

impl<R: Request + ?Sized> Request for &R {
    fn arguments(&self) -> Vec<Vec<u8>> {
        (**self).arguments()
    }
}

// The harness has its own splitter so that a fault in the server's cannot hide itself.
fn split_words(line: &str) -> Option<Vec<Vec<u8>>> {
    let mut words = Vec::new();
    let mut bytes = line.bytes();
    while let Some(first) = bytes.find(|byte| !byte.is_ascii_whitespace()) {
        words.push(match first {
            b'"' | b'\'' => read_quoted(&mut bytes, first)?,
            _ => {
                let rest = bytes.by_ref().take_while(|byte| !byte.is_ascii_whitespace());
                std::iter::once(first).chain(rest).collect()
            }
        });
    }
    Some(words)
}

fn read_quoted(bytes: &mut impl Iterator<Item = u8>, quote: u8) -> Option<Vec<u8>> {
    let mut word = Vec::new();
    loop {
        match bytes.next()? {
            byte if byte == quote => return Some(word),
            b'\\' if quote == b'"' => word.push(read_escape(bytes)?),
            byte => word.push(byte),
        }
    }
}

fn read_escape(bytes: &mut impl Iterator<Item = u8>) -> Option<u8> {
    match bytes.next()? {
        b'n' => Some(b'\n'),
        b'r' => Some(b'\r'),
        b't' => Some(b'\t'),
        b'x' => u8::from_str_radix(str::from_utf8(&[bytes.next()?, bytes.next()?]).ok()?, 16).ok(),
        byte => Some(byte),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_splits_on_spaces_outside_quotes() {
        let expected: [&[u8]; 5] = [b"SET", b"a b", b"", b"\n\xff\"", br"\n"];
        assert_eq!(r#" SET  'a b' "" "\n\xff\"" '\n'"#.arguments(), expected);
        assert_eq!(split_words("GET 'open"), None);
    }
}
