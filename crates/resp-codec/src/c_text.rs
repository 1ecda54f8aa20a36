//! Text as C's library reads it. The peers pass arguments to that library, so its habits show in
//! what they accept.

use crate::parse_i64;

/// The text as a C string: all that comes before its first NUL.
#[inline]
pub fn until_nul(text: &[u8]) -> &[u8] {
    &text[..text.iter().position(|&byte| byte == 0).unwrap_or(text.len())]
}

/// C's `isspace`. Unlike Rust's whitespace, it includes the vertical tab.
#[inline]
pub const fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

/// Skips the spaces that may come before a number.
#[inline]
pub fn trim_start(text: &[u8]) -> &[u8] {
    &text[text.iter().take_while(|&&byte| is_space(byte)).count()..]
}

/// Reads a cursor, or a part of a stream ID. Like `strtoull`, it takes spaces, a sign and leading
/// zeros, and wraps a negative number around. But it refuses one in its canonical spelling.
pub fn parse_u64_lenient(text: &[u8]) -> Option<u64> {
    if let Some(canonical) = parse_i64(text) {
        return u64::try_from(canonical).ok();
    }
    let parse = |digits| str::from_utf8(digits).ok()?.parse::<u64>().ok();
    match trim_start(text) {
        negative @ [b'-', b'0'..=b'9', ..] => parse(&negative[1..]).map(u64::wrapping_neg),
        other => parse(other),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lenient_integer_is_what_strtoull_reads_unless_it_is_plainly_negative() {
        for (text, value) in [("7", 7), ("+07", 7), (" \x0b7", 7), ("-01", u64::MAX)] {
            assert_eq!(parse_u64_lenient(text.as_bytes()), Some(value), "{text:?}");
        }
        for text in ["", " ", "-1", "-+1", "7 ", "18446744073709551616"] {
            assert_eq!(parse_u64_lenient(text.as_bytes()), None, "{text:?}");
        }
    }
}
