//! The parts of a pattern that match one byte.

use crate::vm::Raise;

#[derive(Debug, Clone, Copy)]
pub(super) enum Class<'a> {
    Any,
    Byte(u8),
    /// What follows a `%`.
    Escaped(u8),
    /// `members` is what stands between `[` or `[^`, and `]`.
    Set {
        members: &'a [u8],
        is_negated: bool,
    },
}

impl<'a> Class<'a> {
    /// Reads the class at the start of a pattern that is not empty, and returns the rest too.
    #[inline(always)]
    pub fn parse(pattern: &'a [u8]) -> Result<(Self, &'a [u8]), Raise> {
        match pattern {
            [b'.', rest @ ..] => Ok((Self::Any, rest)),
            [b'%', letter, rest @ ..] => Ok((Self::Escaped(*letter), rest)),
            [b'%'] | [] => Err(Raise::message("malformed pattern (ends with '%')")),
            [b'[', b'^', rest @ ..] => Self::parse_set(rest, true),
            [b'[', rest @ ..] => Self::parse_set(rest, false),
            [byte, rest @ ..] => Ok((Self::Byte(*byte), rest)),
        }
    }

    /// The work of one test.
    #[inline]
    pub fn cost(self) -> usize {
        if let Self::Set { members, .. } = self { members.len() } else { 1 }
    }

    #[inline(always)]
    pub fn includes(self, byte: u8) -> bool {
        match self {
            Self::Any => true,
            Self::Byte(own) => own == byte,
            Self::Escaped(letter) => is_in_named_class(letter, byte),
            Self::Set { members, is_negated } => is_member(members, byte) != is_negated,
        }
    }

    /// A set is never empty, so a `]` in first place is a member.
    fn parse_set(text: &'a [u8], is_negated: bool) -> Result<(Self, &'a [u8]), Raise> {
        let mut len = 0;
        loop {
            len += match text.get(len) {
                None => return Err(Raise::message("malformed pattern (missing ']')")),
                Some(b']') if len > 0 => {
                    return Ok((Self::Set { members: &text[..len], is_negated }, &text[len + 1..]));
                }
                Some(b'%') => 2,
                Some(_) => 1,
            };
        }
    }
}

fn is_member(mut members: &[u8], byte: u8) -> bool {
    loop {
        let is_found;
        (is_found, members) = match members {
            [] => return false,
            [b'%', letter, rest @ ..] => (is_in_named_class(*letter, byte), rest),
            // A range has taken the `%` that escaped this one, so it escapes the set's own end.
            [b'%'] => return byte == b']',
            [low, b'-', high, rest @ ..] => ((*low..=*high).contains(&byte), rest),
            [own, rest @ ..] => (*own == byte, rest),
        };
        if is_found {
            return true;
        }
    }
}

/// A capital letter names the complement. What names no class stands for itself.
#[inline]
fn is_in_named_class(letter: u8, byte: u8) -> bool {
    const VERTICAL_TAB: u8 = 0x0b;
    let is_in = match letter.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => byte.is_ascii_whitespace() || byte == VERTICAL_TAB,
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return letter == byte,
    };
    is_in != letter.is_ascii_uppercase()
}
