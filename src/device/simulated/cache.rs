//! The volatile cache of a simulated device, and what a power cut leaves of it.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use bytes::Bytes;

use super::Media;
use crate::device::BLOCK_BYTES;

/// The most that a device writes all or not at all.
const SECTOR_BYTES: usize = 512;

/// The new contents of the blocks that one write or discard touches; `None` is zeros.
type Change = Vec<(u64, Option<Bytes>)>;

#[derive(Clone)]
pub(super) struct CachedMedia {
    /// What a read sees.
    pub visible: Media,
    /// What is certain to survive.
    pub durable: Media,
    under_way: BTreeMap<u64, Change>,
    started: u64,
    /// Finished changes that no flush has covered, oldest first.
    unflushed: VecDeque<Change>,
    finished: u64,
}

impl CachedMedia {
    pub fn new(media: Media) -> Self {
        Self {
            visible: media.clone(),
            durable: media,
            under_way: BTreeMap::new(),
            started: 0,
            unflushed: VecDeque::new(),
            finished: 0,
        }
    }

    /// From now on any part of the write may reach the media. Gives the number to finish it by.
    pub fn start_write(&mut self, offset: u64, pieces: &[Bytes]) -> u64 {
        let blocks = pieces.iter().flat_map(|piece| piece.chunks(BLOCK_BYTES));
        let offsets = (offset..).step_by(BLOCK_BYTES);
        self.start(offsets.zip(blocks.map(Media::stored_form)).collect())
    }

    pub fn start_discard(&mut self, range: Range<u64>) -> u64 {
        let blocks = self.visible.used_blocks_in(range);
        self.start(blocks.map(|offset| (offset, None)).collect())
    }

    fn start(&mut self, change: Change) -> u64 {
        self.started += 1;
        self.under_way.insert(self.started, change);
        self.started
    }

    pub fn finish(&mut self, number: u64) {
        let change = self.under_way.remove(&number).expect("it was started");
        for (offset, content) in &change {
            self.visible.set_block(*offset, content.clone());
        }
        self.unflushed.push_back(change);
        self.finished += 1;
    }

    /// Makes this change durable, and no other.
    pub fn finish_durably(&mut self, number: u64) {
        let change = self.under_way.remove(&number).expect("it was started");
        let replaced = change[0].0..=change[change.len() - 1].0;
        for earlier in &mut self.unflushed {
            earlier.retain(|(offset, _)| !replaced.contains(offset));
        }
        for (offset, content) in change {
            self.visible.set_block(offset, content.clone());
            self.durable.set_block(offset, content);
        }
    }

    /// Finishes some of the changes that are under way, and drops the others.
    pub fn abandon(&mut self, rng: &mut fastrand::Rng) {
        let numbers: Vec<_> = self.under_way.keys().copied().collect();
        for number in numbers.into_iter().filter(|_| rng.bool()) {
            self.finish(number);
        }
        self.under_way.clear();
    }

    /// How many changes have finished, which are those that a flush started now would cover.
    pub fn finished(&self) -> u64 {
        self.finished
    }

    pub fn flush(&mut self, covered: u64) {
        let later = (self.finished - covered) as usize;
        let count = self.unflushed.len().saturating_sub(later);
        for (offset, content) in self.unflushed.drain(..count).flatten() {
            self.durable.set_block(offset, content);
        }
    }

    /// The seed picks how much is kept, and whether by the write, the block or the sector.
    pub fn after_power_cut(&self, seed: u64) -> Media {
        let mut rng = fastrand::Rng::with_seed(seed);
        let kept_percent = [0, 10, 50, 50, 50, 90, 90, 100][rng.usize(..8)];
        let unit_bytes = [usize::MAX, BLOCK_BYTES, SECTOR_BYTES][rng.usize(..3)];
        let mut media = self.durable.clone();
        for change in self.unflushed.iter().chain(self.under_way.values()) {
            let mut kept = false;
            for (index, (offset, content)) in change.iter().enumerate() {
                let new = content.as_deref().unwrap_or(&[0; BLOCK_BYTES]);
                let mut block = [0; BLOCK_BYTES];
                media.read(*offset, &mut block);
                for at in (0..BLOCK_BYTES).step_by(SECTOR_BYTES) {
                    if (index * BLOCK_BYTES + at).is_multiple_of(unit_bytes) {
                        kept = rng.u8(..100) < kept_percent;
                    }
                    if kept {
                        block[at..][..SECTOR_BYTES].copy_from_slice(&new[at..][..SECTOR_BYTES]);
                    }
                }
                media.set_block(*offset, Media::stored_form(&block));
            }
        }
        media
    }
}
