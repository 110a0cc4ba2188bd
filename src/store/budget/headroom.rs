//! The free blocks that can be written to before the next checkpoint gives others back.

use std::sync::Arc;

use super::tally::{Portion, Tally};
use crate::store::error::Result;
use crate::store::journal::{Checkpoints, Index, Journal};
use crate::store::layout::node::{CAPACITY_BYTES, COPIES, NODE_BLOCKS};
use crate::store::space::Space;

pub const BLOCKS_PER_NODE: u64 = (COPIES * NODE_BLOCKS) as u64;
/// For the nodes that a checkpoint adds however small the tree is.
pub const SPARE_NODES: u64 = 32;
/// The extents of this many dirty blocks add no more than a block to the next checkpoint.
const DIRTY_BLOCKS_PER_TREE_BLOCK: u64 = 16;

pub struct Headroom {
    space: Arc<Space>,
    index: Arc<Index>,
    checkpoints: Arc<Checkpoints>,
    /// Free blocks that accepted changes will be written to.
    pub earmarked: Tally,
}

/// What the next checkpoint needs for new items of so many bytes.
pub fn blocks_for_new_items(bytes: u64) -> u64 {
    (2 * bytes).div_ceil(CAPACITY_BYTES as u64) * BLOCKS_PER_NODE
}

/// The dirty blocks that `free_blocks` have room for.
pub fn less_their_extents(free_blocks: u64) -> u64 {
    free_blocks - free_blocks / (DIRTY_BLOCKS_PER_TREE_BLOCK + 1)
}

impl Headroom {
    pub fn new(space: &Arc<Space>, journal: &Journal) -> Self {
        Self {
            space: space.clone(),
            index: journal.index.clone(),
            checkpoints: journal.checkpoints.clone(),
            earmarked: Tally::default(),
        }
    }

    /// `None` unless `left_blocks` are left for others afterwards.
    pub fn try_earmark(&self, blocks: u64, left_blocks: u64) -> Option<Portion<'_>> {
        let limit = self.blocks(0)?.checked_sub(left_blocks)?;
        self.earmarked.take_within(blocks, limit)
    }

    /// Sees to the space of a change that deletes items or changes them in place. That is never
    /// refused, and at worst waits for a checkpoint.
    pub async fn make_room_to_keep(&self) -> Result<()> {
        if self.try_earmark(0, 0).is_some() {
            return Ok(());
        }
        self.checkpoints.take().await
    }

    /// How much may be earmarked after the next checkpoint.
    pub fn eventual_blocks(&self) -> u64 {
        let freed_blocks = {
            let view = self.index.view();
            view.epochs().map(|epoch| epoch.released.blocks()).sum()
        };
        self.blocks(freed_blocks).unwrap_or(0)
    }

    /// How much may be earmarked, given `more_blocks` than are free. `None` if a checkpoint needs all.
    fn blocks(&self, more_blocks: u64) -> Option<u64> {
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
}
