//! The inodes that the kernel knows, from the first reply that names one to its last FORGET.

use std::sync::atomic::{AtomicU64, Ordering};

use dashmap::{DashMap, Entry};
use foldhash::fast::RandomState;

use crate::backend::{InodeId, LoadedInode, Metadata};
use crate::classify::Caller;

const REMOVALS_BETWEEN_SHRINKS: u64 = 1 << 16;

pub struct KnownInodes<I: LoadedInode> {
    by_id: DashMap<InodeId, Known<I::Hold>, RandomState>,
    removals: AtomicU64,
}

struct Known<Hold> {
    lookups: u64,
    /// Only for an inode that the backend could not load again. The others leave its memory.
    hold: Option<Box<Hold>>,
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
const _: () = assert!((size_of::<(InodeId, Known<()>)>() + 1) * 16 / 7 <= 128);

impl<Hold> Default for Known<Hold> {
    fn default() -> Self {
        Self {
            lookups: 0,
            hold: None,
            opens: 0,
            mappable_opens: 0,
            has_used_cache: false,
            mapper: Caller::default(),
        }
    }
}

impl<Hold> Known<Hold> {
    fn hold_if_needed<I: LoadedInode<Hold = Hold>>(&mut self, inode: &I) -> Metadata {
        let metadata = inode.metadata();
        match I::needs_hold(&metadata) {
            true => _ = self.hold.get_or_insert_with(|| inode.hold().into()),
            false => self.hold = None,
        }
        metadata
    }
}

impl<I: LoadedInode> KnownInodes<I> {
    pub fn new() -> Self {
        Self {
            by_id: DashMap::default(),
            removals: AtomicU64::new(0),
        }
    }

    /// Call it before the reply that names the inode, since a FORGET may follow that at once.
    pub fn count_lookup(&self, inode: &I) -> Metadata {
        let mut known = self.by_id.entry(inode.id()).or_default();
        known.lookups += 1;
        // The id may have passed to another inode.
        known.hold = None;
        known.hold_if_needed(inode)
    }

    /// Counts an entry of a listing, even one whose inode could not be loaded.
    pub fn count_listed(&self, id: InodeId, inode: Option<&I>) -> Option<Metadata> {
        if inode.is_none() {
            self.by_id.entry(id).or_default().lookups += 1;
        }
        inode.map(|inode| self.count_lookup(inode))
    }

    pub fn lost_a_name(&self, inode: &I) {
        if let Some(mut known) = self.by_id.get_mut(&inode.id()) {
            known.hold_if_needed(inode);
        }
    }

    pub fn count_open(&self, id: InodeId, is_mappable: bool, opener: Caller) {
        self.with(id, |known| {
            known.opens += 1;
            if is_mappable {
                (known.mappable_opens, known.mapper) = (known.mappable_opens + 1, opener);
            }
        });
    }

    pub fn count_release(&self, id: InodeId, is_mappable: bool) {
        self.with(id, |known| {
            known.opens -= 1;
            known.mappable_opens -= u32::from(is_mappable);
            known.has_used_cache &= known.opens > 0;
        });
    }

    /// Call it before the data is read or written, so that a direct write cannot miss both.
    pub fn note_cache_use(&self, id: InodeId, mapper: Option<Caller>) {
        self.with(id, |known| {
            (known.has_used_cache, known.mapper) = (true, mapper.unwrap_or(known.mapper));
        });
    }

    /// A mapping counts as an open.
    pub fn is_open(&self, id: InodeId) -> bool {
        self.with(id, |known| known.opens > 0)
    }

    pub fn has_used_cache(&self, id: InodeId) -> bool {
        self.with(id, |known| known.has_used_cache)
    }

    /// Whether the kernel may have changed pages of the file that the daemon knows nothing of.
    pub fn may_be_mapped(&self, id: InodeId) -> bool {
        self.with(id, |known| known.mappable_opens > 0)
    }

    pub fn all_that_may_be_mapped(&self) -> Vec<InodeId> {
        let mappable = self.by_id.iter().filter(|known| known.mappable_opens > 0);
        mappable.map(|known| *known.key()).collect()
    }

    pub fn mapper(&self, id: InodeId) -> Caller {
        self.with(id, |known| known.mapper)
    }

    fn with<T: Default>(&self, id: InodeId, work: impl FnOnce(&mut Known<I::Hold>) -> T) -> T {
        let known = self.by_id.get_mut(&id);
        known.map(|mut known| work(&mut known)).unwrap_or_default()
    }

    pub fn forget(&self, id: InodeId, lookups: u64) {
        let Entry::Occupied(mut known) = self.by_id.entry(id) else {
            return;
        };
        known.get_mut().lookups = known.get().lookups.saturating_sub(lookups);
        if known.get().lookups > 0 {
            return;
        }
        drop(known.remove());
        let removals = self.removals.fetch_add(1, Ordering::Relaxed) + 1;
        if removals.is_multiple_of(REMOVALS_BETWEEN_SHRINKS)
            && self.by_id.capacity() > 4 * self.by_id.len()
        {
            self.by_id.shrink_to_fit();
        }
    }

    /// The kernel sends no FORGET at an unmount.
    pub fn forget_all(&self) {
        self.by_id.clear();
    }
}
