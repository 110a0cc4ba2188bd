//! The blocks of one object that are only in the cache.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use crate::config::ClassId;
use crate::store::blocks::bytes_in;
use crate::store::layout::BLOCK;
use crate::store::layout::address::overlap;

/// Consecutive whole blocks. They never change: a later write replaces them.
#[derive(Clone)]
pub struct Run {
    pub first_block: u64,
    pub data: Bytes,
    pub class: ClassId,
    /// The ticket of the wave that is writing the run.
    wave: Option<u64>,
}

impl Run {
    pub fn new(first_block: u64, data: Bytes, class: ClassId) -> Self {
        Self {
            first_block,
            data,
            class,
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
    /// By the block after each.
    runs: BTreeMap<u64, Run>,
    blocks: u64,
    idle_blocks: u64,
}

impl DirtyRuns {
    pub fn blocks(&self) -> u64 {
        self.blocks
    }

    /// Blocks that no wave is writing.
    pub fn idle_blocks(&self) -> u64 {
        self.idle_blocks
    }

    pub fn insert(&mut self, first_block: u64, data: Bytes, class: ClassId) {
        let run = Run::new(first_block, data, class);
        self.remove_if(&run.blocks(), |_| true);
        self.add(run);
    }

    pub fn has_any(&self, blocks: &Range<u64>) -> bool {
        self.overlapping(blocks.clone()).next().is_some()
    }

    /// The parts of runs that lie within `blocks`.
    pub fn within(&self, blocks: Range<u64>) -> impl Iterator<Item = Run> {
        self.overlapping(blocks.clone())
            .map(move |run| run.clipped(&blocks))
    }

    /// Gives `wave` the idle runs that end after `block`, until they come to `enough_blocks`.
    pub fn assign(&mut self, wave: u64, block: u64, enough_blocks: u64) -> Vec<Run> {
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

    /// Drops what `wave` has written of `blocks`, and keeps what has replaced it since.
    pub fn remove_written(&mut self, blocks: &Range<u64>, wave: Option<u64>) {
        self.remove_if(blocks, |run| run.wave == wave);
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
