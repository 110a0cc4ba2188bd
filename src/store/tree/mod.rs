//! Copy-on-write B+trees. A written node never changes, so a [`search`] needs no lock; only a
//! checkpoint makes new ones, in [`rebuild`].

pub mod rebuild;
pub mod search;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use bytes::Bytes;
use event_listener::Event;
use parking_lot::Mutex;

use super::fair_cache::FairCache;
use super::layout::address::Address;
use super::layout::node::{Node, NodePointer};
use super::pool::Pool;
use crate::backend::Locks;
use crate::config::{ClassId, Config};

/// With the checksum in it, a key cannot name what an address held before.
type CacheKey = (Address, u64);

fn cache_key(pointer: &NodePointer) -> CacheKey {
    (pointer.copies[0][0], pointer.checksum)
}

/// What memory has of one tree's nodes, whichever root they hang from.
pub struct Tree {
    pool: Arc<Pool>,
    cache: Mutex<FairCache<CacheKey, Arc<Node>>>,
    /// The nodes that each class is reading.
    reads: Locks<(ClassId, CacheKey)>,
    freed_nodes: AtomicU64,
    /// The lowest keys of nodes that the next checkpoint writes anew, to heal or to move them.
    to_rewrite: Mutex<BTreeSet<Bytes>>,
    changed: Arc<Event>,
}

impl Tree {
    /// `changed` is told when the tree comes to need a checkpoint.
    pub fn new(pool: Arc<Pool>, cached_nodes: usize, changed: Arc<Event>) -> Self {
        Self {
            pool,
            cache: Mutex::new(FairCache::new(cached_nodes)),
            reads: Locks::default(),
            freed_nodes: AtomicU64::new(0),
            to_rewrite: Mutex::default(),
            changed,
        }
    }

    pub fn remember(&self, class: ClassId, pointer: &NodePointer, node: Arc<Node>) {
        self.cache.lock().insert(class, cache_key(pointer), node);
    }

    pub fn configure_cache(&self, config: &Config) {
        self.cache.lock().configure(config);
    }

    pub fn resize_cache(&self, nodes: usize) {
        self.cache.lock().resize(nodes);
    }

    /// For a node that a checkpoint frees.
    pub fn forget(&self, pointer: &NodePointer) {
        self.freed_nodes.fetch_add(1, SeqCst);
        self.cache.lock().remove(&cache_key(pointer));
    }

    /// Has the next checkpoint write anew every node on the way to `key`.
    pub fn rewrite_later(&self, key: &[u8]) {
        self.to_rewrite.lock().insert(Bytes::copy_from_slice(key));
        self.changed.notify(usize::MAX);
    }

    pub fn wants_rewrite(&self) -> bool {
        !self.to_rewrite.lock().is_empty()
    }

    fn cached(&self, pointer: &NodePointer) -> Option<Arc<Node>> {
        self.cache.lock().get(&cache_key(pointer)).cloned()
    }

    fn freed_nodes(&self) -> u64 {
        self.freed_nodes.load(SeqCst)
    }
}
