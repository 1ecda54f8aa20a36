//! An ordered map keyed by stream ID, in chunks that clones share.

use std::collections::VecDeque;
use std::sync::Arc;

use super::StreamId;

/// The most items in a chunk: a write after a clone copies a few kilobytes, and a clone of
/// 5 million items touches 40,000 reference counts.
const CHUNK_ITEMS: usize = if cfg!(test) { 4 } else { 128 };

type Items<V> = VecDeque<(StreamId, V)>;

/// Built for how streams are used: appending and removing the oldest item take constant time.
#[derive(Clone, Debug)]
pub(super) struct IdMap<V> {
    /// In ID order, and none is empty.
    chunks: VecDeque<Chunk<V>>,
    len: usize,
}

#[derive(Clone, Debug)]
struct Chunk<V> {
    /// No item here is below it, and every item of earlier chunks is. It sits beside the
    /// pointer so that a search reads only the chunk in which it ends.
    floor: StreamId,
    items: Arc<Items<V>>,
}

impl<V> Default for IdMap<V> {
    fn default() -> Self {
        Self { chunks: VecDeque::new(), len: 0 }
    }
}

impl<V: Clone> IdMap<V> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn chunk_count(&self) -> usize {
        self.chunks.len()
    }

    pub fn first(&self) -> Option<(StreamId, &V)> {
        self.chunks.front()?.items.front().map(|(id, value)| (*id, value))
    }

    pub fn last(&self) -> Option<(StreamId, &V)> {
        self.chunks.back()?.items.back().map(|(id, value)| (*id, value))
    }

    pub fn last_mut(&mut self) -> Option<&mut V> {
        Arc::make_mut(&mut self.chunks.back_mut()?.items).back_mut().map(|(_, value)| value)
    }

    pub fn get(&self, id: StreamId) -> Option<&V> {
        let (chunk, index) = self.find(id)?;
        Some(&self.chunks[chunk].items[index].1)
    }

    pub fn get_mut(&mut self, id: StreamId) -> Option<&mut V> {
        let (chunk, index) = self.find(id)?;
        Some(&mut Arc::make_mut(&mut self.chunks[chunk].items)[index].1)
    }

    /// The item with the largest ID that is not above `id`.
    pub fn at_or_before(&self, id: StreamId) -> Option<(StreamId, &V)> {
        self.range(StreamId::MIN, id).next_back()
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (StreamId, &V)> {
        self.chunks.iter().flat_map(|chunk| chunk.items.iter()).map(|(id, value)| (*id, value))
    }

    /// The items from `start` to `end`, both included.
    pub fn range(
        &self,
        start: StreamId,
        end: StreamId,
    ) -> impl DoubleEndedIterator<Item = (StreamId, &V)> {
        let from = self.chunk_for(start);
        let to = self.chunks.partition_point(|chunk| chunk.floor <= end).max(from);
        let chunks = self.chunks.range(from..to);
        let items = chunks.flat_map(move |Chunk { items, .. }| {
            let from = items.partition_point(|(id, _)| *id < start);
            let to = items.partition_point(|(id, _)| *id <= end).max(from);
            items.range(from..to)
        });
        items.map(|(id, value)| (*id, value))
    }

    /// Returns the value that `id` had before.
    pub fn insert(&mut self, id: StreamId, value: V) -> Option<V> {
        if self.last().is_none_or(|(last, _)| last < id) {
            self.push_last(id, value);
            return None;
        }
        let at = self.chunk_for(id);
        let chunk = &mut self.chunks[at];
        chunk.floor = chunk.floor.min(id);
        let items = Arc::make_mut(&mut chunk.items);
        match search(items, id) {
            Ok(index) => return Some(std::mem::replace(&mut items[index].1, value)),
            Err(index) => items.insert(index, (id, value)),
        }
        if items.len() > CHUNK_ITEMS {
            let upper = items.split_off(CHUNK_ITEMS / 2);
            items.shrink_to(CHUNK_ITEMS);
            self.chunks.insert(at + 1, Chunk { floor: upper[0].0, items: Arc::new(upper) });
        }
        self.len += 1;
        None
    }

    pub fn remove(&mut self, id: StreamId) -> Option<V> {
        let (at, index) = self.find(id)?;
        let items = Arc::make_mut(&mut self.chunks[at].items);
        let (_, value) = items.remove(index)?;
        self.len -= 1;
        if items.is_empty() {
            self.chunks.remove(at);
        } else if !self.merge_with_next(at) && at > 0 {
            self.merge_with_next(at - 1);
        }
        Some(value)
    }

    /// Bytes held by the map itself, without what the values point to.
    pub fn memory_usage(&self) -> usize {
        let chunk_bytes = |chunk: &Chunk<V>| {
            size_of::<(usize, usize, Items<V>)>()
                + chunk.items.capacity() * size_of::<(StreamId, V)>()
        };
        self.chunks.capacity() * size_of::<Chunk<V>>()
            + self.chunks.iter().map(chunk_bytes).sum::<usize>()
    }

    /// Leaves full chunks behind, where a split would leave them half empty.
    fn push_last(&mut self, id: StreamId, value: V) {
        match self.chunks.back_mut() {
            Some(chunk) if chunk.items.len() < CHUNK_ITEMS => {
                Arc::make_mut(&mut chunk.items).push_back((id, value));
            }
            _ => self.chunks.push_back(Chunk { floor: id, items: Arc::new([(id, value)].into()) }),
        }
        self.len += 1;
    }

    /// Joins two sparse neighbours, so that a few stragglers do not each keep a chunk alive.
    fn merge_with_next(&mut self, at: usize) -> bool {
        let fits =
            |next: &Chunk<V>| self.chunks[at].items.len() + next.items.len() <= CHUNK_ITEMS / 2;
        if !self.chunks.get(at + 1).is_some_and(fits) {
            return false;
        }
        if let Some(next) = self.chunks.remove(at + 1) {
            Arc::make_mut(&mut self.chunks[at].items).extend(Arc::unwrap_or_clone(next.items));
        }
        true
    }

    /// The index of the chunk in which `id` belongs; 0 if there are no chunks.
    fn chunk_for(&self, id: StreamId) -> usize {
        self.chunks.partition_point(|chunk| chunk.floor <= id).saturating_sub(1)
    }

    fn find(&self, id: StreamId) -> Option<(usize, usize)> {
        let chunk = self.chunk_for(id);
        Some((chunk, search(&self.chunks.get(chunk)?.items, id).ok()?))
    }
}

fn search<V>(items: &Items<V>, id: StreamId) -> Result<usize, usize> {
    items.binary_search_by_key(&id, |(id, _)| *id)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    fn contents(map: &IdMap<usize>) -> Vec<(StreamId, usize)> {
        map.iter().map(|(id, value)| (id, *value)).collect()
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]

        #[test]
        fn behaves_as_an_ordered_map_and_leaves_clones_alone(
            steps in prop::collection::vec((any::<bool>(), 0..40u64, 0..40u64), 0..200),
        ) {
            let mut map = IdMap::default();
            let mut model = BTreeMap::new();
            for (step, (insert, ms, end_ms)) in steps.into_iter().enumerate() {
                let id = StreamId::new(ms, 0);
                let end = StreamId::new(end_ms, 0);
                let clone = map.clone();
                let before = contents(&map);
                if insert {
                    prop_assert_eq!(map.insert(id, step), model.insert(id, step));
                } else {
                    prop_assert_eq!(map.remove(id), model.remove(&id));
                }
                prop_assert_eq!(contents(&clone), before);
                prop_assert_eq!(contents(&map), Vec::from_iter(model.clone()));
                prop_assert_eq!(map.len(), model.len());
                prop_assert_eq!(map.get(end), model.get(&end));

                let all = model.iter().map(|(id, value)| (*id, value));
                prop_assert_eq!(map.at_or_before(end), all.clone().rfind(|item| item.0 <= end));
                prop_assert!(map.range(id, end).eq(all.filter(|item| (id..=end).contains(&item.0))));
            }
        }
    }

    #[test]
    fn stragglers_are_gathered_into_fewer_chunks() {
        let mut map = IdMap::default();
        for ms in 0..400 {
            map.insert(StreamId::new(ms, 0), ());
        }
        assert_eq!(map.chunk_count(), 100);
        for ms in (0..400).filter(|ms| ms % 4 != 0) {
            map.remove(StreamId::new(ms, 0));
        }
        assert_eq!(map.chunk_count(), 50);
    }
}
