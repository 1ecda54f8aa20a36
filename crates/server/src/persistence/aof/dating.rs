//! With `keep-history`: the notes that say when the AOF's commands ran, and which are committed.
//!
//! `docs/backups.md` has their forms, and what a reader makes of them. Two rules let it tell where
//! the record is broken, whatever else has had the files meanwhile:
//!
//! - A time comes before each `SELECT`. A run that keeps no history begins with a bare one.
//! - The log of a rewrite begins with the time at which the log before it ended.

use std::mem;
use std::time::{Duration, Instant};

use config::{Config, Durability};
use keyspace::UnixMs;
use persistence::aof::{Annotation, Event, Folder, Location, Part, Period, Scanner};
use replication::Offset;
use wire::Stamp;

use super::State;
use crate::persistence::{Ctx, Persistence};

#[derive(Default)]
pub(super) struct Dating {
    is_on: bool,
    /// Until it has been, what an earlier run has dated is kept. To start without the setting is
    /// not to turn it off.
    has_been_on: bool,
    /// The live files were loaded or written by this process, so `first` tells of them.
    knows_files: bool,
    /// The writes that are being logged belong to `noted`.
    is_dated: bool,
    /// The last time in the AOF. No later note goes below it.
    noted: UnixMs,
    /// The primary's time, while that is earlier. This server has then led without a write, or has
    /// been sent some of the stream again.
    late: Option<UnixMs>,
    /// The value of `noted` for which a gap has been noted on account of that.
    excused: UnixMs,
    /// The first time in the live files, and the first since the last rewrite began.
    first: Option<UnixMs>,
    first_since_rewrite: Option<UnixMs>,
    /// The data has been replaced since the live files were last appended to.
    is_replaced: bool,
    commits: Commits,
}

#[derive(Default)]
struct Commits {
    /// The writes before this time are committed.
    before: UnixMs,
    /// The same will hold for this time, once the stream is committed up to this offset.
    awaited: Option<(Offset, UnixMs)>,
    noted_at: Option<Instant>,
}

/// A busy quorum commits thousands of times a second, and each note costs a sync.
const COMMIT_PERIOD: Duration = Duration::from_millis(100);

impl Dating {
    /// Appends what must come before a write. `selects` says that a `SELECT` will come between.
    #[inline]
    pub fn begin_write(&mut self, selects: bool, out: &mut Vec<u8>) {
        if self.is_dated && (selects || self.late.is_some()) {
            self.restate(selects, out);
        }
    }

    /// The times in the live files, if they are to be kept.
    pub fn period(&self) -> Option<Period> {
        self.first.filter(|_| self.keeps()).map(|from| Period { from, until: self.noted })
    }

    /// The files that a rewrite replaces are to be kept if they have times, and nobody has looked.
    pub fn has_unread_files(&self) -> bool {
        self.keeps() && !self.knows_files
    }

    /// The files get no more writes.
    pub fn handle_stop(&mut self, is_replaced: bool) {
        self.is_dated = false;
        self.is_replaced = is_replaced;
        self.commits.awaited = None;
    }

    pub fn handle_rewritten(&mut self) {
        self.first = self.first_since_rewrite;
        self.is_replaced = false;
        self.knows_files = true;
    }

    fn keeps(&self) -> bool {
        self.is_on || !self.has_been_on
    }

    #[cold]
    fn restate(&mut self, selects: bool, out: &mut Vec<u8>) {
        if let Some(time) = self.late.take()
            && mem::replace(&mut self.excused, self.noted) != self.noted
        {
            Annotation::Event(Event::Gap, time).write(out);
        }
        if selects {
            Annotation::Time(self.noted).write(out);
        }
    }
}

impl Persistence {
    /// Dates the writes that follow.
    pub fn note_time(&mut self, config: &Config, stamp: Stamp) {
        if !self.aof.dating.is_on || !self.takes_writes() {
            return;
        }
        let time = UnixMs(stamp.time_ms);
        let events = [(stamp.follows_gap, Event::Gap), (stamp.follows_failover, Event::Failover)];
        for (_, event) in events.into_iter().filter(|&(has_happened, _)| has_happened) {
            self.note(Annotation::Event(event, time));
        }
        let dating = &mut self.aof.dating;
        dating.late = Some(time).filter(|&time| time < dating.noted);
        let is_later = time > dating.noted;
        dating.noted = dating.noted.max(time);
        if !mem::replace(&mut dating.is_dated, true) {
            self.note_current_time();
            self.note_commit(config);
        } else if is_later {
            self.note_current_time();
        }
    }

    /// The earliest time in the live files.
    pub fn dated_since(&self) -> Option<UnixMs> {
        self.aof.dating.period().map(|period| period.from)
    }

    fn note_current_time(&mut self) {
        let dating = &mut self.aof.dating;
        let time = dating.noted;
        dating.first_since_rewrite.get_or_insert(time);
        if self.aof.state == State::On {
            dating.first.get_or_insert(time);
        }
        self.note(Annotation::Time(time));
    }

    /// The first of these also tells a reader that a write counts only once it is committed.
    fn note_commit(&mut self, config: &Config) {
        if config.durability == Durability::Quorum {
            self.note(Annotation::Committed(self.aof.dating.commits.before));
        }
    }

    fn note(&mut self, note: Annotation) {
        note.write(&mut self.aof.buffer.bytes);
    }
}

/// Goes on in files that have just been loaded, and that state these times.
pub(super) fn resume(ctx: &mut Ctx<'_>, period: Option<Period>) {
    let dating = &mut ctx.persistence.aof.dating;
    dating.is_replaced = false;
    dating.knows_files = true;
    let Some(Period { from, until }) = period else { return };
    dating.first = Some(from);
    dating.noted = dating.noted.max(until);
    dating.is_on = ctx.config.keep_history > 0;
    if dating.is_on {
        dating.is_dated = true;
        ctx.replication.resume_time(until);
        ctx.persistence.note(Annotation::Event(Event::Restart, ctx.clock.unix_ms()));
        ctx.persistence.note_commit(ctx.config);
    }
}

/// The times in an AOF that this process has not loaded, as far as it can be read.
pub(super) fn read_period(location: &Location) -> Option<Period> {
    let logs: Vec<_> = {
        let _pinned = config::pin_directory();
        let folder = Folder::open(location.clone()).ok()?;
        let open = |log: &Part| platform::fs::File::open(location.path_of(&log.name)).ok();
        folder.manifest().increments.iter().filter_map(open).collect()
    };
    let mut period: Option<Period> = None;
    for log in logs {
        let mut scanner = Scanner::new(log, 0);
        while let Ok(Some(batch)) = scanner.next_batch() {
            for note in &batch.notes {
                if let Some(Annotation::Time(until)) = Annotation::parse(&note.text) {
                    period = Some(Period { from: period.map_or(until, |it| it.from), until });
                }
            }
        }
    }
    period
}

/// Begins the log that follows a new base.
pub(super) fn begin_log(ctx: &mut Ctx<'_>) {
    let aof = &mut ctx.persistence.aof;
    aof.dating.first_since_rewrite = None;
    if !aof.dating.is_on || !aof.is_on() {
        return;
    }
    if aof.state == State::AwaitingBase {
        let event = if aof.dating.is_replaced { Event::FullSync } else { Event::Gap };
        let time = aof.dating.noted.max(ctx.clock.unix_ms());
        ctx.persistence.note(Annotation::Event(event, time));
    }
    if ctx.persistence.aof.dating.is_dated {
        ctx.persistence.note_current_time();
        ctx.persistence.note_commit(ctx.config);
    }
}

/// Follows the setting, and notes the time that passes without a write.
pub(super) fn poll(ctx: &mut Ctx<'_>) {
    let aof = &mut ctx.persistence.aof;
    aof.dating.is_on = ctx.config.keep_history > 0;
    aof.dating.has_been_on |= aof.dating.is_on;
    if !aof.dating.is_on && mem::take(&mut aof.dating.is_dated) {
        aof.selected_db = None;
    }
    let keeps_history = aof.dating.is_on && ctx.config.appendonly;
    let is_still = ctx.pauses.is_paused() || aof.failure().is_some();
    let is_still = is_still || ctx.persistence.is_loading();
    if let Some(stamp) = ctx.replication.poll_time(keeps_history, is_still, ctx.clock) {
        ctx.persistence.note_time(ctx.config, stamp);
    }
}

/// A member logs writes before it applies them, so without the primary's stamps it dates them here.
pub(super) fn date_tail(ctx: &mut Ctx<'_>) {
    if ctx.replication.dates_by_itself()
        && let Some(stamp) = ctx.replication.date_write(ctx.clock)
    {
        ctx.persistence.note_time(ctx.config, stamp);
    }
}

/// The AOF must have been given all of the log.
pub(super) fn note_commit_if_due(ctx: &mut Ctx<'_>) {
    let Dating { is_dated: true, noted, commits, .. } = &mut ctx.persistence.aof.dating else {
        return;
    };
    let Some((committed, needed)) = ctx.replication.commit_progress() else { return };
    let now = ctx.clock.now();
    if let Some((_, time)) = commits.awaited.take_if(|(offset, _)| committed >= *offset) {
        commits.before = time;
        commits.noted_at = Some(now);
        return ctx.persistence.note_commit(ctx.config);
    }
    let is_due = commits.noted_at.is_none_or(|at| now - at >= COMMIT_PERIOD);
    if commits.awaited.is_none() && *noted > commits.before && is_due {
        commits.awaited = Some((needed, *noted));
    }
}

/// Ends the record, for a process that is about to exit.
pub(super) fn finish(ctx: &mut Ctx<'_>) {
    if let Some(stamp) = ctx.replication.last_time(ctx.clock) {
        ctx.persistence.note_time(ctx.config, stamp);
    }
    let dating = &mut ctx.persistence.aof.dating;
    if dating.is_dated && ctx.replication.has_committed_every_write() {
        dating.commits.before = dating.noted;
        ctx.persistence.note_commit(ctx.config);
    }
}
