//! Holds writes back at the cache's watermark.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::{Mutex, MutexGuard};

use super::wait::{Bell, OnDrop, Waiting};
use super::{Abandoned, Pass, Relief};
use crate::config::{ClassId, Config};
use crate::qos::{Flow, Watermark};
use crate::runtime::Nanos;
use crate::stats::{ClassCounters, Counter, Stats};

pub struct DirtyData {
    watermark: Mutex<Watermark<Bell>>,
    stats: Arc<Stats>,
}

/// Dirty bytes held in the cache by one class, given back on drop.
pub struct DirtyCharge {
    data: Arc<DirtyData>,
    counters: Arc<ClassCounters>,
    flow: Flow,
    bytes: u64,
    /// It is more than its flow's share, so others may be waiting for it to be written.
    pub is_excess: bool,
}

impl DirtyData {
    pub fn new(config: &Config, stats: Arc<Stats>) -> Self {
        Self {
            watermark: Mutex::new(Watermark::new(config)),
            stats,
        }
    }

    pub fn bytes(&self) -> u64 {
        self.watermark.lock().dirty_bytes()
    }

    pub fn share_bytes(&self, flow: Flow) -> u64 {
        self.watermark.lock().share_bytes(&flow) as u64
    }

    pub fn family(&self, class: ClassId) -> ClassId {
        self.watermark.lock().family(class)
    }

    pub fn configure(&self, config: &Config) {
        let mut watermark = self.watermark.lock();
        watermark.configure(config);
        admit_waiters(watermark);
    }

    pub fn try_charge(self: &Arc<Self>, pass: &Pass, bytes: u64) -> Option<DirtyCharge> {
        let flow = pass.flow();
        let mut watermark = self.watermark.lock();
        (watermark.try_charge(flow, bytes)).then(|| self.receipt(watermark, flow, bytes))
    }

    pub async fn charge(
        self: &Arc<Self>,
        waiting: Waiting<'_>,
        bytes: u64,
    ) -> Result<DirtyCharge, Abandoned> {
        let flow = waiting.pass.flow();
        let bell = {
            let mut watermark = self.watermark.lock();
            if watermark.try_charge(flow, bytes) {
                return Ok(self.receipt(watermark, flow, bytes));
            }
            let bell = Bell::default();
            watermark.join(flow, bytes, bell.clone());
            bell
        };
        let is_mine = |waiter: &Bell| Arc::ptr_eq(waiter, &bell);
        let has_receipt = AtomicBool::new(false);
        let _in_line = OnDrop(|| {
            if !has_receipt.load(Relaxed) {
                let mut watermark = self.watermark.lock();
                if !watermark.leave(flow, is_mine) {
                    watermark.release(flow, bytes);
                }
                admit_waiters(watermark);
            }
        });
        let attempt = |_| match self.watermark.lock().is_in_line(flow, is_mine) {
            true => Err(Nanos::MAX),
            false => Ok(()),
        };
        let wait = || waiting.until(&bell, Counter::WatermarkWaitNanos, attempt);
        while let Err(relief) = wait().await {
            if relief == Relief::Fail {
                return Err(Abandoned);
            }
            if self.watermark.lock().overdraw(flow, bytes, is_mine) {
                break;
            }
            // The bound on memory comes first, even if it keeps a process from exiting.
            waiting.pause(&bell).await;
        }
        has_receipt.store(true, Relaxed);
        Ok(self.receipt(self.watermark.lock(), flow, bytes))
    }

    fn receipt(
        self: &Arc<Self>,
        watermark: MutexGuard<'_, Watermark<Bell>>,
        flow: Flow,
        bytes: u64,
    ) -> DirtyCharge {
        let is_excess = watermark.has_excess(flow);
        drop(watermark);
        let counters = self.stats.class(flow.class);
        counters.dirty_bytes.fetch_add(bytes, Relaxed);
        DirtyCharge {
            data: self.clone(),
            counters,
            flow,
            bytes,
            is_excess,
        }
    }
}

/// Rings only after unlocking, since a woken call may go on on this thread.
fn admit_waiters(mut watermark: MutexGuard<'_, Watermark<Bell>>) {
    let admitted: Vec<Bell> = std::iter::from_fn(|| watermark.admit()).collect();
    drop(watermark);
    for bell in admitted {
        bell.notify(1);
    }
}

impl Drop for DirtyCharge {
    fn drop(&mut self) {
        self.counters.dirty_bytes.fetch_sub(self.bytes, Relaxed);
        let mut watermark = self.data.watermark.lock();
        watermark.release(self.flow, self.bytes);
        admit_waiters(watermark);
    }
}
