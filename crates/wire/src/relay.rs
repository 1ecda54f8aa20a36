//! What passes between a member that carries a client of `primary-port`, and the primary.
//!
//! The member logs in, and sends an [`Introduction`]. Once that is [accepted](ACCEPTED), the connection
//! has none of the member's rights. It carries the client's bytes to the primary as they are, and frames
//! back: a letter, the length in four bytes with the highest first, and that many bytes.
//!
//! | Letter | What follows |
//! |---|---|
//! | `R` | Bytes for the client |
//! | `M` | A [`Move`]. It is the last frame, and the client's requests that have not run follow it |

use std::fmt;
use std::net::SocketAddr;

use crate::HostPort;

/// The client that a connection is to stand for.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Introduction {
    /// The ends of the client's own connection.
    pub peer: SocketAddr,
    pub local: SocketAddr,
    pub claim: Claim,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Claim {
    /// It has sent nothing to any primary. These are the names in its certificate.
    New {
        common_name: Option<String>,
        uris: Vec<String>,
    },
    Resume(Ticket),
}

/// Names a session that one primary has passed to the next.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket {
    /// Drawn anew for each attempt to hand over.
    pub handover: u64,
    pub client: u64,
}

/// The session has gone to another server, and nothing more will run here.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Move {
    pub successor: HostPort,
    pub ticket: Ticket,
    /// How many bytes the primary had read from the connection. It sends back all that it reads after those.
    pub read_bytes: u64,
    /// How many bytes of requests it sends back before that.
    pub unrun_bytes: u64,
}

/// Takes frames apart, however they are cut.
#[derive(Debug, Default)]
pub struct Deframer {
    /// What has come of a header, or of a move with its header.
    partial: Vec<u8>,
    /// How much of the present frame of replies is still to come.
    replies_left: usize,
}

/// What [`Deframer::strip`] has found.
#[derive(Debug, PartialEq, Eq)]
pub struct Stripped {
    /// The buffer now starts with this many bytes for the client.
    pub replies_len: usize,
    /// With the offset in the buffer of what follows it.
    pub moved: Option<(Move, usize)>,
}

/// The reply to an introduction, after which the frames begin.
pub const ACCEPTED: &[u8] = b"+OK\r\n";
/// Starts an error that another attempt would not cure. The rest is the error for the client.
pub const REFUSED: &str = "REFUSED ";
/// Bounds what a sender must copy aside when the socket takes only a part of a frame.
pub const MAX_FRAME_BYTES: usize = 64 * 1024;

const HEADER_LEN: usize = 5;
const REPLIES: u8 = b'R';
const MOVE: u8 = b'M';

/// What precedes `len` bytes for the client, which are at most [`MAX_FRAME_BYTES`].
pub fn replies_header(len: usize) -> [u8; HEADER_LEN] {
    header(REPLIES, len)
}

/// Appends as many frames as these bytes for the client need.
pub fn put_replies(out: &mut Vec<u8>, replies: &[u8]) {
    for part in replies.chunks(MAX_FRAME_BYTES) {
        out.extend(replies_header(part.len()));
        out.extend_from_slice(part);
    }
}

impl Introduction {
    /// The whole request.
    pub fn words(&self) -> Vec<String> {
        let mut words = vec!["GROUP".into(), "RELAY".into()];
        words.extend([self.peer, self.local].map(|end| end.to_string()));
        match &self.claim {
            Claim::Resume(ticket) => words.extend(["RESUME".into(), ticket.to_string()]),
            Claim::New { common_name, uris } => {
                words.extend(common_name.iter().flat_map(|name| ["CN".into(), name.clone()]));
                words.extend(uris.iter().flat_map(|uri| ["URI".into(), uri.clone()]));
            }
        }
        words
    }

    /// Takes what follows `GROUP RELAY`.
    pub fn parse(args: &[&[u8]]) -> Option<Self> {
        let words: Vec<_> =
            args.iter().map(|arg| str::from_utf8(arg).ok()).collect::<Option<_>>()?;
        let ([peer, local], options) = words.split_first_chunk()?;
        let claim = Claim::parse(options)?;
        Some(Self { peer: peer.parse().ok()?, local: local.parse().ok()?, claim })
    }
}

impl Claim {
    /// Reads `RESUME ticket`, or `[CN name] [URI uri ...]`.
    fn parse(words: &[&str]) -> Option<Self> {
        if let ["RESUME", ticket] = words {
            return Ticket::parse(ticket).map(Self::Resume);
        }
        let (common_name, mut rest) = match words {
            ["CN", name, rest @ ..] => (Some((*name).to_owned()), rest),
            _ => (None, words),
        };
        let mut uris = Vec::new();
        while let ["URI", uri, later @ ..] = rest {
            uris.push((*uri).to_owned());
            rest = later;
        }
        rest.is_empty().then_some(Self::New { common_name, uris })
    }
}

impl Ticket {
    fn parse(text: &str) -> Option<Self> {
        let (handover, client) = text.split_once('-')?;
        Some(Self { handover: handover.parse().ok()?, client: client.parse().ok()? })
    }
}

impl fmt::Display for Ticket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.handover, self.client)
    }
}

impl Move {
    /// Appends its frame.
    pub fn put(&self, out: &mut Vec<u8>) {
        let Self { successor, ticket, read_bytes, unrun_bytes } = self;
        let text = format!("{successor} {ticket} {read_bytes} {unrun_bytes}");
        out.extend(header(MOVE, text.len()));
        out.extend(text.bytes());
    }

    /// How many bytes follow the frame, if `sent_bytes` have been written to the connection in all.
    pub fn returned_bytes(&self, sent_bytes: u64) -> Option<u64> {
        sent_bytes.checked_sub(self.read_bytes)?.checked_add(self.unrun_bytes)
    }

    fn parse(payload: &[u8]) -> Option<Self> {
        let words: Vec<_> = str::from_utf8(payload).ok()?.split(' ').collect();
        let [successor, ticket, read_bytes, unrun_bytes] = words[..] else { return None };
        Some(Self {
            successor: HostPort::parse(successor)?,
            ticket: Ticket::parse(ticket)?,
            read_bytes: read_bytes.parse().ok()?,
            unrun_bytes: unrun_bytes.parse().ok()?,
        })
    }
}

impl Deframer {
    /// Takes the next bytes of the connection, and moves those for the client to the buffer's start.
    /// `None` if they are not frames. It must not be called again after that, or after a move.
    pub fn strip(&mut self, buffer: &mut [u8]) -> Option<Stripped> {
        let mut replies_len = 0;
        let mut at = 0;
        while at < buffer.len() {
            if self.replies_left > 0 {
                let len = self.replies_left.min(buffer.len() - at);
                buffer.copy_within(at..at + len, replies_len);
                self.replies_left -= len;
                replies_len += len;
                at += len;
                continue;
            }
            self.partial.push(buffer[at]);
            at += 1;
            let Some((&[letter, len @ ..], payload)) =
                self.partial.split_first_chunk::<HEADER_LEN>()
            else {
                continue;
            };
            match (letter, u32::from_be_bytes(len) as usize) {
                (REPLIES, len @ ..=MAX_FRAME_BYTES) => {
                    self.replies_left = len;
                    self.partial.clear();
                }
                (MOVE, len @ ..=MAX_FRAME_BYTES) if payload.len() < len => {}
                (MOVE, ..=MAX_FRAME_BYTES) => {
                    return Some(Stripped {
                        replies_len,
                        moved: Some((Move::parse(payload)?, at)),
                    });
                }
                _ => return None,
            }
        }
        Some(Stripped { replies_len, moved: None })
    }
}

fn header(letter: u8, len: usize) -> [u8; HEADER_LEN] {
    let [a, b, c, d] = (len as u32).to_be_bytes();
    [letter, a, b, c, d]
}

#[cfg(test)]
mod tests {
    use super::*;

    const TICKET: Ticket = Ticket { handover: u64::MAX, client: 7 };

    fn moved() -> Move {
        let successor = HostPort { host: "::1".into(), port: 6379 };
        Move { successor, ticket: TICKET, read_bytes: 10, unrun_bytes: 4 }
    }

    #[test]
    fn frames_are_read_wherever_they_are_cut_and_no_reply_passes_for_a_move() {
        let mut forged = Vec::new();
        moved().put(&mut forged);
        let mut stream = Vec::new();
        put_replies(&mut stream, b"+OK\r\n");
        put_replies(&mut stream, &forged);
        moved().put(&mut stream);
        stream.extend(b"PING");
        for len in 1..=stream.len() {
            let mut deframer = Deframer::default();
            let mut replies = Vec::new();
            let end = stream.chunks(len).enumerate().find_map(|(index, chunk)| {
                let mut buffer = chunk.to_vec();
                let stripped = deframer.strip(&mut buffer).unwrap();
                replies.extend_from_slice(&buffer[..stripped.replies_len]);
                stripped.moved.map(|(moved, at)| (moved, &stream[index * len + at..]))
            });
            assert_eq!(replies, [b"+OK\r\n", &forged[..]].concat(), "{len}");
            assert_eq!(end, Some((moved(), &b"PING"[..])), "{len}");
        }
    }

    #[test]
    fn what_is_no_frame_is_refused() {
        for bytes in [&b"+OK\r\n"[..], b"R\0\x01\0\x01", b"M\xff\0\0\0", b"M\0\0\0\x01x"] {
            assert_eq!(Deframer::default().strip(&mut bytes.to_vec()), None);
        }
    }

    #[test]
    fn what_the_primary_had_not_read_comes_back_after_what_it_had_not_run() {
        assert_eq!(moved().returned_bytes(13), Some(7));
        assert_eq!(moved().returned_bytes(9), None);
    }

    #[test]
    fn an_introduction_is_read_back() {
        let new = |common_name: Option<&str>, uris: &[&str]| Claim::New {
            common_name: common_name.map(Into::into),
            uris: uris.iter().map(|&uri| uri.into()).collect(),
        };
        let claims = [
            new(None, &[]),
            new(Some("RESUME"), &["a b", "CN"]),
            new(None, &["x"]),
            Claim::Resume(TICKET),
        ];
        for claim in claims {
            let [peer, local] = ["[fe80::1%2]:5", "10.0.0.1:6380"].map(|end| end.parse().unwrap());
            let introduction = Introduction { peer, local, claim };
            let words = introduction.words();
            let args: Vec<_> = words[2..].iter().map(String::as_bytes).collect();
            assert_eq!(Introduction::parse(&args), Some(introduction));
            assert_eq!(Introduction::parse(&args[..args.len() - 1]), None);
        }
    }
}
