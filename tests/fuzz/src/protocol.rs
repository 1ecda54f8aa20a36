//! Requests, replies, numbers and patterns.

use resp_codec::{
    Decoded, Decoder, Frame, ProtocolError, RequestLimits, float, glob, quote, split_words,
};

type Requests = (Vec<Vec<Vec<u8>>>, Option<ProtocolError>);

/// A stream means the same whole as in pieces. The first byte gives their size.
pub fn requests(input: &[u8]) {
    let Some((&first, stream)) = input.split_first() else { return };
    let limits = RequestLimits { max_bulk_len: 1 << 20, authenticated: first % 2 == 0 };
    let whole = decode(stream, stream.len(), limits);
    assert_eq!(whole, decode(stream, usize::from(first / 2) + 1, limits));
    for word in whole.0.iter().flatten() {
        assert_eq!(split_words(quote(word).as_bytes()).as_deref(), Ok(&[word.clone()][..]));
        if let Some(integer) = resp_codec::parse_i64(word) {
            assert_eq!(integer.to_string().as_bytes(), word);
        }
        if let Some(number) = float::parse_f64(word) {
            assert_eq!(float::parse_f64_lenient(word), Some(number));
        }
    }
}

/// No reply is complete before its last byte.
pub fn replies(input: &[u8]) {
    if let Ok(Some((_, len))) = Frame::parse(input) {
        assert!(matches!(Frame::parse(&input[..len - 1]), Ok(None)));
        assert!(matches!(Frame::parse(&input[..len]), Ok(Some((_, again))) if again == len));
    }
}

/// A pattern and a text, on a line each. Some changes to the pattern must not lose a match.
pub fn glob_pattern(input: &[u8]) {
    let [pattern, text, ..] = crate::split(input, b'\n')[..] else { return };
    glob::matches_ignoring_case(pattern, text);
    assert!(glob::is_affordable(pattern) || pattern.len() > glob::MAX_STRETCH_LEN);
    if glob::matches(pattern, text) {
        assert!(glob::matches(&[b"*", pattern].concat(), &[b"any", text].concat()));
        assert!(glob::matches(&[b"?", pattern].concat(), &[b"a", text].concat()));
    }
    let escaped: Vec<_> = text.iter().flat_map(|&byte| [b'\\', byte]).collect();
    assert!(glob::is_affordable(&escaped) && glob::matches(&escaped, text));
    assert_eq!(glob::matches(&escaped, pattern), pattern == text);
}

fn decode(stream: &[u8], piece_len: usize, limits: RequestLimits) -> Requests {
    let (mut decoder, mut requests) = (Decoder::default(), Vec::new());
    let (mut start, mut end) = (0, 0);
    loop {
        let mut args = Vec::new();
        let (len, words) = match decoder.decode(&stream[start..end], limits, &mut args) {
            Ok(Decoded::Array { len }) => (len, args.into_iter().map(<[u8]>::to_vec).collect()),
            Ok(Decoded::Inline { len, words }) => (len, words),
            Ok(Decoded::Incomplete) if end == stream.len() => return (requests, None),
            Ok(Decoded::Incomplete) => {
                end = stream.len().min(end + piece_len);
                continue;
            }
            Err(error) => return (requests, Some(error)),
        };
        start += len;
        requests.push(words);
    }
}
