//! The blocks of one object that are only in the cache.
//!
//! Those that were dirty at the instant of a snapshot belong in it, so later writes must not replace
//! them. They become a layer of their own, which write-back stores first.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use crate::config::ClassId;
use crate::store::blocks::{bytes_in, gaps};
use crate::store::layout::BLOCK;
use crate::store::layout::address::overlap;
use crate::store::layout::era::Era;

/// Consecutive whole blocks. They never change: a later write replaces them.
#[derive(Clone)]
pub struct Run {
    pub first_block: u64,
    pub data: Bytes,
    pub class: ClassId,
    pub born: Era,
    /// The ticket of the wave that is writing the run.
    wave: Option<u64>,
}

impl Run {
    pub fn new(first_block: u64, data: Bytes, class: ClassId) -> Self {
        Self {
            first_block,
            data,
            class,
            born: Era::default(),
            wave: None,
        }
    }

    pub fn blocks(&self) -> Range<u64> {
        self.first_block..self.first_block + self.len()
    }

    pub fn len(&self) -> u64 {
        self.data.len() as u64 / BLOCK
    }

    pub fn clipped(&self, blocks: &Range<u64>) -> Self {
        let kept = overlap(&self.blocks(), blocks);
        let data = self
            .data
            .slice(bytes_in(kept.start - self.first_block)..bytes_in(kept.end - self.first_block));
        Self {
            first_block: kept.start,
            data,
            ..*self
        }
    }
}

#[derive(Default)]
pub struct DirtyRuns {
    era: Era,
    newer: Layer,
    /// What was dirty when the last era ended, and the object's size then. It is never empty.
    older: Option<Box<(Layer, u64)>>,
}

/// Runs of one era. They do not overlap.
#[derive(Default)]
struct Layer {
    /// By the block after each.
    runs: BTreeMap<u64, Run>,
    blocks: u64,
    idle_blocks: u64,
}

impl DirtyRuns {
    /// A block that is in both layers counts twice, since it is written twice.
    pub fn blocks(&self) -> u64 {
        self.layers().map(|layer| layer.blocks).sum()
    }

    /// Blocks that no wave is writing.
    pub fn idle_blocks(&self) -> u64 {
        self.layers().map(|layer| layer.idle_blocks).sum()
    }

    /// Whether a snapshot waits for some of the blocks.
    pub fn has_older(&self) -> bool {
        self.older.is_some()
    }

    /// As [`Self::has_older`] would be after entering `era`.
    pub fn has_any_before(&self, era: Era) -> bool {
        self.has_older() || self.era < era && self.newer.blocks > 0
    }

    /// Later writes are of `era`. `size` is that of the object. Says whether a layer has ended.
    pub fn enter(&mut self, era: Era, size: u64) -> bool {
        let ends = self.era < era && self.newer.blocks > 0;
        if ends {
            assert!(!self.has_older(), "two snapshots are being taken at once");
            self.older = Some((std::mem::take(&mut self.newer), size).into());
        }
        self.era = self.era.max(era);
        ends
    }

    /// Drops what no snapshot needs, and gives the number of those blocks.
    pub fn discard_newer(&mut self) -> u64 {
        std::mem::take(&mut self.newer).blocks
    }

    pub fn insert(&mut self, first_block: u64, data: Bytes, class: ClassId) {
        let run = Run {
            born: self.era,
            ..Run::new(first_block, data, class)
        };
        self.newer.remove_if(&run.blocks(), |_| true);
        self.newer.add(run);
    }

    pub fn has_any(&self, blocks: &Range<u64>) -> bool {
        self.layers().any(|layer| layer.has_any(blocks))
    }

    /// The newest content of those of `blocks` that are dirty, in order.
    pub fn within(&self, blocks: Range<u64>) -> impl Iterator<Item = Run> {
        let mut older = self.older_within(&blocks).into_iter().peekable();
        let mut newer = self.newer.within(blocks).peekable();
        std::iter::from_fn(move || {
            let next_newer = newer.peek().map_or(u64::MAX, |run| run.first_block);
            (older.next_if(|run| run.first_block < next_newer)).or_else(|| newer.next())
        })
    }

    /// What a snapshot waits for among `blocks`, and no later write has covered.
    pub fn older_within(&self, blocks: &Range<u64>) -> Vec<Run> {
        let Some((older, _)) = self.older.as_deref() else {
            return Vec::new();
        };
        let covered = self.newer.within(blocks.clone()).map(|run| run.blocks());
        let uncovered = gaps(covered, blocks.clone()).into_iter();
        uncovered.flat_map(|gap| older.within(gap)).collect()
    }

    /// The runs that have to be stored first, with the size that they go with if that is not the
    /// object's present one.
    pub fn first_layer(&self) -> (Vec<Run>, Option<u64>) {
        let (layer, size) = (self.older.as_deref())
            .map_or((&self.newer, None), |(layer, size)| (layer, Some(*size)));
        (layer.runs.values().cloned().collect(), size)
    }

    /// Gives `wave` idle runs of one layer, until they come to `enough_blocks`: the first of the older
    /// layer, which come with their size, or else those that end after `block`.
    pub fn assign(&mut self, wave: u64, block: u64, enough_blocks: u64) -> (Vec<Run>, Option<u64>) {
        match self
            .older
            .as_deref_mut()
            .filter(|(older, _)| older.idle_blocks > 0)
        {
            Some((older, size)) => (older.assign(wave, 0, enough_blocks), Some(*size)),
            None => (self.newer.assign(wave, block, enough_blocks), None),
        }
    }

    /// Drops what `wave` has written of `blocks` from the era `born`, and keeps what has replaced it.
    pub fn remove_written(&mut self, blocks: &Range<u64>, wave: Option<u64>, born: Era) {
        let is_written = |run: &Run| (run.wave, run.born) == (wave, born);
        self.newer.remove_if(blocks, is_written);
        self.older.take_if(|older| {
            older.0.remove_if(blocks, is_written);
            older.0.blocks == 0
        });
    }

    fn layers(&self) -> impl Iterator<Item = &Layer> {
        std::iter::once(&self.newer).chain(self.older.as_deref().map(|(older, _)| older))
    }
}

impl Layer {
    fn has_any(&self, blocks: &Range<u64>) -> bool {
        self.overlapping(blocks.clone()).next().is_some()
    }

    /// The parts of runs that lie within `blocks`.
    fn within(&self, blocks: Range<u64>) -> impl Iterator<Item = Run> {
        self.overlapping(blocks.clone())
            .map(move |run| run.clipped(&blocks))
    }

    /// Gives `wave` the idle runs that end after `block`, until they come to `enough_blocks`.
    fn assign(&mut self, wave: u64, block: u64, enough_blocks: u64) -> Vec<Run> {
        let (mut assigned, mut blocks) = (Vec::new(), 0);
        for (_, run) in self
            .runs
            .range_mut(block + 1..)
            .filter(|(_, run)| run.wave.is_none())
        {
            if blocks >= enough_blocks {
                break;
            }
            run.wave = Some(wave);
            blocks += run.len();
            assigned.push(run.clone());
        }
        self.idle_blocks -= blocks;
        debug_assert!(self.idle_blocks + blocks <= self.blocks);
        assigned
    }

    fn overlapping(&self, blocks: Range<u64>) -> impl Iterator<Item = &Run> {
        let from = self.runs.range(blocks.start + 1..).map(|(_, run)| run);
        from.take_while(move |run| run.first_block < blocks.end)
    }

    fn remove_if(&mut self, blocks: &Range<u64>, picked: impl Fn(&Run) -> bool) {
        let picked = self.overlapping(blocks.clone()).filter(|run| picked(run));
        for end in picked.map(|run| run.blocks().end).collect::<Vec<_>>() {
            let run = self.runs.remove(&end).expect("the run was just seen");
            self.blocks -= run.len();
            self.idle_blocks -= if run.wave.is_none() { run.len() } else { 0 };
            for outside in [run.first_block..blocks.start, blocks.end..end] {
                if !outside.is_empty() {
                    self.add(run.clipped(&outside));
                }
            }
        }
    }

    fn add(&mut self, run: Run) {
        debug_assert!(run.len() > 0 && !self.has_any(&run.blocks()));
        self.blocks += run.len();
        self.idle_blocks += if run.wave.is_none() { run.len() } else { 0 };
        self.runs.insert(run.blocks().end, run);
    }
}
