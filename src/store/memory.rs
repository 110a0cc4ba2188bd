//! Shares out `cache.size`. Dirty data takes what the watermark lets it, read-ahead has most of the
//! rest, and the item tree's nodes borrow whatever those two leave unused.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::layout::BLOCK;
use super::layout::node::NODE_BYTES;
use super::tree::Tree;
use crate::config::ClassId;
use crate::governor::Governor;
use crate::qos::ActiveWeights;

/// What the trees have beside `cache.size`.
pub const CACHED_ITEM_NODES: usize = (32 << 20) / NODE_BYTES;
pub const CACHED_SPACE_NODES: usize = (4 << 20) / NODE_BYTES;
/// With its offsets, and its entries in the cache's tables.
const BYTES_PER_CACHED_NODE: u64 = NODE_BYTES as u64 + 768;

pub struct Memory {
    governor: Arc<Governor>,
    item_tree: Arc<Tree>,
    readers: Arc<Mutex<Readers>>,
}

/// The sequential readers of each class.
#[derive(Default)]
struct Readers {
    by_class: BTreeMap<ClassId, ClassReaders>,
    parts: ActiveWeights,
}

#[derive(Default)]
struct ClassReaders {
    readers: u64,
    blocks: u64,
}

/// What one sequential reader may read ahead. The classes share the memory for that evenly, and
/// a class's readers share its part.
pub struct Allowance {
    readers: Arc<Mutex<Readers>>,
    class: ClassId,
    blocks: u64,
}

impl Memory {
    pub fn new(governor: &Arc<Governor>, item_tree: &Arc<Tree>) -> Arc<Self> {
        let memory = Arc::new(Self {
            governor: governor.clone(),
            item_tree: item_tree.clone(),
            readers: Arc::default(),
        });
        let weak = Arc::downgrade(&memory);
        governor.after_each_change(move || {
            if let Some(memory) = weak.upgrade() {
                memory.adopt_classes();
                memory.fit_node_cache();
            }
        });
        memory.adopt_classes();
        memory
    }

    fn adopt_classes(&self) {
        let config = self.governor.config();
        self.readers.lock().parts.configure_as_equals(&config);
        self.item_tree.configure_cache(&config);
    }

    /// Call it when file data takes more memory, and now and then in case it takes less.
    pub fn fit_node_cache(&self) {
        let ahead_blocks: u64 = (self.readers.lock().by_class.values())
            .map(|class| class.blocks)
            .sum();
        let data_bytes = self.governor.throttle().dirty_bytes() + ahead_blocks * BLOCK;
        let spare_bytes = self.governor.cache_bytes().saturating_sub(data_bytes);
        let lent_nodes = (spare_bytes / BYTES_PER_CACHED_NODE) as usize;
        self.item_tree.resize_cache(CACHED_ITEM_NODES + lent_nodes);
    }

    /// What all readers together may read ahead while `dirty_blocks` are in the cache.
    pub fn read_ahead_blocks(&self, dirty_blocks: u64) -> u64 {
        let cache_blocks = self.governor.cache_bytes() / BLOCK;
        cache_blocks
            .saturating_sub(dirty_blocks)
            .clamp(cache_blocks / 8, cache_blocks * 3 / 4)
    }

    /// Counts one more sequential reader of `class`, which has no blocks yet.
    pub fn add_reader(&self, class: ClassId) -> Allowance {
        let mut readers = self.readers.lock();
        readers.by_class.entry(class).or_default().readers += 1;
        readers.parts.set_active(class, true);
        Allowance {
            readers: self.readers.clone(),
            class,
            blocks: 0,
        }
    }
}

impl Allowance {
    /// How many blocks the reader may hold, up to `wanted`, when all readers have `total_blocks`.
    pub fn renew(&mut self, wanted: u64, total_blocks: u64) -> u64 {
        let Readers { by_class, parts } = &mut *self.readers.lock();
        let part = (total_blocks as f64 * parts.of(self.class) / parts.total()) as u64;
        let own = by_class.entry(self.class).or_default();
        let of_others = own.blocks - self.blocks;
        self.blocks = wanted
            .min(part / own.readers)
            .min(part.saturating_sub(of_others));
        own.blocks = of_others + self.blocks;
        self.blocks
    }
}

impl Drop for Allowance {
    fn drop(&mut self) {
        let Readers { by_class, parts } = &mut *self.readers.lock();
        let own = by_class.entry(self.class).or_default();
        (own.readers, own.blocks) = (own.readers - 1, own.blocks - self.blocks);
        if own.readers == 0 {
            by_class.remove(&self.class);
            parts.set_active(self.class, false);
        }
    }
}
