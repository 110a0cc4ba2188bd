//! The free blocks of one device, and the choice among them. No I/O happens here.

use std::collections::BTreeMap;

use hashlink::LruCache;
use rangemap::RangeSet;

use super::released::Released;
use crate::config::ClassId;
use crate::store::layout::address::{Address, Span, blocks_in, overlap};
use crate::store::layout::group::{GROUP_BLOCKS, Group, Summary};

const LOADED_GROUPS: usize = 16;
/// Runs of this length and longer count as equal, so that an empty device fills from its start.
const AMPLE_BLOCKS: u64 = 8192;

/// Each purpose fills a window of its own from start to end, so that its writes are sequential.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Purpose {
    Bulk(ClassId),
    /// Fills short holes, which keeps the long ones for bulk data.
    Small(ClassId),
    FirstCopy,
    /// Starts at the far end of the device, so that one scratch does not take both copies of a node.
    SecondCopy,
}

#[derive(Clone, Copy, Debug)]
pub struct Wanted {
    pub purpose: Purpose,
    pub blocks: u64,
    /// These blocks and those that the caller will ask for next, which belong together.
    pub all_blocks: u64,
}

impl Purpose {
    pub fn of(self, blocks: u64) -> Wanted {
        Wanted {
            purpose: self,
            blocks,
            all_blocks: blocks,
        }
    }
}

impl Wanted {
    /// The shortest run worth a window while there is one.
    fn least_run_blocks(self) -> u64 {
        match self.purpose {
            Purpose::Bulk(_) => self.all_blocks.min(AMPLE_BLOCKS),
            Purpose::Small(_) | Purpose::FirstCopy | Purpose::SecondCopy => 64,
        }
    }

    /// How much of a free run becomes the window. Where space is ample, that is enough for several
    /// waves, so that a class's write-back need not jump over another's after each.
    fn window_blocks(self, run_blocks: u64) -> u64 {
        run_blocks.min(match self.purpose {
            Purpose::Bulk(_) if run_blocks >= AMPLE_BLOCKS => self.all_blocks.max(AMPLE_BLOCKS),
            Purpose::Bulk(_) => self.all_blocks,
            Purpose::Small(_) | Purpose::FirstCopy | Purpose::SecondCopy => 1024,
        })
    }

    /// Picks among things with so many free blocks in a row. Data takes the tightest fit, which
    /// keeps the long runs whole for long files.
    fn pick<T>(self, mut fitting: impl DoubleEndedIterator<Item = (T, u64)>) -> Option<(T, u64)> {
        match self.purpose {
            Purpose::Bulk(_) | Purpose::Small(_) => {
                fitting.min_by_key(|(_, blocks)| AMPLE_BLOCKS.min(*blocks))
            }
            Purpose::FirstCopy => fitting.next(),
            Purpose::SecondCopy => fitting.next_back(),
        }
    }
}

pub enum Taken {
    Blocks(Span),
    /// Call [`FreeSpace::load`] with this group's map, and ask again.
    NeedsMap(Group),
    Full,
}

/// A block is free if the space tree does not have it and it is not held.
pub struct FreeSpace {
    span: Span,
    /// Includes the windows.
    free_blocks: u64,
    /// Not free, though the space tree says so: windows, blocks given out since the last
    /// checkpoint, that tree's own nodes, and the far copy of the superblock.
    held: RangeSet<Address>,
    far_copy: Option<Address>,
    /// For each group, a length that none of its free runs exceeds.
    longest: Vec<u16>,
    loaded: LruCache<Group, RangeSet<Address>>,
    windows: BTreeMap<Purpose, Span>,
}

impl FreeSpace {
    pub fn new(span: Span, summaries: &BTreeMap<Group, Summary>, held: &RangeSet<Address>) -> Self {
        let mut space = Self {
            span: span.start..span.start,
            free_blocks: 0,
            held: held
                .overlapping(&span)
                .map(|run| overlap(run, &span))
                .collect(),
            far_copy: None,
            longest: Vec::new(),
            loaded: LruCache::new(LOADED_GROUPS),
            windows: BTreeMap::new(),
        };
        space.grow(span.end);
        let mut taken: u64 = space.held.iter().map(blocks_in).sum();
        for (group, summary) in summaries.range(Group::of(span.start)..=Group::of(span.end)) {
            space.set_longest(*group, summary.longest_free_run.into());
            taken += u64::from(summary.used_blocks);
        }
        space.free_blocks = space.free_blocks.saturating_sub(taken);
        space
    }

    pub fn total_blocks(&self) -> u64 {
        blocks_in(&self.span) - u64::from(self.far_copy.is_some())
    }

    pub fn free_blocks(&self) -> u64 {
        self.free_blocks
    }

    pub fn grow(&mut self, end: Address) {
        let last = Group::of(self.span.end);
        self.free_blocks += end - self.span.end;
        self.span.end = end;
        self.longest
            .resize(Group::covering(&self.span).count(), GROUP_BLOCKS as u16);
        self.unload(last, GROUP_BLOCKS);
    }

    /// Keeps a free block for the far copy of the superblock, in place of the one before.
    pub fn set_far_copy(&mut self, block: Option<Address>) {
        if let Some(old) = std::mem::replace(&mut self.far_copy, block) {
            self.held.remove(old.span(1));
            self.free_blocks += 1;
            self.unload(Group::of(old), GROUP_BLOCKS);
        }
        if let Some(new) = block {
            self.held.insert(new.span(1));
            self.free_blocks = self.free_blocks.saturating_sub(1);
            self.loaded.remove(&Group::of(new));
        }
    }

    /// Gives out consecutive blocks, and perhaps fewer than were asked for.
    pub fn take(&mut self, wanted: Wanted) -> Taken {
        while self.free_blocks > 0 {
            if let Some(window) = self
                .windows
                .get_mut(&wanted.purpose)
                .filter(|window| !window.is_empty())
            {
                let span = window.start.span(wanted.blocks.min(blocks_in(window)));
                debug_assert!(self.span.start <= span.start && span.end <= self.span.end);
                window.start = span.end;
                self.free_blocks = self.free_blocks.saturating_sub(blocks_in(&span));
                return Taken::Blocks(span);
            }
            match self.pick_group(wanted) {
                Some((group, _)) if !self.loaded.contains_key(&group) => {
                    return Taken::NeedsMap(group);
                }
                Some((group, run_blocks)) => self.open_window(wanted, group, run_blocks),
                None if self.windows.is_empty() => break,
                None => self.close_windows(),
            }
        }
        Taken::Full
    }

    pub fn load(&mut self, group: Group, used: &RangeSet<Address>) {
        self.loaded.insert(group, self.free_in(group, used));
    }

    /// The groups that may have a free run of `blocks`.
    pub fn groups_with_room(&self, blocks: u64) -> impl Iterator<Item = Group> {
        let groups = Group::covering(&self.span).zip(&self.longest);
        groups.filter_map(move |(group, &longest)| (u64::from(longest) >= blocks).then_some(group))
    }

    /// `used` is the group's map.
    pub fn free_in(&self, group: Group, used: &RangeSet<Address>) -> RangeSet<Address> {
        let span = overlap(&group.span(), &self.span);
        let mut free: RangeSet<_> = used.gaps(&span).collect();
        self.held
            .overlapping(&span)
            .for_each(|run| free.remove(run.clone()));
        free
    }

    /// Takes in a durable checkpoint's changes. `unheld` need holding no more.
    pub fn finish_checkpoint(
        &mut self,
        unheld: &RangeSet<Address>,
        released: &Released,
        summaries: &BTreeMap<Group, Summary>,
    ) {
        let span = self.span.clone();
        unheld
            .overlapping(&span)
            .for_each(|run| self.held.remove(run.clone()));
        for run in released.spans().overlapping(&span) {
            self.free_blocks += blocks_in(&overlap(run, &span));
            for group in Group::covering(run) {
                let longest = summaries
                    .get(&group)
                    .map_or(GROUP_BLOCKS, |summary| summary.longest_free_run.into());
                self.unload(group, longest);
            }
        }
    }

    /// A group that may have a run long enough, or else the one with the longest.
    fn pick_group(&self, wanted: Wanted) -> Option<(Group, u64)> {
        let run_blocks = wanted.least_run_blocks();
        let groups = (self.longest.iter().map(|&blocks| u64::from(blocks))).enumerate();
        let (index, longest) = wanted
            .pick(groups.clone().filter(|(_, longest)| *longest >= run_blocks))
            .or_else(|| groups.max_by_key(|(_, longest)| *longest))?;
        let group = Group(Group::of(self.span.start).0 + index as u64);
        (longest > 0).then_some((group, longest.min(run_blocks)))
    }

    /// Opens a window on a run of `run_blocks` or more, or learns that the group has none.
    fn open_window(&mut self, wanted: Wanted, group: Group, run_blocks: u64) {
        let free = self.loaded.get_mut(&group).expect("the group is loaded");
        let runs = free.iter().map(|run| (run.clone(), blocks_in(run)));
        if let Some((run, blocks)) = wanted.pick(runs.filter(|(_, blocks)| *blocks >= run_blocks)) {
            let blocks = wanted.window_blocks(blocks);
            let window = match wanted.purpose {
                Purpose::SecondCopy => Address(run.end.0 - blocks)..run.end,
                _ => run.start.span(blocks),
            };
            debug_assert!(!self.held.overlaps(&window), "a block is given out twice");
            free.remove(window.clone());
            self.held.insert(window.clone());
            self.windows.insert(wanted.purpose, window);
        }
        let longest = free.iter().map(blocks_in).max().unwrap_or(0);
        self.set_longest(group, longest);
    }

    fn close_windows(&mut self) {
        for window in std::mem::take(&mut self.windows)
            .into_values()
            .filter(|window| !window.is_empty())
        {
            self.unload(Group::of(window.start), GROUP_BLOCKS);
            self.held.remove(window);
        }
    }

    fn unload(&mut self, group: Group, longest: u64) {
        self.loaded.remove(&group);
        self.set_longest(group, longest);
    }

    fn set_longest(&mut self, group: Group, blocks: u64) {
        let index = group.0.wrapping_sub(Group::of(self.span.start).0);
        if let Some(longest) = self.longest.get_mut(index as usize) {
            *longest = blocks as u16;
        }
    }
}
