//! The counters at one moment. The fields are those of `stats.json`.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};

use serde::{Deserialize, Serialize};

use super::{ClassCounters, Stats};
use crate::config::{Class, Config, printable};
use crate::runtime::{MILLISECOND, Nanos, SECOND};

// Each type defaults what is missing, so that `top` can read a daemon of another version.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Snapshot {
    pub policy: String,
    pub uptime_seconds: f64,
    /// The number of the volume's on-disk format.
    pub format: Option<u32>,
    /// Why the volume turned read-only, if it has.
    pub read_only: Option<String>,
    pub cache_bytes: u64,
    pub space: Option<SpaceSnapshot>,
    /// The mode that `obis` is in.
    pub mode: Option<String>,
    /// The rate of the root bucket of `htb`, which the maximizer moves.
    pub root_bytes_per_second: Option<u64>,
    pub capacity_bytes_per_second: Option<u64>,
    pub booked_bytes_per_second: u64,
    pub reservations: Vec<ReservationSnapshot>,
    pub classes: BTreeMap<String, ClassSnapshot>,
    pub devices: Vec<DeviceSnapshot>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ClassSnapshot {
    pub weight: u32,
    pub parent: Option<String>,
    pub read_bytes: u64,
    pub write_bytes: u64,
    pub read_ops: u64,
    pub write_ops: u64,
    pub device_seconds: f64,
    /// The sum of `waited_seconds`.
    pub throttled_seconds: f64,
    pub waited_seconds: Waits,
    pub queued: u64,
    pub dirty_bytes: u64,
    pub latency_ms: Latency,
    /// The part of the bytes read from devices that the fast tier gave. `None` without both tiers.
    pub hit_ratio: Option<f64>,
    pub fast_read_bytes: u64,
    pub slow_read_bytes: u64,
    /// What the class has on the fast tier.
    pub fast_bytes: u64,
    /// The busiest first.
    pub processes: Vec<ProcessSnapshot>,
}

/// The volume as `df` shows it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SpaceSnapshot {
    pub size_bytes: u64,
    pub used_bytes: u64,
    pub available_bytes: u64,
}

/// One reserved rate of a class, or the rate of an open file.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ReservationSnapshot {
    pub class: String,
    pub inode: Option<u64>,
    /// As the class file calls it, such as `reserve_iops` or `read_rate`.
    pub key: String,
    /// Bytes, or operations if the key says so.
    pub per_second: u64,
    pub admitted: bool,
    pub met: bool,
    pub missed_seconds: f64,
    pub expires_in_seconds: Option<f64>,
}

/// Time that requests have waited, by cause.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Waits {
    pub share: f64,
    pub limit: f64,
    pub watermark: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Latency {
    pub p50: f64,
    pub p99: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ProcessSnapshot {
    pub pid: u32,
    pub uid: u32,
    pub name: String,
    pub bytes_per_second: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct DeviceSnapshot {
    pub path: String,
    pub size_bytes: u64,
    /// With its part of the space that is set aside.
    pub used_bytes: u64,
    pub errors: u64,
    pub tier: String,
    /// The device time charged to all classes.
    pub busy_seconds: f64,
    pub read_bytes: u64,
    pub write_bytes: u64,
    /// During an outage, for how long a request has gone unanswered. Otherwise 0.
    pub stalled_seconds: f64,
}

impl Snapshot {
    pub(crate) fn take(
        stats: &Stats,
        config: &Config,
        now: Nanos,
        devices: Vec<DeviceSnapshot>,
        read_only: Option<String>,
    ) -> Self {
        let classes = config.classes_by_id().filter_map(|(id, class)| {
            let snapshot = ClassSnapshot::take(&stats.class(id), class, config, now);
            let draining = snapshot.queued > 0 || snapshot.dirty_bytes > 0;
            (!class.retired || draining).then(|| (class.name.clone(), snapshot))
        });
        Self {
            policy: config.scheduler.policy.to_string(),
            uptime_seconds: seconds(now),
            read_only,
            cache_bytes: config.cache.size_bytes,
            classes: classes.collect(),
            devices,
            ..Self::default()
        }
    }

    /// The contents of `stats.json`.
    pub fn json(&self) -> String {
        let json = serde_json::to_string_pretty(self).expect("every key is a string");
        // JSON lets some characters through that would steer a terminal.
        let mut text = String::with_capacity(json.len() + 1);
        for character in json.chars() {
            let mut buffer = [0; 4];
            let plain = &*character.encode_utf8(&mut buffer);
            if character <= '~' || printable(plain) == plain {
                text.push(character);
            } else {
                text += &format!("\\u{:04x}", u32::from(character));
            }
        }
        text + "\n"
    }
}

impl ClassSnapshot {
    fn take(counters: &ClassCounters, class: &Class, config: &Config, now: Nanos) -> Self {
        let read = |counter: &AtomicU64| counter.load(Ordering::Relaxed);
        let waits = Waits {
            share: seconds(read(&counters.share_wait_nanos)),
            limit: seconds(read(&counters.limit_wait_nanos)),
            watermark: seconds(read(&counters.watermark_wait_nanos)),
        };
        let [p50, p99] = (counters.latency.quantiles(now, [0.5, 0.99]))
            .map(|span| span as f64 / MILLISECOND as f64);
        let (fast_read_bytes, slow_read_bytes) = (
            read(&counters.fast_read_bytes),
            read(&counters.slow_read_bytes),
        );
        let tiered_bytes = fast_read_bytes + slow_read_bytes;
        Self {
            weight: class.weight,
            parent: class.parent.map(|parent| config.class(parent).name.clone()),
            read_bytes: read(&counters.read_bytes),
            write_bytes: read(&counters.write_bytes),
            read_ops: read(&counters.read_ops),
            write_ops: read(&counters.write_ops),
            device_seconds: seconds(read(&counters.device_nanos)),
            throttled_seconds: waits.share + waits.limit + waits.watermark,
            waited_seconds: waits,
            queued: read(&counters.queued),
            dirty_bytes: read(&counters.dirty_bytes),
            latency_ms: Latency { p50, p99 },
            hit_ratio: (tiered_bytes > 0).then(|| fast_read_bytes as f64 / tiered_bytes as f64),
            fast_read_bytes,
            slow_read_bytes,
            fast_bytes: (counters.fast_bytes.lock().as_ref()).map_or(0, |bytes| bytes()),
            processes: Vec::new(),
        }
    }
}

impl Waits {
    pub(crate) fn by_cause(self) -> [(&'static str, f64); 3] {
        [
            ("share", self.share),
            ("limit", self.limit),
            ("watermark", self.watermark),
        ]
    }
}

fn seconds(span: Nanos) -> f64 {
    span as f64 / SECOND as f64
}
