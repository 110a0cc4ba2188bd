//! The counters at one moment. The fields are those of `stats.json`.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};

use serde::{Deserialize, Serialize};

use super::counters::Stats;
use super::totals::{Totals, seconds};
use super::usage::{SnapshotTotals, UsageReport};
use crate::config::{ClassId, Config, Role, printable};
use crate::runtime::{MILLISECOND, Nanos};

pub const VERSION: &str = env!("CARGO_PKG_VERSION");

// Each type defaults what is missing, so that `top` can read a daemon of another version.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Readout {
    /// That of the daemon.
    pub version: String,
    #[serde(flatten)]
    pub daemon: DaemonReadout,
    pub policy: String,
    pub uptime_seconds: f64,
    /// The number of the volume's on-disk format.
    pub format: Option<u32>,
    /// The directory that the mount serves, if it has no volume.
    pub over: Option<String>,
    /// Why the volume turned read-only, if it has.
    pub read_only: Option<String>,
    pub cache_bytes: u64,
    pub space: Option<SpaceReadout>,
    /// Empty over a directory.
    pub usage: UsageReport,
    /// `None` unless the volume can have snapshots.
    pub snapshots: Option<SnapshotTotals>,
    /// The mode that `obis` is in.
    pub mode: Option<String>,
    /// The rate of the root bucket of `htb`, which the maximizer moves.
    pub root_bytes_per_second: Option<u64>,
    pub capacity_bytes_per_second: Option<u64>,
    pub booked_bytes_per_second: u64,
    pub reservations: Vec<ReservationReadout>,
    pub classes: BTreeMap<String, ClassReadout>,
    pub devices: Vec<DeviceReadout>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ClassReadout {
    pub weight: u32,
    pub parent: Option<String>,
    /// Whether it is a child that `each` has made.
    pub automatic: bool,
    /// The amounts per second that are in force, by their keys.
    pub limits: BTreeMap<String, u64>,
    /// The keys that were set at run time.
    pub overrides: BTreeMap<String, OverrideReadout>,
    pub each: Option<Box<EachReadout>>,
    /// Of its own calls, and not its children's.
    #[serde(flatten)]
    pub totals: Totals,
    /// The sum of `waited_seconds`.
    pub throttled_seconds: f64,
    /// `None` if it has done nothing lately.
    pub recent: Option<Box<RecentReadout>>,
    pub queued: u64,
    /// For how long it has had requests queued at the devices, none of which was taken.
    pub unserved_seconds: f64,
    pub dirty_bytes: u64,
    pub latency_ms: Latency,
    /// The part of the bytes read from devices that the fast tier gave. `None` without both tiers.
    pub hit_ratio: Option<f64>,
    /// What the class has on the fast tier.
    pub fast_bytes: u64,
    /// The busiest first.
    pub processes: Vec<ProcessReadout>,
    /// In the metrics, it is counted with the other children of its parent that have no series.
    #[serde(skip)]
    pub is_unlisted: bool,
}

/// What has happened to the daemon since the mount.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct DaemonReadout {
    /// Whether the file that the daemon was started from has been replaced or removed.
    pub binary_replaced: bool,
    /// How many names in the class file stand for nobody.
    pub missing_accounts: usize,
    pub last_reload: Option<EventReadout>,
    pub last_scrub: Option<EventReadout>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct EventReadout {
    /// When it ended.
    pub unix_seconds: u64,
    pub successful: bool,
    /// Why not, for those who may know.
    pub error: Option<String>,
}

/// The automatic children of one class.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct EachReadout {
    pub by: String,
    pub weight: u32,
    pub limits: BTreeMap<String, u64>,
    /// How many there are now.
    pub children: usize,
    /// Whether a newcomer has lately had to share the parent.
    pub full: bool,
    /// What the children that are gone have done.
    pub dropped: Totals,
    /// What all children have done while they had no series of their own. It is summed in whole
    /// numbers, since Prometheus would take the least fall by rounding for a reset.
    #[serde(skip)]
    pub unlisted: Totals,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct OverrideReadout {
    pub value: String,
    pub expires_in_seconds: Option<f64>,
}

/// What a class did in the last `seconds`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct RecentReadout {
    pub seconds: f64,
    #[serde(flatten)]
    pub totals: Totals,
    pub last_limit: Option<LimitReadout>,
}

/// A limit that a class has waited for.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct LimitReadout {
    /// The ancestor that has it, unless the class itself does.
    pub class: Option<String>,
    pub key: String,
}

/// The volume as `df` shows it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SpaceReadout {
    pub size_bytes: u64,
    pub used_bytes: u64,
    pub available_bytes: u64,
}

/// One reserved rate of a class, or the rate of an open file.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ReservationReadout {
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

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Latency {
    pub p50: f64,
    pub p99: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ProcessReadout {
    pub pid: u32,
    pub uid: u32,
    pub name: String,
    pub bytes_per_second: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct DeviceReadout {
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

impl Readout {
    pub(crate) fn take(
        stats: &Stats,
        config: &Config,
        now: Nanos,
        devices: Vec<DeviceReadout>,
        read_only: Option<String>,
    ) -> Self {
        let classes = |retired| {
            let chosen = (config.classes_by_id())
                .filter(move |(_, class)| class.retired == retired && class.role != Role::Slot);
            chosen.map(|(id, class)| {
                (
                    class.name.clone(),
                    ClassReadout::take(stats, id, config, now),
                )
            })
        };
        let draining = classes(true).filter(|(_, class)| class.queued > 0 || class.dirty_bytes > 0);
        Self {
            version: VERSION.to_owned(),
            policy: config.scheduler.policy.to_string(),
            uptime_seconds: seconds(now),
            read_only,
            cache_bytes: config.cache.size_bytes,
            classes: draining.chain(classes(false)).collect(),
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

impl ClassReadout {
    pub(crate) fn take(stats: &Stats, id: ClassId, config: &Config, now: Nanos) -> Self {
        let (counters, class) = (stats.class(id), config.class(id));
        let read = |gauge: &AtomicU64| gauge.load(Ordering::Relaxed);
        let [p50, p99] = (counters.latency.quantiles(now, [0.5, 0.99]))
            .map(|span| span as f64 / MILLISECOND as f64);
        let totals = Totals::of(counters.counts());
        let unserved_since =
            (read(&counters.queued_at_devices) > 0).then(|| read(&counters.unserved_since));
        let last_limit = counters.last_limit.lock().and_then(|limit| {
            let owner = config.classes.get(limit.class.index())?;
            let in_each = if limit.is_of_each { "each." } else { "" };
            Some(LimitReadout {
                class: (limit.class != id).then(|| owner.name.clone()),
                key: format!("{in_each}limit{}", limit.ending),
            })
        });
        let recent = counters
            .recent_counts(now)
            .map(|(counts, span)| RecentReadout {
                seconds: seconds(span),
                totals: Totals::of(counts),
                last_limit,
            });
        Self {
            weight: class.weight,
            parent: class.parent.map(|parent| config.class(parent).name.clone()),
            automatic: class.role != Role::Ordinary,
            limits: class.limit.by_key("limit").collect(),
            each: class.each.as_ref().map(|each| {
                EachReadout {
                    by: each.by.to_string(),
                    weight: each.keys.weight,
                    limits: each.keys.limit.by_key("limit").collect(),
                    ..EachReadout::default()
                }
                .into()
            }),
            totals,
            throttled_seconds: totals.waited_seconds.sum(),
            recent: recent.map(Box::new),
            queued: read(&counters.queued),
            unserved_seconds: seconds(unserved_since.map_or(0, |since| now.saturating_sub(since))),
            dirty_bytes: read(&counters.dirty_bytes),
            latency_ms: Latency { p50, p99 },
            hit_ratio: totals.hit_ratio(),
            fast_bytes: (counters.fast_bytes.lock().as_ref()).map_or(0, |bytes| bytes()),
            ..Self::default()
        }
    }

    /// Adds `other`, as having `done` so much. The percentiles become the worse of the two.
    pub(crate) fn absorb(&mut self, other: &Self, done: Totals) {
        self.totals += done;
        self.queued += other.queued;
        self.dirty_bytes += other.dirty_bytes;
        self.unserved_seconds = self.unserved_seconds.max(other.unserved_seconds);
        self.latency_ms.p50 = self.latency_ms.p50.max(other.latency_ms.p50);
        self.latency_ms.p99 = self.latency_ms.p99.max(other.latency_ms.p99);
    }

    /// What it did in the last few seconds, and how many those are.
    pub(crate) fn lately(&self) -> (Totals, f64) {
        (self.recent.as_ref()).map_or_else(Default::default, |it| (it.totals, it.seconds))
    }
}
