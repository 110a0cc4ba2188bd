//! The live counters that every layer adds to.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use dashmap::DashMap;
use parking_lot::Mutex;

use super::latency::RecentLatency;
use crate::config::{ClassId, Config};
use crate::runtime::Nanos;

#[derive(Default)]
pub struct Stats {
    classes: DashMap<ClassId, Arc<ClassCounters>>,
}

#[derive(Default)]
pub struct ClassCounters {
    pub read_bytes: AtomicU64,
    pub write_bytes: AtomicU64,
    pub read_ops: AtomicU64,
    pub write_ops: AtomicU64,
    pub device_nanos: AtomicU64,
    pub share_wait_nanos: AtomicU64,
    pub limit_wait_nanos: AtomicU64,
    pub watermark_wait_nanos: AtomicU64,
    /// Requests that wait now, in a device's queue or at a throttle.
    pub queued: AtomicU64,
    /// Those of them that are in a device's queue.
    pub queued_at_devices: AtomicU64,
    pub dirty_bytes: AtomicU64,
    /// Jobs that the class still pays for, such as deletes.
    pub background_jobs: AtomicU64,
    /// What each tier's devices gave, on a volume that has both.
    pub fast_read_bytes: AtomicU64,
    pub slow_read_bytes: AtomicU64,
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
        config.vacant_ids().for_each(|id| self.class(id).clear());
    }
}

impl ClassCounters {
    pub fn is_idle(&self) -> bool {
        let outstanding = [&self.queued, &self.dirty_bytes, &self.background_jobs];
        outstanding.iter().all(|count| count.load(Relaxed) == 0)
    }

    fn clear(&self) {
        let totals = [
            &self.read_bytes,
            &self.write_bytes,
            &self.read_ops,
            &self.write_ops,
            &self.device_nanos,
            &self.share_wait_nanos,
            &self.limit_wait_nanos,
            &self.watermark_wait_nanos,
            &self.fast_read_bytes,
            &self.slow_read_bytes,
        ];
        totals.iter().for_each(|total| total.store(0, Relaxed));
        self.latency.clear();
    }

    /// Records how long a read, write or sync took, as the application saw it.
    pub fn record_latency(&self, now: Nanos, took: Nanos) {
        self.latency.record(now, took);
    }
}
