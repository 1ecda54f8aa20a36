//! Requests: arrays of bulk strings, or lines of words.

use crate::reply::{put_bulk, put_header};
use crate::{parse_i64, split_words};

/// Splits a byte stream into requests, without copying their arguments.
///
/// After [`Decoded::Incomplete`], call again with the same bytes and more behind them. The decoder
/// remembers how far it checked, so a request that trickles in costs no more than two passes.
#[derive(Debug, Default)]
pub struct Decoder {
    progress: Option<Progress>,
    /// The input cannot be complete before it is this long.
    needed_len: usize,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Decoded {
    /// An array that took `len` bytes. It may be empty, and is then to be skipped.
    Array {
        len: usize,
    },
    /// A line that took `len` bytes. Its words are copies, since quoting can change them.
    Inline {
        len: usize,
        words: Vec<Vec<u8>>,
    },
    Incomplete,
}

/// How large a request may claim to be.
#[derive(Debug, Clone, Copy)]
pub struct RequestLimits {
    pub max_bulk_len: usize,
    /// Until it has authenticated, a client may send only what `AUTH` and `HELLO` need.
    pub authenticated: bool,
}

/// Input that is not a request. The stream cannot be read past it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("too big inline request")]
    InlineTooLong,
    #[error("unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("too big mbulk count string")]
    ArrayHeaderTooLong,
    #[error("too big bulk count string")]
    BulkHeaderTooLong,
    #[error("invalid multibulk length")]
    InvalidArrayLength,
    #[error("invalid bulk length")]
    InvalidBulkLength,
    #[error("unauthenticated multibulk length")]
    UnauthenticatedArrayLength,
    #[error("unauthenticated bulk length")]
    UnauthenticatedBulkLength,
    #[error("expected '$', got '{}'", char::from(*.0))]
    ExpectedBulk(u8),
    #[error("invalid CRLF in request")]
    MissingCrlf,
}

/// Appends one request to `out`.
pub fn encode_request<A: AsRef<[u8]>>(out: &mut Vec<u8>, args: &[A]) {
    put_header(out, b'*', args.len());
    for arg in args {
        put_bulk(out, arg.as_ref());
    }
}

// These four bounds are the peers', so that the same requests are refused.
const MAX_LINE_LEN: usize = 64 * 1024;
const MAX_ARGS: i64 = i32::MAX as i64;
const MAX_UNAUTHENTICATED_ARGS: i64 = 10;
const MAX_UNAUTHENTICATED_BULK_LEN: usize = 16 * 1024;

/// A place between two arguments of an array.
#[derive(Debug, Clone, Copy)]
struct Progress {
    offset: usize,
    args_left: usize,
}

impl RequestLimits {
    /// For input that was checked when it first arrived: a primary's stream or an AOF.
    pub const TRUSTED: Self = Self { max_bulk_len: isize::MAX as usize, authenticated: true };
}

impl Decoder {
    /// Decodes the request at the start of `input`. An array's arguments are appended to `args`,
    /// which every other outcome leaves as it was.
    #[inline(always)]
    pub fn decode<'a>(
        &mut self,
        input: &'a [u8],
        limits: RequestLimits,
        args: &mut Vec<&'a [u8]>,
    ) -> Result<Decoded, ProtocolError> {
        let first_arg = args.len();
        if self.progress.is_none()
            && let Some(len) = decode_short(input, limits, args)
        {
            self.needed_len = 0;
            return Ok(Decoded::Array { len });
        }
        args.truncate(first_arg);
        self.decode_any(input, limits, args)
    }

    /// The least length at which the unfinished request can be complete, or 0 if there is none.
    /// The sender merely claims it.
    pub fn needed_len(&self) -> usize {
        self.needed_len
    }

    fn decode_any<'a>(
        &mut self,
        input: &'a [u8],
        limits: RequestLimits,
        args: &mut Vec<&'a [u8]>,
    ) -> Result<Decoded, ProtocolError> {
        match input.first() {
            None => return Ok(Decoded::Incomplete),
            Some(b'*') => {}
            Some(_) => return self.decode_inline(input),
        }
        if let Some(progress) = self.progress.take()
            && self.read_args(input, progress, limits, |_| {})? == Decoded::Incomplete
        {
            return Ok(Decoded::Incomplete);
        }
        let Some(start) = read_array_header(input, limits)? else {
            self.needed_len = input.len() + 1;
            return Ok(Decoded::Incomplete);
        };
        let first_arg = args.len();
        let decoded = self.read_args(input, start, limits, |arg| args.push(arg));
        if !matches!(decoded, Ok(Decoded::Array { .. })) {
            args.truncate(first_arg);
        }
        decoded
    }

    #[inline]
    fn read_args<'a>(
        &mut self,
        input: &'a [u8],
        mut at: Progress,
        limits: RequestLimits,
        mut emit: impl FnMut(&'a [u8]),
    ) -> Result<Decoded, ProtocolError> {
        while at.args_left > 0 {
            let rest = &input[at.offset..];
            let Some((len, header_len)) = read_bulk_header(rest, limits)? else {
                return Ok(self.suspend(at, input.len() + 1));
            };
            let end = header_len + len + 2;
            let Some(body) = rest.get(header_len..end) else {
                return Ok(self.suspend(at, at.offset + end));
            };
            emit(body.strip_suffix(b"\r\n").ok_or(ProtocolError::MissingCrlf)?);
            at = Progress { offset: at.offset + end, args_left: at.args_left - 1 };
        }
        self.needed_len = 0;
        Ok(Decoded::Array { len: at.offset })
    }

    fn suspend(&mut self, at: Progress, needed_len: usize) -> Decoded {
        self.progress = Some(at);
        self.needed_len = needed_len;
        Decoded::Incomplete
    }

    #[cold]
    fn decode_inline(&mut self, input: &[u8]) -> Result<Decoded, ProtocolError> {
        let checked = self.needed_len.saturating_sub(1).min(input.len());
        let Some(found) = memchr::memchr(b'\n', &input[checked..]) else {
            if input.len() > MAX_LINE_LEN {
                return Err(ProtocolError::InlineTooLong);
            }
            self.needed_len = input.len() + 1;
            return Ok(Decoded::Incomplete);
        };
        self.needed_len = 0;
        let len = checked + found + 1;
        let words = split_words(&input[..len]).map_err(|_| ProtocolError::UnbalancedQuotes)?;
        Ok(Decoded::Inline { len, words })
    }
}

/// The usual request: whole, with up to nine arguments of up to 99 bytes. Skipping what the others
/// need takes a third of the instructions. If it gives up, it may have added to `args`.
#[inline(always)]
fn decode_short<'a>(
    input: &'a [u8],
    limits: RequestLimits,
    args: &mut Vec<&'a [u8]>,
) -> Option<usize> {
    const _: () = assert!(9 <= MAX_UNAUTHENTICATED_ARGS && 99 <= MAX_UNAUTHENTICATED_BULK_LEN);
    let &[b'*', count @ b'1'..=b'9', b'\r', b'\n', ref rest @ ..] = input else { return None };
    let mut rest = rest;
    for _ in b'0'..count {
        let (len, header_len) = read_short_header(rest).filter(|_| rest[0] == b'$')?;
        let (arg, after) = rest[header_len..].split_at_checked(len)?;
        rest = after.strip_prefix(b"\r\n").filter(|_| len <= limits.max_bulk_len)?;
        args.push(arg);
    }
    Some(input.len() - rest.len())
}

#[inline]
fn read_array_header(
    input: &[u8],
    limits: RequestLimits,
) -> Result<Option<Progress>, ProtocolError> {
    use ProtocolError::{ArrayHeaderTooLong, InvalidArrayLength, UnauthenticatedArrayLength};
    let Some((count, offset)) = read_header(input, InvalidArrayLength, ArrayHeaderTooLong)? else {
        return Ok(None);
    };
    if count > MAX_ARGS {
        return Err(InvalidArrayLength);
    }
    if count > MAX_UNAUTHENTICATED_ARGS && !limits.authenticated {
        return Err(UnauthenticatedArrayLength);
    }
    Ok(Some(Progress { offset, args_left: usize::try_from(count).unwrap_or(0) }))
}

/// The length of the string that starts `input`, and that of its header.
#[inline]
fn read_bulk_header(
    input: &[u8],
    limits: RequestLimits,
) -> Result<Option<(usize, usize)>, ProtocolError> {
    use ProtocolError::{BulkHeaderTooLong, InvalidBulkLength, UnauthenticatedBulkLength};
    match input.first() {
        None => return Ok(None),
        Some(b'$') => {}
        Some(&other) => return Err(ProtocolError::ExpectedBulk(other)),
    }
    let Some((len, header_len)) = read_header(input, InvalidBulkLength, BulkHeaderTooLong)? else {
        return Ok(None);
    };
    match usize::try_from(len) {
        Ok(len) if len > limits.max_bulk_len => Err(InvalidBulkLength),
        Ok(len) if len > MAX_UNAUTHENTICATED_BULK_LEN && !limits.authenticated => {
            Err(UnauthenticatedBulkLength)
        }
        Ok(len) => Ok(Some((len, header_len))),
        Err(_) => Err(InvalidBulkLength),
    }
}

/// The number in a line such as `$12\r\n`, and the line's length.
#[inline]
fn read_header(
    input: &[u8],
    invalid: ProtocolError,
    too_long: ProtocolError,
) -> Result<Option<(i64, usize)>, ProtocolError> {
    match read_short_header(input) {
        Some((number, len)) => Ok(Some((number as i64, len))),
        None => read_long_header(input, invalid, too_long),
    }
}

#[inline(always)]
fn read_short_header(input: &[u8]) -> Option<(usize, usize)> {
    let value = |digit: &u8| usize::from(digit - b'0');
    match input {
        [_, ones @ b'0'..=b'9', b'\r', b'\n', ..] => Some((value(ones), 4)),
        [_, tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Some((value(tens) * 10 + value(ones), 5))
        }
        _ => None,
    }
}

fn read_long_header(
    input: &[u8],
    invalid: ProtocolError,
    too_long: ProtocolError,
) -> Result<Option<(i64, usize)>, ProtocolError> {
    let Some(end) = memchr::memchr(b'\r', input) else {
        return if input.len() > MAX_LINE_LEN { Err(too_long) } else { Ok(None) };
    };
    match input.get(end + 1) {
        None => Ok(None),
        Some(b'\n') => Ok(Some((parse_i64(&input[1..end]).ok_or(invalid)?, end + 2))),
        Some(_) => Err(invalid),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const LIMITS: RequestLimits = RequestLimits { max_bulk_len: 1 << 20, authenticated: true };

    fn decode(input: &[u8], limits: RequestLimits) -> Result<Decoded, ProtocolError> {
        Decoder::default().decode(input, limits, &mut Vec::new())
    }

    #[test]
    fn an_inline_command_ends_at_its_line_feed() {
        let mut decoder = Decoder::default();
        let input = b"GET \"a b\"\r\nPING";
        let mut feed = |len| decoder.decode(&input[..len], LIMITS, &mut Vec::new());
        assert_eq!(feed(5), Ok(Decoded::Incomplete));
        let words = vec![b"GET".to_vec(), b"a b".to_vec()];
        assert_eq!(feed(input.len()), Ok(Decoded::Inline { len: 11, words }));
    }

    #[test]
    fn arrays_of_no_arguments_are_consumed() {
        assert_eq!(decode(b"*0\r\n", LIMITS), Ok(Decoded::Array { len: 4 }));
        assert_eq!(decode(b"*-10\r\n", LIMITS), Ok(Decoded::Array { len: 6 }));
    }

    #[test]
    fn malformed_requests_name_their_fault() {
        use ProtocolError::*;
        let long = "1".repeat(MAX_LINE_LEN + 1);
        for (input, expected) in [
            ("*x\r\n", InvalidArrayLength),
            ("*3000000000\r\n", InvalidArrayLength),
            ("*1\r\nfoo\r\n", ExpectedBulk(b'f')),
            ("*1\r\n$-1\r\n", InvalidBulkLength),
            ("*1\r\n$2000000\r\n", InvalidBulkLength),
            ("*1\r\n$1\r\nabc", MissingCrlf),
            ("set \"a\r\n", UnbalancedQuotes),
            (&long, InlineTooLong),
            (&format!("*{long}"), ArrayHeaderTooLong),
            (&format!("*1\r\n${long}"), BulkHeaderTooLong),
        ] {
            assert_eq!(decode(input.as_bytes(), LIMITS), Err(expected));
        }
    }

    #[test]
    fn strangers_may_send_only_small_requests() {
        let limits = RequestLimits { authenticated: false, ..LIMITS };
        assert_eq!(decode(b"*11\r\n", limits), Err(ProtocolError::UnauthenticatedArrayLength));
        let refused = Err(ProtocolError::UnauthenticatedBulkLength);
        assert_eq!(decode(b"*1\r\n$16385\r\n", limits), refused);
    }

    proptest! {
        #[test]
        fn a_request_decodes_the_same_however_it_is_cut(sent: Vec<Vec<u8>>, step in 1..40usize) {
            let mut input = Vec::new();
            encode_request(&mut input, &sent);
            let mut decoder = Decoder::default();
            let mut args = Vec::new();
            for len in (0..input.len()).step_by(step) {
                let decoded = decoder.decode(&input[..len], LIMITS, &mut args);
                prop_assert_eq!(decoded, Ok(Decoded::Incomplete));
                prop_assert!(args.is_empty() && decoder.needed_len() <= input.len());
            }
            let decoded = decoder.decode(&input, LIMITS, &mut args);
            prop_assert_eq!(decoded, Ok(Decoded::Array { len: input.len() }));
            prop_assert_eq!(args, sent);
        }
    }
}
