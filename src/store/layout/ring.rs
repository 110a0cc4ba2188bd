//! Where the log lies: a ring of blocks on one device. A position counts blocks and never wraps.

use super::address::{Address, DeviceId, Span};
use super::superblock::{LOG_START_BLOCK, Superblock};

#[derive(Clone, Copy)]
pub struct Ring {
    pub device: DeviceId,
    pub blocks: u64,
}

impl Ring {
    pub fn of(superblock: &Superblock) -> Self {
        Self {
            device: superblock.log_device,
            blocks: superblock.log_blocks,
        }
    }

    /// Where `blocks` blocks from `position` on lie: in two places if they wrap.
    pub fn spans(self, position: u64, blocks: u64) -> impl Iterator<Item = Span> {
        let first = Address::new(self.device, LOG_START_BLOCK);
        let index = position % self.blocks;
        let before_end = blocks.min(self.blocks - index);
        [
            (first + index).span(before_end),
            first.span(blocks - before_end),
        ]
        .into_iter()
        .filter(|span| !span.is_empty())
    }
}
