//! Replies as a client reads them.

use bytes::Bytes;
use nom::bytes::streaming::{tag, take, take_until};
use nom::combinator::map_opt;
use nom::error::{Error, ErrorKind};
use nom::sequence::terminated;
use nom::{IResult, Parser};

use crate::parse_i64;

/// One reply, in either protocol.
#[derive(Debug, Clone, PartialEq)]
pub enum Frame {
    Simple(Bytes),
    /// The text starts with the error's code.
    Error(Bytes),
    Integer(i64),
    Bulk(Bytes),
    Array(Vec<Frame>),
    /// RESP2's missing string, or RESP3's null.
    Null,
    /// RESP2's missing array.
    NullArray,
    Boolean(bool),
    Double(f64),
    BigNumber(Bytes),
    Verbatim {
        format: [u8; 3],
        text: Bytes,
    },
    Map(Vec<(Frame, Frame)>),
    Set(Vec<Frame>),
    Push(Vec<Frame>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum FrameError {
    #[error("malformed reply at byte {0}")]
    Malformed(usize),
    #[error("reply nested more than {MAX_DEPTH} levels deep")]
    TooDeep,
}

impl Frame {
    /// Parses the reply at the start of `input`, and says how many bytes it took. `None` means
    /// that more input is needed. RESP3 attributes are skipped.
    pub fn parse(input: &[u8]) -> Result<Option<(Frame, usize)>, FrameError> {
        match frame(input, 0) {
            Ok((rest, frame)) => Ok(Some((frame, input.len() - rest.len()))),
            Err(nom::Err::Incomplete(_)) => Ok(None),
            Err(nom::Err::Failure(_)) => Err(FrameError::TooDeep),
            Err(nom::Err::Error(error)) => {
                Err(FrameError::Malformed(input.len() - error.input.len()))
            }
        }
    }

    /// The content of any kind of string. An error is not a string.
    pub fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Simple(text) | Self::Bulk(text) | Self::Verbatim { text, .. } => Some(text),
            _ => None,
        }
    }

    /// The content of a string, if it is UTF-8.
    pub fn as_str(&self) -> Option<&str> {
        str::from_utf8(self.as_bytes()?).ok()
    }

    pub fn as_error(&self) -> Option<&[u8]> {
        match self {
            Self::Error(text) => Some(text),
            _ => None,
        }
    }

    pub fn as_integer(&self) -> Option<i64> {
        match self {
            Self::Integer(value) => Some(*value),
            _ => None,
        }
    }

    /// The elements of an array, a set or a pushed message.
    pub fn as_array(&self) -> Option<&[Frame]> {
        match self {
            Self::Array(items) | Self::Set(items) | Self::Push(items) => Some(items),
            _ => None,
        }
    }
}

/// The deepest built-in reply, `COMMAND DOCS`, stays under 20 levels. The bound protects the stack.
const MAX_DEPTH: usize = 128;

type Parsed<'a, T> = IResult<&'a [u8], T>;

fn frame(input: &[u8], depth: usize) -> Parsed<'_, Frame> {
    if depth > MAX_DEPTH {
        return Err(nom::Err::Failure(Error::new(input, ErrorKind::TooLarge)));
    }
    let Some((marker, rest)) = input.split_first() else {
        return Err(nom::Err::Incomplete(nom::Needed::new(1)));
    };
    let copy = Bytes::copy_from_slice;
    let items = |input| counted(input, |input| frame(input, depth + 1));
    let pairs = |input| {
        let element = |input| frame(input, depth + 1);
        counted(input, |input| (element, element).parse(input))
    };
    match marker {
        b'$' if rest.starts_with(b"-1") => line.map(|_| Frame::Null).parse(rest),
        b'*' if rest.starts_with(b"-1") => line.map(|_| Frame::NullArray).parse(rest),
        b'_' => line.map(|_| Frame::Null).parse(rest),
        b'+' => line.map(copy).map(Frame::Simple).parse(rest),
        b'-' => line.map(copy).map(Frame::Error).parse(rest),
        b'(' => line.map(copy).map(Frame::BigNumber).parse(rest),
        b':' => map_opt(line, parse_i64).map(Frame::Integer).parse(rest),
        b',' => map_opt(line, double).parse(rest),
        b'#' => map_opt(line, boolean).parse(rest),
        b'$' => blob.map(copy).map(Frame::Bulk).parse(rest),
        b'!' => blob.map(copy).map(Frame::Error).parse(rest),
        b'=' => map_opt(blob, verbatim).parse(rest),
        b'*' => items.map(Frame::Array).parse(rest),
        b'~' => items.map(Frame::Set).parse(rest),
        b'>' => items.map(Frame::Push).parse(rest),
        b'%' => pairs.map(Frame::Map).parse(rest),
        b'|' => frame(pairs(rest)?.0, depth + 1),
        _ => Err(nom::Err::Error(Error::new(input, ErrorKind::Tag))),
    }
}

fn line(input: &[u8]) -> Parsed<'_, &[u8]> {
    terminated(take_until("\r\n"), tag("\r\n")).parse(input)
}

fn length(input: &[u8]) -> Parsed<'_, usize> {
    map_opt(line, |text| usize::try_from(parse_i64(text)?).ok()).parse(input)
}

fn blob(input: &[u8]) -> Parsed<'_, &[u8]> {
    let (rest, len) = length(input)?;
    terminated(take(len), tag("\r\n")).parse(rest)
}

/// A count, then that many elements. The result grows as they arrive, not by the claimed count.
fn counted<'a, T>(
    input: &'a [u8],
    element: impl Fn(&'a [u8]) -> Parsed<'a, T>,
) -> Parsed<'a, Vec<T>> {
    let (mut rest, count) = length(input)?;
    let mut elements = Vec::new();
    for _ in 0..count {
        let (tail, parsed) = element(rest)?;
        elements.push(parsed);
        rest = tail;
    }
    Ok((rest, elements))
}

fn double(text: &[u8]) -> Option<Frame> {
    str::from_utf8(text).ok()?.parse().ok().map(Frame::Double)
}

fn boolean(text: &[u8]) -> Option<Frame> {
    matches!(text, b"t" | b"f").then(|| Frame::Boolean(text == b"t"))
}

fn verbatim(content: &[u8]) -> Option<Frame> {
    let (format, rest) = content.split_first_chunk()?;
    let text = Bytes::copy_from_slice(rest.strip_prefix(b":")?);
    Some(Frame::Verbatim { format: *format, text })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(input: &str, expected: Frame) {
        let input = input.as_bytes();
        for len in 0..input.len() {
            assert_eq!(Frame::parse(&input[..len]), Ok(None), "{len} bytes of {expected:?}");
        }
        assert_eq!(Frame::parse(input), Ok(Some((expected, input.len()))));
    }

    #[test]
    fn scalars_parse_once_they_are_whole() {
        check("+OK\r\n", Frame::Simple("OK".into()));
        check("-ERR no\r\n", Frame::Error("ERR no".into()));
        check(":-7\r\n", Frame::Integer(-7));
        check("$4\r\na\r\nb\r\n", Frame::Bulk("a\r\nb".into()));
        check("$-1\r\n", Frame::Null);
        check("*-1\r\n", Frame::NullArray);
        check(",-inf\r\n", Frame::Double(f64::NEG_INFINITY));
        check("=6\r\ntxt:hi\r\n", Frame::Verbatim { format: *b"txt", text: "hi".into() });
    }

    #[test]
    fn aggregates_nest_and_attributes_are_skipped() {
        let value = Frame::Set(vec![Frame::Boolean(true)]);
        check("%1\r\n_\r\n~1\r\n#t\r\n", Frame::Map(vec![(Frame::Null, value)]));
        check("|1\r\n+a\r\n+b\r\n:1\r\n", Frame::Integer(1));
    }

    #[test]
    fn bad_replies_are_errors_and_claims_allocate_nothing() {
        assert_eq!(Frame::parse(b"*1\r\n?"), Err(FrameError::Malformed(4)));
        assert_eq!(Frame::parse("*1\r\n".repeat(1000).as_bytes()), Err(FrameError::TooDeep));
        assert_eq!(Frame::parse(b"*9000000000000000000\r\n"), Ok(None));
    }
}
