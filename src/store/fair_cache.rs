//! A bounded map in which the class that holds most gives up its least recently used entry, so
//! that no class crowds out another.

use std::collections::{BTreeMap, HashMap};
use std::hash::Hash;

use hashlink::LinkedHashSet;

use crate::config::ClassId;

pub(super) struct FairCache<K, V> {
    capacity: usize,
    entries: HashMap<K, (V, ClassId)>,
    /// Each class's keys, the least recently used first.
    owned: BTreeMap<ClassId, LinkedHashSet<K>>,
}

impl<K: Copy + Eq + Hash, V> FairCache<K, V> {
    pub fn new(capacity: usize) -> Self {
        Self {
            capacity,
            entries: HashMap::new(),
            owned: BTreeMap::new(),
        }
    }

    pub fn get(&mut self, key: &K) -> Option<&mut V> {
        let (value, class) = self.entries.get_mut(key)?;
        self.owned.get_mut(class)?.to_back(key);
        Some(value)
    }

    pub fn insert(&mut self, class: ClassId, key: K, value: V) {
        self.remove(&key);
        self.entries.insert(key, (value, class));
        self.owned.entry(class).or_default().insert(key);
        self.resize(self.capacity);
    }

    pub fn resize(&mut self, capacity: usize) {
        self.capacity = capacity;
        while self.entries.len() > capacity
            && let Some(largest) = self.owned.values_mut().max_by_key(|keys| keys.len())
            && let Some(oldest) = largest.pop_front()
        {
            self.entries.remove(&oldest);
        }
    }

    pub fn remove(&mut self, key: &K) {
        if let Some((_, class)) = self.entries.remove(key) {
            self.owned.entry(class).or_default().remove(key);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scan_by_one_class_leaves_another_its_entries() {
        let mut cache = FairCache::new(10);
        (0..4).for_each(|key| cache.insert(ClassId(2), key, ()));
        (4..100).for_each(|key| cache.insert(ClassId(3), key, ()));
        let kept: Vec<u64> = (0..100).filter(|key| cache.get(key).is_some()).collect();
        assert_eq!(kept, [0, 1, 2, 3, 94, 95, 96, 97, 98, 99]);
    }
}
