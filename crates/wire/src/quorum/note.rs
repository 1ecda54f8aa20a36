//! What a primary adds to the stream for the consensus.

use resp_codec::encode_request;

use super::{Configuration, FIRST_LEVEL, Term};
use crate::{Offset, ReplId};

/// A replica acknowledges each at once.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Note {
    /// As for `WAIT`.
    Question,
    /// The stream is committed up to this offset.
    Probe(Offset),
    /// This newcomer has caught up, and is not needed as a voter.
    Learner(ReplId),
    Record(Term, Configuration),
}

const LEARNER: &str = "learner:";

impl Note {
    /// Reads what follows `REPLCONF GETACK`. `None` if that is of a later protocol level.
    pub fn parse(args: &[&[u8]]) -> Option<Self> {
        let text = |word| std::str::from_utf8(word).ok();
        match args {
            [b"*", b"EPOCH", term, b"VOTERS" | b"CONFIG", config] => {
                Some(Self::Record(Term::parse(text(term)?)?, Configuration::parse(text(config)?)?))
            }
            [b"*"] => Some(Self::Question),
            [word] => match word.strip_prefix(LEARNER.as_bytes()) {
                Some(id) => ReplId::parse(id).map(Self::Learner),
                None => Offset::parse(word).map(Self::Probe),
            },
            _ => None,
        }
    }

    /// Each has the form of `REPLCONF GETACK`, which a peer that follows the stream takes in its stride.
    pub fn encode(&self) -> Vec<u8> {
        let mut wire = Vec::with_capacity(64);
        let mut write = |words: &[&str]| {
            encode_request(&mut wire, &[&["REPLCONF", "GETACK"], words].concat());
        };
        match self {
            Self::Question => write(&["*"]),
            Self::Probe(committed) => write(&[&committed.to_string()]),
            Self::Learner(id) => write(&[&format!("{LEARNER}{id}")]),
            Self::Record(term, config) => {
                let keyword = if config.level == FIRST_LEVEL { "VOTERS" } else { "CONFIG" };
                write(&["*", "EPOCH", &term.to_string(), keyword, &config.to_string()]);
            }
        }
        wire
    }
}
