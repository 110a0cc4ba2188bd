//! A stretch of time in which one class has the device.

use crate::config::ClassId;
use crate::qos::{Kind, Load, Promise, Request};
use crate::runtime::Nanos;

#[derive(Clone, Copy)]
pub struct Slice {
    pub owner: ClassId,
    /// What it is served for, if not for its weight.
    pub promise: Option<Promise>,
    began: Nanos,
    /// The device time of its requests so far.
    pub used: Nanos,
    /// Has it served an impatient request?
    pub is_hurried: bool,
    /// Has it given a turn? The immediate requests that follow one are not parted from it.
    pub is_committing: bool,
}

impl Slice {
    pub fn new(now: Nanos, owner: ClassId, promise: Option<Promise>) -> Self {
        Self {
            owner,
            promise,
            began: now,
            used: 0,
            is_hurried: false,
            is_committing: false,
        }
    }

    /// Counts a chosen request of the owner, which is expected to take `time`.
    pub fn spend(&mut self, request: &Request, time: Nanos) {
        self.used += time;
        self.is_hurried |= request.is_impatient();
        self.is_committing |= request.kind == Kind::Turn;
    }

    /// How much of its length is gone. Where requests overlap, their device time says too little of
    /// how long the other classes have waited, so the clock counts.
    pub fn elapsed(&self, now: Nanos, load: &Load<'_>) -> Nanos {
        if load.is_serial() {
            self.used
        } else {
            now - self.began
        }
    }
}
