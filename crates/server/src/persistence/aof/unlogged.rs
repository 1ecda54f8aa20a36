//! The keys with a write that the AOF does not have yet, each with the round of that write.
//!
//! A key is known by its hash alone, whatever its database: a mix-up only makes a read wait.

use std::hash::{BuildHasherDefault, Hasher};

use keyspace::Key;

#[derive(Default)]
pub(crate) struct Unlogged {
    /// Hashes with their rounds, oldest first. They move to `index` only when a read asks, so
    /// writes alone cost no lookup.
    recent: Vec<(u64, u64)>,
    /// May still have keys whose round has passed.
    #[allow(clippy::disallowed_types, reason = "its keys are hashes that the node has made")]
    index: std::collections::HashMap<u64, u64, BuildHasherDefault<Unchanged>>,
    /// The length at which `index` is next cleared of those.
    sweep_len: usize,
    /// The round of the last write that may have changed any key.
    everything: Option<u64>,
    last: Option<u64>,
    passed: Option<u64>,
}

/// With more writes than this, every read waits. It keeps the memory to a megabyte or two.
const MAX_KEYS: usize = 32 * 1024;
/// A sweep of fewer keys would cost more than it frees.
const MIN_SWEEP_LEN: usize = 1024;

impl Unlogged {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.last.is_none()
    }

    #[inline]
    pub fn add(&mut self, key: Key<'_>, round: u64) {
        if self.recent.len() + self.index.len() >= MAX_KEYS {
            return self.add_everything(round);
        }
        self.recent.push((key.hash(), round));
        self.last = Some(round);
    }

    #[cold]
    pub fn add_everything(&mut self, round: u64) {
        self.recent.clear();
        self.index.clear();
        self.everything = Some(round);
        self.last = Some(round);
    }

    /// The round of the last write that named this key. See [`Self::round_of_everything`] too.
    #[inline]
    pub fn round_of(&mut self, key: Key<'_>) -> Option<u64> {
        if !self.recent.is_empty() {
            self.index.extend(self.recent.drain(..));
        }
        self.index.get(&key.hash()).copied().filter(|&round| Some(round) > self.passed)
    }

    #[inline]
    pub fn round_of_everything(&self) -> Option<u64> {
        self.everything
    }

    pub fn last_round(&self) -> Option<u64> {
        self.last
    }

    /// Forgets the writes of this round and of earlier ones.
    pub(super) fn pass(&mut self, through: u64) {
        self.passed = self.passed.max(Some(through));
        self.everything.take_if(|round| *round <= through);
        self.last.take_if(|round| *round <= through);
        let passed_len = self.recent.partition_point(|&(_, round)| round <= through);
        self.recent.drain(..passed_len);
        if self.index.len() >= self.sweep_len || self.is_empty() && !self.index.is_empty() {
            self.index.retain(|_, round| *round > through);
            self.sweep_len = (2 * self.index.len()).clamp(MIN_SWEEP_LEN, MAX_KEYS / 2);
        }
    }

    pub(super) fn free_if_empty(&mut self) {
        if self.is_empty() {
            *self = Self::default();
        }
    }

    pub(super) fn bytes(&self) -> usize {
        (self.recent.capacity() + self.index.capacity()) * size_of::<(u64, u64)>()
    }
}

/// For keys that are keyed hashes already.
#[derive(Default)]
struct Unchanged(u64);

impl Hasher for Unchanged {
    fn write(&mut self, _: &[u8]) {
        unreachable!("only a u64 is hashed");
    }

    fn write_u64(&mut self, hash: u64) {
        self.0 = hash;
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_waits_for_its_last_write_and_for_no_other() {
        let [one, other, unwritten] = [b"a", b"b", b"c"].map(|name| Key::new(name));
        let mut unlogged = Unlogged::default();
        unlogged.add(one, 0);
        unlogged.add(other, 0);
        assert_eq!(unlogged.round_of(one), Some(0));
        unlogged.add(one, 1);
        unlogged.pass(0);
        assert_eq!(
            [one, other, unwritten].map(|key| unlogged.round_of(key)),
            [Some(1), None, None]
        );
        unlogged.pass(1);
        assert!(unlogged.is_empty());
    }

    #[test]
    fn too_many_writes_count_as_a_write_to_everything() {
        let mut unlogged = Unlogged::default();
        for number in 0..4 * MAX_KEYS {
            unlogged.add(Key::new(&number.to_le_bytes()), 7);
        }
        assert_eq!(unlogged.round_of_everything(), Some(7));
        assert!(unlogged.bytes() < 1 << 20);
        unlogged.pass(7);
        assert_eq!(unlogged.round_of_everything(), None);
    }
}
