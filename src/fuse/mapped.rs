//! The parts of requests that depend on pages which a program may have changed through a mapping.

use std::ops::Range;

use fuser::Errno;

use super::Result;
use super::call::Call;
use crate::backend::{Backend, LoadedInode};
use crate::backend::{Kind, Metadata};
use crate::fs::{Inode, OpenFile};
use crate::runtime::{Nanos, SECOND};
use crate::throttle::Pass;

/// A throttled reader may have the pages locked, and `ls -l` must not wait long for that.
const STAT_PATIENCE: Nanos = 5 * SECOND;
const PAGE_BYTES: u64 = 4096;

/// `tar --sparse` takes such a file for zeros without reading it, so the answer must not be stale.
pub fn is_one_hole(metadata: &Metadata) -> bool {
    metadata.kind == Kind::File && metadata.size > 0 && metadata.allocated_bytes == 0
}

impl Call {
    /// Brings what mappings have changed in the whole file to the store.
    pub async fn collect_mapped(&self, pass: &Pass, inode: &Inode) -> Result<()> {
        let size = inode.metadata().size;
        self.collect_mapped_in(pass, inode, 0..size).await.map(drop)
    }

    /// Says whether the file may have changed by that.
    async fn collect_mapped_in(
        &self,
        pass: &Pass,
        inode: &Inode,
        bytes: Range<u64>,
    ) -> Result<bool> {
        if bytes.is_empty() || !self.nodes.may_be_mapped(inode.id()) {
            return Ok(false);
        }
        let dropped = async {
            // The thread may wait long for the mapping's class, so that class provides it.
            let mapper = self
                .classifier
                .identify(self.nodes.mapper(inode.id()))
                .await;
            let (cache, class) = (self.page_cache.clone(), mapper.pass(None).class);
            cache.drop_pages(class, inode.id(), bytes).await
        };
        // Boxed, to keep the future of every request small.
        Box::pin(self.store().unless_killed(pass, dropped)).await??;
        Ok(true)
    }

    /// Has the kernel drop only pages of holes, which cost nothing to read again.
    pub async fn seek_data(
        &self,
        pass: &Pass,
        file: &OpenFile,
        offset: u64,
    ) -> Result<Option<u64>> {
        let inode = file.inode();
        let data = self.fs.seek_data(pass, file, offset).await?;
        let hole = offset..data.unwrap_or(inode.metadata().size);
        match self.collect_mapped_in(pass, inode, hole).await? {
            true => Ok(self.fs.seek_data(pass, file, offset).await?),
            false => Ok(data),
        }
    }

    pub async fn seek_hole(
        &self,
        pass: &Pass,
        file: &OpenFile,
        offset: u64,
    ) -> Result<Option<u64>> {
        let inode = file.inode();
        let (mut found, mut collected_to) = (self.fs.seek_hole(pass, file, offset).await?, 0);
        while let Some(start) = found.filter(|&start| start >= collected_to)
            && self.nodes.may_be_mapped(inode.id())
        {
            let data = self.fs.seek_data(pass, file, start).await?;
            let size = inode.metadata().size;
            if start >= size {
                break;
            }
            collected_to = data.unwrap_or(size);
            self.collect_mapped_in(pass, inode, start..collected_to)
                .await?;
            found = self.fs.seek_hole(pass, file, start).await?;
        }
        Ok(found)
    }

    /// The inode's attributes, which never call a file one hole while a mapping has data for it.
    pub async fn metadata_with_mapped(&self, pass: &Pass, inode: &Inode) -> Metadata {
        let metadata = inode.metadata();
        if !is_one_hole(&metadata) || !self.nodes.may_be_mapped(inode.id()) {
            return metadata;
        }
        // The first page that comes is answer enough, however long its class then has to wait.
        let has_data = || !is_one_hole(&inode.metadata());
        let is_complete = futures_lite::future::or(
            async {
                (self.page_cache.until_written_back(inode.id(), has_data)).await;
                false
            },
            async { self.collect_mapped(pass, inode).await.is_ok() },
        );
        let due = self.runtime().now() + STAT_PATIENCE;
        let is_complete = Box::pin(self.runtime().until(due, is_complete)).await;
        let mut metadata = inode.metadata();
        if is_complete != Some(true) && metadata.size > 0 {
            metadata.allocated_bytes = metadata.allocated_bytes.max(PAGE_BYTES);
        }
        metadata
    }

    /// Turns a page fault into SIGBUS if a store to that page could not be kept. Whether the fault
    /// is for a store is not to be known, so it is enough that the mapping allows one.
    pub async fn require_room_for_mapping(
        &self,
        pass: &Pass,
        inode: &Inode,
        bytes: Range<u64>,
    ) -> Result<()> {
        let metadata = inode.metadata();
        let bytes = bytes.start..bytes.end.min(metadata.size);
        if bytes.is_empty() || metadata.allocated_bytes >= metadata.size {
            return Ok(());
        }
        let is_doomed = Box::pin(async {
            let (device, id) = (self.page_cache.device(), inode.id().0);
            Result::Ok(
                !self
                    .store()
                    .has_room_for(pass, inode, bytes.clone())
                    .await?
                    && (self
                        .classifier
                        .maps_for_writing(self.caller, device, id, bytes))
                    .await,
            )
        });
        match is_doomed.await? {
            true => Err(Errno::ENOSPC.into()),
            false => Ok(()),
        }
    }
}
