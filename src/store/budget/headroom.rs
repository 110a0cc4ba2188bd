//! The free blocks that can be written to before the next checkpoint gives others back.

use super::{BLOCKS_PER_NODE, SPARE_NODES, Share};
use crate::config::ClassId;
use crate::runtime::{MILLISECOND, Nanos};
use crate::store::layout::node::CAPACITY_BYTES;
use crate::store::{Error, Result, Store};

/// How long a checkpoint is put off for dirty data, whose class may be slow, to free more.
const WRITE_OUT_PATIENCE: Nanos = 250 * MILLISECOND;
/// The extents of this many dirty blocks add no more than a block to the next checkpoint.
const DIRTY_BLOCKS_PER_TREE_BLOCK: u64 = 16;

pub fn blocks_for_new_items(bytes: u64) -> u64 {
    (2 * bytes).div_ceil(CAPACITY_BYTES as u64) * BLOCKS_PER_NODE
}

/// The dirty blocks that `free_blocks` have room for.
fn less_their_extents(free_blocks: u64) -> u64 {
    free_blocks - free_blocks / (DIRTY_BLOCKS_PER_TREE_BLOCK + 1)
}

impl Store {
    /// Free blocks for a change to be written to. It may wait for every object's data to be
    /// written, so hold no object's lock.
    pub(in crate::store) async fn reserve(&self, class: ClassId, blocks: u64) -> Result<Share<'_>> {
        match self.try_reserve(blocks, self.budget.awaited.blocks()) {
            Some(share) => Ok(share),
            None => Box::pin(self.reserve_in_turn(class, blocks)).await,
        }
    }

    /// Keeps accepted changes from counting on the blocks of a device that is to leave.
    pub(in crate::store) async fn reserve_device(
        &self,
        class: ClassId,
        blocks: u64,
    ) -> Result<Share<'_>> {
        self.reserve(class, less_their_extents(blocks)).await
    }

    /// Makes free all that overwrites and deletes have given up.
    pub(in crate::store) async fn reclaim(&self, class: ClassId) -> Result<()> {
        self.write_out_all(class).await?;
        self.wait_for_reaper().await?;
        self.checkpoint().await
    }

    pub(super) fn has_headroom(&self) -> bool {
        self.try_reserve(0, 0).is_some()
    }

    /// With the blocks that are free after the next checkpoint.
    fn eventual_headroom(&self) -> u64 {
        let freed_blocks = {
            let view = self.index.view();
            view.epochs().map(|epoch| epoch.released.blocks()).sum()
        };
        self.headroom(freed_blocks).unwrap_or(0)
    }

    fn try_reserve(&self, blocks: u64, left_blocks: u64) -> Option<Share<'_>> {
        let limit = self.headroom(0)?.checked_sub(left_blocks)?;
        self.budget.reserved.take_within(blocks, limit)
    }

    /// How much may be reserved, given `more_blocks` than are free. `None` if a checkpoint needs all.
    fn headroom(&self, more_blocks: u64) -> Option<u64> {
        let put_bytes = {
            let view = self.index.view();
            view.epochs().map(|epoch| epoch.put_bytes).sum()
        };
        // A checkpoint may write every node anew, and split some, before it frees the old ones.
        let nodes = self.checkpoints.nodes() * 3 / 2 + SPARE_NODES;
        let for_checkpoint = nodes * BLOCKS_PER_NODE + blocks_for_new_items(put_bytes);
        let blocks = (self.space.blocks().free + more_blocks).checked_sub(for_checkpoint)?;
        Some(less_their_extents(blocks))
    }

    async fn reserve_in_turn(&self, class: ClassId, blocks: u64) -> Result<Share<'_>> {
        if blocks > self.space.blocks().total {
            return Err(Error::NoSpace);
        }
        let reserved = &self.budget.reserved;
        let _turn = self.budget.turn.lock().await;
        let _awaited = self.budget.awaited.take(blocks);
        let mut has_reclaimed = false;
        loop {
            // A checkpoint under way has taken blocks, and is about to give more back.
            let no_checkpoint = self.checkpoints.lock().await;
            let is_hopeless = reserved.blocks() == 0 && self.eventual_headroom() < blocks;
            match self.try_reserve(blocks, 0) {
                Some(share) => return Ok(share),
                None if is_hopeless && has_reclaimed => return Err(Error::NoSpace),
                None => drop(no_checkpoint),
            }
            has_reclaimed = is_hopeless;
            if is_hopeless {
                self.reclaim(class).await?;
                continue;
            }
            self.start_batches(class, self.objects.dirty());
            let written =
                (self.env.health).wait_until(&reserved.emptied, || reserved.blocks() == 0);
            let due = self.env.runtime.now() + WRITE_OUT_PATIENCE;
            self.env.runtime.until(due, written).await.transpose()?;
            if let Some(share) = self.try_reserve(blocks, 0) {
                return Ok(share);
            }
            self.checkpoint().await?;
        }
    }
}
