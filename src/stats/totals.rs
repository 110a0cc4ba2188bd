//! The counters of a class as plain values, which can be added up and subtracted.

use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

use super::counters::{Counter, Counts};
use crate::runtime::{Nanos, SECOND};

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Totals {
    pub read_bytes: u64,
    pub write_bytes: u64,
    pub read_ops: u64,
    pub write_ops: u64,
    pub device_seconds: f64,
    pub waited_seconds: Waits,
    pub fast_read_bytes: u64,
    pub slow_read_bytes: u64,
}

/// Time that requests have waited, by cause.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Waits {
    pub share: f64,
    pub limit: f64,
    pub watermark: f64,
}

impl Totals {
    pub fn of(counts: Counts) -> Self {
        let count = |counter: Counter| counts.0[counter as usize];
        Self {
            read_bytes: count(Counter::ReadBytes),
            write_bytes: count(Counter::WriteBytes),
            read_ops: count(Counter::ReadOps),
            write_ops: count(Counter::WriteOps),
            device_seconds: seconds(count(Counter::DeviceNanos)),
            waited_seconds: Waits {
                share: seconds(count(Counter::ShareWaitNanos)),
                limit: seconds(count(Counter::LimitWaitNanos)),
                watermark: seconds(count(Counter::WatermarkWaitNanos)),
            },
            fast_read_bytes: count(Counter::FastReadBytes),
            slow_read_bytes: count(Counter::SlowReadBytes),
        }
    }

    /// The growth since `before`. Counters that have started anew meanwhile count from zero.
    pub fn since(self, before: Self) -> Self {
        match self.operations() < before.operations() || self.device_seconds < before.device_seconds
        {
            true => self,
            false => self.zip(before, u64::saturating_sub, |now, then| {
                (now - then).max(0.0)
            }),
        }
    }

    pub fn bytes(&self) -> u64 {
        self.read_bytes + self.write_bytes
    }

    pub fn operations(&self) -> u64 {
        self.read_ops + self.write_ops
    }

    pub fn hit_ratio(&self) -> Option<f64> {
        let tiered_bytes = self.fast_read_bytes + self.slow_read_bytes;
        (tiered_bytes > 0).then(|| self.fast_read_bytes as f64 / tiered_bytes as f64)
    }

    fn zip(self, other: Self, count: fn(u64, u64) -> u64, time: fn(f64, f64) -> f64) -> Self {
        let (waits, others) = (self.waited_seconds, other.waited_seconds);
        Self {
            read_bytes: count(self.read_bytes, other.read_bytes),
            write_bytes: count(self.write_bytes, other.write_bytes),
            read_ops: count(self.read_ops, other.read_ops),
            write_ops: count(self.write_ops, other.write_ops),
            device_seconds: time(self.device_seconds, other.device_seconds),
            waited_seconds: Waits {
                share: time(waits.share, others.share),
                limit: time(waits.limit, others.limit),
                watermark: time(waits.watermark, others.watermark),
            },
            fast_read_bytes: count(self.fast_read_bytes, other.fast_read_bytes),
            slow_read_bytes: count(self.slow_read_bytes, other.slow_read_bytes),
        }
    }
}

impl AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        *self = self.zip(other, u64::saturating_add, |one, other| one + other);
    }
}

impl Waits {
    pub fn sum(self) -> f64 {
        self.share + self.limit + self.watermark
    }
}

pub fn seconds(span: Nanos) -> f64 {
    span as f64 / SECOND as f64
}
