//! One numbered database.

use crate::indexes::Indexes;
use crate::size::{Estimate, MAX_SIZED_ITEMS};
use crate::snapshot::Walk;
use crate::{Element, Entry, Key, Sweep, Table, UnixMs};

/// A table of entries. Anyone may read it; it changes only through [`crate::Keyspace`].
#[derive(Debug, Default)]
pub struct Database {
    pub(crate) table: Table<Entry>,
    pub(crate) walk: Walk,
    pub(crate) indexes: Indexes,
    /// Where the search for expired keys resumes.
    pub(crate) next_sweep: Sweep,
    expiring: usize,
    expiry_sum_ms: i128,
}

impl Database {
    /// The entries, including those that have expired but are not removed yet.
    #[inline]
    pub fn table(&self) -> &Table<Entry> {
        &self.table
    }

    pub fn len(&self) -> usize {
        self.table.len()
    }

    pub fn is_empty(&self) -> bool {
        self.table.is_empty()
    }

    /// How many keys have an expiry.
    pub fn expiring_len(&self) -> usize {
        self.expiring
    }

    /// How many hashes have a field with an expiry.
    pub fn expiring_hashes_len(&self) -> usize {
        self.indexes.hashes.len()
    }

    /// Those hashes.
    pub fn expiring_hashes(&self) -> impl Iterator<Item = &Entry> {
        self.indexes.hashes.iter().filter_map(|it| self.table.get(Key::new(it.key())))
    }

    /// The streams that have [`crate::stream::Producers`].
    pub fn extended_streams(&self) -> impl Iterator<Item = &Entry> {
        self.indexes.streams.iter().filter_map(|it| self.table.get(Key::new(it.key())))
    }

    /// The mean time that keys with an expiry have left.
    pub fn average_ttl_ms(&self, now: UnixMs) -> i64 {
        let mean = self.expiry_sum_ms.checked_div(self.expiring as i128).unwrap_or(0) as i64;
        mean.saturating_sub(now.0).max(0)
    }

    /// What freeing it would give back. If it is large, the first entries in hash order stand for all.
    pub(crate) fn estimate(&self) -> Estimate {
        let mut sampled_bytes = 0;
        let mut sampled_len = 0;
        let mut outlier = Estimate::default();
        let mut effort = 0;
        for entry in self.table.iter() {
            effort += entry.value().free_effort();
            if effort > MAX_SIZED_ITEMS {
                // The entry that ends the sample is likely to be large, so it stands for no other.
                outlier = Estimate { bytes: entry.estimated_bytes(), is_guess: true };
                break;
            }
            sampled_bytes += entry.estimated_bytes();
            sampled_len += 1;
        }
        let entry_bytes = sampled_bytes as u128 * self.len() as u128 / sampled_len.max(1) as u128;
        Estimate {
            bytes: self.table.memory_usage() + entry_bytes as usize + outlier.bytes,
            is_guess: outlier.is_guess,
        }
    }

    /// Must precede adding an entry to the table under a new key.
    #[inline(always)]
    pub(crate) fn register(&mut self, entry: &mut Entry) {
        self.walk.exempt(entry);
        self.recount_expiry(None, entry.expiry());
        self.indexes.add(entry);
    }

    /// Keeps the totals in step with a key whose expiry changes, or that comes or goes.
    #[inline]
    pub(crate) fn recount_expiry(&mut self, old: Option<UnixMs>, new: Option<UnixMs>) {
        if let Some(old) = old {
            self.expiring -= 1;
            self.expiry_sum_ms -= i128::from(old.0);
        }
        if let Some(new) = new {
            self.expiring += 1;
            self.expiry_sum_ms += i128::from(new.0);
        }
    }
}
