//! How much the volume may hold. Each block is counted as if it had an extent to itself, which is
//! what random overwrites come to. So no overwrite changes the count.

use std::sync::Arc;

use super::headroom::{BLOCKS_PER_NODE, SPARE_NODES};
use super::tally::{Portion, Tally};
use crate::backend::Occupancy;
use crate::store::error::{Error, Result};
use crate::store::journal::{Checkpoints, Index, Journal};
use crate::store::layout::BLOCK;
use crate::store::layout::address::DeviceId;
use crate::store::layout::extent::LONE_BLOCK_ENTRY_BYTES;
use crate::store::layout::node::MAX_ENTRY_BYTES;
use crate::store::space::Space;

/// Two copies, times 3/2 since nodes are at least two thirds full, times 5/2 since a checkpoint
/// may write half as many nodes again before it frees the old ones. The rest is for the branches.
const BYTES_PER_ITEM_BYTE: u64 = 8;
/// With its extent, and its bit in the space tree.
const BYTES_PER_BLOCK: u64 = BLOCK + BYTES_PER_ITEM_BYTE * LONE_BLOCK_ENTRY_BYTES + 1;
/// The last node of each level may be nearly empty.
const UNDERFULL_NODES: u64 = 16;
const MIN_SLACK_BLOCKS: u64 = (3 << 20) / BLOCK;
const MAX_SLACK_BLOCKS: u64 = (256 << 20) / BLOCK;
/// Not shown as available, so that there is room to create the file that takes all that is.
const UNSHOWN_BLOCKS: u64 = 8;

/// What a change to items does to the volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    /// Refused on a full volume.
    Grow,
    /// Grows a little, as a longer name does. A full volume takes many of these, and then no more.
    Stretch,
    /// Deletes or changes in place what a snapshot has, which so stays. A full volume takes many of
    /// these too, and then still has the room to delete a snapshot.
    Bequeath,
    /// Deletes or changes in place, so it may use the space that is held back.
    Keep,
}

/// What a volume held when it was opened, if that is beyond its ceiling: format 1 was filled
/// without room for extents. What is deleted from it can be written again.
struct Overfill {
    total_blocks: u64,
    granted_blocks: u64,
    item_bytes: u64,
}

pub struct Ceiling {
    space: Arc<Space>,
    index: Arc<Index>,
    checkpoints: Arc<Checkpoints>,
    /// Blocks that files have, whether stored, preallocated or only dirty, or are about to get.
    pub granted: Tally,
    overfill: Option<Overfill>,
}

/// The blocks of file data that count for as much as `bytes` of a device.
fn blocks_worth(bytes: u64) -> u64 {
    bytes.div_ceil(BYTES_PER_BLOCK)
}

/// The blocks of file data that count for as much as new items of so many bytes.
pub fn blocks_worth_items(bytes: u64) -> u64 {
    blocks_worth(bytes.saturating_mul(BYTES_PER_ITEM_BYTE))
}

/// What is left for overwrites when the tree is at its largest.
fn slack_blocks(total_blocks: u64, intent: Intent) -> u64 {
    let slack = (total_blocks / 128).clamp(MIN_SLACK_BLOCKS, MAX_SLACK_BLOCKS);
    match intent {
        Intent::Grow => slack,
        Intent::Stretch => slack / 2,
        Intent::Bequeath => slack * 3 / 8,
        Intent::Keep => 0,
    }
}

impl Ceiling {
    /// Counts what the files of a volume that has just been opened have.
    pub fn new(space: &Arc<Space>, journal: &Journal) -> Self {
        let blocks = space.blocks();
        let node_blocks = journal.checkpoints.nodes() * BLOCKS_PER_NODE;
        let view = journal.index.view();
        let not_data = blocks.free + view.open.released.blocks() + node_blocks;
        let granted = blocks.total.saturating_sub(not_data) + view.totals.promised_blocks;
        drop(view);
        let mut ceiling = Self {
            space: space.clone(),
            index: journal.index.clone(),
            checkpoints: journal.checkpoints.clone(),
            granted: Tally::default(),
            overfill: None,
        };
        ceiling.granted.take(granted).hand_over(granted);
        let item_bytes = ceiling.item_bytes();
        if ceiling.most_blocks(Intent::Keep, item_bytes) < Some(granted) {
            ceiling.overfill = Some(Overfill {
                total_blocks: blocks.total,
                granted_blocks: granted,
                item_bytes,
            });
        }
        ceiling
    }

    pub fn usage(&self) -> Occupancy {
        let objects = self.index.view().totals.objects;
        let total_blocks = self.space.blocks().total.saturating_mul(BLOCK) / BYTES_PER_BLOCK;
        Occupancy {
            total_bytes: total_blocks * BLOCK,
            available_bytes: self.available_blocks() * BLOCK,
            objects,
        }
    }

    pub fn available_blocks(&self) -> u64 {
        let most = self.most_blocks(Intent::Grow, self.item_bytes());
        let granted = self.granted.blocks().saturating_add(UNSHOWN_BLOCKS);
        most.unwrap_or(0).saturating_sub(granted)
    }

    /// The device's part of what is available. Space that is set aside has no place yet, so the
    /// devices bear it in proportion to their free blocks.
    pub fn available_bytes_on(&self, device: DeviceId) -> u64 {
        let available = u128::from(self.available_blocks() * BYTES_PER_BLOCK);
        let (own, all) = (self.space.blocks_on(device).free, self.space.blocks().free);
        let part = available * u128::from(own) / u128::from(all.max(1));
        part.min(u128::from(own * BLOCK)) as u64
    }

    /// `None` unless `kept_blocks` are left for others afterwards.
    pub fn try_grant(&self, intent: Intent, blocks: u64, kept_blocks: u64) -> Option<Portion<'_>> {
        let most = self.most_blocks(intent, self.item_bytes())?;
        self.granted
            .take_within(blocks, most.checked_sub(kept_blocks)?)
    }

    /// Takes a checkpoint, which learns what deletes have freed, if that could make the room.
    pub async fn grant_after_checkpoint(
        &self,
        intent: Intent,
        blocks: u64,
        kept_blocks: impl Fn() -> u64 + Send,
    ) -> Result<Portion<'_>> {
        let at_best = self.most_blocks(intent, self.least_item_bytes());
        let wanted = (self.granted.blocks().saturating_add(blocks)).saturating_add(kept_blocks());
        if let Some(grant) = self.try_grant(intent, blocks, kept_blocks()) {
            return Ok(grant);
        }
        if at_best >= Some(wanted) {
            self.checkpoints.take().await?;
        }
        (self.try_grant(intent, blocks, kept_blocks())).ok_or(Error::NoSpace)
    }

    pub fn is_overfilled(&self) -> bool {
        self.overfill.is_some()
    }

    /// What files may have less once a device of `blocks` has left: its worth, and any overfill.
    pub fn lost_with_device(&self, blocks: u64) -> u64 {
        let item_bytes = self.item_bytes();
        let [with, without] = [Self::most_blocks, Self::most_safe_blocks]
            .map(|most| most(self, Intent::Grow, item_bytes).unwrap_or(0));
        blocks_worth(blocks * BLOCK) + with.saturating_sub(without)
    }

    /// The blocks that files may have beside other items of `item_bytes`. `None` if those alone
    /// are too many.
    fn most_blocks(&self, intent: Intent, item_bytes: u64) -> Option<u64> {
        let as_when_opened = self.overfill.as_ref().and_then(|held| {
            let total = self.space.blocks().total;
            let slack = slack_blocks(total, Intent::Grow) - slack_blocks(total, intent);
            // Bytes that only counted as items leave no room for others, as deleted items do.
            let held_bytes = held
                .item_bytes
                .saturating_sub(self.checkpoints.overcounted_item_bytes());
            let more_bytes = item_bytes.saturating_sub(held_bytes);
            (held.granted_blocks + slack)
                .checked_sub(blocks_worth_items(more_bytes))
                .filter(|_| total >= held.total_blocks)
        });
        self.most_safe_blocks(intent, item_bytes)
            .max(as_when_opened)
    }

    /// As [`Self::most_blocks`], without any [`Overfill`].
    fn most_safe_blocks(&self, intent: Intent, item_bytes: u64) -> Option<u64> {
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

    /// The least that a checkpoint could find [`Self::item_bytes`] to be.
    fn least_item_bytes(&self) -> u64 {
        let view = self.index.view();
        let deletes: u64 = view.epochs().map(|epoch| epoch.item_deletes).sum();
        let deleted_bytes = deletes * MAX_ENTRY_BYTES as u64;
        (self.checkpoints.item_bytes()).saturating_sub(deleted_bytes)
    }
}
