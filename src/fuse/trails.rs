//! Takes out of the page cache what a class with `page_cache = false` could not help putting there.
//!
//! Such a class opens its files past the cache, where the kernel can. It still gets there through a mapping, a prefetch,
//! a file that another class has opened for it, and on some kernels through `splice`.
//!
//! 1. Those requests reach the daemon, and the open file keeps their ranges as its [`Trail`]. The
//!    kernel reads only pages that it lacks, so other classes lose only pages that were overwritten.
//! 2. When a run of the trail grows long, or the file is closed, the range goes to the [`Sweeper`].
//! 3. One task for each class has the kernel drop the ranges, so no request waits for that.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use rangemap::RangeSet;

use super::page_cache::PageCache;
use crate::backend::InodeId;
use crate::config::ClassId;
use crate::runtime::Runtime;
use crate::throttle::Pass;

/// The end of a run stays, since the kernel has read it ahead and the program has yet to use it.
const KEPT_BYTES: u64 = 4 << 20;
/// Enough for the parts of a large library that a program keeps coming back to.
const MOST_RUNS: usize = 64;
/// For each class. The pages of further ranges stay in the cache.
const MOST_WAITING: usize = 4096;

/// With the class that added to it last.
#[derive(Default)]
pub struct Trail(Mutex<(RangeSet<u64>, ClassId)>);

impl Trail {
    /// Gives the range that is to leave the cache now, if there is one.
    fn extend(&self, class: ClassId, bytes: Range<u64>) -> Option<Range<u64>> {
        let (runs, last_class) = &mut *self.0.lock();
        *last_class = class;
        runs.insert(bytes.clone());
        let run = runs.get(&bytes.start)?.clone();
        let passed = run.start..bytes.end.saturating_sub(KEPT_BYTES);
        let leaving = if passed.end >= passed.start + KEPT_BYTES {
            passed
        } else if runs.len() > MOST_RUNS {
            runs.iter().find(|other| **other != run)?.clone()
        } else {
            return None;
        };
        runs.remove(leaving.clone());
        Some(leaving)
    }
}

type Waiting = VecDeque<(InodeId, Range<u64>)>;

pub struct Sweeper {
    runtime: Runtime,
    page_cache: Arc<PageCache>,
    /// A class has a task for as long as it has an entry.
    waiting: Mutex<HashMap<ClassId, Waiting>>,
}

impl Sweeper {
    pub fn new(runtime: Runtime, page_cache: Arc<PageCache>) -> Arc<Self> {
        Arc::new(Self {
            runtime,
            page_cache,
            waiting: Mutex::default(),
        })
    }

    /// For `bytes` that a request has just put in the page cache.
    pub fn follow(self: &Arc<Self>, pass: &Pass, id: InodeId, trail: &Trail, bytes: Range<u64>) {
        if pass.spares_page_cache
            && !bytes.is_empty()
            && let Some(leaving) = trail.extend(pass.class, bytes)
        {
            self.drop_later(pass.class, id, leaving);
        }
    }

    /// For a file that has been closed and unmapped.
    pub fn end(self: &Arc<Self>, id: InodeId, trail: &Trail) {
        let (runs, class) = std::mem::take(&mut *trail.0.lock());
        for run in runs {
            self.drop_later(class, id, run);
        }
    }

    fn drop_later(self: &Arc<Self>, class: ClassId, id: InodeId, bytes: Range<u64>) {
        let mut waiting = self.waiting.lock();
        let ranges = waiting.entry(class).or_insert_with(|| {
            self.runtime.spawn(self.clone().sweep(class)).detach();
            Waiting::new()
        });
        if ranges.len() < MOST_WAITING {
            ranges.push_back((id, bytes));
        }
    }

    async fn sweep(self: Arc<Self>, class: ClassId) {
        while let Some((id, bytes)) = self.next(class) {
            self.page_cache.clone().evict(id, bytes).await;
        }
    }

    fn next(&self, class: ClassId) -> Option<(InodeId, Range<u64>)> {
        let mut waiting = self.waiting.lock();
        let next = waiting.get_mut(&class)?.pop_front();
        if next.is_none() {
            waiting.remove(&class);
        }
        next
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn leaving(starts: impl Iterator<Item = u64>) -> Vec<Range<u64>> {
        let trail = Trail::default();
        let extend = |start| trail.extend(ClassId::DEFAULT, start * MIB..(start + 1) * MIB);
        starts.filter_map(extend).collect()
    }

    #[test]
    fn a_stream_keeps_only_its_end() {
        assert_eq!(leaving(0..13), [0..4 * MIB, 4 * MIB..8 * MIB]);
    }

    #[test]
    fn pages_between_the_runs_belong_to_others_and_stay() {
        let every_other = (0..66).map(|index| 2 * index);
        assert_eq!(leaving(every_other), [0..MIB, 2 * MIB..3 * MIB]);
    }
}
