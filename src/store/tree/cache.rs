//! The nodes kept in memory. The class that holds most gives one up, so none crowds out another.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use hashlink::LinkedHashSet;

use crate::config::ClassId;
use crate::store::layout::address::Address;
use crate::store::layout::node::{Node, NodePointer};

/// With the checksum in it, a key cannot name what an address held before.
type CacheKey = (Address, u64);

pub struct NodeCache {
    capacity: usize,
    nodes: HashMap<CacheKey, (Arc<Node>, ClassId)>,
    /// Each class's nodes, the least recently used first.
    owned: BTreeMap<ClassId, LinkedHashSet<CacheKey>>,
}

fn key_of(pointer: &NodePointer) -> CacheKey {
    (pointer.copies[0][0], pointer.checksum)
}

impl NodeCache {
    pub fn new(capacity: usize) -> Self {
        Self {
            capacity,
            nodes: HashMap::new(),
            owned: BTreeMap::new(),
        }
    }

    pub fn get(&mut self, pointer: &NodePointer) -> Option<Arc<Node>> {
        let key = key_of(pointer);
        let (node, owner) = self.nodes.get(&key)?;
        self.owned.get_mut(owner)?.to_back(&key);
        Some(node.clone())
    }

    pub fn insert(&mut self, class: ClassId, pointer: &NodePointer, node: Arc<Node>) {
        self.remove(pointer);
        self.nodes.insert(key_of(pointer), (node, class));
        self.owned.entry(class).or_default().insert(key_of(pointer));
        if self.nodes.len() > self.capacity {
            let largest = self.owned.values_mut().max_by_key(|keys| keys.len());
            if let Some(oldest) = largest.and_then(LinkedHashSet::pop_front) {
                self.nodes.remove(&oldest);
            }
        }
    }

    pub fn remove(&mut self, pointer: &NodePointer) {
        let key = key_of(pointer);
        if let Some((_, owner)) = self.nodes.remove(&key) {
            self.owned.entry(owner).or_default().remove(&key);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scan_by_one_class_leaves_another_its_nodes() {
        let node = Arc::new(Node::decode(Node::encode(0, &[("k".into(), "v".into())])).unwrap());
        let pointer = |checksum| NodePointer {
            checksum,
            ..NodePointer::default()
        };
        let mut cache = NodeCache::new(10);
        (0..4).for_each(|n| cache.insert(ClassId(2), &pointer(n), node.clone()));
        (4..100).for_each(|n| cache.insert(ClassId(3), &pointer(n), node.clone()));
        let kept: Vec<u64> = (0..100)
            .filter(|n| cache.get(&pointer(*n)).is_some())
            .collect();
        assert_eq!(kept, [0, 1, 2, 3, 94, 95, 96, 97, 98, 99]);
    }
}
