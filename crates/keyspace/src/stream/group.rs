//! Consumer groups: who has been given which entries, and has not acknowledged them yet.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::StreamId;
use super::id_map::IdMap;

/// A pending entry belongs to one consumer, whose own list names it too, or has been released.
#[derive(Clone, Debug)]
pub struct Group {
    /// The newest entry handed to any consumer.
    pub last_id: StreamId,
    /// How many of the entries ever added lie at or before `last_id`, where that is known.
    pub entries_read: Option<u64>,
    pending: IdMap<Pending>,
    consumers: BTreeMap<Arc<[u8]>, Consumer>,
    released_len: usize,
    /// No pending entry was delivered before this. Changes leave it too early until the next search.
    earliest_delivery_ms: i64,
}

#[derive(Clone, Debug)]
pub struct Consumer {
    /// When it last tried to read or claim, in Unix milliseconds.
    pub seen_ms: i64,
    /// When it last got an entry; -1 if it never has.
    pub active_ms: i64,
    name: Arc<[u8]>,
    pending: IdMap<()>,
}

/// An entry that was delivered and not acknowledged. The entry itself may be gone from the stream.
#[derive(Clone, Debug)]
pub struct Pending {
    pub delivery: Delivery,
    consumer: Option<Arc<[u8]>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delivery {
    /// When the entry was last delivered, in Unix milliseconds.
    pub time_ms: i64,
    /// How often it has been.
    pub count: u64,
}

impl Group {
    pub fn new(last_id: StreamId, entries_read: Option<u64>) -> Self {
        Self {
            last_id,
            entries_read,
            pending: IdMap::default(),
            consumers: BTreeMap::new(),
            released_len: 0,
            earliest_delivery_ms: i64::MAX,
        }
    }

    pub fn consumer(&self, name: &[u8]) -> Option<&Consumer> {
        self.consumers.get(name)
    }

    /// In the order of their names.
    pub fn consumers(&self) -> impl ExactSizeIterator<Item = &Consumer> {
        self.consumers.values()
    }

    /// Returns false, and changes nothing, if the name is taken.
    pub fn add_consumer(&mut self, name: &[u8], now_ms: i64) -> bool {
        if self.consumers.contains_key(name) {
            return false;
        }
        let name = Arc::<[u8]>::from(name);
        let consumer = Consumer {
            seen_ms: now_ms,
            active_ms: -1,
            name: Arc::clone(&name),
            pending: IdMap::default(),
        };
        self.consumers.insert(name, consumer);
        true
    }

    /// Records an attempt to read or claim. Returns whether that had to add the consumer.
    pub fn mark_seen(&mut self, name: &[u8], now_ms: i64) -> bool {
        let Some(consumer) = self.consumers.get_mut(name) else {
            return self.add_consumer(name, now_ms);
        };
        consumer.seen_ms = now_ms;
        false
    }

    /// Records that the consumer got an entry.
    pub fn mark_active(&mut self, name: &[u8], now_ms: i64) {
        if let Some(consumer) = self.consumers.get_mut(name) {
            consumer.active_ms = now_ms;
        }
    }

    /// Forgets the consumer and its pending entries, and returns how many those were.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        for (id, ()) in consumer.pending.iter() {
            self.pending.remove(id);
        }
        Some(consumer.pending.len())
    }

    pub fn pending_len(&self) -> usize {
        self.pending.len()
    }

    pub fn pending(&self, id: StreamId) -> Option<&Pending> {
        self.pending.get(id)
    }

    /// The pending entries from `start` to `end`, both included.
    pub fn pending_range(
        &self,
        start: StreamId,
        end: StreamId,
    ) -> impl DoubleEndedIterator<Item = (StreamId, &Pending)> {
        self.pending.range(start, end)
    }

    /// As [`Self::pending_range`], for one consumer and without visiting the others' entries.
    pub fn pending_of<'a>(
        &'a self,
        consumer: &'a Consumer,
        start: StreamId,
        end: StreamId,
    ) -> impl Iterator<Item = (StreamId, &'a Pending)> {
        consumer.pending.range(start, end).filter_map(|(id, ())| Some((id, self.pending.get(id)?)))
    }

    /// Makes `id` pending for `consumer`, taking it from whoever had it.
    ///
    /// # Panics
    /// If the group has no such consumer.
    pub fn assign(&mut self, id: StreamId, consumer: &[u8], delivery: Delivery) {
        let owner = self.consumers.get_mut(consumer).expect("the caller has added the consumer");
        owner.pending.insert(id, ());
        let consumer = Some(Arc::clone(&owner.name));
        self.insert(id, Pending { delivery, consumer });
    }

    /// Makes `id` pending for no consumer, so that any may claim it at once.
    pub fn release(&mut self, id: StreamId, delivery_count: u64) {
        self.released_len += 1;
        let delivery = Delivery { time_ms: 0, count: delivery_count };
        self.insert(id, Pending { delivery, consumer: None });
    }

    pub fn released_len(&self) -> usize {
        self.released_len
    }

    /// Returns whether `id` was pending.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        let Some(pending) = self.pending.remove(id) else { return false };
        self.disown(id, &pending);
        true
    }

    /// No entry that is pending, and was still in the stream at the last search, is older.
    pub fn earliest_delivery_ms(&self) -> i64 {
        self.earliest_delivery_ms
    }

    /// The pending entries that were last delivered by `time_ms` and that still `exist`, the longest
    /// idle first. It visits every pending entry, unless it is known that none is that old.
    pub fn delivered_by(
        &mut self,
        time_ms: i64,
        exists: impl Fn(StreamId) -> bool,
    ) -> Vec<(StreamId, Delivery)> {
        if self.earliest_delivery_ms > time_ms {
            return Vec::new();
        }
        let mut found = Vec::new();
        self.earliest_delivery_ms = i64::MAX;
        for (id, &Pending { delivery, .. }) in self.pending.iter() {
            if delivery.time_ms <= time_ms {
                if !exists(id) {
                    continue;
                }
                found.push((id, delivery));
            }
            self.earliest_delivery_ms = self.earliest_delivery_ms.min(delivery.time_ms);
        }
        found.sort_by_key(|(_, delivery)| delivery.time_ms);
        found
    }

    pub(super) fn memory_usage(&self) -> usize {
        let consumer_bytes = |consumer: &Consumer| {
            size_of::<(Arc<[u8]>, Consumer)>()
                + consumer.name.len()
                + consumer.pending.memory_usage()
        };
        self.pending.memory_usage() + self.consumers().map(consumer_bytes).sum::<usize>()
    }

    fn insert(&mut self, id: StreamId, pending: Pending) {
        self.earliest_delivery_ms = self.earliest_delivery_ms.min(pending.delivery.time_ms);
        let owner = pending.consumer.clone();
        let before = self.pending.insert(id, pending);
        if let Some(before) = before.filter(|before| owner.is_none() || before.consumer != owner) {
            self.disown(id, &before);
        }
    }

    fn disown(&mut self, id: StreamId, pending: &Pending) {
        let Some(name) = &pending.consumer else {
            self.released_len -= 1;
            return;
        };
        if let Some(consumer) = self.consumers.get_mut(name) {
            consumer.pending.remove(id);
        }
    }
}

impl Consumer {
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn pending_len(&self) -> usize {
        self.pending.len()
    }

    pub fn pending_ids(&self) -> impl Iterator<Item = StreamId> {
        self.pending.iter().map(|(id, ())| id)
    }
}

impl Delivery {
    /// Never negative, even if the clock has been set back.
    pub fn idle_ms(self, now_ms: i64) -> i64 {
        now_ms.saturating_sub(self.time_ms).max(0)
    }
}

impl Pending {
    /// Empty for an entry that has been released.
    pub fn consumer(&self) -> &[u8] {
        self.consumer.as_deref().unwrap_or_default()
    }

    pub fn is_released(&self) -> bool {
        self.consumer.is_none()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]

        #[test]
        fn the_group_and_its_consumers_agree_on_who_has_what(
            steps in prop::collection::vec((0..10u8, 0..30u64, 0..4u8), 0..150),
        ) {
            let mut group = Group::new(StreamId::MIN, None);
            let mut owners = BTreeMap::new();
            let mut names = BTreeSet::new();
            for (action, ms, name) in steps {
                let id = StreamId::new(ms, 0);
                match action {
                    0 => {
                        let owned = owners.extract_if(.., |_, owner| *owner == name).count();
                        let expected = names.remove(&name).then_some(owned);
                        prop_assert_eq!(group.remove_consumer(&[name]), expected);
                    }
                    1..=3 => prop_assert_eq!(group.acknowledge(id), owners.remove(&id).is_some()),
                    _ => {
                        prop_assert_eq!(group.add_consumer(&[name], 0), names.insert(name));
                        group.assign(id, &[name], Delivery { time_ms: 0, count: 1 });
                        owners.insert(id, name);
                    }
                }
                let by_group = group.pending_range(StreamId::MIN, StreamId::MAX);
                let by_group = by_group.map(|(id, pending)| (id, pending.consumer()[0]));
                prop_assert!(by_group.eq(owners.clone()));
                for consumer in group.consumers() {
                    let owned = owners.iter().filter(|(_, owner)| [**owner] == consumer.name());
                    prop_assert!(consumer.pending_ids().eq(owned.map(|(id, _)| *id)));
                }
            }
        }
    }
}
