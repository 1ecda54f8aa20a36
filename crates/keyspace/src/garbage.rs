//! What has left the keyspace but is too large to free while clients wait.

use crate::size::Estimate;
use crate::{Database, Entry};

/// Dropping it frees it, on whichever thread has the time.
#[derive(Debug, Default)]
pub struct Garbage {
    entries: Vec<Entry>,
    databases: Vec<Database>,
    size: Estimate,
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

    /// An estimate of what dropping it gives back.
    pub fn bytes(&self) -> usize {
        self.size.bytes
    }

    /// Whether [`Garbage::bytes`] may be too low.
    pub fn is_size_guessed(&self) -> bool {
        self.size.is_guess
    }

    #[inline]
    pub(crate) fn add_entry(&mut self, entry: Entry) {
        if entry.value().free_effort() > MAX_INLINE_EFFORT {
            self.keep_entry(entry);
        }
    }

    pub(crate) fn add_database(&mut self, database: Database) {
        if !database.is_empty() {
            self.size.add(database.estimate());
            self.databases.push(database);
        }
    }

    #[cold]
    fn keep_entry(&mut self, entry: Entry) {
        self.size.add(Estimate::of(&entry));
        self.entries.push(entry);
    }
}
