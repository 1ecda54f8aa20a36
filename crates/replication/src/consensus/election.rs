//! How a server comes to lead, and stops.

use std::time::{Duration, Instant};

use log::{info, warn};
use wire::quorum::{Configuration, Term, Vote};
use wire::{Offset, ReplId, wins_election};

use super::commit::PROBE_PERIOD;
use super::{Consensus, Leadership, SILENCE, Source, Tail};
use crate::action::Actions;
use crate::history::History;
use crate::refusal::Refusal;

/// The right to lead a term. The caller is to make this server a primary, and then pass it to
/// [`Consensus::become_leader`].
#[derive(Debug)]
#[must_use]
pub(crate) struct Succession {
    pub(super) term: Term,
    pub(super) config: Configuration,
}

/// A leader that has committed nothing for three probes is not serving.
const PATIENCE: Duration = PROBE_PERIOD.saturating_mul(3);

impl Consensus {
    /// A leader that cannot take writes stands aside for an election.
    pub fn set_can_serve(&mut self, can_serve: bool) {
        self.can_serve = can_serve;
    }

    /// Reports that this member has become a primary by a restart, or by a handover that failed. It leads
    /// only after an election.
    pub fn await_election(&mut self, now: Instant) {
        self.waiting_since = Some(now);
    }

    /// Whether this server is, or follows, a leader that works. It then grants no vote unless an
    /// operator has asked for one, which does the work of Raft's pre-vote.
    pub fn hears_leader(&self, now: Instant, source: Source) -> bool {
        match source {
            _ if !self.is_member() => false,
            Source::Own => self.is_leader() && self.can_serve && self.waited(now) < PATIENCE,
            Source::Streaming => self.progress_at.is_some_and(|at| now < at + PATIENCE),
            Source::Syncing { heard_at } => now < heard_at + SILENCE,
            Source::Lost => false,
        }
    }

    /// Grants a vote, unless this server `is_content` with the leader that it has. The caller must then
    /// [`Self::step_down`], and leave its stream.
    pub fn vote(&mut self, term: Term, candidate: ReplId, is_content: bool) -> Result<(), Refusal> {
        if !self.is_member() {
            return Err(Refusal::OtherGroup);
        }
        if term <= self.hard_state.current_term {
            return Err(Refusal::EpochEnded);
        }
        if !self.is_plausible(term) {
            return Err(Refusal::ImplausibleEpoch);
        }
        if is_content {
            return Err(Refusal::PrimaryServes);
        }
        info!("Granting epoch {term} to {candidate}");
        self.advance_term(term);
        self.voted_for = Some(candidate);
        Ok(())
    }

    /// Counts the votes that a Sentinel has brought.
    pub fn count_votes(
        &mut self,
        term: Term,
        mut votes: Vec<Vote>,
        source: Source,
        history: &History,
    ) -> Result<Succession, Refusal> {
        self.check_candidacy(term)?;
        if !self.is_intact {
            return Err(Refusal::NotElected("it cannot prove that it has every write"));
        }
        let rank = (self.last_term(), history.offset());
        // Its own counts only if it is a voter. One that has the record of its own removal may still
        // be the only one that can win.
        votes.push(Vote { voter: self.id(), rank });
        if !wins_election(self.voters(), rank, &votes) {
            return Err(Refusal::NotElected("it lacks a majority of voters with no later data"));
        }
        Ok(self.win(term, self.config().clone(), source))
    }

    /// Takes over the term of a leader that has given it up, and whose log ends at `offset`.
    pub fn inherit(&self, offset: Offset, history: &History) -> Option<Succession> {
        let is_current = self.is_intact
            && self.hard_state.current_term == self.last_term()
            && offset == history.offset()
            && self.tail.is_empty();
        let term = Term { handover: self.last_term().handover + 1, ..self.last_term() };
        is_current.then(|| Succession { term, config: self.config().clone() })
    }

    pub fn become_leader(&mut self, now: Instant, succession: Succession, history: &mut History) {
        let Succession { term, config } = succession;
        info!("Leading epoch {term}");
        self.advance_term(term);
        self.mark_intact();
        self.tail = Tail::default();
        self.waiting_since = Some(now);
        history.start_recording();
        self.write_record(config, history);
        let began = history.offset();
        self.leadership = Some(Leadership {
            began_at: now,
            began,
            expected: self.voters().iter().map(|voter| voter.id).collect(),
            // A handover carries on a term in which everything was committed.
            unsettled: if term.handover == 0 { began } else { Offset(0) },
            has_freed_a_place: false,
            has_unset_size: false,
            announced: Offset(0),
            probed_at: now,
            excused_at: now,
            recent_commit: began,
            recent_commit_at: now,
        });
    }

    /// Whether it has heard of a later term than the one that it leads, and so must step down.
    pub fn is_deposed(&self) -> bool {
        self.is_leader() && self.hard_state.current_term > self.last_term()
    }

    /// Returns whether it led. Only an election or a handover has it lead again.
    pub fn step_down(&mut self, now: Instant, actions: &mut Actions) -> bool {
        if self.leadership.take().is_none() {
            return false;
        }
        info!("No longer leading epoch {}", self.last_term());
        self.rounds.abandon(actions);
        self.waiting_since = Some(now);
        true
    }

    pub(super) fn advance_term(&mut self, term: Term) {
        if term > self.hard_state.current_term {
            self.hard_state.current_term = term;
            self.voted_for = None;
        }
    }

    /// Whether elections can have led there. A term that is made up must not use up the numbers.
    pub(super) fn is_plausible(&self, term: Term) -> bool {
        term.ballot.saturating_sub(self.hard_state.current_term.ballot) <= u32::MAX.into()
            && term.handover <= u32::MAX.into()
    }

    /// A vote counts once it is on disk, and the offset that goes with it is that of the whole log.
    pub(super) fn shown_vote(&self) -> Option<ReplId> {
        self.voted_for.filter(|_| self.is_member() && self.is_saved() && self.tail.is_empty())
    }

    /// It must have voted for itself in that term, and not have led it yet.
    pub(super) fn check_candidacy(&self, term: Term) -> Result<(), Refusal> {
        if !self.is_member() {
            return Err(Refusal::OtherGroup);
        }
        let has_voted =
            self.hard_state.current_term == term && self.shown_vote() == Some(self.id());
        if !has_voted || self.last_term() >= term {
            return Err(Refusal::NotElected("it does not stand in that epoch"));
        }
        Ok(())
    }

    pub(super) fn win(&mut self, term: Term, config: Configuration, source: Source) -> Succession {
        // A server that an operator has made the primary may stay one, whatever its priority.
        let was_chosen = source == Source::Own
            && !self.hard_state.is_interim
            && !self.settings.participation.is_reader;
        self.hard_state.is_interim = self.settings.priority == 0 && !was_chosen;
        if self.hard_state.is_interim {
            warn!(
                "This server has replica-priority 0, so it serves no client, and leads only until it can hand over"
            );
        }
        Succession { term, config }
    }
}
