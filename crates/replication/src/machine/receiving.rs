//! With `durability quorum`: a replica holds each write at once, and applies it when it is committed.

use std::time::Instant;

use wire::quorum::Note;

use super::Replication;
use crate::consensus::{Source, Tail};
use crate::history::Claim;
use crate::{Offset, Position, Treatment, Version};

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
        let is_up = self.source() == Source::Streaming;
        let Some(consensus) = self.consensus.as_mut().filter(|_| is_up) else { return };
        let receipt = consensus.handle_stream(now, data, treat);
        if receipt.wants_ack {
            self.handle_getack();
        }
        if let Some(cause) = receipt.failure {
            self.give_up_stream(now, &cause);
        }
    }

    /// The next commands to apply, and to pass to [`Self::handle_applied`]. With `takes_all`, or if an
    /// election or a full sync needs that, they include what is not committed.
    pub fn poll_committed(&mut self, takes_all: bool) -> &[u8] {
        let source = self.source();
        self.consensus.as_mut().map_or(&[], |it| it.poll_committed(takes_all, source))
    }

    /// Has [`Self::poll_committed`] give again what it gave and was not applied. Returns the database
    /// in which that is to run.
    pub fn recall_committed(&mut self) -> usize {
        if let Some(consensus) = &mut self.consensus {
            consensus.recall_committed();
        }
        self.history.db()
    }

    /// Whether any of the stream is held and not applied.
    #[inline]
    pub fn has_tail(&self) -> bool {
        self.tail().is_some()
    }

    /// Gives the AOF each write that is held, with the database that it needs. A [`wire::Stamp`]
    /// among them comes alone, and needs none.
    pub fn log_tail(&mut self, write: impl FnMut(Option<usize>, &[u8])) {
        if let Some(consensus) = &mut self.consensus {
            consensus.log_tail(write);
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

    /// How far the stream is known to be committed, where the log's last write ends, and where the
    /// log does.
    pub fn commit_progress(&self) -> Option<[Offset; 3]> {
        let membership = self.membership()?;
        Some([membership.committed(), membership.log_idle_since(&self.history), self.log_end()])
    }

    pub fn has_committed_every_write(&self) -> bool {
        let is_placed = self.position().is_some();
        self.membership()
            .is_some_and(|it| is_placed && it.committed() >= it.log_idle_since(&self.history))
    }

    /// The last write of the tail.
    pub fn latest_held_write(&self) -> Option<Version> {
        Some(Version { history: self.id(), offset: self.tail()?.last_change()? })
    }

    /// Reports the arguments of a `REPLCONF` in the stream, as it is applied.
    pub fn handle_stream_note(&mut self, args: &[&[u8]]) {
        self.handle_getack();
        let note = args.get(1..).and_then(Note::parse);
        let Some(consensus) = self.consensus.as_mut().filter(|it| it.is_member()) else {
            if note.is_some_and(|note| note != Note::Question) {
                self.quorum_history = Some(self.history.id());
            }
            return;
        };
        let Some(note) = note else {
            return self.handle_unapplied(self.checked_at, "the stream has an unknown record");
        };
        if let Note::Record(_, config) = &note {
            self.downstream.drop_below_level(config.level, &mut self.actions);
        }
        consensus.handle_note_applied(note, &self.history);
    }

    /// Where the stream that this server holds ends.
    pub(super) fn log_end(&self) -> Offset {
        self.offset() + self.tail().map_or(0, Tail::len)
    }

    pub(super) fn log_claim(&self) -> Option<Claim> {
        let claim = self.history.claim()?;
        let Some(consensus) = &self.consensus else { return Some(claim) };
        let idle_since = consensus.log_idle_since(&self.history);
        Some(Claim { offset: self.log_end(), idle_since, ..claim })
    }

    #[inline]
    pub(super) fn tail(&self) -> Option<&Tail> {
        Some(self.consensus.as_ref()?.tail()).filter(|tail| !tail.is_empty())
    }
}
