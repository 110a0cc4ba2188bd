//! What each class did in each of the last intervals.

use std::collections::{BTreeMap, VecDeque};

use crate::stats::{DeviceReadout, Readout, Totals};

const KEPT_INTERVALS: usize = 120;

pub struct History {
    pub latest: Readout,
    /// The length of the last interval; 0 until there has been one.
    pub seconds: f64,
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
    pub done: Totals,
    pub p99_ms: f64,
}

impl History {
    pub fn new(first: Readout) -> Self {
        Self {
            latest: first,
            seconds: 0.0,
            classes: BTreeMap::new(),
            devices: Vec::new(),
        }
    }

    pub fn add(&mut self, readout: Readout) {
        let seconds = readout.uptime_seconds - self.latest.uptime_seconds;
        let before = std::mem::replace(&mut self.latest, readout);
        let mut earlier = std::mem::take(&mut self.classes);
        self.devices.clear();
        self.seconds = seconds.max(0.0);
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
            let rate = |counter: fn(&DeviceReadout) -> f64| {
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
            let earlier = before.classes.get(name).map(|class| class.totals);
            intervals.push_back(Interval {
                done: class.totals.since(earlier.unwrap_or_default()),
                p99_ms: class.latency_ms.p99,
            });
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
