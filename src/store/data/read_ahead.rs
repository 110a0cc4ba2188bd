//! Reads ahead of a sequential reader, in long runs and at its class's cost.
//!
//! What was fetched is known by its address, and a block's content changes only once a checkpoint
//! has let go of it, so a write never has to invalidate it. It is dropped once read: the kernel is
//! the cache of clean data.
//!
//! The kernel reads ahead too, and keeps the start of a file and small reads away from here. For an
//! *unbuffered* reader it does not, so that one's window starts at once, with the blocks being read.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::fetch::{Fetch, Fetcher, read_tag};
use super::route::Gaps;
use super::scatter::Scatter;
use crate::qos::Urgency;
use crate::store::budget::Budget;
use crate::store::env::Env;
use crate::store::extents::Extents;
use crate::store::layout::BLOCK;
use crate::store::layout::address::{blocks_in, overlap};
use crate::store::layout::extent::{Extent, MAX_DATA_BLOCKS};
use crate::store::memory::{Allowance, Memory};
use crate::store::objects::Resident;
use crate::store::services::Services;
use crate::throttle::Pass;

/// A reader is sequential once it has read this much in a row; long random reads stay below it.
const SEQUENTIAL_BLOCKS: u64 = 384;
/// What the kernel would read at the least.
const LEAST_STEP_BLOCKS: u64 = 32;
/// The most that one step reads from each device.
const STEP_BLOCKS: u64 = 2048;

/// The read-ahead of one open file.
#[derive(Default)]
pub struct ReadAhead(Mutex<Window>);

#[derive(Default)]
struct Window {
    /// After the furthest block read.
    next_block: u64,
    sequential_blocks: u64,
    /// After the furthest block fetched.
    fetched_to: u64,
    /// In the order in which the reader will be done with them.
    fetches: VecDeque<Arc<Fetch>>,
    /// What the last step read of gaps, as a part of what it was for. That takes memory too.
    overhead: f64,
    allowance: Option<Allowance>,
}

impl ReadAhead {
    pub(super) fn fetches_for(&self, extents: &[Extent]) -> Vec<Arc<Fetch>> {
        let spans = || extents.iter().filter_map(Extent::span);
        let is_useful =
            |fetch: &&Arc<Fetch>| spans().any(|span| !overlap(&span, &fetch.leg.span).is_empty());
        let window = self.0.lock();
        window.fetches.iter().filter(is_useful).cloned().collect()
    }

    /// Gives the memory back, for a reader that has come to the end.
    pub(super) fn release(&self) {
        let mut window = self.0.lock();
        (window.allowance, window.fetched_to) = (None, 0);
        window.fetches.clear();
    }
}

impl Window {
    /// Notes a read, and says whether it goes on from the last one or is of the file's start.
    /// The kernel's own read-ahead may arrive a little out of order.
    fn advance(&mut self, blocks: &Range<u64>) -> bool {
        let len = blocks.end - blocks.start;
        let tolerance = if self.allowance.is_some() {
            2 * len.max(MAX_DATA_BLOCKS)
        } else {
            2 * len
        };
        if blocks.start.abs_diff(self.next_block) > tolerance {
            *self = Self::default();
        }
        let goes_on = (0..=1).contains(&self.next_block.wrapping_sub(blocks.start));
        self.sequential_blocks += blocks.end.saturating_sub(self.next_block.max(blocks.start));
        self.next_block = self.next_block.max(blocks.end);
        let is_passed = |fetch: &mut Arc<Fetch>| fetch.leg.end_block + len <= blocks.start;
        while self.fetches.pop_front_if(is_passed).is_some() {}
        goes_on
    }

    /// Takes the fetches of a step, which were to bring `wanted_blocks`.
    fn add(&mut self, fetches: Vec<Arc<Fetch>>, wanted_blocks: u64) {
        let read_blocks: u64 = fetches.iter().map(|fetch| blocks_in(&fetch.leg.span)).sum();
        self.overhead =
            read_blocks.saturating_sub(wanted_blocks) as f64 / wanted_blocks.max(1) as f64;
        self.fetches.extend(fetches);
        (self.fetches.make_contiguous()).sort_by_key(|fetch| fetch.leg.end_block);
    }
}

pub struct Prefetcher {
    env: Arc<Env>,
    memory: Arc<Memory>,
    budget: Arc<Budget>,
    extents: Arc<Extents>,
    fetcher: Arc<Fetcher>,
    scatter: Arc<Scatter>,
}

impl Prefetcher {
    pub fn new(services: &Services, fetcher: &Arc<Fetcher>, scatter: &Arc<Scatter>) -> Self {
        Self {
            env: services.core.env.clone(),
            memory: services.core.memory.clone(),
            budget: services.budget.clone(),
            extents: services.extents.clone(),
            fetcher: fetcher.clone(),
            scatter: scatter.clone(),
        }
    }

    /// Notes a read of `blocks`, and starts fetching what follows if it is time to.
    pub(super) async fn read_ahead(
        &self,
        pass: &Pass,
        object: &Resident,
        ahead: &ReadAhead,
        blocks: &Range<u64>,
    ) {
        let Some(step) = self.next_step(pass, object, ahead, blocks) else {
            return;
        };
        self.memory.fit_node_cache();
        self.prefetch_extents(pass, object, step.start).await;
        // The reader that gets here reports the error.
        let stored = self
            .fetcher
            .stored_within(pass.class, object.id, std::slice::from_ref(&step));
        let Ok(mut stored) = stored.await else { return };
        (self.scatter).note_scan(pass.class, object, &step, &stored.on_devices);
        let mut window = ahead.0.lock();
        let urgency = if step.start < blocks.end {
            Urgency::Awaited
        } else {
            // Reads that came while the extents were looked up have fetched their own blocks.
            let unread = window.next_block..u64::MAX;
            let extents = stored.on_devices.iter();
            stored.on_devices = extents
                .filter_map(|extent| extent.clipped(&unread))
                .collect();
            Urgency::Background
        };
        let (tag, mut fetches) = (read_tag(pass, object, urgency), Vec::new());
        (self.fetcher).fetch_the_rest(tag, &stored, Gaps::ReadThrough, &mut fetches);
        window.add(fetches, stored.on_devices.iter().map(Extent::len).sum());
    }

    /// For a reader that may go on from `block` to the end.
    pub(super) async fn prefetch_extents(&self, pass: &Pass, object: &Resident, block: u64) {
        if object.state.lock().size / BLOCK > block + STEP_BLOCKS {
            Box::pin(self.extents.prefetch(pass.class, object.id, block)).await;
        }
    }

    fn next_step(
        &self,
        pass: &Pass,
        object: &Resident,
        ahead: &ReadAhead,
        blocks: &Range<u64>,
    ) -> Option<Range<u64>> {
        let end_block = object.state.lock().size.div_ceil(BLOCK);
        let window = &mut *ahead.0.lock();
        let goes_on = window.advance(blocks);
        let (is_sequential, first_block) = match pass.is_unbuffered {
            true => (goes_on || window.allowance.is_some(), blocks.start),
            false => (
                window.sequential_blocks >= SEQUENTIAL_BLOCKS,
                window.next_block,
            ),
        };
        if !is_sequential || first_block >= end_block {
            return None;
        }
        let most = (2 * window.sequential_blocks)
            .max(LEAST_STEP_BLOCKS)
            .min(STEP_BLOCKS * self.env.pool.disks().len() as u64)
            .min((pass.most_read_ahead_bytes() / BLOCK).max(MAX_DATA_BLOCKS));
        let allowance = window
            .allowance
            .get_or_insert_with(|| self.memory.add_reader(pass.class));
        let all_blocks = self
            .memory
            .read_ahead_blocks(self.budget.headroom.earmarked.blocks());
        // A step is asked for while half of the last is still ahead, so the device never idles.
        let held_per_block = 1.5 * (1.0 + window.overhead);
        let held = allowance.renew((most as f64 * held_per_block).ceil() as u64, all_blocks);
        let step = (held as f64 / held_per_block) as u64;
        let start = window.fetched_to.max(first_block);
        let unit = if step >= MAX_DATA_BLOCKS {
            MAX_DATA_BLOCKS
        } else {
            1
        };
        let end = ((start + step) / unit * unit).min(end_block);
        (start <= window.next_block + step / 2 && start < end).then(|| {
            window.fetched_to = end;
            start..end
        })
    }
}
