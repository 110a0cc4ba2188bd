//! How much the volume may hold. Each block is counted as if it had an extent to itself, which is
//! what random overwrites come to. So no overwrite changes the count.

use super::{BLOCKS_PER_NODE, Intent, SPARE_NODES, Share};
use crate::backend::Occupancy;
use crate::store::layout::BLOCK;
use crate::store::layout::address::DeviceId;
use crate::store::layout::extent::LONE_BLOCK_ENTRY_BYTES;
use crate::store::layout::node::MAX_ENTRY_BYTES;
use crate::store::{Error, Result, Store};

/// Two copies, times 3/2 since nodes are at least two thirds full, times 5/2 since a checkpoint
/// may write half as many nodes again before it frees the old ones. The rest is for the branches.
pub const BYTES_PER_ITEM_BYTE: u64 = 8;
/// With its extent, and its bit in the space tree.
const BYTES_PER_BLOCK: u64 = BLOCK + BYTES_PER_ITEM_BYTE * LONE_BLOCK_ENTRY_BYTES + 1;
/// The last node of each level may be nearly empty.
const UNDERFULL_NODES: u64 = 16;
const MIN_SLACK_BLOCKS: u64 = (3 << 20) / BLOCK;
const MAX_SLACK_BLOCKS: u64 = (256 << 20) / BLOCK;
/// Not shown as available, so that there is room to create the file that takes all that is.
const UNSHOWN_BLOCKS: u64 = 8;

/// What a volume held when it was opened, if that is beyond its capacity: format 1 was filled
/// without room for extents. What is deleted from it can be written again.
pub struct Overfill {
    total_blocks: u64,
    granted_blocks: u64,
    item_bytes: u64,
}

/// The blocks of file data that count for as much as `bytes` of a device.
pub(super) fn blocks_worth(bytes: u64) -> u64 {
    bytes.div_ceil(BYTES_PER_BLOCK)
}

/// What is left for overwrites when the tree is at its largest.
fn slack_blocks(total_blocks: u64, intent: Intent) -> u64 {
    let slack = (total_blocks / 128).clamp(MIN_SLACK_BLOCKS, MAX_SLACK_BLOCKS);
    match intent {
        Intent::Grow => slack,
        Intent::Stretch => slack / 2,
        Intent::Keep => 0,
    }
}

impl Store {
    pub fn usage(&self) -> Occupancy {
        let objects = self.index.view().totals.objects;
        let total_blocks = self.space.blocks().total.saturating_mul(BLOCK) / BYTES_PER_BLOCK;
        Occupancy {
            total_bytes: total_blocks * BLOCK,
            available_bytes: self.available_blocks() * BLOCK,
            objects,
        }
    }

    pub(in crate::store) fn available_blocks(&self) -> u64 {
        let capacity = self.capacity(Intent::Grow, self.item_bytes());
        let granted = self.budget.granted.blocks().saturating_add(UNSHOWN_BLOCKS);
        capacity.unwrap_or(0).saturating_sub(granted)
    }

    /// The device's part of what is available. Space that is set aside has no place yet, so the
    /// devices bear it in proportion to their free blocks.
    pub(in crate::store) fn unclaimed_bytes_on(&self, device: DeviceId) -> u64 {
        let unclaimed = u128::from(self.available_blocks() * BYTES_PER_BLOCK);
        let (own, all) = (self.space.blocks_on(device).free, self.space.blocks().free);
        let part = unclaimed * u128::from(own) / u128::from(all.max(1));
        part.min(u128::from(own * BLOCK)) as u64
    }

    /// Counts what the files of a volume that has just been opened have.
    pub(in crate::store) fn count_granted_blocks(&self) {
        let blocks = self.space.blocks();
        let node_blocks = self.checkpoints.nodes() * BLOCKS_PER_NODE;
        let view = self.index.view();
        let not_data = blocks.free + view.open.released.blocks() + node_blocks;
        let granted = blocks.total.saturating_sub(not_data) + view.totals.promised_blocks;
        drop(view);
        self.budget.granted.take(granted).hand_over(granted);
        let item_bytes = self.item_bytes();
        if self.capacity(Intent::Keep, item_bytes) < Some(granted) {
            self.budget.overfill.get_or_init(|| Overfill {
                total_blocks: blocks.total,
                granted_blocks: granted,
                item_bytes,
            });
        }
    }

    /// What files may have less once a device of `blocks` has left: its worth, and any overfill.
    pub(in crate::store) async fn capacity_lost_with(&self, blocks: u64) -> Result<u64> {
        if self.budget.overfill.get().is_some() {
            // Deletes may show the overfill to be smaller than it was taken for.
            self.wait_for_reaper().await?;
            self.checkpoint().await?;
        }
        let item_bytes = self.item_bytes();
        let [with, without] = [Self::capacity, Self::safe_capacity]
            .map(|capacity| capacity(self, Intent::Grow, item_bytes).unwrap_or(0));
        Ok(blocks_worth(blocks * BLOCK) + with.saturating_sub(without))
    }

    pub(in crate::store) fn try_grant(&self, intent: Intent, blocks: u64) -> Option<Share<'_>> {
        let capacity = self.capacity(intent, self.item_bytes())?;
        self.budget.granted.take_within(blocks, capacity)
    }

    /// May wait for deletes, so hold no object's lock. It writes nobody's data out.
    pub(in crate::store) async fn grant(&self, intent: Intent, blocks: u64) -> Result<Share<'_>> {
        match self.try_grant(intent, blocks) {
            Some(share) => Ok(share),
            None => Box::pin(self.grant_after_deletes(intent, blocks)).await,
        }
    }

    async fn grant_after_deletes(&self, intent: Intent, blocks: u64) -> Result<Share<'_>> {
        if blocks > self.space.blocks().total {
            return Err(Error::NoSpace);
        }
        self.wait_for_reaper().await?;
        let at_best = self.capacity(intent, self.least_item_bytes());
        let may_fit = at_best >= Some(self.budget.granted.blocks().saturating_add(blocks));
        if let Some(share) = self.try_grant(intent, blocks) {
            return Ok(share);
        }
        if may_fit {
            self.checkpoint().await?;
        }
        self.try_grant(intent, blocks).ok_or(Error::NoSpace)
    }

    /// The blocks that files may have beside other items of `item_bytes`. `None` if those alone
    /// are too many.
    fn capacity(&self, intent: Intent, item_bytes: u64) -> Option<u64> {
        let as_when_opened = self.budget.overfill.get().and_then(|held| {
            let total = self.space.blocks().total;
            let slack = slack_blocks(total, Intent::Grow) - slack_blocks(total, intent);
            // Bytes that only counted as items leave no room for others, as deleted items do.
            let held_bytes = held
                .item_bytes
                .saturating_sub(self.checkpoints.overcounted_item_bytes());
            let more_bytes = item_bytes.saturating_sub(held_bytes);
            (held.granted_blocks + slack)
                .checked_sub(blocks_worth(more_bytes.saturating_mul(BYTES_PER_ITEM_BYTE)))
                .filter(|_| total >= held.total_blocks)
        });
        self.safe_capacity(intent, item_bytes).max(as_when_opened)
    }

    /// As [`Store::capacity`], without any [`Overfill`].
    fn safe_capacity(&self, intent: Intent, item_bytes: u64) -> Option<u64> {
        let total = self.space.blocks().total;
        let fixed = (SPARE_NODES + UNDERFULL_NODES) * BLOCKS_PER_NODE + slack_blocks(total, intent);
        let for_items = item_bytes.saturating_mul(BYTES_PER_ITEM_BYTE);
        let bytes =
            (total.saturating_mul(BLOCK)).checked_sub(for_items.saturating_add(fixed * BLOCK))?;
        Some(bytes / BYTES_PER_BLOCK)
    }

    /// At most this is in the items other than extents. Only a checkpoint learns what a put replaces.
    fn item_bytes(&self) -> u64 {
        let view = self.index.view();
        let put_bytes: u64 = view.epochs().map(|epoch| epoch.item_put_bytes).sum();
        (self.checkpoints.item_bytes()).saturating_add(put_bytes)
    }

    /// The least that a checkpoint could find [`Store::item_bytes`] to be.
    fn least_item_bytes(&self) -> u64 {
        let view = self.index.view();
        let deletes: u64 = view.epochs().map(|epoch| epoch.item_deletes).sum();
        let deleted_bytes = deletes * MAX_ENTRY_BYTES as u64;
        (self.checkpoints.item_bytes()).saturating_sub(deleted_bytes)
    }
}
