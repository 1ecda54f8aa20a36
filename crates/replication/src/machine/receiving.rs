//! With `durability quorum`: a replica holds each write at once, and applies it when it is committed.

use std::time::Instant;

use super::Replication;
use crate::history::Claim;
use crate::link::LinkState;
use crate::quorum::{Mark, Note, Tail};
use crate::{Offset, Position, Treatment, Version};

/// A longer tail is applied, committed or not. A primary without a majority stops writing within
/// seconds, so this is reached only by single large values, or by days of Sentinels' hellos.
const MAX_TAIL_BYTES: u64 = 64 << 20;

impl Replication {
    /// Whether what arrives after [`crate::Action::ApplyStream`] is to go to [`Self::handle_stream`].
    /// A caller that applies it at once instead is correct too, and has its readers wait.
    #[inline]
    pub fn holds_back_stream(&self) -> bool {
        self.membership().is_some()
    }

    /// Takes more of the stream, none of which may be applied before [`Self::poll_committed`] gives
    /// it back. What is not understood ends the link, and the server keeps its vote for the rest.
    pub fn handle_stream(
        &mut self,
        now: Instant,
        data: &[u8],
        treat: impl FnMut(&[&[u8]]) -> Treatment,
    ) {
        let is_up = self.link_state() == Some(LinkState::Connected);
        let Some(quorum) = self.quorum.as_mut().filter(|_| is_up) else { return };
        let mut notes = Vec::new();
        let outcome = quorum.tail.receive(data, treat, &mut notes);
        for (note, offset) in notes {
            self.take_note(now, note, offset);
        }
        if let Err(cause) = outcome {
            self.give_up_stream(now, &cause);
        }
    }

    /// The next commands to apply, and to pass to [`Self::handle_applied`]. With `takes_all`, or if an
    /// election or a full sync needs that, they include what is not committed.
    pub fn poll_committed(&mut self, takes_all: bool) -> &[u8] {
        let is_in_full_sync = self.link_state() == Some(LinkState::Sync);
        let Some(quorum) = &mut self.quorum else { return &[] };
        let has_granted = quorum.grantee.is_some() && quorum.memory.promised > quorum.record.epoch;
        let takes_all =
            takes_all || has_granted || is_in_full_sync || quorum.tail.len() > MAX_TAIL_BYTES;
        let end = if takes_all { Offset(u64::MAX) } else { quorum.tail.safe_end(quorum.committed) };
        quorum.tail.release(end)
    }

    /// Has [`Self::poll_committed`] give again what it gave and was not applied. Returns the database
    /// in which that is to run.
    pub fn recall_committed(&mut self) -> usize {
        self.quorum.iter_mut().for_each(|quorum| quorum.tail.recall());
        self.history.db()
    }

    /// Whether any of the stream is held and not applied.
    #[inline]
    pub fn has_tail(&self) -> bool {
        self.tail().is_some()
    }

    /// Gives the AOF each write that is held, with the database that it needs.
    pub fn log_tail(&mut self, write: impl FnMut(Option<usize>, &[u8])) {
        if let Some(quorum) = &mut self.quorum {
            quorum.tail.log(write);
        }
    }

    /// Whether the AOF is ahead of the data, so that it has the next command to be applied already.
    #[inline]
    pub fn has_logged_tail(&self) -> bool {
        self.tail().is_some_and(|tail| tail.logged_len() > 0)
    }

    /// The [`Self::position`] that the data will have once the tail is applied.
    pub fn log_position(&self) -> Option<Position> {
        let applied = self.position()?;
        let db = self.tail().map_or(applied.db, Tail::db);
        Some(Position { offset: self.log_end(), db, ..applied })
    }

    /// The last write of the tail.
    pub fn latest_held_write(&self) -> Option<Version> {
        Some(Version { history: self.id(), offset: self.tail()?.last_change()? })
    }

    /// Reports the arguments of a `REPLCONF` in the stream, as it is applied.
    pub fn handle_stream_note(&mut self, args: &[&[u8]]) {
        self.handle_getack();
        let offset = self.offset();
        let was_held = self.has_tail();
        let Some(quorum) = self.quorum.as_mut().filter(|quorum| quorum.is_member()) else { return };
        let Some(note) = args.get(1..).and_then(Note::parse) else {
            return self.handle_unapplied(self.checked_at, "the stream has an unknown record");
        };
        let end = || offset + note.encode().len() as u64;
        if let Note::Record(epoch, config) = &note {
            quorum.applied_record = Mark { epoch: *epoch, offset: end(), config: config.clone() };
            self.downstream.drop_below_level(config.level, &mut self.actions);
        }
        if !was_held {
            self.take_note(self.checked_at, note.clone(), end());
        }
    }

    /// Where the stream that this server holds ends.
    pub(crate) fn log_end(&self) -> Offset {
        self.offset() + self.tail().map_or(0, Tail::len)
    }

    /// The log has had no change since this offset.
    pub(super) fn log_idle_since(&self) -> Offset {
        self.tail().and_then(Tail::last_change).unwrap_or(self.history.idle_since())
    }

    pub(super) fn log_claim(&self) -> Option<Claim> {
        let id = self.position()?.id;
        Some(Claim { id, offset: self.log_end(), idle_since: self.log_idle_since() })
    }

    #[inline]
    pub(super) fn tail(&self) -> Option<&Tail> {
        Some(&self.quorum.as_ref()?.tail).filter(|tail| !tail.is_empty())
    }

    /// `offset` is where it ends.
    fn take_note(&mut self, now: Instant, note: Note, offset: Offset) {
        self.handle_getack();
        let Some(quorum) = &mut self.quorum else { return };
        match note {
            Note::Probe(committed) if committed > quorum.committed => {
                quorum.committed = committed;
                quorum.progress_at = Some(now);
            }
            Note::Record(epoch, config) => quorum.append_record(Mark { epoch, offset, config }),
            Note::Learner(id) if id == quorum.memory.id => quorum.memory.is_newcomer = false,
            Note::Probe(_) | Note::Learner(_) | Note::Question => {}
        }
    }
}
