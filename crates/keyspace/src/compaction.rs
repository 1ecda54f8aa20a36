//! Defragmentation: emptying sparse slabs, a little at a time.
//!
//! The heap chooses the slabs, and a walk through all the data moves what lies in them. Nothing
//! that a client or a snapshot can see changes, so it needs no care for either.

use crate::{Database, Entry, Key, Keyspace, heap};

/// One pass through the data. Dropping it puts the slabs that it has not emptied back to use.
#[derive(Debug)]
pub struct Compaction {
    db: usize,
    part: Part,
    /// Where the walk of that part resumes.
    cursor: u64,
    /// The keys of the last segment whose values have tables, and so take steps of their own.
    large_keys: Vec<Vec<u8>>,
    /// Where the walk of the last of those resumes.
    element_cursor: u64,
}

/// The tables of a database, in the order in which they are walked.
#[derive(Debug, Clone, Copy)]
enum Part {
    Keys,
    HashIndex,
    StreamIndex,
}

/// How many allocations were moved, and how many were left where they are.
#[derive(Debug, Clone, Copy, Default)]
pub struct Moves {
    pub moved: u64,
    pub left: u64,
    /// The same for keys: one has moved if any part of it has, but for a table's elements.
    pub moved_keys: u64,
    pub left_keys: u64,
}

impl Compaction {
    pub fn begin() -> Self {
        heap::begin_draining();
        Self { db: 0, part: Part::Keys, cursor: 0, large_keys: Vec::new(), element_cursor: 0 }
    }

    /// Goes through about a thousand keys or elements. Returns `false` once the pass has ended.
    pub fn advance(&mut self, keyspace: &mut Keyspace, moves: &mut Moves) -> bool {
        let Some(database) = keyspace.databases.get_mut(self.db) else { return false };
        let Database { table, indexes, .. } = database;
        if let Some(key) = self.large_keys.last() {
            let value = table.find(Key::new(key)).and_then(|slot| table[slot].stored_value_mut());
            self.element_cursor =
                value.map_or(0, |it| it.defrag_elements(self.element_cursor, moves));
            if self.element_cursor == 0 {
                self.large_keys.pop();
            }
            return true;
        }
        let cursor = self.cursor;
        self.cursor = match self.part {
            Part::Keys => table.defrag_segment(cursor, |entry| self.visit(entry, moves)),
            Part::HashIndex => {
                indexes.hashes.defrag_segment(cursor, |it| _ = moves.count(it.defrag()))
            }
            Part::StreamIndex => {
                indexes.streams.defrag_segment(cursor, |it| _ = moves.count(it.defrag()))
            }
        };
        if self.cursor == 0 {
            (self.db, self.part) = match self.part {
                Part::Keys => (self.db, Part::HashIndex),
                Part::HashIndex => (self.db, Part::StreamIndex),
                Part::StreamIndex => (self.db + 1, Part::Keys),
            };
        }
        true
    }

    fn visit(&mut self, entry: &mut Entry, moves: &mut Moves) {
        let mut has_moved = moves.count(entry.defrag());
        if let Some(value) = entry.stored_value_mut() {
            has_moved |= moves.count(value.defrag());
        }
        moves.moved_keys += u64::from(has_moved);
        moves.left_keys += u64::from(!has_moved);
        if entry.value().member_table().is_some() {
            self.large_keys.push(entry.key().to_vec());
        }
    }
}

impl Drop for Compaction {
    fn drop(&mut self) {
        heap::end_draining();
    }
}

impl Moves {
    #[inline]
    pub(crate) fn count(&mut self, has_moved: bool) -> bool {
        self.moved += u64::from(has_moved);
        self.left += u64::from(!has_moved);
        has_moved
    }
}
