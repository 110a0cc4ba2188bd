//! Lends the tree's nodes the part of `cache.size` that file data does not use.

use super::Store;
use super::layout::BLOCK;
use super::layout::node::NODE_BYTES;

/// What the trees have beside `cache.size`.
pub(super) const CACHED_ITEM_NODES: usize = (32 << 20) / NODE_BYTES;
pub(super) const CACHED_SPACE_NODES: usize = (4 << 20) / NODE_BYTES;
/// With its offsets, and its entries in the cache's tables.
const BYTES_PER_CACHED_NODE: u64 = NODE_BYTES as u64 + 768;

impl Store {
    /// Call it when file data takes more memory, and now and then in case it takes less.
    pub(super) fn fit_node_cache(&self) {
        let data_bytes = self.governor.throttle().dirty_bytes() + self.read_ahead.blocks() * BLOCK;
        let spare_bytes = self.governor.cache_bytes().saturating_sub(data_bytes);
        let lent_nodes = (spare_bytes / BYTES_PER_CACHED_NODE) as usize;
        self.index.tree.resize_cache(CACHED_ITEM_NODES + lent_nodes);
    }
}
