//! Lets checkpoint I/O in between other requests, in bursts: long enough to pay for the seek, and
//! short enough that no commit waits long.
//!
//! While others want the device, a checkpoint keeps within the share of the classes that pay for it.
//! It does not wait in their queues, since everybody needs it to end before the log is full.

use std::collections::VecDeque;

use super::Queued;
use super::elevator::Bundle;
use crate::runtime::Nanos;

/// The part of the device's time that a checkpoint gets, however light or heavy its payers are.
const LEAST_SHARE: f64 = 1.0 / 8.0;
const MOST_SHARE: f64 = 1.0 / 3.0;

#[derive(Default)]
pub struct CheckpointQueue {
    queue: VecDeque<Queued>,
    pub in_flight: usize,
    burst_used: Nanos,
    /// The span of which the burst so far is its payers' share.
    burst_period: Nanos,
    rests_until: Nanos,
    /// Others have used the device, and may be about to again, until then.
    pub wanted_until: Nanos,
}

impl CheckpointQueue {
    pub fn push(&mut self, queued: Queued) {
        self.queue.push_back(queued);
    }

    /// When the next burst may push other requests aside; `None` if nothing is queued.
    pub fn due(&self) -> Option<Nanos> {
        (!self.queue.is_empty()).then_some(self.rests_until)
    }

    pub fn take(&mut self) -> Option<Bundle> {
        let bundle = Bundle::from_front(&mut self.queue)?;
        self.in_flight += 1;
        Some(bundle)
    }

    /// Counts `time`, for a payer with that `share` of the device, towards a burst of length `burst`.
    pub fn spend(&mut self, now: Nanos, time: Nanos, share: f64, burst: Nanos) {
        self.burst_used += time;
        self.burst_period += (time as f64 / share.clamp(LEAST_SHARE, MOST_SHARE)) as Nanos;
        if self.burst_used >= burst {
            self.rests_until = now + std::mem::take(&mut self.burst_period);
            self.burst_used = 0;
        }
    }
}
