//! Where a call waits before it causes any request. There is one for the whole volume.
//!
//! 1. A read or write is [paced](Throttle::pace) by the limits of its class.
//! 2. A write is then [charged](Throttle::charge) for its room in the cache, which it has until the
//!    [`DirtyCharge`] is dropped.
//!
//! The rules for both are in `qos`; this module adds the locks and the waiting. A waiting call holds
//! no thread. It asks its [`Pass`] now and then what has become of its caller, and if that is dying
//! the call gets a [`Relief`]: it fails, or it passes as debt that its class pays later.

mod dirty;
mod limits;
mod pass;
#[cfg(test)]
mod tests;
mod wait;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

pub use dirty::DirtyCharge;
use dirty::DirtyData;
use limits::Limits;
pub use pass::{Caller, Fate, Pass, Relief};
pub use wait::Abandoned;
use wait::{Ticker, Waiting};

use crate::config::{ClassId, Config};
use crate::qos::{Direction, Flow};
use crate::runtime::{MILLISECOND, Nanos, Runtime};
use crate::stats::{ClassCounters, Stats};

const MAX_QUEUED_AT_DEVICES: u64 = 8192;
/// Few devices serve that many requests in this time.
const QUEUE_CHECK_INTERVAL: Nanos = 10 * MILLISECOND;

pub struct Throttle {
    runtime: Runtime,
    stats: Arc<Stats>,
    limits: Limits,
    dirty: Arc<DirtyData>,
    ticker: Arc<Ticker>,
}

impl Throttle {
    pub fn new(runtime: Runtime, config: &Config, stats: Arc<Stats>) -> Self {
        let throttle = Self {
            runtime,
            limits: Limits::default(),
            dirty: Arc::new(DirtyData::new(config, stats.clone())),
            stats,
            ticker: Arc::default(),
        };
        throttle.reconfigure(config);
        throttle
    }

    /// Waits until the limits of the pass's class and its ancestors allow one more call.
    pub async fn pace(
        &self,
        pass: &Pass,
        direction: Direction,
        bytes: u64,
    ) -> Result<(), Abandoned> {
        self.limits.pace(self.waiting(pass), direction, bytes).await
    }

    /// Waits until the class has made up for the writes that passed its limits as debt. For the
    /// calls that lead up to such writes, or a series of short processes would never pay.
    pub async fn repay(&self, pass: &Pass) -> Result<(), Abandoned> {
        self.limits.repay(self.waiting(pass)).await
    }

    /// Bounds the reads that a class has queued at the devices, where they stay even if their
    /// callers are gone. `counters` are those of the class.
    pub async fn wait_for_short_queue(
        &self,
        pass: &Pass,
        counters: &ClassCounters,
    ) -> Result<(), Abandoned> {
        let is_short = || counters.queued_at_devices.load(Relaxed) < MAX_QUEUED_AT_DEVICES;
        if is_short() {
            return Ok(());
        }
        let shortened = async {
            let _queued = self.waiting(pass).count_as_queued();
            while !is_short() {
                self.runtime.sleep(QUEUE_CHECK_INTERVAL).await;
            }
        };
        Box::pin(self.unless_killed(pass, shortened)).await
    }

    /// Whether the limits of `class` stand as if it had never been used.
    pub fn is_rested(&self, class: ClassId) -> bool {
        self.limits.is_rested(self.runtime.now(), class)
    }

    pub fn has_limits(&self) -> bool {
        self.limits.are_in_force()
    }

    /// Applies the watermark rule without waiting.
    pub fn try_charge(&self, pass: &Pass, bytes: u64) -> Option<DirtyCharge> {
        self.dirty.try_charge(pass, bytes)
    }

    /// Waits until the watermark rule lets the write pass.
    pub async fn charge(&self, pass: &Pass, bytes: u64) -> Result<DirtyCharge, Abandoned> {
        self.dirty.charge(self.waiting(pass), bytes).await
    }

    /// Waits for `work`, which must be safe to drop, unless the caller is killed or exits first.
    pub async fn unless_killed<T>(
        &self,
        pass: &Pass,
        work: impl Future<Output = T>,
    ) -> Result<T, Abandoned> {
        let failure = async {
            let waiting = self.waiting(pass);
            waiting.for_relief(|relief| relief == Relief::Fail).await;
            Err(Abandoned)
        };
        futures_lite::future::or(async { Ok(work.await) }, failure).await
    }

    /// For a call that waits behind its class's throttled ones: counts it as queued, and ends if
    /// the caller's fate calls for a relief.
    pub async fn queue_until_relief(&self, pass: &Pass) -> Relief {
        let _queued = self.waiting(pass).count_as_queued();
        self.waiting(pass).for_relief(|_| true).await
    }

    /// See [`Config::family`].
    pub fn family(&self, class: ClassId) -> ClassId {
        self.dirty.family(class)
    }

    /// Of all classes.
    pub fn dirty_bytes(&self) -> u64 {
        self.dirty.bytes()
    }

    /// How much dirty data `flow` may have while the cache is above the watermark.
    pub fn share_bytes(&self, flow: Flow) -> u64 {
        self.dirty.share_bytes(flow)
    }

    /// Waiting calls keep their places, and what they have waited so far counts.
    pub fn reconfigure(&self, config: &Config) {
        self.limits.configure(self.runtime.now(), config);
        self.dirty.configure(config);
        self.stats.clear_vacant(config);
    }

    /// Ends all limits for good, so that an unmount drains quickly.
    pub fn lift_limits(&self) {
        self.limits.lift();
    }

    fn waiting<'a>(&'a self, pass: &'a Pass) -> Waiting<'a> {
        Waiting {
            runtime: &self.runtime,
            stats: &self.stats,
            pass,
            ticker: &self.ticker,
        }
    }
}
