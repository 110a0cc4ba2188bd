//! Space is set aside when a change is accepted, so that nothing accepted fails for lack of it.

use std::sync::atomic::Ordering::SeqCst;

use super::layout::BLOCK;
use super::layout::node::{CAPACITY_BYTES, COPIES, NODE_BLOCKS};
use super::{Error, Result, Store};
use crate::config::ClassId;

/// For the nodes that a checkpoint adds however small the tree is.
const SPARE_NODES: u64 = 32;
const MIN_SLACK_BLOCKS: u64 = (3 << 20) / BLOCK;
const MAX_SLACK_BLOCKS: u64 = (256 << 20) / BLOCK;
/// Others may take what one round of reclaiming gains.
const KEEP_ATTEMPTS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    /// Refused on a full volume.
    Grow,
    /// Grows a little, as a longer name does. A full volume takes many of these, and then no more.
    Stretch,
    /// Deletes or changes in place, so it may use the space that is held back.
    Keep,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    pub total_bytes: u64,
    pub available_bytes: u64,
    pub objects: u64,
}

/// Blocks set aside, and given back on drop unless they have become dirty blocks.
pub(super) struct Reservation<'a> {
    store: &'a Store,
    blocks: u64,
}

impl Reservation<'_> {
    /// From here on, whoever removes the dirty blocks releases them.
    pub fn hand_over(mut self, blocks: u64) {
        self.blocks -= blocks;
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.store.release_blocks(self.blocks);
    }
}

impl Store {
    pub fn usage(&self) -> Usage {
        let (freed_blocks, objects) = {
            let view = self.index.view();
            (
                view.epochs().map(|epoch| epoch.freed_blocks).sum::<u64>(),
                view.totals.objects,
            )
        };
        let blocks = self.space.blocks();
        let spoken_for = self
            .reserved_blocks
            .load(SeqCst)
            .saturating_add(self.held_back_blocks(Intent::Grow));
        let available = (blocks.free + freed_blocks)
            .saturating_sub(spoken_for)
            .min(blocks.total);
        Usage {
            total_bytes: blocks.total * BLOCK,
            available_bytes: available * BLOCK,
            objects,
        }
    }

    /// What a change with this intent has to leave free.
    pub(super) fn held_back_blocks(&self, intent: Intent) -> u64 {
        let (put_bytes, promised_blocks) = {
            let view = self.index.view();
            (
                view.epochs().map(|epoch| epoch.put_bytes).sum::<u64>(),
                view.totals.promised_blocks,
            )
        };
        // A checkpoint may write every node anew, and split some, before it frees the old ones.
        let nodes = self.checkpoints.nodes.load(SeqCst) * 3 / 2
            + 2 * put_bytes / CAPACITY_BYTES as u64
            + SPARE_NODES;
        let for_checkpoint = nodes * (COPIES * NODE_BLOCKS) as u64;
        let slack = (self.space.blocks().total / 128).clamp(MIN_SLACK_BLOCKS, MAX_SLACK_BLOCKS);
        let slack = match intent {
            Intent::Keep => return for_checkpoint,
            Intent::Stretch => slack / 2,
            Intent::Grow => slack,
        };
        // The checksums and extents that promised and dirty blocks will need.
        let for_extents = promised_blocks / 128 + self.reserved_blocks.load(SeqCst) / 16;
        (for_checkpoint + slack + for_extents).saturating_add(promised_blocks)
    }

    pub(super) fn try_reserve(&self, intent: Intent, blocks: u64) -> Option<Reservation<'_>> {
        let held_back = self.held_back_blocks(intent);
        let add = |reserved: u64| {
            let room = self.space.blocks().free.checked_sub(held_back)?;
            reserved.checked_add(blocks).filter(|total| *total <= room)
        };
        self.reserved_blocks
            .fetch_update(SeqCst, SeqCst, add)
            .ok()?;
        Some(Reservation {
            store: self,
            blocks,
        })
    }

    /// May write every object's data out, so hold no object's lock.
    pub(super) async fn reserve(
        &self,
        class: ClassId,
        intent: Intent,
        blocks: u64,
    ) -> Result<Reservation<'_>> {
        if blocks > self.space.blocks().total {
            return Err(Error::NoSpace);
        }
        for _ in 0..if intent == Intent::Keep {
            KEEP_ATTEMPTS
        } else {
            1
        } {
            if let Some(reservation) = self.try_reserve(intent, blocks) {
                return Ok(reservation);
            }
            self.reclaim(class).await?;
        }
        self.try_reserve(intent, blocks).ok_or(Error::NoSpace)
    }

    /// Sees to the space of a change to items. A delete is never refused.
    pub(super) async fn make_room(&self, class: ClassId, intent: Intent) -> Result<()> {
        match intent {
            Intent::Grow | Intent::Stretch => self.reserve(class, intent, 0).await.map(drop),
            Intent::Keep if self.try_reserve(intent, 0).is_some() => Ok(()),
            Intent::Keep => self.checkpoint().await,
        }
    }

    pub(super) fn release_blocks(&self, blocks: u64) {
        self.reserved_blocks.fetch_sub(blocks, SeqCst);
    }

    /// Makes free all that overwrites and deletes have given up.
    pub(super) async fn reclaim(&self, class: ClassId) -> Result<()> {
        self.write_out_all(class).await?;
        self.wait_for_reaper().await?;
        self.checkpoint().await
    }
}
