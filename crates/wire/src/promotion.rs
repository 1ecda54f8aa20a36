//! Whether a server can become the primary. Servers, Sentinels and tools all ask here.

use crate::Info;
use crate::quorum::{Rank, Vote, Voters};

/// What rules a server out by its own account, whatever the others say.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unfit {
    Loading,
    Stale,
    Drifted,
    Unwanted,
}

impl Unfit {
    /// `priority` is the last `replica-priority` that it has given, since a primary gives none.
    pub fn of(info: &Info, priority: u64) -> Option<Self> {
        let faults = [
            (info.loading, Self::Loading),
            (info.is_stale, Self::Stale),
            (info.has_drifted, Self::Drifted),
            (priority == 0, Self::Unwanted),
        ];
        faults.into_iter().find(|(applies, _)| *applies).map(|(_, fault)| fault)
    }

    pub fn reason(self) -> &'static str {
        match self {
            Self::Loading => "it is loading its data",
            Self::Stale => "it has restarted without the data that a replica has",
            Self::Drifted => "it has failed to apply a write, and waits for a full sync",
            Self::Unwanted => "its replica-priority is 0",
        }
    }
}

/// With `durability quorum`: whether a majority of the voters are among those who have voted, with a
/// log that is no later than the candidate's. Each counts once, and a learner not at all.
pub fn wins_election(voters: &Voters, candidate: Rank, votes: &[Vote]) -> bool {
    let supports = |id| votes.iter().any(|vote| vote.voter == id && vote.rank <= candidate);
    voters.is_majority(voters.iter().filter(|voter| supports(voter.id)).count())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::quorum::{Term, Voter};
    use crate::{Offset, ReplId};

    fn id(digit: u8) -> ReplId {
        ReplId::parse(&[digit; ReplId::LEN]).unwrap()
    }

    fn rank(ballot: u64, offset: u64) -> Rank {
        (Term::of_ballot(ballot), Offset(offset))
    }

    #[test]
    fn it_takes_a_majority_of_different_voters_with_no_later_log() {
        let voters = Voters(b"abc".map(|digit| Voter { id: id(digit), address: None }).into());
        for (second, wins) in [
            (Vote { voter: id(b'b'), rank: rank(2, 50) }, true),
            (Vote { voter: id(b'b'), rank: rank(1, 90) }, true),
            (Vote { voter: id(b'b'), rank: rank(2, 51) }, false),
            (Vote { voter: id(b'b'), rank: rank(3, 10) }, false),
            (Vote { voter: id(b'a'), rank: rank(2, 50) }, false),
            (Vote { voter: id(b'd'), rank: rank(2, 50) }, false),
        ] {
            let votes = [Vote { voter: id(b'a'), rank: rank(2, 50) }, second];
            assert_eq!(wins_election(&voters, rank(2, 50), &votes), wins, "{second:?}");
        }
    }

    #[test]
    fn a_server_that_has_drifted_is_not_merely_unwanted() {
        let drifted = Info { has_drifted: true, ..Info::default() };
        assert_eq!(Unfit::of(&drifted, 0), Some(Unfit::Drifted));
        assert_eq!(Unfit::of(&Info::default(), 0), Some(Unfit::Unwanted));
        assert_eq!(Unfit::of(&Info::default(), 1), None);
    }
}
