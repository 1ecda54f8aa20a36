//! Telling whether two keys hold the same, whatever their encodings and the order of their tables.

use keyspace::{Entry, Stream, StreamId, UnixMs, ValueRef};
use xxhash_rust::xxh3::xxh3_128_with_seed;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Fingerprint(u128);

impl Fingerprint {
    /// Covers the expiries. It leaves out the fields that have expired by `now`, and the times at
    /// which a stream's consumers were seen, since each copy has its own.
    pub fn of(entry: &Entry, now: UnixMs) -> Self {
        let value = entry.value();
        let start = Self::default().then(value.type_name()).then_time(entry.expiry());
        match value {
            ValueRef::String(string) => start.then(string),
            ValueRef::List(list) => list.iter().fold(start, |so_far, it| so_far.then(it.text())),
            ValueRef::Set(set) => start.then_all(set.iter().map(|it| start.then(it.text()))),
            ValueRef::SortedSet(set) => set.iter().fold(start, |so_far, (member, score)| {
                // A small sorted set does not keep the sign of a zero.
                so_far.then(member.text()).then((score + 0.0).to_le_bytes())
            }),
            ValueRef::Hash(hash) => {
                let fields = hash.fields().filter(|field| !field.is_expired(now));
                start.then_all(fields.map(|field| {
                    start.then(field.name.text()).then(field.value.text()).then_time(field.expiry)
                }))
            }
            ValueRef::Stream(stream) => start.then_stream(stream),
        }
    }

    pub fn to_bytes(self) -> [u8; 16] {
        self.0.to_le_bytes()
    }

    fn then(self, part: impl AsRef<[u8]>) -> Self {
        let mixed = self.0 ^ xxh3_128_with_seed(part.as_ref(), self.0 as u64);
        Self(xxh3_128_with_seed(&mixed.to_le_bytes(), 0))
    }

    /// For parts whose order does not matter.
    fn then_all(self, parts: impl Iterator<Item = Self>) -> Self {
        self.then(parts.fold(0, |sum: u128, part| sum.wrapping_add(part.0)).to_le_bytes())
    }

    fn then_time(self, time: Option<UnixMs>) -> Self {
        self.then(time.unwrap_or(UnixMs::MIN).0.to_le_bytes())
    }

    fn then_stream(mut self, stream: &Stream) -> Self {
        for entry in stream.log.entries() {
            self = self.then(entry.id.to_be_bytes());
            for (field, value) in entry.fields() {
                self = self.then(field.text()).then(value.text());
            }
        }
        self = self.then(stream.log.last_id().to_be_bytes());
        for (name, group) in &stream.groups {
            self = self.then(name).then(group.last_id.to_be_bytes());
            self = self.then_all(group.consumers().map(|consumer| self.then(consumer.name())));
            for (id, pending) in group.pending_range(StreamId::MIN, StreamId::MAX) {
                self = self.then(id.to_be_bytes()).then(pending.consumer());
                self = self.then(pending.delivery.count.to_le_bytes());
            }
        }
        self
    }
}

/// A hash goes with its last field.
pub fn has_expired(entry: &Entry, now: UnixMs) -> bool {
    entry.expiry().is_some_and(|expiry| expiry <= now)
        || matches!(entry.value(), ValueRef::Hash(hash) if hash.len_at(now) == 0)
}
