//! What programs have changed through mappings, which the backend has not seen yet.
//!
//! A call whose answer or effect depends on such pages first *collects* them: it has the kernel
//! write them back. That is only needed for a file that is open for both reading and writing.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use fuser::Errno;

use super::errno::Result;
use super::known::KnownInodes;
use super::own_mount::write_back_by_path;
use super::page_cache::PageCache;
use crate::backend::{self, Backend, InodeId, Kind, LoadedInode, MAX_FILE_BYTES, Metadata};
use crate::classify::{Caller, Classifier};
use crate::device::BLOCK_BYTES;
use crate::governor::Governor;
use crate::runtime::{Nanos, SECOND, on_own_thread};
use crate::throttle::Pass;

/// A throttled reader may have the pages locked, and `ls -l` must not wait long for that.
const STAT_PATIENCE: Nanos = 5 * SECOND;
/// Bounds the memory that their paths take.
const FILES_AT_ONCE: usize = 256;

/// `tar --sparse` takes such a file for zeros without reading it, so the answer must not be stale.
pub fn is_one_hole(metadata: &Metadata) -> bool {
    metadata.kind == Kind::File && metadata.size > 0 && metadata.allocated_bytes == 0
}

pub struct Mappings<B: Backend> {
    pub(super) backend: B,
    pub(super) governor: Arc<Governor>,
    pub(super) classifier: Arc<Classifier>,
    pub(super) known: Arc<KnownInodes<B::Inode>>,
    pub(super) page_cache: Arc<PageCache>,
    /// The mount point.
    pub(super) directory: PathBuf,
}

impl<B: Backend> Mappings<B> {
    /// Brings what mappings have changed in the whole file to the backend.
    pub async fn collect(&self, pass: &Pass, inode: &B::Inode) -> Result<()> {
        let size = inode.metadata().size;
        self.collect_in(pass, inode, 0..size).await.map(drop)
    }

    /// Says whether the file may have changed by that.
    async fn collect_in(&self, pass: &Pass, inode: &B::Inode, bytes: Range<u64>) -> Result<bool> {
        if bytes.is_empty() || !self.known.may_be_mapped(inode.id()) {
            return Ok(false);
        }
        let dropped = async {
            // The thread may wait long for the mapping's class, so that class provides it.
            let mapper = self
                .classifier
                .identify(self.known.mapper(inode.id()))
                .await;
            let (cache, class) = (self.page_cache.clone(), mapper.pass(None).class);
            cache.drop_pages(class, inode.id(), bytes).await
        };
        // Boxed, to keep the future of every request small.
        Box::pin(self.governor.unless_killed(pass, dropped)).await??;
        Ok(true)
    }

    /// Has the kernel drop only pages of holes, which cost nothing to read again.
    pub async fn seek_data(&self, pass: &Pass, file: &B::File, offset: u64) -> Result<Option<u64>> {
        let inode = B::inode_of(file);
        let data = self.backend.seek_data(pass, file, offset).await?;
        let hole = offset..data.unwrap_or(inode.metadata().size);
        match self.collect_in(pass, inode, hole).await? {
            true => Ok(self.backend.seek_data(pass, file, offset).await?),
            false => Ok(data),
        }
    }

    pub async fn seek_hole(&self, pass: &Pass, file: &B::File, offset: u64) -> Result<Option<u64>> {
        let inode = B::inode_of(file);
        let (mut found, mut collected_to) = (self.backend.seek_hole(pass, file, offset).await?, 0);
        while let Some(start) = found.filter(|&start| start >= collected_to)
            && self.known.may_be_mapped(inode.id())
        {
            let data = self.backend.seek_data(pass, file, start).await?;
            let size = inode.metadata().size;
            if start >= size {
                break;
            }
            collected_to = data.unwrap_or(size);
            self.collect_in(pass, inode, start..collected_to).await?;
            found = self.backend.seek_hole(pass, file, start).await?;
        }
        Ok(found)
    }

    /// The inode's attributes, which never call a file one hole while a mapping has data for it.
    pub async fn metadata(&self, pass: &Pass, inode: &B::Inode) -> Metadata {
        let metadata = inode.metadata();
        if !is_one_hole(&metadata) || !self.known.may_be_mapped(inode.id()) {
            return metadata;
        }
        // The first page that comes is answer enough, however long its class then has to wait.
        let has_data = || !is_one_hole(&inode.metadata());
        let is_complete = futures_lite::future::or(
            async {
                (self.page_cache.until_written_back(inode.id(), has_data)).await;
                false
            },
            async { self.collect(pass, inode).await.is_ok() },
        );
        let due = self.governor.runtime().now() + STAT_PATIENCE;
        let is_complete = Box::pin(self.governor.runtime().until(due, is_complete)).await;
        let mut metadata = inode.metadata();
        if is_complete != Some(true) && metadata.size > 0 {
            metadata.allocated_bytes = metadata.allocated_bytes.max(BLOCK_BYTES as u64);
        }
        metadata
    }

    /// Turns a page fault into SIGBUS if a store to that page could not be kept. Whether the fault
    /// is for a store is not to be known, so it is enough that the mapping allows one.
    pub async fn require_room(
        &self,
        caller: Caller,
        pass: &Pass,
        inode: &B::Inode,
        bytes: Range<u64>,
    ) -> Result<()> {
        let Metadata {
            size,
            allocated_bytes,
            ..
        } = inode.metadata();
        let bytes = bytes.start..bytes.end.min(size);
        if bytes.is_empty() || allocated_bytes >= size {
            return Ok(());
        }
        // Boxed, to keep the future of every read small.
        Box::pin(async {
            let (device, id) = (self.page_cache.device(), inode.id().0);
            if !self
                .backend
                .has_room_for(pass, inode, bytes.clone())
                .await?
                && (self.classifier.maps_for_writing(caller, device, id, bytes)).await
            {
                return Err(Errno::ENOSPC.into());
            }
            Ok(())
        })
        .await
    }

    /// Brings what mappings have changed in any file to the backend.
    ///
    /// `syncfs` would not wait for a FUSE daemon, so this goes file by file. It goes through the
    /// mount where it can, since the other way takes the file out of the page cache.
    pub async fn collect_all(&self, pass: &Pass) -> anyhow::Result<()> {
        let losses = || self.page_cache.lost_write_backs.load(SeqCst);
        let earlier_losses = losses();
        for ids in self.known.all_that_may_be_mapped().chunks(FILES_AT_ONCE) {
            let mut files = Vec::new();
            for &id in ids {
                files.push((id, self.path_of(pass, id).await));
            }
            let (directory, device) = (self.directory.clone(), self.page_cache.device());
            let reached = on_own_thread(move || write_back_by_path(&directory, device, files));
            let reached = reached.await?.unwrap_or_default();
            for &id in ids {
                let cache = self.page_cache.clone();
                if reached.contains(&id) {
                    cache.wait_for_write_backs(id).await;
                } else {
                    let dropped = cache.drop_pages(pass.class, id, 0..MAX_FILE_BYTES).await;
                    dropped.map_err(backend::Error::from)?;
                }
            }
        }
        anyhow::ensure!(
            losses() == earlier_losses,
            "changes made through a mapping could not be kept; the daemon's log names the files"
        );
        Ok(())
    }

    async fn path_of(&self, pass: &Pass, id: InodeId) -> Option<Vec<u8>> {
        let inode = self.backend.inode(pass, id).await.ok()?;
        self.backend.path(pass, &inode).await.ok()?
    }
}
