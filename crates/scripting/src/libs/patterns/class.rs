//! The parts of a pattern that match one byte.

use resp_codec::c_text::is_space;

use crate::vm::Raise;

#[derive(Debug, Clone, Copy)]
pub(super) enum Class<'a> {
    Any,
    Byte(u8),
    AllBut(u8),
    /// A bit in [`NAMED_CLASSES`], and what it must be.
    Named {
        mask: u16,
        wanted: u16,
    },
    /// `members` is what stands between `[` or `[^`, and `]`.
    Set {
        members: &'a [u8],
        is_negated: bool,
    },
}

/// The letters that name classes, in the order of their bits.
const NAMES: &[u8] = b"acdlpsuwxz";

/// For each letter, the bit of the class that it names.
static MASKS: [u16; 256] = {
    let mut masks = [0; 256];
    let mut bit = 0;
    while bit < NAMES.len() {
        masks[NAMES[bit] as usize] = 1 << bit;
        masks[NAMES[bit].to_ascii_uppercase() as usize] = 1 << bit;
        bit += 1;
    }
    masks
};

/// For each byte, the bits of the classes that it is in.
static NAMED_CLASSES: [u16; 256] = {
    let mut classes = [0; 256];
    let mut index = 0;
    while index < classes.len() * NAMES.len() {
        let byte = index / NAMES.len();
        let bit = index % NAMES.len();
        classes[byte] |= (is_in_named_class(NAMES[bit], byte as u8) as u16) << bit;
        index += 1;
    }
    classes
};

impl<'a> Class<'a> {
    /// Reads the class at the start of a pattern that is not empty, and returns the rest too.
    #[inline(always)]
    pub fn parse(pattern: &'a [u8]) -> Result<(Self, &'a [u8]), Raise> {
        match pattern {
            [b'.', rest @ ..] => Ok((Self::Any, rest)),
            [b'%', letter, rest @ ..] => Ok((Self::escaped(*letter), rest)),
            [b'%'] | [] => Err(Raise::message("malformed pattern (ends with '%')")),
            [b'[', b'^', byte, b']', rest @ ..] if *byte != b'%' => Ok((Self::AllBut(*byte), rest)),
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
            Self::AllBut(own) => own != byte,
            Self::Named { mask, wanted } => NAMED_CLASSES[usize::from(byte)] & mask == wanted,
            Self::Set { members, is_negated } => is_member(members, byte) != is_negated,
        }
    }

    /// How many bytes at the start of `text` are in the class, or are not.
    #[inline(always)]
    pub fn count_leading<const IS_IN: bool>(self, text: &[u8]) -> usize {
        #[inline(always)]
        fn count<const IS_IN: bool>(class: Class<'_>, text: &[u8]) -> usize {
            text.iter().position(|&byte| class.includes(byte) != IS_IN).unwrap_or(text.len())
        }
        // Each kind of class gets a loop of its own.
        match self {
            Self::Any => count::<IS_IN>(Self::Any, text),
            Self::Byte(own) => count::<IS_IN>(Self::Byte(own), text),
            Self::AllBut(own) => count::<IS_IN>(Self::AllBut(own), text),
            Self::Named { mask, wanted } => count::<IS_IN>(Self::Named { mask, wanted }, text),
            Self::Set { .. } => count::<IS_IN>(self, text),
        }
    }

    /// What follows a `%`. A capital letter names the complement. What names no class stands for
    /// itself.
    #[inline(always)]
    fn escaped(letter: u8) -> Self {
        match MASKS[usize::from(letter)] {
            0 => Self::Byte(letter),
            mask => {
                Self::Named { mask, wanted: if letter.is_ascii_uppercase() { 0 } else { mask } }
            }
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
            [b'%', letter, rest @ ..] => (Class::escaped(*letter).includes(byte), rest),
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

const fn is_in_named_class(letter: u8, byte: u8) -> bool {
    match letter {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => is_space(byte),
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => false,
    }
}
