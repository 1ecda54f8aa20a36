//! The election of a group in which no majority can prove its log intact, and every voter is back.
//!
//! No change of the voters is committed before a majority of them have it in their files. So if all
//! those of the latest record that any of them remembers have voted, no other leader can be left,
//! although writes may be missing.

use log::warn;
use wire::quorum::{Configuration, RelayedPosition, Term, Vote};

use super::{Consensus, Source, Succession};
use crate::history::History;
use crate::refusal::Refusal;

impl Consensus {
    /// Each vote comes with the latest record that its voter remembers.
    pub fn count_recovery_votes(
        &mut self,
        term: Term,
        votes: &[(Vote, RelayedPosition)],
        source: Source,
        history: &History,
    ) -> Result<Succession, Refusal> {
        self.check_candidacy(term)?;
        let Some(mut latest) = self.hard_state.record.clone().filter(|_| self.can_recover()) else {
            return Err(Refusal::NotElected("it is to wait for an operator"));
        };
        for (vote, record) in votes {
            let record = record.in_full().ok_or(Refusal::Syntax)?;
            if vote.rank > (self.last_term(), history.offset()) {
                return Err(Refusal::NotElected("another member has later data"));
            }
            if record.rank() > latest.rank() {
                latest = record;
            }
        }
        let has_voted = |id| id == self.id() || votes.iter().any(|(vote, _)| vote.voter == id);
        if !latest.config.voters.iter().all(|voter| has_voted(voter.id)) {
            return Err(Refusal::NotElected("it lacks the grant of some voter"));
        }
        warn!(
            "No majority could prove that it has every write. All voters are back, and this server has the most, so it leads. Acknowledged writes may have been lost"
        );
        Ok(self.win(term, Configuration { lossy_term: Some(term), ..latest.config }, source))
    }

    /// Whether this server would take part in one.
    pub(super) fn can_recover(&self) -> bool {
        let has_own_files = !self.hard_state.is_altered && self.hard_state.record.is_some();
        self.settings.recovers && self.is_member() && has_own_files
    }
}
