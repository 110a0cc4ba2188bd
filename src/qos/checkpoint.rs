//! Lets checkpoint I/O in between other requests, in bursts: long enough to pay for the seek, and
//! short enough that no commit waits long.
//!
//! While others want the device, a checkpoint keeps within the share of the classes that pay for it.
//! It does not wait in their queues, since everybody needs it to end before the log is full.

use std::collections::VecDeque;

use super::elevator::Bundle;
use super::{ActiveWeights, Queued};
use crate::config::{ClassId, Config};
use crate::runtime::Nanos;

/// The part of the device's time that a checkpoint gets, however light or heavy its payers are.
const LEAST_SHARE: f64 = 1.0 / 8.0;
const MOST_SHARE: f64 = 1.0 / 3.0;

#[derive(Default)]
pub struct CheckpointQueue {
    /// Until when each class counts as using the device.
    active_until: Vec<Nanos>,
    weights: ActiveWeights,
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
    /// `count` includes the classes that only earlier class files had.
    pub fn configure(&mut self, config: &Config, count: usize) {
        self.active_until.resize(count, 0);
        self.weights.configure(config);
    }

    pub fn note_active(&mut self, class: ClassId, until: Nanos) {
        self.active_until[class.index()] = until;
    }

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

    /// Counts `time` at the cost of `payer` towards a burst of length `burst`.
    pub fn spend(&mut self, now: Nanos, payer: ClassId, time: Nanos, burst: Nanos) {
        let share = self.share_of(now, payer).clamp(LEAST_SHARE, MOST_SHARE);
        self.burst_used += time;
        self.burst_period += (time as f64 / share) as Nanos;
        if self.burst_used >= burst {
            self.rests_until = now + std::mem::take(&mut self.burst_period);
            self.burst_used = 0;
        }
    }

    /// The part of the device that a checkpoint may take at the cost of `payer`.
    fn share_of(&mut self, now: Nanos, payer: ClassId) -> f64 {
        for (class, until) in (0..).map(ClassId).zip(&self.active_until) {
            self.weights
                .set_active(class, now < *until || class == payer);
        }
        let share = self.weights.of(payer) / self.weights.total();
        match now < self.active_until[payer.index()] {
            // With all of it, the payer's own calls would stop until the checkpoint has ended.
            true => share / 2.0,
            false => share,
        }
    }
}
