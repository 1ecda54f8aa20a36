//! Point-in-time snapshots without a fork.
//!
//! A snapshot begins by changing each database's mark, which leaves every existing entry with a
//! stale one. From then on an entry is handed over, and given the new mark, by whichever reaches it
//! first: the walk, or a change. New entries are born with the new mark. So each key that existed
//! at the start is handed over exactly once, with the value that it had then.

mod batch;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::mem;

use self::batch::ReachedBy;
pub use self::batch::{Batch, Record};
use crate::size::Estimate;
use crate::{Database, Entry, Keyspace};

/// The next part of a snapshot. Its records come from any database, in any order.
#[derive(Debug)]
pub struct SnapshotSlice {
    pub batch: Batch,
    /// The snapshot is complete, and another may begin.
    pub is_last: bool,
}

/// The four bits of an entry that say which snapshot last had it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Mark(pub(crate) u8);

const MARKS: u8 = 16;

/// A database's part in the snapshot. It moves with the data when that is swapped or flushed.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Walk {
    mark: Mark,
    /// Where the walk resumes, while it is unfinished.
    cursor: Option<u64>,
    /// The database's number when the snapshot began.
    db: usize,
    /// How many walks have begun since one last finished. Each that is abandoned leaves another stale
    /// mark in use.
    marks_spent: u8,
}

#[derive(Debug, Default)]
pub(crate) struct Snapshot {
    running: bool,
    /// What changes have handed over, in batches that are full.
    full: VecDeque<Batch>,
    full_bytes: usize,
    /// How many of those have a size that is a guess.
    guessed_full_len: usize,
    /// What they have handed over since.
    pending: Batch,
    /// Databases that were flushed before the walk had finished with them.
    flushed: Vec<Database>,
    flushed_size: Estimate,
}

/// A batch is freed whole, so small ones give memory back steadily as they are written.
const FULL_BATCH_BYTES: usize = 256 * 1024;
/// Stopping within a segment means visiting its entries again, which is not worth it for less.
const MIN_CUT_BYTES: usize = 64 * 1024;

impl Keyspace {
    pub fn is_snapshot_running(&self) -> bool {
        self.snapshot.running
    }

    /// Fixes the data as it is now. Call [`Keyspace::advance_snapshot`] until the last slice, or
    /// [`Keyspace::abandon_snapshot`].
    ///
    /// # Panics
    /// If a snapshot is already running.
    pub fn begin_snapshot(&mut self) {
        assert!(!self.snapshot.running, "snapshots run one at a time");
        self.snapshot.running = true;
        for (db, database) in self.databases.iter_mut().enumerate() {
            if !database.is_empty() {
                begin_walk(database, db);
            }
        }
    }

    /// Walks on until the slice holds about `max_bytes`, or that many bytes' worth of keys have
    /// been passed. What changes have handed over comes first, and with 0 nothing else does.
    pub fn advance_snapshot(&mut self, max_bytes: usize) -> SnapshotSlice {
        assert!(self.snapshot.running, "a snapshot advances only once it has begun");
        let Snapshot { full, full_bytes, pending, flushed, flushed_size, .. } = &mut self.snapshot;
        if let Some(batch) = full.pop_front() {
            *full_bytes -= batch.size_bytes();
            self.snapshot.guessed_full_len -= usize::from(batch.is_size_guessed());
            return SnapshotSlice { batch, is_last: false };
        }
        let mut visited = 0;
        // Flushed data goes first, since only the snapshot keeps it in memory.
        for database in flushed.iter_mut().chain(&mut self.databases) {
            while database.walk.is_unfinished()
                && pending.filled_bytes().max(visited * Batch::RECORD_BYTES) < max_bytes
            {
                visited += walk_segment(database, pending, max_bytes.max(MIN_CUT_BYTES));
            }
        }
        let flushed_len = flushed.len();
        for finished in flushed.extract_if(.., |database| !database.walk.is_unfinished()) {
            self.garbage.add_database(finished);
        }
        if flushed.len() < flushed_len {
            *flushed_size = Estimate::default();
            flushed.iter().for_each(|database| flushed_size.add(database.estimate()));
        }
        let is_last = !flushed.iter().chain(&self.databases).any(|db| db.walk.is_unfinished());
        let batch = mem::take(pending);
        self.snapshot.running = !is_last;
        SnapshotSlice { batch, is_last }
    }

    /// The size of what changes have handed over, and no slice has taken.
    pub fn pending_snapshot_bytes(&self) -> usize {
        self.snapshot.full_bytes + self.snapshot.pending.size_bytes()
    }

    /// Whether flushed data stays in memory until the walk has been through it.
    pub fn keeps_flushed_data(&self) -> bool {
        !self.snapshot.flushed.is_empty()
    }

    /// Stops the running snapshot, if there is one. Another may begin at once.
    pub fn abandon_snapshot(&mut self) {
        for database in mem::take(&mut self.snapshot).flushed {
            self.garbage.add_database(database);
        }
        for database in &mut self.databases {
            database.walk.cursor = None;
        }
    }
}

impl Snapshot {
    #[inline]
    pub(crate) fn offer(&mut self, walk: &Walk, entry: &mut Entry) {
        if walk.needs(entry) {
            self.accept(walk, entry);
        }
    }

    pub(crate) fn keep_flushed(&mut self, database: Database) {
        self.flushed_size.add(database.estimate());
        self.flushed.push(database);
    }

    #[inline]
    pub(crate) fn held_bytes(&self) -> usize {
        if !self.running {
            return 0;
        }
        self.full_bytes + self.pending.size_bytes() + self.flushed_size.bytes
    }

    #[inline]
    pub(crate) fn is_size_guessed(&self) -> bool {
        self.running
            && (self.flushed_size.is_guess
                || self.pending.is_size_guessed()
                || self.guessed_full_len > 0)
    }

    #[inline(never)]
    fn accept(&mut self, walk: &Walk, entry: &mut Entry) {
        walk.hand_over(entry, &mut self.pending, ReachedBy::Change);
        if self.pending.filled_bytes() >= FULL_BATCH_BYTES {
            self.full_bytes += self.pending.size_bytes();
            self.guessed_full_len += usize::from(self.pending.is_size_guessed());
            self.full.push_back(mem::take(&mut self.pending));
        }
    }
}

impl Walk {
    #[inline]
    pub(crate) fn is_unfinished(&self) -> bool {
        self.cursor.is_some()
    }

    /// Keeps an entry that is new to the database out of the running snapshot.
    #[inline]
    pub(crate) fn exempt(&self, entry: &mut Entry) {
        entry.set_mark(self.mark);
    }

    #[inline]
    fn needs(&self, entry: &Entry) -> bool {
        entry.mark() != self.mark
    }

    #[inline]
    fn hand_over(&self, entry: &mut Entry, batch: &mut Batch, reached_by: ReachedBy) {
        entry.set_mark(self.mark);
        batch.push(self.db, entry, reached_by);
    }
}

fn begin_walk(database: &mut Database, db: usize) {
    let Database { table, walk, .. } = database;
    if walk.marks_spent == MARKS - 1 {
        // Every mark may be in use, so bring all the entries to one before choosing another.
        let mut cursor = table.scan_segment_mut(0, |entry| walk.exempt(entry));
        while cursor != 0 {
            cursor = table.scan_segment_mut(cursor, |entry| walk.exempt(entry));
        }
        walk.marks_spent = 0;
    }
    let mark = Mark((walk.mark.0 + 1) % MARKS);
    *walk = Walk { mark, cursor: Some(0), db, marks_spent: walk.marks_spent + 1 };
}

/// Returns how many entries it visited. A segment of large values may hold hundreds of megabytes,
/// so at `max_bytes` it leaves the rest of the segment for the next call.
fn walk_segment(database: &mut Database, batch: &mut Batch, max_bytes: usize) -> usize {
    let Database { table, walk, .. } = database;
    let mut visited = 0;
    let mut is_cut = false;
    let cursor = table.scan_segment_mut(walk.cursor.unwrap_or(0), |entry| {
        visited += 1;
        if !walk.needs(entry) {
            return;
        }
        is_cut = batch.filled_bytes() >= max_bytes;
        if !is_cut {
            walk.hand_over(entry, batch, ReachedBy::Walk);
        }
    });
    if is_cut {
        return visited;
    }
    walk.cursor = (cursor != 0).then_some(cursor);
    if cursor == 0 {
        walk.marks_spent = 0;
    }
    visited
}
