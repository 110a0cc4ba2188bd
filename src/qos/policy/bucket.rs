//! A token bucket that may be overdrawn, so that a request of any size can pass.

use crate::qos::rates;
use crate::runtime::{MILLISECOND, Nanos};

/// How much it holds, and how far it can be overdrawn, as time at its rate.
const DEPTH: Nanos = 200 * MILLISECOND;
const MOST_OVERDRAWN: Nanos = 1000 * MILLISECOND;

#[derive(Clone, Copy, Default)]
pub struct Bucket {
    pub bytes_per_second: f64,
    /// When it was empty, or will have been refilled to empty.
    empty_at: Nanos,
}

impl Bucket {
    pub fn has_tokens_at(&self) -> Nanos {
        self.empty_at
    }

    pub fn take(&mut self, now: Nanos, bytes: u64) {
        let from = self.empty_at.max(now.saturating_sub(DEPTH));
        let span = rates::span(bytes, self.bytes_per_second as u64);
        self.empty_at = from.saturating_add(span).min(now + MOST_OVERDRAWN);
    }
}
