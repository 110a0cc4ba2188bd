//! The live counters that every layer adds to.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use dashmap::DashMap;

use super::latency::RecentLatency;
use crate::config::ClassId;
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
    pub dirty_bytes: AtomicU64,
    /// What each tier's devices gave, on a volume that has both.
    pub fast_read_bytes: AtomicU64,
    pub slow_read_bytes: AtomicU64,
    /// Tells how much the class has on the fast tier, which outlasts a mount.
    pub fast_bytes: std::sync::OnceLock<Box<dyn Fn() -> u64 + Send + Sync>>,
    pub(super) latency: RecentLatency,
}

impl Stats {
    pub fn class(&self, class: ClassId) -> Arc<ClassCounters> {
        let known = self.classes.get(&class).map(|counters| counters.clone());
        known.unwrap_or_else(|| self.classes.entry(class).or_default().clone())
    }
}

impl ClassCounters {
    /// Records how long a read, write or sync took, as the application saw it.
    pub fn record_latency(&self, now: Nanos, took: Nanos) {
        self.latency.record(now, took);
    }
}
