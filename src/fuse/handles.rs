//! What is open. A handle lives from OPEN to RELEASE, however many times it is closed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use dashmap::DashMap;
use fuser::{Errno, FileHandle};

use super::Result;
use super::control::Conversation;
use super::data::FileState;
use crate::fs::{Inode, InodeId};

pub enum Handle {
    File(Box<FileState>),
    Directory { listing_end: AtomicU64 },
    Snapshot(Bytes),
    Control(Conversation),
}

impl Handle {
    pub fn file(&self) -> Result<&FileState> {
        match self {
            Self::File(file) => Ok(file),
            _ => Err(Errno::EINVAL.into()),
        }
    }
}

#[derive(Default)]
pub struct Handles {
    open: DashMap<u64, Arc<Handle>>,
    next_number: AtomicU64,
}

impl Handles {
    pub fn add(&self, handle: Handle) -> FileHandle {
        let number = self.next_number.fetch_add(1, Ordering::Relaxed);
        self.open.insert(number, Arc::new(handle));
        FileHandle(number)
    }

    pub fn get(&self, number: FileHandle) -> Result<Arc<Handle>> {
        Ok(self.open.get(&number.0).ok_or(Errno::EBADF)?.clone())
    }

    pub fn open_inodes(&self) -> BTreeMap<InodeId, Inode> {
        let inodes = self
            .open
            .iter()
            .filter_map(|handle| Some(handle.file().ok()?.inode().clone()));
        inodes.map(|inode| (inode.id(), inode)).collect()
    }

    pub fn release(&self, number: FileHandle) {
        self.open.remove(&number.0);
    }

    pub fn release_all(&self) {
        self.open.clear();
    }
}
