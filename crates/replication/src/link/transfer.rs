//! Finding where a snapshot ends in the bytes from the primary.

use bytes::{Buf, Bytes, BytesMut};

use crate::ReplId;

/// How the primary delimits its snapshot.
#[derive(Debug)]
pub(super) enum Framing {
    /// `$<length>`: this many bytes are still to come.
    Counted(u64),
    /// `$EOF:<mark>`: the mark is sent again at the end, and then nothing until the replica
    /// acknowledges. So only the last bytes received can be the mark.
    Marked([u8; MARK_LEN]),
}

const MARK_LEN: usize = ReplId::LEN;

impl Framing {
    pub(super) fn parse(header: &[u8]) -> Option<Framing> {
        match header.strip_prefix(b"$EOF:") {
            Some(mark) => mark.try_into().ok().map(Framing::Marked),
            None => resp_codec::parse_u64(header.strip_prefix(b"$")?).map(Framing::Counted),
        }
    }

    /// Takes from `input` what is surely snapshot, and says whether that was the last of it.
    pub(super) fn take(&mut self, input: &mut BytesMut) -> (Bytes, bool) {
        match self {
            Framing::Counted(left) => {
                let len = (*left).min(input.len() as u64);
                *left -= len;
                (input.split_to(len as usize).freeze(), *left == 0)
            }
            Framing::Marked(mark) => {
                let data = input.split_to(input.len().saturating_sub(MARK_LEN)).freeze();
                let is_last = input[..] == mark[..];
                if is_last {
                    input.advance(MARK_LEN);
                }
                (data, is_last)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Feeds `wire` in pieces of every size, and expects the snapshot and then `rest`.
    fn check(header: &str, wire: &str, snapshot: &str, rest: &str) {
        for piece_len in 1..=wire.len() {
            let mut framing = Framing::parse(header.as_bytes()).unwrap();
            let mut input = BytesMut::new();
            let mut found = Vec::new();
            let mut pieces = wire.as_bytes().chunks(piece_len);
            loop {
                input.extend_from_slice(pieces.next().expect("the end was missed"));
                let (data, is_last) = framing.take(&mut input);
                found.extend(data);
                if is_last {
                    break;
                }
            }
            input.extend(pieces.flatten());
            assert_eq!((&found[..], &input[..]), (snapshot.as_bytes(), rest.as_bytes()));
        }
    }

    #[test]
    fn the_end_is_found_however_the_bytes_are_split() {
        let mark = "ab".repeat(20);
        check("$5", "REDISPING", "REDIS", "PING");
        check(&format!("$EOF:{mark}"), &format!("REDIS{mark}"), "REDIS", "");
    }

    #[test]
    fn other_headers_are_refused() {
        for header in ["$-1", "$", "$EOF:short", "+OK", "5"] {
            assert!(Framing::parse(header.as_bytes()).is_none(), "{header}");
        }
    }
}
