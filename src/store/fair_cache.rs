//! A bounded map in which the class that holds most gives up its least recently used entry, so
//! that no class crowds out another.

use std::collections::{BTreeMap, HashMap};
use std::hash::Hash;

use foldhash::fast::RandomState;
use hashlink::LinkedHashSet;

use crate::config::{ClassId, Config};
use crate::qos::ActiveWeights;

pub(super) struct FairCache<K, V> {
    capacity: usize,
    entries: HashMap<K, (V, ClassId), RandomState>,
    /// Each class's keys, the least recently used first.
    owned: BTreeMap<ClassId, LinkedHashSet<K>>,
    /// Of the classes that have keys.
    parts: ActiveWeights,
}

impl<K: Copy + Eq + Hash, V> FairCache<K, V> {
    pub fn new(capacity: usize) -> Self {
        Self {
            capacity,
            entries: HashMap::default(),
            owned: BTreeMap::new(),
            parts: ActiveWeights::default(),
        }
    }

    pub fn configure(&mut self, config: &Config) {
        self.parts.configure_as_equals(config);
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
        self.parts.set_active(class, true);
        self.resize(self.capacity);
    }

    pub fn resize(&mut self, capacity: usize) {
        self.capacity = capacity;
        while self.entries.len() > capacity
            && let Some(oldest) = self.least_deserving()
        {
            self.remove(&oldest);
        }
    }

    pub fn remove(&mut self, key: &K) {
        if let Some((_, class)) = self.entries.remove(key) {
            let keys = self.owned.entry(class).or_default();
            keys.remove(key);
            if keys.is_empty() {
                self.owned.remove(&class);
                self.parts.set_active(class, false);
            }
        }
    }

    /// The oldest key of the class that has most for its part.
    fn least_deserving(&self) -> Option<K> {
        let used = (self.owned.iter())
            .map(|(class, keys)| (keys.len() as f64 / self.parts.of(*class), keys));
        used.max_by(|a, b| a.0.total_cmp(&b.0))?.1.front().copied()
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

    #[test]
    fn many_children_together_take_what_one_class_does() {
        let config = Config::parse("class.people.each.by = 'user'").unwrap();
        let mut cache = FairCache::new(200);
        cache.configure(&config.succeeding(&Config::default(), |_, _| None));
        (0..200).for_each(|key| cache.insert(ClassId::DEFAULT, key, ()));
        (200..1000).for_each(|key| cache.insert(ClassId(3 + key % 20), key, ()));
        let kept = (0..200).filter(|key| cache.get(key).is_some()).count();
        assert!((95..=125).contains(&kept), "{kept}");
    }
}
