//! Space is set aside when a change is accepted, so that nothing accepted fails for lack of it.
//!
//! Two questions are asked of a change, since nothing is overwritten in place:
//!
//! 1. May the volume hold more? [`capacity`] counts each block that a file has, written or not,
//!    with all the metadata that it can ever need. An overwrite adds nothing, and is not asked.
//! 2. Are there free blocks to write to now? If [`headroom`] has none, the change waits until
//!    earlier overwrites have given theirs back. The first answer sees to it that they will.

mod capacity;
mod headroom;
mod tally;

use std::sync::OnceLock;

use self::capacity::{Overfill, blocks_worth};
pub(super) use self::tally::Share;
use self::tally::Tally;
use super::layout::BLOCK;
use super::layout::node::{COPIES, NODE_BLOCKS};
use super::{Result, Store};
use crate::config::ClassId;

const BLOCKS_PER_NODE: u64 = (COPIES * NODE_BLOCKS) as u64;
/// For the nodes that a checkpoint adds however small the tree is.
const SPARE_NODES: u64 = 32;
/// Beginning a change to items sets nothing aside. This has room for the small ones under way.
const BLOCKS_FOR_SMALL_CHANGES: u64 = (1 << 20) / BLOCK;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    /// Refused on a full volume.
    Grow,
    /// Grows a little, as a longer name does. A full volume takes many of these, and then no more.
    Stretch,
    /// Deletes or changes in place, so it may use the space that is held back.
    Keep,
}

#[derive(Default)]
pub(super) struct Budget {
    /// Blocks that files have, whether stored, preallocated or only dirty, or are about to get.
    pub granted: Tally,
    /// Free blocks that accepted changes will be written to.
    pub reserved: Tally,
    overfill: OnceLock<Overfill>,
    /// Those who wait for headroom are served in order.
    turn: tokio::sync::Mutex<()>,
    /// What the first of them needs, and others have to leave.
    awaited: Tally,
}

impl Store {
    /// What is not free on the devices.
    #[cfg(test)]
    pub fn allocated_bytes(&self) -> u64 {
        let blocks = self.space.blocks();
        (blocks.total - blocks.free) * BLOCK
    }

    #[cfg(test)]
    pub fn granted_bytes(&self) -> u64 {
        self.budget.granted.blocks() * BLOCK
    }

    /// Sees to the space of a change to items. A delete is never refused.
    pub(super) async fn make_room(&self, class: ClassId, intent: Intent) -> Result<()> {
        match intent {
            Intent::Grow | Intent::Stretch => {
                self.grant(intent, 0).await?;
                self.reserve(class, BLOCKS_FOR_SMALL_CHANGES)
                    .await
                    .map(drop)
            }
            Intent::Keep if self.has_headroom() => Ok(()),
            Intent::Keep => self.checkpoint().await,
        }
    }

    /// Sets aside what items of so many bytes need, until they are committed.
    pub(super) async fn room_for_items(
        &self,
        class: ClassId,
        intent: Intent,
        bytes: u64,
    ) -> Result<[Share<'_>; 2]> {
        let granted = blocks_worth(bytes * capacity::BYTES_PER_ITEM_BYTE);
        let reserved = headroom::blocks_for_new_items(bytes);
        Ok([
            self.grant(intent, granted).await?,
            self.reserve(class, reserved).await?,
        ])
    }
}
