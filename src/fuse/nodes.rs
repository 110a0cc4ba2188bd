//! The inodes that the kernel knows.

use std::sync::atomic::{AtomicU64, Ordering};

use dashmap::{DashMap, Entry};

use crate::backend::LoadedInode;
use crate::backend::{InodeId, Metadata};
use crate::classify::Caller;
use crate::fs::Inode;
use crate::store::Hold;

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
    nameless: Option<Box<Hold>>,
    opens: u32,
    /// The opens for both reading and writing, which are those that a mapping can write through.
    /// A mapping keeps its handle until its pages are written back.
    mappable_opens: u32,
    /// Whether data has entered the page cache since the file last had no opens.
    has_used_cache: bool,
    /// Who last used a mappable handle.
    mapper: Caller,
}

// A table that has just doubled is 7/16 full, and an inode may cost 256 bytes.
const _: () = assert!((size_of::<(InodeId, Node)>() + 1) * 16 / 7 <= 128);

impl Node {
    fn hold_if_nameless(&mut self, inode: &Inode) -> Metadata {
        let metadata = inode.metadata();
        match metadata.links {
            0 => _ = self.nameless.get_or_insert_with(|| inode.hold().into()),
            _ => self.nameless = None,
        }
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

    pub fn count_open(&self, id: InodeId, is_mappable: bool, opener: Caller) {
        self.with(id, |node| {
            node.opens += 1;
            if is_mappable {
                (node.mappable_opens, node.mapper) = (node.mappable_opens + 1, opener);
            }
        });
    }

    pub fn count_release(&self, id: InodeId, is_mappable: bool) {
        self.with(id, |node| {
            node.opens -= 1;
            node.mappable_opens -= u32::from(is_mappable);
            node.has_used_cache &= node.opens > 0;
        });
    }

    /// Call it before the data is read or written, so that a direct write cannot miss both.
    pub fn note_cache_use(&self, id: InodeId, mapper: Option<Caller>) {
        self.with(id, |node| {
            (node.has_used_cache, node.mapper) = (true, mapper.unwrap_or(node.mapper));
        });
    }

    pub fn has_used_cache(&self, id: InodeId) -> bool {
        self.with(id, |node| node.has_used_cache)
    }

    /// Whether the kernel may have changed pages of the file that the daemon knows nothing of.
    pub fn may_be_mapped(&self, id: InodeId) -> bool {
        self.with(id, |node| node.mappable_opens > 0)
    }

    pub fn all_that_may_be_mapped(&self) -> Vec<InodeId> {
        let mappable = self.known.iter().filter(|node| node.mappable_opens > 0);
        mappable.map(|node| *node.key()).collect()
    }

    pub fn mapper(&self, id: InodeId) -> Caller {
        self.with(id, |node| node.mapper)
    }

    fn with<T: Default>(&self, id: InodeId, work: impl FnOnce(&mut Node) -> T) -> T {
        let node = self.known.get_mut(&id);
        node.map(|mut node| work(&mut node)).unwrap_or_default()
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
