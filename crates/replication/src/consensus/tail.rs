//! The part of a replica's log that it has received, and not applied yet.
//!
//! A replica holds a write as soon as it is here, and applies it once it is committed. So its data
//! stays fit to show, whatever becomes of the primary.

use std::collections::VecDeque;
use std::ops::Range;

use resp_codec::{Decoded, Decoder, RequestLimits, parse_u64};
use wire::quorum::Note;
use wire::{Stamp, printable};

use crate::history::leaves_data_alone;
use crate::{Offset, Position};

/// A *unit* is one request, or a whole transaction. Every offset here lies between two units.
#[derive(Debug, Default)]
pub(crate) struct Tail {
    /// After the first `spent`, the stream from `start` on. It may end in the middle of a request.
    bytes: Vec<u8>,
    spent: usize,
    start: Offset,
    /// Where the last whole unit ends, and the database that is selected there.
    end: Offset,
    db: usize,
    /// The unit that is being read.
    open: Unit,
    decoder: Decoder,
    /// The runs of units that change the data or the configuration.
    changes: VecDeque<Range<Offset>>,
    /// What the AOF has yet to be given.
    unlogged: VecDeque<Logged>,
    logged: Offset,
    /// How far the units have been handed on to be applied.
    released: Offset,
}

/// What the server makes of a command in the stream.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Treatment {
    /// It belongs in the AOF.
    Write,
    Other,
    /// It is certain to fail here, for this reason.
    Unknown(String),
}

#[derive(Debug, Default)]
struct Unit {
    len: usize,
    is_transaction: bool,
    selected: Option<usize>,
    logged: Vec<Logged>,
}

/// Requests for the AOF, with the database that they need.
#[derive(Debug)]
struct Logged {
    range: Range<Offset>,
    db: Option<usize>,
    /// It is joined to no other, since the AOF spells it in its own way.
    is_stamp: bool,
}

/// One huge write should not leave a huge buffer behind.
const MAX_KEPT_BYTES: usize = 1024 * 1024;

impl Tail {
    /// Whether it has no whole unit.
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.start == self.end
    }

    pub(crate) fn len(&self) -> u64 {
        self.end.since(self.start)
    }

    pub(crate) fn memory_bytes(&self) -> u64 {
        self.bytes.capacity() as u64
    }

    pub(crate) fn db(&self) -> usize {
        self.db
    }

    pub(crate) fn last_change(&self) -> Option<Offset> {
        self.changes.back().map(|run| run.end)
    }

    /// How much of it the AOF has been given.
    #[inline]
    pub(crate) fn logged_len(&self) -> u64 {
        self.logged.since(self.start)
    }

    /// Prepares for a stream that goes on from `offset`. No change may lie beyond that.
    pub(crate) fn resume(&mut self, applied: Position, offset: Offset) {
        assert!(self.last_change() <= Some(offset), "rewinding past a write");
        if self.is_empty() || offset <= self.start {
            let Position { offset, db, .. } = applied;
            *self = Self { start: offset, end: offset, db, ..Self::default() };
            return;
        }
        self.end = offset;
        self.logged = self.logged.min(self.end);
        self.bytes.truncate(self.spent + self.len() as usize);
        self.open = Unit::default();
        self.decoder = Decoder::default();
    }

    /// Takes more of the stream, and reports each of the primary's notes with the offset after it.
    /// It stops short of anything that this server does not understand.
    pub(crate) fn receive(
        &mut self,
        data: &[u8],
        mut treat: impl FnMut(&[&[u8]]) -> Treatment,
        notes: &mut Vec<(Note, Offset)>,
    ) -> Result<(), String> {
        if self.spent > self.bytes.len() / 2 {
            self.bytes.drain(..std::mem::take(&mut self.spent));
        }
        self.bytes.extend_from_slice(data);
        let bytes = std::mem::take(&mut self.bytes);
        let outcome = self.scan(&bytes[self.spent..], &mut treat, notes);
        self.bytes = bytes;
        outcome
    }

    /// How far it can be applied, if the stream is committed up to there.
    pub(crate) fn safe_end(&self, committed: Offset) -> Offset {
        let waiting = self.changes.iter().find(|run| run.end > committed);
        waiting.map_or(self.end, |run| run.start.max(committed))
    }

    /// The units up to `offset` that have not been handed on yet.
    pub(crate) fn release(&mut self, offset: Offset) -> &[u8] {
        let from = self.released.max(self.start);
        self.released = offset.min(self.end).max(from);
        self.slice(&(from..self.released))
    }

    /// Takes back what was handed on and has not been applied.
    pub(crate) fn recall(&mut self) {
        self.released = self.start;
    }

    pub(crate) fn handle_applied(&mut self, len: usize) {
        self.spent += len;
        self.start += len as u64;
        while self.changes.pop_front_if(|run| run.end <= self.start).is_some() {}
        while self.unlogged.pop_front_if(|it| it.range.end <= self.start).is_some() {}
    }

    pub(crate) fn shrink(&mut self) {
        let needed = self.bytes.len() - self.spent;
        if self.bytes.capacity() > MAX_KEPT_BYTES.max(4 * needed) {
            self.bytes = self.bytes[std::mem::take(&mut self.spent)..].to_vec();
        }
    }

    /// Gives the AOF the writes that have been neither logged nor applied.
    pub(crate) fn log(&mut self, mut write: impl FnMut(Option<usize>, &[u8])) {
        while let Some(Logged { range, db, .. }) = self.unlogged.pop_front() {
            write(db, self.slice(&(range.start.max(self.start)..range.end)));
        }
        self.logged = self.end;
    }

    fn slice(&self, range: &Range<Offset>) -> &[u8] {
        let index = |offset: Offset| self.spent + offset.since(self.start) as usize;
        &self.bytes[index(range.start)..index(range.end)]
    }

    fn scan(
        &mut self,
        bytes: &[u8],
        treat: &mut impl FnMut(&[&[u8]]) -> Treatment,
        notes: &mut Vec<(Note, Offset)>,
    ) -> Result<(), String> {
        let mut args = Vec::new();
        loop {
            let unit_start = self.len() as usize;
            let rest = &bytes[unit_start + self.open.len..];
            args.clear();
            let len = match self.decoder.decode(rest, RequestLimits::TRUSTED, &mut args) {
                Ok(Decoded::Array { len }) => len,
                Ok(Decoded::Incomplete) => return Ok(()),
                Ok(Decoded::Inline { .. }) => return Err("the stream has an inline command".into()),
                Err(error) => return Err(format!("the stream is malformed: {error}")),
            };
            let note = self.read_request(&args, len, treat)?;
            if !self.open.is_transaction {
                self.close_unit(&bytes[unit_start..unit_start + self.open.len]);
            }
            notes.extend(note.map(|note| (note, self.end)));
        }
    }

    fn read_request(
        &mut self,
        args: &[&[u8]],
        len: usize,
        treat: &mut impl FnMut(&[&[u8]]) -> Treatment,
    ) -> Result<Option<Note>, String> {
        let start = self.end + self.open.len as u64;
        let range = start..start + len as u64;
        let is = |word: &[u8], name: &str| word.eq_ignore_ascii_case(name.as_bytes());
        self.open.len += len;
        let treatment = if args.is_empty() { Treatment::Other } else { treat(args) };
        match (treatment, args) {
            (Treatment::Unknown(cause), _) => return Err(cause),
            (Treatment::Write, _) => {
                let db = Some(self.open.selected.unwrap_or(self.db));
                self.open.logged.push(Logged { range, db, is_stamp: false });
            }
            (_, [name]) if is(name, "MULTI") || is(name, "EXEC") => {
                self.open.is_transaction = is(name, "MULTI");
                self.open.logged.push(Logged { range, db: None, is_stamp: false });
            }
            (_, request) if Stamp::parse(request).is_some() => {
                self.open.logged.push(Logged { range, db: None, is_stamp: true });
            }
            (_, [name, db]) if is(name, "SELECT") => {
                self.open.selected = parse_u64(db).map(|db| db as usize);
            }
            (_, [name, option, note @ ..]) if is(name, "REPLCONF") && is(option, "GETACK") => {
                let unknown =
                    || format!("the record '{}' is unknown", printable(&note.join(&b' ')));
                return Note::parse(note).map(Some).ok_or_else(unknown);
            }
            _ => {}
        }
        Ok(None)
    }

    fn close_unit(&mut self, unit: &[u8]) {
        let range = self.end..self.end + unit.len() as u64;
        self.end = range.end;
        self.db = self.open.selected.take().unwrap_or(self.db);
        self.open.len = 0;
        for next in self.open.logged.drain(..) {
            match self.unlogged.back_mut() {
                Some(last) if last.is_continued_by(&next) => last.range.end = next.range.end,
                _ => self.unlogged.push_back(next),
            }
        }
        match self.changes.back_mut() {
            _ if leaves_data_alone(unit) => {}
            Some(run) if run.end == range.start => run.end = range.end,
            _ => self.changes.push_back(range),
        }
    }
}

impl Logged {
    fn is_continued_by(&self, next: &Self) -> bool {
        self.range.end == next.range.start && self.db == next.db && !self.is_stamp && !next.is_stamp
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ReplId;

    fn wire(requests: &str) -> Vec<u8> {
        let mut bytes = Vec::new();
        for request in requests.split(", ") {
            resp_codec::encode_request(&mut bytes, &request.split(' ').collect::<Vec<_>>());
        }
        bytes
    }

    fn end_of(requests: &str) -> Offset {
        Offset(wire(requests).len() as u64)
    }

    /// Byte by byte, so that every request is also seen unfinished.
    fn receive(tail: &mut Tail, requests: &str) -> Result<Vec<Note>, String> {
        let treat = |args: &[&[u8]]| match args[0] {
            b"DEL" => Treatment::Write,
            b"NEW" => Treatment::Unknown("unknown".into()),
            _ => Treatment::Other,
        };
        let mut notes = Vec::new();
        wire(requests).chunks(1).try_for_each(|byte| tail.receive(byte, treat, &mut notes))?;
        Ok(notes.into_iter().map(|(note, _)| note).collect())
    }

    fn logged(tail: &mut Tail) -> Vec<(Option<usize>, Vec<u8>)> {
        let mut writes = Vec::new();
        tail.log(|db, bytes| writes.push((db, bytes.to_vec())));
        writes
    }

    #[test]
    fn only_committed_writes_are_released_and_what_changes_nothing_waits_only_behind_them() {
        let mut tail = Tail::default();
        let notes = receive(&mut tail, "PING, DEL a, DEL b, REPLCONF GETACK 0, PING").unwrap();
        assert_eq!(notes, [Note::Probe(Offset(0))]);
        assert_eq!(tail.release(tail.safe_end(Offset(0))), wire("PING"));
        assert_eq!(tail.release(tail.safe_end(end_of("PING, DEL a"))), wire("DEL a"));
        let all = tail.safe_end(end_of("PING, DEL a, DEL b"));
        assert_eq!(tail.release(all), wire("DEL b, REPLCONF GETACK 0, PING"));

        tail.handle_applied(wire("PING, DEL a").len());
        tail.recall();
        assert_eq!(tail.release(all), wire("DEL b, REPLCONF GETACK 0, PING"));
    }

    #[test]
    fn a_transaction_is_held_and_logged_only_whole() {
        let mut tail = Tail::default();
        receive(&mut tail, "DEL a, DEL b, MULTI, SELECT 3, DEL c").unwrap();
        assert_eq!(tail.len(), end_of("DEL a, DEL b").0);
        tail.handle_applied(wire("DEL a").len());
        assert_eq!(logged(&mut tail), [(Some(0), wire("DEL b"))]);

        receive(&mut tail, "PUBLISH c m, EXEC").unwrap();
        let expected = [(None, wire("MULTI")), (Some(3), wire("DEL c")), (None, wire("EXEC"))];
        assert_eq!(logged(&mut tail), expected);
        assert_eq!(tail.db(), 3);
    }

    #[test]
    fn a_stamp_is_logged_alone_and_waits_for_no_commit() {
        let stamp = "REPLCONF capa regent-time:5";
        let mut tail = Tail::default();
        receive(&mut tail, &format!("{stamp}, MULTI, DEL a, EXEC, {stamp}")).unwrap();
        let pieces: Vec<_> = logged(&mut tail).into_iter().map(|(_, bytes)| bytes).collect();
        assert_eq!(pieces, [stamp, "MULTI", "DEL a", "EXEC", stamp].map(wire));
        assert_eq!(tail.release(tail.safe_end(Offset(0))), wire(stamp));
    }

    #[test]
    fn a_new_stream_drops_what_was_unfinished() {
        let mut tail = Tail::default();
        receive(&mut tail, "DEL a, PING, MULTI, SELECT 3, DEL b").unwrap();
        tail.resume(Position { id: ReplId::NONE, offset: Offset(0), db: 0 }, end_of("DEL a"));
        receive(&mut tail, "DEL c").unwrap();
        assert_eq!(logged(&mut tail), [(Some(0), wire("DEL a, DEL c"))]);
    }

    #[test]
    fn what_is_not_understood_is_not_held() {
        for unknown in ["NEW a", "REPLCONF GETACK * EPOCH 2.0 WEIGHTS 1"] {
            let mut tail = Tail::default();
            assert!(receive(&mut tail, &format!("DEL a, {unknown}, DEL b")).is_err());
            assert_eq!(tail.len(), end_of("DEL a").0);
        }
    }
}
