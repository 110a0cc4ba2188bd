//! Whether a class with nothing queued is about to need the device again.
//!
//! A process that makes one call at a time has an empty queue between calls. Giving the device away
//! in each such gap would leave it one request for each slice of the others, whatever its weight.

use crate::runtime::Nanos;

/// A class is waited for while its score is at least half of this.
const FULL_SCORE: u32 = 256;

#[derive(Clone, Copy)]
pub struct Expectation {
    /// Its requests that have left the queue, or gone round it, and have not completed.
    in_flight: usize,
    /// Its completions that no new request has followed yet.
    returning: usize,
    expected_until: Nanos,
    /// How often it has come back in time, with more weight on the recent past.
    score: u32,
}

impl Default for Expectation {
    fn default() -> Self {
        Self {
            in_flight: 0,
            returning: 0,
            expected_until: 0,
            score: FULL_SCORE,
        }
    }
}

impl Expectation {
    pub fn arrive(&mut self, now: Nanos) {
        if self.returning > 0 {
            let is_in_time = now <= self.expected_until;
            self.score = self.score - self.score / 8 + if is_in_time { FULL_SCORE / 8 } else { 0 };
            self.returning = if is_in_time { self.returning - 1 } else { 0 };
        }
    }

    pub fn start(&mut self) {
        self.in_flight += 1;
    }

    /// Requests that an earlier policy started may complete here too.
    pub fn finish(&mut self, now: Nanos, requests: usize, anticipation: Nanos) {
        self.in_flight = self.in_flight.saturating_sub(requests);
        self.returning = requests
            + if now <= self.expected_until {
                self.returning
            } else {
                0
            };
        self.expected_until = now + anticipation;
    }

    /// Until when its next request is waited for.
    pub fn expected_until(&self, now: Nanos) -> Option<Nanos> {
        let is_expected = self.returning > 0 && self.is_punctual() && now < self.expected_until;
        is_expected.then_some(self.expected_until)
    }

    /// How many of the device's slots to keep free for it.
    pub fn slots_expected(&self, now: Nanos) -> usize {
        self.expected_until(now).map_or(0, |_| self.returning)
    }

    pub fn is_present(&self, now: Nanos) -> bool {
        (self.in_flight > 0 && self.is_punctual()) || self.expected_until(now).is_some()
    }

    fn is_punctual(&self) -> bool {
        self.score >= FULL_SCORE / 2
    }
}
