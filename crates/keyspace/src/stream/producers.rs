//! What a stream remembers of its producers' last messages, so that one sent again is added once.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::StreamId;
use crate::UnixMs;

/// A record lasts for [`Window::duration_secs`] from the time in its entry's ID. One that is older
/// is ignored at once, and dropped by a later change.
#[derive(Clone, Debug)]
pub struct Producers {
    /// How many records there have been.
    pub added: u64,
    /// How many messages were recognised, and not added again.
    pub duplicates: u64,
    window: Window,
    /// The window was set for this stream, and is not merely the server's default.
    has_own_window: bool,
    by_name: BTreeMap<Box<[u8]>, Producer>,
    /// With more producers than this, it is time to drop those that have fallen silent.
    max_len: usize,
}

/// How long, and how many of each producer's messages, are remembered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    pub duration_secs: u64,
    pub max_records: u64,
}

#[derive(Clone, Debug, Default)]
struct Producer {
    entries: BTreeMap<Arc<[u8]>, StreamId>,
    /// Oldest first.
    order: VecDeque<Arc<[u8]>>,
}

impl Window {
    fn covers(self, entry: StreamId, now: UnixMs) -> bool {
        let end_ms = entry.ms.saturating_add(self.duration_secs.saturating_mul(1000));
        u64::try_from(now.0).map_or(true, |now_ms| now_ms < end_ms)
    }
}

impl Producers {
    pub fn new(window: Window) -> Self {
        let by_name = BTreeMap::new();
        Self { added: 0, duplicates: 0, window, has_own_window: false, by_name, max_len: 0 }
    }

    pub fn window(&self) -> Window {
        self.window
    }

    pub fn has_own_window(&self) -> bool {
        self.has_own_window
    }

    /// A window that differs from the last forgets every record. Returns whether it does.
    pub fn set_window(&mut self, window: Window) -> bool {
        let differs = window != self.window;
        if differs {
            self.window = window;
            self.has_own_window = true;
            self.by_name.clear();
        }
        differs
    }

    /// The entry that this message of this producer became.
    pub fn find(&self, producer: &[u8], message: &[u8], now: UnixMs) -> Option<StreamId> {
        let entry = self.by_name.get(producer)?.entries.get(message).copied();
        entry.filter(|&entry| self.window.covers(entry, now))
    }

    pub fn record(&mut self, producer: &[u8], message: &[u8], entry: StreamId, now: UnixMs) {
        let window = self.window;
        if self.by_name.len() > self.max_len {
            self.by_name.retain(|_, producer| producer.trim(window, now));
            self.max_len = 2 * self.by_name.len();
        }
        let producer = self.by_name.entry(producer.into()).or_default();
        producer.trim(window, now);
        let message = Arc::<[u8]>::from(message);
        if producer.entries.insert(Arc::clone(&message), entry).is_some() {
            producer.order.retain(|earlier| *earlier != message);
        }
        producer.order.push_back(message);
        if producer.order.len() as u64 > window.max_records {
            producer.drop_oldest();
        }
        self.added = self.added.wrapping_add(1);
    }

    /// Takes a producer's records from a file, oldest first. Returns false if a message is there twice.
    pub fn restore(&mut self, producer: &[u8], records: Vec<(Vec<u8>, StreamId)>) -> bool {
        let producer = self.by_name.entry(producer.into()).or_default();
        for (message, entry) in records {
            let message = Arc::<[u8]>::from(message);
            if producer.entries.insert(Arc::clone(&message), entry).is_some() {
                return false;
            }
            producer.order.push_back(message);
            if producer.order.len() as u64 > self.window.max_records {
                producer.drop_oldest();
            }
            self.added = self.added.wrapping_add(1);
        }
        true
    }

    /// Each producer that has records which still count, with those records, oldest first.
    pub fn records(&self, now: UnixMs) -> impl Iterator<Item = (&[u8], Vec<(&[u8], StreamId)>)> {
        self.by_name.iter().filter_map(move |(name, producer)| {
            let all = producer.order.iter().map(|message| (&**message, producer.entries[message]));
            let live: Vec<_> = all.filter(|&(_, entry)| self.window.covers(entry, now)).collect();
            (!live.is_empty()).then_some((&**name, live))
        })
    }

    pub(super) fn memory_usage(&self) -> usize {
        /// A record's counts, its two references and its ID.
        const RECORD_BYTES: usize = 64;
        let producer_bytes = |(name, producer): (&[u8], &Producer)| {
            let records = producer.order.iter().map(|message| message.len() + RECORD_BYTES);
            size_of::<Producer>() + name.len() + records.sum::<usize>()
        };
        let producers = self.by_name.iter().map(|(name, producer)| (&**name, producer));
        size_of::<Self>() + producers.map(producer_bytes).sum::<usize>()
    }
}

impl Producer {
    /// Returns whether any record is left.
    fn trim(&mut self, window: Window, now: UnixMs) -> bool {
        while self.order.front().is_some_and(|oldest| !window.covers(self.entries[oldest], now)) {
            self.drop_oldest();
        }
        !self.order.is_empty()
    }

    fn drop_oldest(&mut self) {
        if let Some(oldest) = self.order.pop_front() {
            self.entries.remove(&oldest);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WINDOW: Window = Window { duration_secs: 10, max_records: 2 };

    #[test]
    fn a_record_goes_when_it_is_too_old_or_too_many_follow_it() {
        let mut producers = Producers::new(WINDOW);
        for (message, ms) in [(b"a", 1000), (b"b", 2000), (b"c", 3000)] {
            producers.record(b"p", message, StreamId::new(ms, 0), UnixMs(ms as i64));
        }
        let known =
            |now| [b"a", b"b", b"c"].map(|it| producers.find(b"p", it, UnixMs(now)).is_some());
        assert_eq!(known(11_999), [false, true, true]);
        assert_eq!(known(12_000), [false, false, true]);
        assert_eq!(producers.find(b"q", b"c", UnixMs(3000)), None);
    }

    #[test]
    fn producers_that_fall_silent_do_not_pile_up() {
        let mut producers = Producers::new(WINDOW);
        for second in 0..10_000u64 {
            let ms = second * 1000;
            producers.record(&second.to_le_bytes(), b"m", StreamId::new(ms, 0), UnixMs(ms as i64));
        }
        assert!(producers.by_name.len() < 30, "{}", producers.by_name.len());
    }
}
