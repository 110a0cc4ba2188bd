//! Open directories. Each remembers where its listing ends, so that a reader comes to an end even
//! if it makes a name for each that it reads.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fuser::{FileHandle, OpenFlags};

use super::recent::Recent;
use crate::backend::Backend;

const MOST_REMEMBERED: usize = 4096;

pub struct Listings<B: Backend>(Recent<Listing<B>>);

pub struct Listing<B: Backend> {
    pub directory: B::File,
    end: AtomicU64,
    pub spares_atime: bool,
}

impl<B: Backend> Listings<B> {
    pub fn new(backend: &B) -> Self {
        Self(Recent::for_backend(backend, MOST_REMEMBERED))
    }

    pub fn new_handle(&self) -> FileHandle {
        self.0.new_handle()
    }

    pub fn add(&self, handle: FileHandle, uid: u32, listing: Listing<B>) -> Arc<Listing<B>> {
        self.0.add(handle, uid, listing)
    }

    /// `None` if it was dropped for lack of room.
    pub fn get(&self, handle: FileHandle) -> Option<Arc<Listing<B>>> {
        self.0.get(handle)
    }

    pub fn release(&self, handle: FileHandle) {
        self.0.remove(handle);
    }

    pub fn release_all(&self) {
        self.0.clear();
    }
}

impl<B: Backend> Listing<B> {
    pub fn new(backend: &B, directory: B::Inode, flags: OpenFlags) -> Self {
        Self {
            end: backend.listing_end(&directory).into(),
            directory: B::file(directory),
            spares_atime: flags.0 & libc::O_NOATIME != 0,
        }
    }

    /// The positions that are left from `offset` on. A listing that starts over sees the new names.
    pub fn rest_from(&self, offset: u64, present_end: u64) -> Range<u64> {
        if offset == 0 {
            self.end.store(present_end, Relaxed);
        }
        offset..self.end.load(Relaxed)
    }
}
