//! The notes that say where the AOF's commands stand in replication.

use std::mem;

use persistence::aof::Annotation;

use crate::persistence::Ctx;

/// What the file that is being appended to says already. A new file starts from the default.
#[derive(Default)]
pub(super) struct Notes {
    /// What the last note for the quorum stood for.
    quorum: Option<replication::Position>,
}

/// Ends the turn's writes with what they stand for, so that a member can vouch for them after a crash.
pub(super) fn write_if_due(ctx: &mut Ctx<'_>) {
    let progress = ctx.replication.noted_progress().filter(|_| ctx.persistence.takes_writes());
    let aof = &mut ctx.persistence.aof;
    if mem::replace(&mut aof.notes.quorum, progress) != progress && progress.is_some() {
        let mark = ctx.replication.mark_to_note().map(Annotation::Quorum);
        let position = ctx.replication.position().map(Annotation::Position);
        mark.into_iter().chain(position).for_each(|note| note.write(&mut aof.buffer));
    }
}

/// Ends the file, so that the next run can resume from it.
pub(super) fn write_last(ctx: &mut Ctx<'_>) {
    if let Some(position) = ctx.replication.position() {
        Annotation::Position(position).write(&mut ctx.persistence.aof.buffer);
    }
}
