//! The notes that say where the AOF's commands stand in replication.

use std::mem;
use std::time::{Duration, Instant};

use persistence::aof::Annotation;
use replication::{Version, begins_with_select};
use wire::Stamp;

use super::{Aof, State, dating};
use crate::persistence::Ctx;

/// What the file that is being appended to says already. A new file starts from the default.
#[derive(Default)]
pub(super) struct Notes {
    /// What the last note for the quorum stood for.
    quorum: Option<replication::Position>,
    has_lineage: bool,
    /// No command has followed the last note of the lineage.
    ends_with_lineage: bool,
    latest_write: Option<Version>,
    /// Replication's progress, as of the last moment whose writes are all in the file.
    logged_progress: u64,
}

/// A disk that is merely slow takes a batch well within this. Replicas do not wait for a stalled one.
const MAX_STREAM_DELAY: Duration = Duration::from_millis(500);

impl Aof {
    /// Whether the files hold the data, but for what is on its way to them.
    pub fn is_complete(&self) -> bool {
        self.state == State::On && self.failure().is_none()
    }

    /// A batch that a power cut parts from its note must not look like another program's writes,
    /// which begin by selecting a database.
    #[inline]
    pub(super) fn note_continuation(&mut self, selects: bool, commands: &[u8]) {
        if mem::take(&mut self.notes.ends_with_lineage) && (selects || begins_with_select(commands))
        {
            Annotation::Continued.write(&mut self.buffer.bytes);
        }
    }

    pub fn is_stalled(&self, now: Instant) -> bool {
        self.stalled_since.is_some_and(|(since, _)| now >= since + MAX_STREAM_DELAY)
    }
}

/// Ends the turn's writes with what they stand for, so that the next run knows that after a crash.
pub(super) fn write_if_due(ctx: &mut Ctx<'_>) {
    write_tail(ctx);
    write_lineage(ctx);
    write_quorum_mark(ctx);
    dating::note_commit_if_due(ctx);
    report_logged(ctx);
}

/// Ends the file, so that the next run can resume from it.
pub(super) fn write_last(ctx: &mut Ctx<'_>) {
    write_tail(ctx);
    write_lineage(ctx);
    dating::finish(ctx);
    write_place(ctx);
    ctx.replication.handle_logged(None);
}

/// A replica in a quorum logs a write when it arrives, and applies it later.
fn write_tail(ctx: &mut Ctx<'_>) {
    if ctx.persistence.takes_writes() && ctx.replication.has_tail() {
        dating::date_tail(ctx);
        let Ctx { persistence, config, clock, .. } = ctx;
        ctx.replication.log_tail(|db, commands| {
            match db.is_none().then(|| Stamp::decode(commands)).flatten() {
                Some(stamp) => persistence.note_time(config, stamp),
                None => persistence.feed(config, clock, db, commands),
            }
        });
    }
}

/// A server that has never had a replica or a primary notes nothing, so its AOF is as a peer's.
fn write_lineage(ctx: &mut Ctx<'_>) {
    if !ctx.persistence.takes_writes() || !ctx.replication.has_shared_data() {
        return;
    }
    let changes = ctx.store.changes();
    let held = ctx.replication.latest_held_write();
    let latest = held.or(ctx.replication.latest_write(changes));
    let Aof { notes, buffer, .. } = &mut ctx.persistence.aof;
    let had_lineage = mem::replace(&mut notes.has_lineage, true);
    let note = match (mem::replace(&mut notes.latest_write, latest), latest) {
        (noted, _) if had_lineage && noted == latest => return,
        (Some(noted), Some(latest)) if noted.history == latest.history => {
            Annotation::Offset(latest.offset.0)
        }
        _ => {
            let mut provenance = ctx.replication.provenance(changes);
            if let Some(write) = held {
                provenance.lineage.record(write);
            }
            Annotation::Lineage(provenance.to_string())
        }
    };
    note.write(&mut buffer.bytes);
    notes.ends_with_lineage = true;
}

fn write_quorum_mark(ctx: &mut Ctx<'_>) {
    let is_open = ctx.persistence.takes_writes();
    let progress = ctx.replication.noted_progress().filter(|_| is_open);
    let aof = &mut ctx.persistence.aof;
    if is_open && ctx.replication.take_outdated_mark() {
        Annotation::Quorum("none".into()).write(&mut aof.buffer.bytes);
    }
    if mem::replace(&mut aof.notes.quorum, progress) != progress && progress.is_some() {
        write_place(ctx);
    }
}

fn write_place(ctx: &mut Ctx<'_>) {
    let mark = ctx.replication.mark_to_note().map(Annotation::Quorum);
    let position = ctx.replication.log_position().map(Annotation::Position);
    mark.into_iter()
        .chain(position)
        .for_each(|note| note.write(&mut ctx.persistence.aof.buffer.bytes));
}

/// Keeps the replicas from getting ahead of the last note.
fn report_logged(ctx: &mut Ctx<'_>) {
    let aof = &mut ctx.persistence.aof;
    let written = aof.status.written;
    aof.notes.logged_progress = match written.bytes == aof.appended_bytes() {
        true => ctx.replication.progress(),
        false => aof.notes.logged_progress.max(written.repl_offset),
    };
    let is_awaited = aof.is_complete() && !aof.is_stalled(ctx.clock.now());
    ctx.replication.handle_logged(is_awaited.then_some(aof.notes.logged_progress));
}
