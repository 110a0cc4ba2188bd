//! The inodes that the kernel knows.

use std::sync::atomic::{AtomicU64, Ordering};

use dashmap::{DashMap, Entry};

use crate::fs::{Inode, InodeId, Metadata};

const REMOVALS_BETWEEN_SHRINKS: u64 = 1 << 16;

#[derive(Default)]
pub struct Nodes {
    known: DashMap<InodeId, Node>,
    removals: AtomicU64,
}

#[derive(Default)]
struct Node {
    lookups: u64,
    /// Keeps an inode without a name alive. One that has a name can be loaded again, so it
    /// need not stay in memory.
    nameless: Option<Inode>,
}

// A table that has just doubled is 7/16 full, and an inode may cost 256 bytes.
const _: () = assert!((size_of::<(InodeId, Node)>() + 1) * 16 / 7 <= 128);

impl Node {
    fn hold_if_nameless(&mut self, inode: &Inode) -> Metadata {
        let metadata = Metadata::of(inode);
        self.nameless = (metadata.links == 0).then(|| inode.clone());
        metadata
    }
}

impl Nodes {
    /// Call it before the reply that names the inode, since a FORGET may follow that at once.
    pub fn count_lookup(&self, inode: &Inode) -> Metadata {
        let mut node = self.known.entry(inode.id()).or_default();
        node.lookups += 1;
        node.hold_if_nameless(inode)
    }

    /// Counts an entry of a listing, even one whose inode could not be loaded.
    pub fn count_listed(&self, id: InodeId, inode: Option<&Inode>) {
        match inode {
            Some(inode) => _ = self.count_lookup(inode),
            None => self.known.entry(id).or_default().lookups += 1,
        }
    }

    pub fn lost_a_name(&self, inode: &Inode) {
        if let Some(mut node) = self.known.get_mut(&inode.id()) {
            node.hold_if_nameless(inode);
        }
    }

    pub fn forget(&self, id: InodeId, lookups: u64) {
        let Entry::Occupied(mut node) = self.known.entry(id) else {
            return;
        };
        node.get_mut().lookups = node.get().lookups.saturating_sub(lookups);
        if node.get().lookups > 0 {
            return;
        }
        drop(node.remove());
        let removals = self.removals.fetch_add(1, Ordering::Relaxed) + 1;
        if removals.is_multiple_of(REMOVALS_BETWEEN_SHRINKS)
            && self.known.capacity() > 4 * self.known.len()
        {
            self.known.shrink_to_fit();
        }
    }

    /// The kernel sends no FORGET at an unmount.
    pub fn forget_all(&self) {
        self.known.clear();
    }
}
