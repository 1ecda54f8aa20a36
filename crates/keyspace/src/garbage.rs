//! What has left the keyspace but is too large to free while clients wait.

use crate::{Database, Entry};

/// Dropping it frees it, on whichever thread has the time.
#[derive(Debug, Default)]
pub struct Garbage {
    entries: Vec<Entry>,
    databases: Vec<Database>,
}

/// Up to here, freeing costs less than waking another thread.
const MAX_INLINE_EFFORT: usize = 64;

impl Garbage {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.databases.is_empty()
    }

    /// How many keys it holds.
    pub fn len(&self) -> usize {
        self.entries.len() + self.databases.iter().map(Database::len).sum::<usize>()
    }

    #[inline]
    pub(crate) fn add_entry(&mut self, entry: Entry) {
        if entry.value().free_effort() > MAX_INLINE_EFFORT {
            self.entries.push(entry);
        }
    }

    pub(crate) fn add_database(&mut self, database: Database) {
        if !database.is_empty() {
            self.databases.push(database);
        }
    }
}
