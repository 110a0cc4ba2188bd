//! What each class did in each of the last intervals.

use std::collections::{BTreeMap, VecDeque};

use crate::stats::{ClassSnapshot, DeviceSnapshot, Snapshot};

const KEPT_INTERVALS: usize = 120;
/// The part of an interval that requests must wait, in sum, for the cause to be worth showing.
const NOTABLE_WAIT: f64 = 0.02;

pub struct History {
    pub latest: Snapshot,
    /// The oldest first, and only for classes that did something in that time.
    pub classes: BTreeMap<String, VecDeque<Interval>>,
    /// For each device of `latest`, in the last interval.
    pub devices: Vec<DeviceInterval>,
}

#[derive(Clone, Copy, Default)]
pub struct DeviceInterval {
    /// Device time per second.
    pub load: f64,
    pub read_bytes_per_second: f64,
    pub write_bytes_per_second: f64,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Interval {
    /// Device time per second.
    pub device_load: f64,
    pub read_bytes_per_second: f64,
    pub write_bytes_per_second: f64,
    pub operations_per_second: f64,
    pub p99_ms: f64,
    pub waits_for: Option<&'static str>,
    /// The part of the reads from devices that the fast tier gave.
    pub hit_ratio: Option<f64>,
}

impl History {
    pub fn new(first: Snapshot) -> Self {
        Self {
            latest: first,
            classes: BTreeMap::new(),
            devices: Vec::new(),
        }
    }

    pub fn add(&mut self, snapshot: Snapshot) {
        let seconds = snapshot.uptime_seconds - self.latest.uptime_seconds;
        let before = std::mem::replace(&mut self.latest, snapshot);
        let mut earlier = std::mem::take(&mut self.classes);
        self.devices.clear();
        if seconds <= 0.0 {
            // The volume was mounted again, and its counters started anew.
            return;
        }
        for device in &self.latest.devices {
            let earlier = before
                .devices
                .iter()
                .find(|earlier| earlier.path == device.path)
                .unwrap_or(device);
            let rate = |counter: fn(&DeviceSnapshot) -> f64| {
                (counter(device) - counter(earlier)).max(0.0) / seconds
            };
            self.devices.push(DeviceInterval {
                load: rate(|device| device.busy_seconds),
                read_bytes_per_second: rate(|device| device.read_bytes as f64),
                write_bytes_per_second: rate(|device| device.write_bytes as f64),
            });
        }
        for (name, class) in &self.latest.classes {
            let mut intervals = earlier.remove(name).unwrap_or_default();
            if intervals.len() == KEPT_INTERVALS {
                intervals.pop_front();
            }
            intervals.push_back(Interval::between(
                before.classes.get(name).unwrap_or(class),
                class,
                seconds,
            ));
            if intervals
                .iter()
                .any(|interval| *interval != Interval::default())
            {
                self.classes.insert(name.clone(), intervals);
            }
        }
    }

    pub fn last_interval(&self, class: &str) -> Interval {
        self.classes
            .get(class)
            .and_then(VecDeque::back)
            .copied()
            .unwrap_or_default()
    }
}

impl Interval {
    fn between(before: &ClassSnapshot, after: &ClassSnapshot, seconds: f64) -> Self {
        let rate = |counter: fn(&ClassSnapshot) -> f64| {
            (counter(after) - counter(before)).max(0.0) / seconds
        };
        let waits = after
            .waited_seconds
            .by_cause()
            .into_iter()
            .zip(before.waited_seconds.by_cause());
        let longest_wait = waits
            .map(|((cause, after), (_, before))| (cause, (after - before) / seconds))
            .filter(|(_, waited)| *waited >= NOTABLE_WAIT)
            .max_by(|a, b| a.1.total_cmp(&b.1));
        let (fast, slow) = (
            rate(|class| class.fast_read_bytes as f64),
            rate(|class| class.slow_read_bytes as f64),
        );
        Self {
            hit_ratio: (fast + slow > 0.0).then(|| fast / (fast + slow)),
            device_load: rate(|class| class.device_seconds),
            read_bytes_per_second: rate(|class| class.read_bytes as f64),
            write_bytes_per_second: rate(|class| class.write_bytes as f64),
            operations_per_second: rate(|class| (class.read_ops + class.write_ops) as f64),
            p99_ms: after.latency_ms.p99,
            waits_for: longest_wait.map(|(cause, _)| cause),
        }
    }
}
