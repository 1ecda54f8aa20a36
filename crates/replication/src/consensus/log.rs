//! The log, and how a follower comes by it. It holds each write at once, and applies it when it is
//! committed.

use std::time::Instant;

use log::{info, warn};
use wire::Offset;
use wire::quorum::{LogPosition, Note, Offer};

use super::{Consensus, Source, Tail, Treatment};
use crate::action::Actions;
use crate::hard_state::Proof;
use crate::history::History;

/// What has come of some bytes of the stream.
pub(crate) struct Receipt {
    /// They had a note, which is to be acknowledged at once.
    pub wants_ack: bool,
    /// Why nothing more can be taken from this stream.
    pub failure: Option<String>,
}

/// A longer tail is applied, committed or not. A leader without a majority stops writing within
/// seconds, so this is reached only by single large values, or by days of Sentinels' hellos.
const MAX_TAIL_BYTES: u64 = 64 << 20;

impl Consensus {
    #[inline]
    pub fn tail(&self) -> &Tail {
        &self.tail
    }

    pub fn log_end(&self, history: &History) -> Offset {
        history.offset() + self.tail.len()
    }

    /// The log has had no change since this offset.
    pub fn log_idle_since(&self, history: &History) -> Offset {
        let held = self.tail.last_change().filter(|_| !self.tail.is_empty());
        held.unwrap_or(history.idle_since())
    }

    /// What this server says as it gives its stream to another.
    pub fn offer(&self, history: &History) -> Option<Offer> {
        Some(Offer {
            group: self.hard_state.group?,
            leads: self.is_leader(),
            position: self.applied_record.at(history.offset()),
        })
    }

    /// Why this server must not take a stream that is offered so, if it must not.
    pub fn objection(&self, offer: Option<&Offer>, is_full_sync: bool) -> Option<&'static str> {
        let group = self.hard_state.group?;
        match offer {
            None => Some("it is no member of a group with durability quorum"),
            Some(offer) if offer.group != group => Some("it is a member of another group"),
            Some(offer) if offer.position.term < self.hard_state.current_term => {
                Some("its epoch has ended")
            }
            Some(offer) if is_full_sync && !offer.leads && self.is_intact && self.is_voter() => {
                Some("a voter takes a full sync only from the primary")
            }
            Some(_) => None,
        }
    }

    /// Reports that a snapshot is on its way.
    pub fn handle_full_sync(&mut self, offer: Option<Offer>) {
        if let Some(offer) = &offer {
            self.accept(offer);
        }
        self.incoming = offer;
    }

    /// Reports that the stream goes on after `offset`.
    pub fn handle_resumed(&mut self, offer: Offer, offset: Offset) {
        self.accept(&offer);
        self.committed = self.committed.min(offset);
        self.catch_up_with(offer);
    }

    pub fn handle_snapshot_loaded(&mut self, actions: &mut Actions) {
        self.handle_data_discarded(actions);
        let Some(offer) = self.incoming.take() else { return };
        if !offer.leads {
            self.hard_state.proof = Proof::Nothing;
        }
        self.catch_up_with(offer);
    }

    /// Reports that the other server's next byte follows `offset`.
    pub fn handle_stream_started(&mut self, now: Instant, offset: Offset, history: &History) {
        let Some(applied) = history.position() else { return };
        self.tail.resume(applied, offset);
        self.handle_progress(offset);
        self.progress_at = Some(now);
    }

    /// Appends to the log.
    pub fn handle_stream(
        &mut self,
        now: Instant,
        data: &[u8],
        treat: impl FnMut(&[&[u8]]) -> Treatment,
    ) -> Receipt {
        let mut notes = Vec::new();
        let failure = self.tail.receive(data, treat, &mut notes).err();
        let wants_ack = !notes.is_empty();
        for (note, end) in notes {
            self.take_note(now, note, end);
        }
        Receipt { wants_ack, failure }
    }

    /// The next commands to apply. With `takes_all`, or if an election or a full sync needs that,
    /// they include what is not committed.
    pub fn poll_committed(&mut self, takes_all: bool, source: Source) -> &[u8] {
        let has_voted = self.voted_for.is_some() && self.hard_state.current_term > self.last_term();
        let is_in_full_sync = matches!(source, Source::Syncing { .. });
        let takes_all =
            takes_all || has_voted || is_in_full_sync || self.tail.len() > MAX_TAIL_BYTES;
        let end = if takes_all { Offset(u64::MAX) } else { self.tail.safe_end(self.committed) };
        self.tail.release(end)
    }

    /// Has [`Self::poll_committed`] give again what it gave and was not applied.
    pub fn recall_committed(&mut self) {
        self.tail.recall();
    }

    /// Gives the AOF each write that is held, with the database that it needs.
    pub fn log_tail(&mut self, write: impl FnMut(Option<usize>, &[u8])) {
        self.tail.log(write);
    }

    /// Reports that so many bytes of the stream were applied. Returns whether they were the tail's.
    #[inline]
    pub fn handle_applied(&mut self, len: usize) -> bool {
        let was_held = !self.tail.is_empty();
        if was_held {
            self.tail.handle_applied(len);
        }
        was_held
    }

    /// Reports that the data is about to pass a note.
    pub fn handle_note_applied(&mut self, note: Note, history: &History) {
        let end = || history.offset() + note.encode().len() as u64;
        if let Note::Record(term, config) = &note {
            self.applied_record =
                LogPosition { term: *term, offset: end(), config: config.clone() };
        }
        if self.tail.is_empty() {
            let end = end();
            self.take_note(self.checked_at, note, end);
        }
    }

    /// Reports that the data is no longer that of the log. The files may still be.
    pub fn handle_data_discarded(&mut self, actions: &mut Actions) {
        self.is_intact = false;
        self.goal = None;
        self.record = LogPosition::default();
        self.applied_record = LogPosition::default();
        self.tail = Tail::default();
        self.committed = Offset(0);
        self.rounds.abandon(actions);
    }

    /// Reports that a write that was held cannot be applied. The data stays, and so does its term.
    pub fn handle_unapplied(&mut self, actions: &mut Actions) {
        let applied = self.applied_record.clone();
        self.handle_data_discarded(actions);
        self.record = applied.clone();
        self.applied_record = applied;
        self.hard_state.proof = Proof::Nothing;
        self.hard_state.is_altered = true;
    }

    /// Whether the data may have been acknowledged, should the full sync that is under way lack some of it.
    pub fn is_overruled(&self, history: &History) -> bool {
        let lossy_term = self.incoming.as_ref().and_then(|offer| offer.position.config.lossy_term);
        lossy_term > Some(self.last_term()) || self.committed >= to_confirm(history)
    }

    /// Takes a record that has joined the log. It counts at once, committed or not.
    pub(super) fn append_record(&mut self, record: LogPosition) {
        self.hard_state.remember(&record);
        self.record = record;
    }

    /// Reports how far the log has come. A leader has all that this server can have acknowledged,
    /// since its term is not below the current one.
    pub(super) fn handle_progress(&mut self, log_end: Offset) {
        let Some(goal) = self.goal.take_if(|goal| log_end >= goal.position.offset) else { return };
        for record in [&mut self.record, &mut self.applied_record] {
            if !self.is_intact && record.offset <= goal.position.offset {
                record.clone_from(&goal.position);
            }
        }
        if goal.leads {
            info!("Caught up with the primary, so this server's vote counts");
            self.mark_intact();
        } else if self.hard_state.is_newcomer {
            // The leader does not know of a replica's replica.
            warn!(
                "This server follows a replica, so it gets no vote. If it is to replace a voter, point it at the primary with REPLICAOF"
            );
            self.hard_state.is_newcomer = false;
        }
    }

    pub(super) fn mark_intact(&mut self) {
        self.is_intact = true;
        self.goal = None;
        self.hard_state.is_altered = false;
    }

    /// Joins the group of a stream that has been accepted, and leaves every earlier term.
    fn accept(&mut self, offer: &Offer) {
        if self.hard_state.group.replace(offer.group).is_none() {
            info!("Joining group {} as {}", offer.group, self.id());
        }
        self.advance_term(offer.position.term);
        self.hard_state.remember(&offer.position);
        self.hard_state.is_interim = false;
    }

    /// Sets out to learn from a stream what this server no longer knows.
    fn catch_up_with(&mut self, offer: Offer) {
        self.goal = Some(offer).filter(|offer| !self.is_intact || !offer.leads);
    }

    fn take_note(&mut self, now: Instant, note: Note, end: Offset) {
        match note {
            Note::Probe(committed) if committed > self.committed => {
                self.committed = committed;
                self.progress_at = Some(now);
            }
            Note::Record(term, config) => {
                self.append_record(LogPosition { term, offset: end, config });
            }
            Note::Learner(id) if id == self.id() => self.hard_state.is_newcomer = false,
            Note::Probe(_) | Note::Learner(_) | Note::Question => {}
        }
    }
}

/// What must be committed before a follower's data may be shown. Data that has no position may hold
/// any write, so nothing confirms it.
#[inline]
pub(super) fn to_confirm(history: &History) -> Offset {
    match (history.backlog(), history.latest_write()) {
        (Some(_), _) => history.idle_since(),
        (None, Some(_)) => Offset(u64::MAX),
        (None, None) => Offset(0),
    }
}
