//! The hierarchical token buckets of AQuA's ODIS, and its bandwidth maximizer.
//!
//! A class's own bucket is its reservation, as `fair` keeps it. Every transfer also drains the root
//! bucket, which fills at the capacity, and service beyond a reservation needs tokens there.

use std::sync::Arc;

use parking_lot::Mutex;

use super::bucket::Bucket;
use super::fair::Fair;
use super::{Choice, Classes, Policy, Served, VolumeWide};
use crate::config::{ClassId, Config, Rates, Role};
use crate::qos::{Load, Queued};
use crate::runtime::{MILLISECOND, Nanos};

/// The classes without a reservation have this part of the capacity between them, on top of it.
const BEST_EFFORT_DIVISOR: u64 = 100;
/// How often a device that waits for root tokens looks whether a reservation has come due.
const POLL_INTERVAL: Nanos = 5 * MILLISECOND;
const MAXIMIZER_PERIOD: Nanos = 200 * MILLISECOND;
const RAISE: f64 = 1.1;
const LOWER: f64 = 0.8;

/// One for the volume.
#[derive(Default)]
pub struct Root {
    capacity: f64,
    maximizes: bool,
    bucket: Bucket,
    period_began: Nanos,
    /// In this period: has a device stood idle for want of root tokens?
    was_the_bottleneck: bool,
}

impl Root {
    pub fn bytes_per_second(&self) -> u64 {
        self.bucket.bytes_per_second as u64
    }

    fn maximize(&mut self, now: Nanos, misses_a_reservation: impl FnOnce() -> bool) {
        if !self.maximizes || now < self.period_began + MAXIMIZER_PERIOD {
            return;
        }
        let rate = &mut self.bucket.bytes_per_second;
        if misses_a_reservation() {
            *rate = (*rate * LOWER).max(self.capacity);
        } else if self.was_the_bottleneck {
            *rate *= RAISE;
        }
        (self.period_began, self.was_the_bottleneck) = (now, false);
    }
}

pub struct Htb {
    classes: Fair,
    root: Arc<Mutex<Root>>,
}

impl Htb {
    pub fn new(volume: &VolumeWide) -> Self {
        Self {
            classes: Fair::new(volume),
            root: volume.state(),
        }
    }
}

fn with_best_effort_floors(config: &Config, capacity: u64) -> Config {
    let mut classes = config.classes.clone();
    let unreserved: Vec<_> = (classes.iter_mut())
        .filter(|class| !class.is_vacant() && class.reserve == Rates::default())
        // Their parent's floor is theirs.
        .filter(|class| class.role != Role::Slot)
        .collect();
    let each = capacity / BEST_EFFORT_DIVISOR / unreserved.len().max(1) as u64;
    for class in unreserved {
        class.reserve.bytes = Some(each.max(1));
    }
    Config {
        classes,
        ..Config::default()
    }
}

impl Policy for Htb {
    fn configure(&mut self, now: Nanos, classes: &Classes<'_>) {
        let settings = &classes.config.scheduler;
        // A volume knows its capacity before it serves anyone; until then, nothing is held back.
        let capacity = settings.capacity_bytes_per_second.unwrap_or(u64::MAX);
        let config = &with_best_effort_floors(
            classes.config,
            settings.capacity_bytes_per_second.unwrap_or(0),
        );
        self.classes.configure(now, &Classes { config });
        let root = &mut *self.root.lock();
        if (root.capacity, root.maximizes) != (capacity as f64, settings.maximizer) {
            (root.capacity, root.maximizes) = (capacity as f64, settings.maximizer);
            root.bucket.bytes_per_second = root.capacity;
        }
    }

    fn push(&mut self, now: Nanos, request: Queued) {
        self.classes.push(now, request);
    }

    fn pop(&mut self, now: Nanos, load: &Load<'_>) -> Choice {
        let mut root = self.root.lock();
        root.maximize(now, || self.classes.misses_a_reservation(now));
        let has_tokens_at = root.bucket.has_tokens_at();
        let choice = self.classes.choose(now, load, has_tokens_at <= now);
        match choice {
            Choice::Serve(request) => root.bucket.take(now, request.bytes()),
            Choice::Nothing if has_tokens_at > now => {
                root.was_the_bottleneck |= load.outstanding() < load.model.slots();
                return Choice::WaitUntil(has_tokens_at.min(now + POLL_INTERVAL));
            }
            _ => {}
        }
        choice
    }

    fn bypassed(&mut self, now: Nanos, request: &Queued) {
        self.root.lock().bucket.take(now, request.bytes());
        self.classes.bypassed(now, request);
    }

    fn served(&mut self, now: Nanos, served: &Served<'_>, load: &Load<'_>) {
        self.classes.served(now, served, load);
    }

    fn debt(&self, class: ClassId) -> Nanos {
        self.classes.debt(class)
    }

    fn drain(&mut self) -> Vec<Queued> {
        self.classes.drain()
    }
}
