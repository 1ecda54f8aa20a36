//! The `QUORUM` command.

use super::{Rank, RelayedPosition, Term};
use crate::{HostPort, Offset, ReplId, printable};

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Request {
    /// `GRANT`, which is Raft's RequestVote. A Sentinel sends it on the candidate's behalf.
    Vote {
        term: Term,
        candidate: ReplId,
        /// An operator wants the election, so a leader that serves is no reason to refuse.
        is_asked: bool,
    },
    /// Brings a candidate the votes of servers whose logs are intact.
    Lead {
        term: Term,
        votes: Vec<Vote>,
    },
    /// Brings it those of every voter, each with the latest record that it remembers.
    Recover {
        term: Term,
        votes: Vec<(Vote, RelayedPosition)>,
    },
    /// Tells a blank server of a group that exists already.
    Known {
        group: ReplId,
        current_term: Term,
        members: Vec<HostPort>,
    },
    /// A voter, by its ID or address.
    Remove(String),
    Forget,
    Force,
}

/// A vote that has been granted, with where the voter's log ends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Vote {
    pub voter: ReplId,
    pub rank: Rank,
}

impl Request {
    /// Reads the arguments that follow `QUORUM`.
    pub fn parse(args: &[&[u8]]) -> Option<Self> {
        let words: Vec<_> = args.iter().map(|word| printable(word).to_ascii_lowercase()).collect();
        let words: Vec<_> = words.iter().map(String::as_str).collect();
        let id = |word: &str| ReplId::parse(word.as_bytes());
        // A handover needs no election.
        let ballot = |word| Term::parse(word).filter(|term| term.handover == 0);
        Some(match words[..] {
            ["grant", term, candidate] | ["grant", term, candidate, "asked"] => Self::Vote {
                term: ballot(term)?,
                candidate: id(candidate)?,
                is_asked: words.len() == 4,
            },
            ["lead", term, "recover", ..] => {
                let (votes, []) = args[3..].as_chunks() else { return None };
                let votes = votes.iter().map(|&[voter, term, offset, record]| {
                    let record = RelayedPosition::parse(str::from_utf8(record).ok()?)?;
                    Some((Vote::parse([voter, term, offset])?, record))
                });
                Self::Recover { term: ballot(term)?, votes: votes.collect::<Option<_>>()? }
            }
            ["lead", term, ..] => {
                let (votes, []) = args[2..].as_chunks() else { return None };
                let votes = votes.iter().copied().map(Vote::parse);
                Self::Lead { term: ballot(term)?, votes: votes.collect::<Option<_>>()? }
            }
            ["known", group, term, ref members @ ..] => Self::Known {
                group: id(group)?,
                current_term: Term::parse(term)?,
                members: members.iter().copied().map(HostPort::parse).collect::<Option<_>>()?,
            },
            ["remove", voter] => Self::Remove(voter.into()),
            ["forget"] => Self::Forget,
            ["force"] => Self::Force,
            _ => return None,
        })
    }

    /// The whole command.
    pub fn words(&self) -> Vec<String> {
        let mut words = vec!["QUORUM".to_owned()];
        match self {
            Self::Vote { term, candidate, is_asked } => {
                words.extend(["GRANT".into(), term.ballot.to_string(), candidate.to_string()]);
                words.extend(is_asked.then(|| "ASKED".into()));
            }
            Self::Lead { term, votes } => {
                words.extend(["LEAD".into(), term.ballot.to_string()]);
                words.extend(votes.iter().flat_map(Vote::words));
            }
            Self::Recover { term, votes } => {
                words.extend(["LEAD".into(), term.ballot.to_string(), "RECOVER".into()]);
                for (vote, record) in votes {
                    words.extend(vote.words());
                    words.push(record.to_string());
                }
            }
            Self::Known { group, current_term, members } => {
                words.extend(["KNOWN".into(), group.to_string(), current_term.to_string()]);
                words.extend(members.iter().map(HostPort::to_string));
            }
            Self::Remove(voter) => words.extend(["REMOVE".into(), voter.clone()]),
            Self::Forget => words.push("FORGET".into()),
            Self::Force => words.push("FORCE".into()),
        }
        words
    }
}

impl Vote {
    fn parse([voter, term, offset]: [&[u8]; 3]) -> Option<Self> {
        let term = Term::parse(str::from_utf8(term).ok()?)?;
        Some(Self { voter: ReplId::parse(voter)?, rank: (term, Offset::parse(offset)?) })
    }

    fn words(&self) -> [String; 3] {
        let (term, offset) = self.rank;
        [self.voter.to_string(), term.to_string(), offset.to_string()]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `ID` stands for a member's ID, and `_` for a space within a word.
    fn words(text: &str) -> Vec<String> {
        let spell = |word: &str| word.replace("ID", &"a".repeat(40)).replace('_', " ");
        text.split(' ').map(spell).collect()
    }

    fn parse(text: &str) -> Option<Request> {
        let words = words(text);
        Request::parse(&words[1..].iter().map(String::as_bytes).collect::<Vec<_>>())
    }

    #[test]
    fn each_request_is_written_as_it_is_read() {
        for text in [
            "QUORUM GRANT 3 ID",
            "QUORUM GRANT 3 ID ASKED",
            "QUORUM LEAD 3 ID 2.1 90 ID 2.0 70",
            "QUORUM LEAD 3 RECOVER ID 2.1 90 2.1_40_ID@db:1_level_9_weights_2",
            "QUORUM KNOWN ID 2.1 db:1 ::1:2",
            "QUORUM REMOVE db:1",
            "QUORUM FORGET",
            "QUORUM FORCE",
        ] {
            assert_eq!(parse(text).expect(text).words(), words(text));
        }
    }

    #[test]
    fn a_request_that_is_cut_short_or_elects_in_a_handover_is_refused() {
        for text in ["QUORUM GRANT 3.1 ID", "QUORUM GRANT 3 ID NOW", "QUORUM LEAD 3 ID 2.1"] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
