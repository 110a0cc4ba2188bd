//! Where a call waits for its class's limit, or for room in the cache. One for the whole volume.

mod pass;

use std::sync::Arc;

pub use pass::Pass;

use crate::config::{ClassId, Config};
use crate::qos::Direction;
use crate::runtime::Runtime;
use crate::stats::Stats;

/// The caller went away while it was throttled.
#[derive(Debug)]
pub struct Abandoned;

pub struct Throttle {}

/// Dirty bytes held in the cache by one class, given back on drop.
pub struct DirtyCharge {}

impl Throttle {
    pub fn new(runtime: Runtime, config: &Config, stats: Arc<Stats>) -> Self {
        Self {}
    }

    /// Waits until the limits of the pass's class and its ancestors allow one more call.
    pub async fn pace(
        &self,
        pass: &Pass,
        direction: Direction,
        bytes: u64,
    ) -> Result<(), Abandoned> {
        Ok(())
    }

    /// Applies the watermark rule without waiting.
    pub fn try_charge(&self, class: ClassId, bytes: u64) -> Option<DirtyCharge> {
        Some(DirtyCharge {})
    }

    /// Waits until the watermark rule lets the write pass.
    pub async fn charge(&self, pass: &Pass, bytes: u64) -> Result<DirtyCharge, Abandoned> {
        Ok(DirtyCharge {})
    }

    pub fn reconfigure(&self, config: &Config) {}

    /// Ends all limits for good, so that an unmount drains quickly.
    pub fn lift_limits(&self) {}
}
