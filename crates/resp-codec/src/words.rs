//! Quoted words, as inline commands, config files and ACL files spell them.

use std::fmt::Write;

use crate::c_text::is_space;

/// A quote was left open, or was closed with no space after it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("unbalanced quotes")]
pub struct UnbalancedQuotes;

/// A name from the network, cut and masked so that it can stand as one value in a line of `INFO`.
pub fn info_word(name: &[u8]) -> String {
    const MAX_LEN: usize = 128;
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    name.iter().take(MAX_LEN).map(|&byte| if is_plain(byte) { byte as char } else { '?' }).collect()
}

/// Splits a line into words. Double quotes take C-like escapes; single quotes take only `\'`.
pub fn split_words(mut line: &[u8]) -> Result<Vec<Vec<u8>>, UnbalancedQuotes> {
    let mut words = Vec::new();
    while let Some(start) = line.iter().position(|&byte| !is_space(byte)) {
        let mut word = Vec::new();
        line = read_word(&line[start..], &mut word)?;
        words.push(word);
    }
    Ok(words)
}

/// Spells any bytes as one double-quoted word of printable ASCII that [`split_words`] reads back.
pub fn quote(bytes: &[u8]) -> String {
    let mut quoted = String::with_capacity(bytes.len() + 2);
    quoted.push('"');
    for &byte in bytes {
        match byte {
            b'\\' => quoted.push_str("\\\\"),
            b'"' => quoted.push_str("\\\""),
            b'\n' => quoted.push_str("\\n"),
            b'\r' => quoted.push_str("\\r"),
            b'\t' => quoted.push_str("\\t"),
            0x07 => quoted.push_str("\\a"),
            0x08 => quoted.push_str("\\b"),
            b' '..=b'~' => quoted.push(char::from(byte)),
            _ => write!(quoted, "\\x{byte:02x}").expect("a String takes any write"),
        }
    }
    quoted.push('"');
    quoted
}

/// Appends the word at the start of `rest` to `word`, and returns what follows it.
fn read_word<'a>(mut rest: &'a [u8], word: &mut Vec<u8>) -> Result<&'a [u8], UnbalancedQuotes> {
    let after_quote = loop {
        match rest {
            [] | [b' ' | b'\t' | b'\r' | b'\n', ..] => return Ok(rest),
            [b'"', tail @ ..] => break read_double_quoted(tail, word)?,
            [b'\'', tail @ ..] => break read_single_quoted(tail, word)?,
            [byte, tail @ ..] => {
                word.push(*byte);
                rest = tail;
            }
        }
    };
    match after_quote.first() {
        Some(&byte) if !is_space(byte) => Err(UnbalancedQuotes),
        _ => Ok(after_quote),
    }
}

fn read_double_quoted<'a>(
    mut rest: &'a [u8],
    word: &mut Vec<u8>,
) -> Result<&'a [u8], UnbalancedQuotes> {
    loop {
        let (byte, tail) = match rest {
            [] => return Err(UnbalancedQuotes),
            [b'"', tail @ ..] => return Ok(tail),
            [b'\\', b'x', high, low, tail @ ..] if let Some(byte) = hex_byte(*high, *low) => {
                (byte, tail)
            }
            [b'\\', escaped, tail @ ..] => (unescape(*escaped), tail),
            [byte, tail @ ..] => (*byte, tail),
        };
        word.push(byte);
        rest = tail;
    }
}

fn read_single_quoted<'a>(
    mut rest: &'a [u8],
    word: &mut Vec<u8>,
) -> Result<&'a [u8], UnbalancedQuotes> {
    loop {
        match rest {
            [] => return Err(UnbalancedQuotes),
            [b'\'', tail @ ..] => return Ok(tail),
            [b'\\', byte @ b'\'', tail @ ..] | [byte, tail @ ..] => {
                word.push(*byte);
                rest = tail;
            }
        }
    }
}

fn hex_byte(high: u8, low: u8) -> Option<u8> {
    let value = char::from(high).to_digit(16)? * 16 + char::from(low).to_digit(16)?;
    u8::try_from(value).ok()
}

fn unescape(byte: u8) -> u8 {
    match byte {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'a' => 0x07,
        b'b' => 0x08,
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn check(line: &str, expected: &[&str]) {
        let expected: Vec<_> = expected.iter().map(|word| word.as_bytes().to_vec()).collect();
        assert_eq!(split_words(line.as_bytes()), Ok(expected), "{line:?}");
    }

    #[test]
    fn splits_on_any_run_of_spaces() {
        check("", &[]);
        check("  set\tkey  value\r\n", &["set", "key", "value"]);
    }

    #[test]
    fn quotes_hold_spaces_and_escapes() {
        check(r#""a b" "" "\x41\n\"" "\xZZ""#, &["a b", "", "A\n\"", "xZZ"]);
        check(r"'it\'s' '\n' pre'fix'", &["it's", "\\n", "prefix"]);
    }

    #[test]
    fn refuses_an_open_or_crowded_quote() {
        for line in ["\"open", "'open", "\"a\"b", "'a'b", "\"a\\\""] {
            assert_eq!(split_words(line.as_bytes()), Err(UnbalancedQuotes), "{line:?}");
        }
    }

    proptest! {
        #[test]
        fn any_bytes_survive_quoting(bytes: Vec<u8>) {
            prop_assert_eq!(split_words(quote(&bytes).as_bytes()), Ok(vec![bytes]));
        }
    }
}
