//! The live counters that every layer adds to.

use std::ops::AddAssign;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use dashmap::DashMap;
use foldhash::fast::RandomState;
use parking_lot::Mutex;

use super::latency::{PERIOD, RecentLatency};
use crate::config::{ClassId, Config};
use crate::runtime::Nanos;

#[derive(Default)]
pub struct Stats {
    classes: DashMap<ClassId, Arc<ClassCounters>, RandomState>,
}

/// What only ever grows.
#[derive(Clone, Copy)]
pub enum Counter {
    ReadBytes,
    WriteBytes,
    ReadOps,
    WriteOps,
    DeviceNanos,
    ShareWaitNanos,
    LimitWaitNanos,
    WatermarkWaitNanos,
    /// What each tier's devices gave, on a volume that has both.
    FastReadBytes,
    SlowReadBytes,
}

const COUNTERS: usize = Counter::SlowReadBytes as usize + 1;

/// A value for each [`Counter`].
#[derive(Clone, Copy, Default)]
pub struct Counts(pub(super) [u64; COUNTERS]);

impl AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.0 = std::array::from_fn(|index| self.0[index] + other.0[index]);
    }
}

/// One limit of one class.
#[derive(Clone, Copy)]
pub struct LimitKey {
    pub class: ClassId,
    pub is_of_each: bool,
    /// What follows `limit` in the key.
    pub ending: &'static str,
}

#[derive(Default)]
pub struct ClassCounters {
    counts: [AtomicU64; COUNTERS],
    /// The counts at the start of the last two periods in which any grew, with the numbers of those.
    /// So the recent past can be told with no timer.
    marks: Mutex<Vec<(u64, Counts)>>,
    marked_until: AtomicU64,
    /// Requests that wait now, in a device's queue or at a throttle.
    pub queued: AtomicU64,
    /// Those of them that are in a device's queue.
    pub queued_at_devices: AtomicU64,
    /// While there are any: when a device last took one, or else when the first came.
    pub unserved_since: AtomicU64,
    pub dirty_bytes: AtomicU64,
    /// Jobs that the class still pays for, such as deletes.
    pub background_jobs: AtomicU64,
    /// The limit that a call has last had to wait for.
    pub last_limit: Mutex<Option<LimitKey>>,
    /// Tells how much the class has on the fast tier, which outlasts a mount.
    pub fast_bytes: Mutex<Option<Box<dyn Fn() -> u64 + Send>>>,
    pub(super) latency: RecentLatency,
}

impl Stats {
    pub fn class(&self, class: ClassId) -> Arc<ClassCounters> {
        let known = self.classes.get(&class).map(|counters| counters.clone());
        known.unwrap_or_else(|| self.classes.entry(class).or_default().clone())
    }

    pub fn clear_vacant(&self, config: &Config) {
        config
            .vacant_ids()
            .for_each(|id| _ = self.class(id).clear());
    }
}

impl ClassCounters {
    pub fn is_idle(&self) -> bool {
        let outstanding = [&self.queued, &self.dirty_bytes, &self.background_jobs];
        outstanding.iter().all(|count| count.load(Relaxed) == 0)
    }

    pub fn add(&self, now: Nanos, counter: Counter, amount: u64) {
        if now >= self.marked_until.load(Relaxed) {
            self.mark(now / PERIOD);
        }
        self.counts[counter as usize].fetch_add(amount, Relaxed);
    }

    #[cold]
    fn mark(&self, period: u64) {
        let mut marks = self.marks.lock();
        if marks.last().is_none_or(|(last, _)| *last < period) {
            marks.retain(|(its, _)| its + 1 == period);
            marks.push((period, self.counts()));
            self.marked_until.store((period + 1) * PERIOD, Relaxed);
        }
    }

    pub fn counts(&self) -> Counts {
        Counts(self.counts.each_ref().map(|count| count.load(Relaxed)))
    }

    /// What was counted in the time that the percentiles cover, if anything, and how long that is.
    pub(super) fn recent_counts(&self, now: Nanos) -> Option<(Counts, Nanos)> {
        let first_period = (now / PERIOD).saturating_sub(1);
        let marks = self.marks.lock();
        let (_, before) = marks.iter().find(|(period, _)| *period >= first_period)?;
        let counts = self.counts();
        let growth = std::array::from_fn(|index| counts.0[index].saturating_sub(before.0[index]));
        Some((Counts(growth), now - first_period * PERIOD))
    }

    /// Starts again from zero, and gives what had been counted.
    pub fn clear(&self) -> Counts {
        let mut marks = self.marks.lock();
        *marks = Vec::new();
        self.marked_until.store(0, Relaxed);
        *self.last_limit.lock() = None;
        self.latency.clear();
        Counts(self.counts.each_ref().map(|count| count.swap(0, Relaxed)))
    }

    /// Records how long a read, write or sync took, as the application saw it.
    pub fn record_latency(&self, now: Nanos, took: Nanos) {
        self.latency.record(now, took);
    }
}
