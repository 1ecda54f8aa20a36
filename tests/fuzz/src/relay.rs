//! What passes between members for the clients of `primary-port`.

use session::Session;
use wire::relay::{Deframer, Introduction, Move};

/// Frames mean the same whole as in pieces, whose size the first byte gives. The rest is also tried as
/// an introduction.
pub fn frames(input: &[u8]) {
    let Some((&piece_len, stream)) = input.split_first() else { return };
    let whole = strip(stream, stream.len().max(1));
    assert_eq!(whole, strip(stream, usize::from(piece_len) + 1));

    if let Some(introduction) = Introduction::parse(&crate::split(stream, b' ')) {
        let words = introduction.words();
        let args: Vec<_> = words[2..].iter().map(String::as_bytes).collect();
        assert_eq!(Introduction::parse(&args), Some(introduction));
    }
}

pub fn session(input: &[u8]) {
    if let Ok(session) = Session::decode(input) {
        assert_eq!(Session::decode(&session.encode()), Ok(session));
    }
}

/// The client's bytes, and the move with its end's offset.
type Contents = (Vec<u8>, Option<(Move, usize)>);

/// `None` if the stream is malformed.
fn strip(stream: &[u8], piece_len: usize) -> Option<Contents> {
    let mut deframer = Deframer::default();
    let mut replies = Vec::new();
    for (index, piece) in stream.chunks(piece_len).enumerate() {
        let mut buffer = piece.to_vec();
        let stripped = deframer.strip(&mut buffer)?;
        replies.extend(&buffer[..stripped.replies_len]);
        if let Some((moved, end)) = stripped.moved {
            return Some((replies, Some((moved, index * piece_len + end))));
        }
    }
    Some((replies, None))
}
