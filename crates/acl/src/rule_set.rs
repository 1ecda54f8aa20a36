//! Rules that are found by name, and printed in the order in which they came.

use std::collections::BTreeMap;

#[derive(Debug, Clone)]
pub(crate) struct RuleSet<V = ()> {
    /// Each with the number of its arrival.
    by_name: BTreeMap<Vec<u8>, (u64, V)>,
    arrivals: u64,
}

impl<V: Copy> RuleSet<V> {
    pub fn new() -> Self {
        Self { by_name: BTreeMap::new(), arrivals: 0 }
    }

    pub fn only(name: &[u8], value: V) -> Self {
        let mut set = Self::new();
        set.insert(name, value);
        set
    }

    pub fn is_empty(&self) -> bool {
        self.by_name.is_empty()
    }

    pub fn get(&self, name: &[u8]) -> Option<V> {
        self.by_name.get(name).map(|&(_, value)| value)
    }

    pub fn contains(&self, name: &[u8]) -> bool {
        self.by_name.contains_key(name)
    }

    /// In the order of the names.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], V)> {
        self.by_name.iter().map(|(name, &(_, value))| (name.as_slice(), value))
    }

    pub fn by_arrival(&self) -> impl ExactSizeIterator<Item = (&[u8], V)> {
        let mut rules: Vec<_> = self.by_name.iter().collect();
        rules.sort_unstable_by_key(|(_, (arrival, _))| arrival);
        rules.into_iter().map(|(name, &(_, value))| (name.as_slice(), value))
    }

    /// A name that is there already keeps its place.
    pub fn insert(&mut self, name: &[u8], value: V) {
        self.arrivals += 1;
        self.by_name.entry(name.to_vec()).or_insert((self.arrivals, value)).1 = value;
    }

    /// Returns whether it was there.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        self.by_name.remove(name).is_some()
    }

    /// Removes `parent`, and every `parent|child`.
    pub fn remove_family(&mut self, parent: &[u8]) {
        self.remove(parent);
        let [first, end] = [b'|', b'|' + 1].map(|separator| [parent, &[separator]].concat());
        self.by_name.extract_if(first..end, |_, _| true).for_each(drop);
    }
}
