//! A count of blocks that are spoken for.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use event_listener::Event;

#[derive(Default)]
pub struct Tally {
    blocks: AtomicU64,
    pub emptied: Event,
}

/// Blocks of a tally, which go back on drop unless they have been handed over.
pub struct Portion<'a> {
    tally: &'a Tally,
    blocks: u64,
}

impl Tally {
    pub fn blocks(&self) -> u64 {
        self.blocks.load(SeqCst)
    }

    pub fn take(&self, blocks: u64) -> Portion<'_> {
        self.blocks.fetch_add(blocks, SeqCst);
        Portion {
            tally: self,
            blocks,
        }
    }

    /// `None` if that would bring the tally above `limit`.
    pub(super) fn take_within(&self, blocks: u64, limit: u64) -> Option<Portion<'_>> {
        let add = |taken: u64| taken.checked_add(blocks).filter(|sum| *sum <= limit);
        self.blocks.fetch_update(SeqCst, SeqCst, add).ok()?;
        Some(Portion {
            tally: self,
            blocks,
        })
    }

    /// For blocks that were handed over. A damaged file may give up more than it was counted for.
    pub fn give_back(&self, blocks: u64) {
        let subtract = |taken: u64| (blocks > 0).then(|| taken.saturating_sub(blocks));
        let before = self.blocks.fetch_update(SeqCst, SeqCst, subtract);
        if before.is_ok_and(|before| before <= blocks) {
            self.emptied.notify(usize::MAX);
        }
    }
}

impl Portion<'_> {
    pub fn blocks(&self) -> u64 {
        self.blocks
    }

    /// From here on, whoever takes the blocks from their file gives them back.
    pub fn hand_over(&mut self, blocks: u64) {
        self.blocks -= blocks;
    }
}

impl Drop for Portion<'_> {
    fn drop(&mut self) {
        self.tally.give_back(self.blocks);
    }
}
