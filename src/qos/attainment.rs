//! Whether a promised rate is being met, as the application sees it.
//!
//! Once a second, the service that calls received is set against the time for which any call was
//! waiting. The promise is missed if calls waited for half of that second and the service is well
//! behind.

use crate::runtime::{MILLISECOND, Nanos, SECOND};

const WINDOW: Nanos = SECOND;
/// Service comes in runs, so it may be this far ahead or behind while the rate is kept.
const LEEWAY: f64 = (400 * MILLISECOND) as f64;
const ENOUGH: f64 = 0.96;

/// A rate is owed only while a call is waiting for it: a class that asks for less misses nothing.
#[derive(Clone, Default)]
pub struct Attainment {
    calls: usize,
    counted_to: Nanos,
    window_began: Nanos,
    busy: Nanos,
    /// Service received less service owed, as time at the promised rate.
    balance: f64,
    pub is_missed: bool,
    pub missed: Nanos,
}

impl Attainment {
    pub fn begin_call(&mut self, now: Nanos) {
        self.advance(now);
        self.calls += 1;
    }

    /// Ends a call that kept the promise for `span`.
    pub fn end_call(&mut self, now: Nanos, span: Nanos) {
        self.balance += span as f64;
        self.advance(now);
        self.calls = self.calls.saturating_sub(1);
    }

    pub fn advance(&mut self, now: Nanos) {
        let passed = now.saturating_sub(self.counted_to);
        self.counted_to += passed;
        self.busy += if self.calls > 0 { passed } else { 0 };
        let window = self.counted_to - self.window_began;
        if window >= WINDOW {
            let balance = self.balance - ENOUGH * self.busy as f64;
            self.is_missed = balance < -LEEWAY && self.busy >= window / 2;
            self.missed += if self.is_missed { window } else { 0 };
            self.balance = balance.clamp(-LEEWAY, LEEWAY);
            (self.window_began, self.busy) = (self.counted_to, 0);
        }
    }
}
