//! Reads ahead of a sequential reader, in long runs and at its class's cost.
//!
//! What was fetched is known by its address, and a block's content changes only once a checkpoint
//! has let go of it, so a write never has to invalidate it. It is dropped once read: the kernel is
//! the cache of clean data.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::fetch::{Fetch, Fetcher, read_tag};
use crate::qos::Urgency;
use crate::store::blocks::cut_at;
use crate::store::budget::Budget;
use crate::store::env::Env;
use crate::store::extents::Extents;
use crate::store::layout::BLOCK;
use crate::store::layout::address::overlap;
use crate::store::layout::extent::{Extent, MAX_DATA_BLOCKS};
use crate::store::memory::{Allowance, Memory};
use crate::store::objects::Resident;
use crate::store::services::Services;
use crate::throttle::Pass;

/// A reader is sequential once it has read this much in a row; long random reads stay below it.
const SEQUENTIAL_BLOCKS: u64 = 384;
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
    /// Each with the block after those that it is for.
    fetches: VecDeque<(u64, Arc<Fetch>)>,
    allowance: Option<Allowance>,
}

impl ReadAhead {
    pub(super) fn fetches_for(&self, extents: &[Extent]) -> Vec<Arc<Fetch>> {
        let spans = || extents.iter().filter_map(Extent::span);
        let is_useful = |fetch: &Fetch| spans().any(|span| !overlap(&span, &fetch.span).is_empty());
        self.0
            .lock()
            .fetches
            .iter()
            .filter(|(_, fetch)| is_useful(fetch))
            .map(|(_, fetch)| fetch.clone())
            .collect()
    }
}

impl Window {
    /// Notes a read. The kernel's own read-ahead may arrive a little out of order.
    fn advance(&mut self, blocks: &Range<u64>) {
        let len = blocks.end - blocks.start;
        let tolerance = if self.allowance.is_some() {
            2 * len.max(MAX_DATA_BLOCKS)
        } else {
            2 * len
        };
        if blocks.start.abs_diff(self.next_block) > tolerance {
            *self = Self::default();
        }
        self.sequential_blocks += len;
        self.next_block = self.next_block.max(blocks.end);
        while self
            .fetches
            .pop_front_if(|(end, _)| *end + len <= blocks.start)
            .is_some()
        {}
    }
}

pub struct Prefetcher {
    env: Arc<Env>,
    memory: Arc<Memory>,
    budget: Arc<Budget>,
    extents: Arc<Extents>,
    fetcher: Arc<Fetcher>,
}

impl Prefetcher {
    pub fn new(services: &Services, fetcher: &Arc<Fetcher>) -> Self {
        Self {
            env: services.core.env.clone(),
            memory: services.core.memory.clone(),
            budget: services.budget.clone(),
            extents: services.extents.clone(),
            fetcher: fetcher.clone(),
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
        let Ok(stored) = stored.await else { return };
        let extents = &stored.on_devices;
        let tag = read_tag(pass, object, Urgency::Background);
        let mut window = ahead.0.lock();
        // Reads that came while the extents were looked up have fetched their own blocks.
        let step = step.start.max(window.next_block).min(step.end)..step.end;
        for unit in cut_at(step, MAX_DATA_BLOCKS) {
            let first = extents.partition_point(|extent| extent.blocks.end <= unit.start);
            let within: Vec<_> = extents[first..]
                .iter()
                .map_while(|extent| extent.clipped(&unit))
                .collect();
            let mut fetches = Vec::new();
            self.fetcher
                .fetch_the_rest(tag, &within, stored.period, &mut fetches);
            window
                .fetches
                .extend(fetches.into_iter().map(|fetch| (unit.end, fetch)));
        }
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
        window.advance(blocks);
        if blocks.end >= end_block {
            window.allowance = None;
            window.fetches.clear();
        }
        if window.sequential_blocks < SEQUENTIAL_BLOCKS || blocks.end >= end_block {
            return None;
        }
        let most = (2 * window.sequential_blocks)
            .min(STEP_BLOCKS * self.env.pool.disks().len() as u64)
            .min((pass.most_read_ahead_bytes() / BLOCK).max(MAX_DATA_BLOCKS));
        let allowance = window
            .allowance
            .get_or_insert_with(|| self.memory.add_reader(pass.class));
        let all_blocks = self
            .memory
            .read_ahead_blocks(self.budget.headroom.earmarked.blocks());
        // A step is asked for while half of the last is still ahead, so the device never idles.
        let step = allowance.renew(most * 3 / 2, all_blocks) * 2 / 3;
        let start = window.fetched_to.max(window.next_block);
        let unit = if step >= MAX_DATA_BLOCKS {
            MAX_DATA_BLOCKS
        } else {
            1
        };
        let end = ((start + step) / unit * unit).min(end_block);
        (start - window.next_block <= step / 2 && start < end).then(|| {
            window.fetched_to = end;
            start..end
        })
    }
}
