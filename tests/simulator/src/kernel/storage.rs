//! A file's bytes, as programs see them and as they would survive a loss of power.

use fastrand::Rng;

#[derive(Default)]
pub(super) struct Content {
    pub current: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<Change>,
}

enum Change {
    Write { position: usize, bytes: Vec<u8> },
    Resize(usize),
}

impl Content {
    pub fn synced(bytes: Vec<u8>) -> Self {
        Self { current: bytes.clone(), durable: bytes, unsynced: Vec::new() }
    }

    pub fn write(&mut self, position: usize, bytes: &[u8]) {
        self.change(Change::Write { position, bytes: bytes.to_vec() });
    }

    pub fn resize(&mut self, len: usize) {
        self.change(Change::Resize(len));
    }

    pub fn sync(&mut self) {
        self.unsynced.drain(..).for_each(|change| change.apply(&mut self.durable));
    }

    /// Linux marks the pages clean, so no later sync writes them.
    pub fn fail_sync(&mut self) {
        self.unsynced.clear();
    }

    /// Some of the changes survive, in order. The next may be torn. And the file may have its new
    /// length all the same, with zeros for the rest.
    pub fn lose_power(&mut self, rng: &mut Rng) {
        let surviving = rng.usize(..=self.unsynced.len());
        let mut changes = self.unsynced.drain(..);
        changes.by_ref().take(surviving).for_each(|change| change.apply(&mut self.durable));
        if let Some(Change::Write { position, mut bytes }) = changes.next() {
            bytes.truncate(if rng.bool() { 0 } else { rng.usize(..=bytes.len()) });
            if !bytes.is_empty() {
                Change::Write { position, bytes }.apply(&mut self.durable);
            }
            if rng.u8(..3) == 0 && self.current.len() > self.durable.len() {
                self.durable.resize(self.current.len(), 0);
            }
        }
        self.current.clone_from(&self.durable);
    }

    fn change(&mut self, change: Change) {
        change.apply(&mut self.current);
        self.unsynced.push(change);
    }
}

impl Change {
    fn apply(&self, file: &mut Vec<u8>) {
        match self {
            Self::Resize(len) => file.resize(*len, 0),
            Self::Write { position, bytes } => {
                let end = position + bytes.len();
                file.resize(file.len().max(end), 0);
                file[*position..end].copy_from_slice(bytes);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn unsynced_writes_are_kept_lost_torn_or_zeroed_and_synced_ones_stay() {
        let outcomes: BTreeSet<_> = (0..200)
            .map(|seed| {
                let mut content = Content::default();
                content.write(0, b"a");
                content.sync();
                content.write(1, b"bc");
                content.lose_power(&mut Rng::with_seed(seed));
                String::from_utf8(content.current).unwrap()
            })
            .collect();
        assert_eq!(outcomes, ["a", "ab", "abc", "a\0\0", "ab\0"].map(String::from).into());
    }
}
