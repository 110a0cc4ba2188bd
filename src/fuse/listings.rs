//! Open directories. Each remembers where its listing ends, so that a reader comes to an end even
//! if it makes a name for each that it reads.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fuser::{FileHandle, OpenFlags};

use super::recent::Recent;

const MOST_REMEMBERED: usize = 4096;

pub struct Listings(Recent<Listing>);

pub struct Listing {
    end: AtomicU64,
    pub spares_atime: bool,
}

impl Listings {
    pub fn new() -> Self {
        Self(Recent::new(MOST_REMEMBERED))
    }

    pub fn new_handle(&self) -> FileHandle {
        self.0.new_handle()
    }

    pub fn add(&self, handle: FileHandle, uid: u32, end: u64, flags: OpenFlags) -> Arc<Listing> {
        let listing = Listing {
            end: end.into(),
            spares_atime: flags.0 & libc::O_NOATIME != 0,
        };
        self.0.add(handle, uid, listing)
    }

    /// One that was dropped for lack of room goes on to the directory's `present_end`.
    pub fn get(&self, handle: FileHandle, uid: u32, present_end: u64) -> Arc<Listing> {
        let add_anew = || self.add(handle, uid, present_end, OpenFlags(0));
        self.0.get(handle).unwrap_or_else(add_anew)
    }

    pub fn release(&self, handle: FileHandle) {
        self.0.remove(handle);
    }

    pub fn release_all(&self) {
        self.0.clear();
    }
}

impl Listing {
    /// The positions that are left from `offset` on. A listing that starts over sees the new names.
    pub fn rest_from(&self, offset: u64, present_end: u64) -> Range<u64> {
        if offset == 0 {
            self.end.store(present_end, Relaxed);
        }
        offset..self.end.load(Relaxed)
    }
}
