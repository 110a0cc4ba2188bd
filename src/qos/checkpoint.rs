//! Lets checkpoint I/O in between other requests, in bursts: long enough to pay for the seek, and
//! short enough that no commit waits long.

use std::collections::VecDeque;

use super::Queued;
use super::elevator::Bundle;
use crate::runtime::Nanos;

/// While others want the device, a burst is followed by this many times its length of rest.
const REST_PER_BURST: Nanos = 2;

#[derive(Default)]
pub struct CheckpointQueue {
    queue: VecDeque<Queued>,
    pub in_flight: usize,
    burst_used: Nanos,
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
        let mut bundle = Bundle::of(self.queue.pop_front()?);
        while self
            .queue
            .pop_front_if(|next| bundle.merge(*next))
            .is_some()
        {}
        self.in_flight += 1;
        Some(bundle)
    }

    /// Counts `time` towards a burst of length `burst`.
    pub fn spend(&mut self, now: Nanos, time: Nanos, burst: Nanos) {
        self.burst_used += time;
        if self.burst_used >= burst {
            self.rests_until = now + self.burst_used * (1 + REST_PER_BURST);
            self.burst_used = 0;
        }
    }
}
