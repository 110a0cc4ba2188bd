//! Names, inodes and attributes over the store's objects. One file is one object.
//!
//! Nothing here checks who may do what: the kernel does that for a mount, and a program that
//! holds the devices may do anything.

mod acl;
mod atime;
mod change;
mod check;
mod create;
mod data;
mod defragment;
mod directory;
mod edit;
mod error;
mod flags;
mod format;
mod items;
mod locks;
mod metadata;
mod rates;
mod remove;
mod rename;
mod settings;
#[cfg(test)]
mod tests;
mod xattr;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

pub use atime::Atime;
pub use change::Changes;
pub use check::{Finding, Report, check};
pub use create::{NewInode, Owner, root_attributes};
pub use data::{Allocation, OpenFile};
pub use defragment::Defragmented;
pub use error::{Error, Result};
pub use format::{FormatOptions, add_device, format};
pub use items::{Entry, FIRST_POSITION};
pub use locks::Locks;
pub use metadata::{Kind, Metadata, require_file};
pub use rename::{OnTarget, Rename};
pub use xattr::{Existing, SetXattr};

use crate::store::{self, Store};
pub use crate::store::{Object as Inode, ObjectId as InodeId};
use crate::throttle::Pass;

pub const MAX_NAME_BYTES: usize = 255;
/// The name in the root directory that a mount uses for its pseudo-files.
pub const RESERVED_NAME: &[u8] = b".qosfs";

#[derive(Clone)]
pub struct FileSystem {
    store: Store,
    atime: Arc<atime::AtimeRules>,
    /// An inode's lock covers its names, its entries, its mode and its xattrs.
    locks: Locks,
    /// Counts changes to `user.qosfs.*` xattrs, so that open files notice them.
    settings_version: Arc<AtomicU64>,
}

impl FileSystem {
    pub fn new(store: Store, atime: Atime) -> Self {
        Self {
            store,
            atime: Arc::new(atime::AtimeRules::new(atime)),
            locks: Locks::default(),
            settings_version: Arc::default(),
        }
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    pub async fn inode(&self, pass: &Pass, id: InodeId) -> Result<Inode> {
        match self.store.object(pass, id).await {
            Err(store::Error::NoSuchObject(_)) => Err(Error::NotFound),
            other => Ok(other?),
        }
    }
}
