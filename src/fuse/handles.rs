//! What is open. A handle lives from OPEN to RELEASE, however many times it is closed.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use dashmap::DashMap;
use fuser::FileHandle;

use super::listing::Listing;
use super::open::FileState;
use super::pseudo::PseudoHandle;
use super::recent::Recent;

/// Each takes about 1.3 KiB with its inode.
const MOST_REMEMBERED_FILES: usize = 16_384;
const MOST_REMEMBERED_DIRECTORIES: usize = 4096;

pub struct Handles {
    pub files: Recent<FileState>,
    pub directories: Recent<Listing>,
    pseudo: DashMap<u64, Arc<PseudoHandle>>,
    next_number: AtomicU64,
}

impl Handles {
    pub fn new() -> Self {
        Self {
            files: Recent::new(MOST_REMEMBERED_FILES),
            directories: Recent::new(MOST_REMEMBERED_DIRECTORIES),
            pseudo: DashMap::new(),
            next_number: AtomicU64::new(0),
        }
    }

    pub fn next(&self) -> FileHandle {
        FileHandle(self.next_number.fetch_add(1, Ordering::Relaxed))
    }

    pub fn add_pseudo(&self, handle: PseudoHandle) -> FileHandle {
        let number = self.next();
        self.pseudo.insert(number.0, Arc::new(handle));
        number
    }

    pub fn pseudo(&self, number: FileHandle) -> Option<Arc<PseudoHandle>> {
        Some(self.pseudo.get(&number.0)?.clone())
    }

    pub fn remove_pseudo(&self, number: FileHandle) {
        self.pseudo.remove(&number.0);
    }

    pub fn release_all(&self) {
        self.files.clear();
        self.directories.clear();
        self.pseudo.clear();
    }
}
