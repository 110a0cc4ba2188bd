//! The readout in Prometheus's text format.

use std::collections::BTreeMap;
use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::registry::Registry;

use super::readout::{ClassReadout, DeviceReadout, Readout, ReservationReadout};
use super::totals::Totals;
use super::usage::ClassUsage;
use crate::config::{counts_operations, printable};

/// A metric's name (without `qosfs_` and `_total`), type and help, and how to get its value.
/// A subject whose value is `None` is left out.
type Metric<T> = (
    &'static str,
    MetricType,
    &'static str,
    fn(&T) -> Option<f64>,
);

#[rustfmt::skip]
const VOLUME: &[Metric<Readout>] = &[
    ("uptime_seconds", Gauge, "Time since the mount.", |volume| Some(volume.uptime_seconds)),
    ("read_only", Gauge, "1 if a failure has made the volume read-only.", |volume| Some(volume.read_only.is_some().into())),
    ("binary_replaced", Gauge, "1 if the daemon's binary has been replaced since it started.", |volume| Some(volume.daemon.binary_replaced.into())),
    ("missing_accounts", Gauge, "Names in the class file that stand for nobody.", |volume| Some(volume.daemon.missing_accounts as f64)),
    ("last_reload_timestamp_seconds", Gauge, "When the class file was last reloaded, or that was tried.", |volume| Some(volume.daemon.last_reload.as_ref()?.unix_seconds as f64)),
    ("last_reload_successful", Gauge, "0 if the last reload was refused.", |volume| Some(volume.daemon.last_reload.as_ref().is_none_or(|it| it.successful).into())),
    ("last_scrub_timestamp_seconds", Gauge, "When the last scrub since the mount ended.", |volume| Some(volume.daemon.last_scrub.as_ref()?.unix_seconds as f64)),
    ("last_scrub_successful", Gauge, "0 if the last scrub left damage.", |volume| Some(volume.daemon.last_scrub.as_ref()?.successful.into())),
    ("cache_size_bytes", Gauge, "Size of the buffer cache.", |volume| Some(volume.cache_bytes as f64)),
    ("space_size_bytes", Gauge, "Size of the volume, as df shows it.", |volume| Some(volume.space?.size_bytes as f64)),
    ("space_used_bytes", Gauge, "Used space, as df shows it.", |volume| Some(volume.space?.used_bytes as f64)),
    ("space_available_bytes", Gauge, "Available space, as df shows it.", |volume| Some(volume.space?.available_bytes as f64)),
    ("space_kept_bytes", Gauge, "Free space that only classes with a reserve may use.", |volume| volume.space.map(|_| volume.kept_bytes() as f64)),
    ("snapshots", Gauge, "Snapshots that the volume has.", |volume| Some(volume.snapshots?.count as f64)),
    ("snapshots_deleting", Gauge, "Deleted snapshots whose space has yet to come back.", |volume| Some(volume.snapshots?.deleting as f64)),
    ("snapshots_held_bytes", Gauge, "File data that only snapshots have.", |volume| Some(volume.snapshots?.held_bytes as f64)),
    ("capacity_bytes_per_second", Gauge, "The rate that reservations are admitted against.", |volume| Some(volume.capacity_bytes_per_second? as f64)),
    ("booked_bytes_per_second", Gauge, "The part of the capacity that is booked.", |volume| Some(volume.booked_bytes_per_second as f64)),
    ("root_bytes_per_second", Gauge, "The rate of the root bucket of htb.", |volume| Some(volume.root_bytes_per_second? as f64)),
];

#[rustfmt::skip]
const CLASS: &[Metric<ClassReadout>] = &[
    ("class_weight", Gauge, "Weight among the class's siblings.", |class| Some(class.weight.into())),
    ("class_overrides", Gauge, "Keys of the class that were set at run time.", |class| (!class.overrides.is_empty()).then_some(class.overrides.len() as f64)),
    ("class_children", Gauge, "Automatic children that the class has now.", |class| Some(class.each.as_ref()?.children as f64)),
    ("class_children_full", Gauge, "1 if newcomers share the class for lack of room for children.", |class| Some(class.each.as_ref()?.full.into())),
    ("class_read_bytes", Counter, "Bytes that applications read.", |class| Some(class.totals.read_bytes as f64)),
    ("class_write_bytes", Counter, "Bytes that applications wrote.", |class| Some(class.totals.write_bytes as f64)),
    ("class_read_ops", Counter, "Read requests.", |class| Some(class.totals.read_ops as f64)),
    ("class_write_ops", Counter, "Write requests.", |class| Some(class.totals.write_ops as f64)),
    ("class_device_seconds", Counter, "Device time charged to the class.", |class| Some(class.totals.device_seconds)),
    ("class_queued_requests", Gauge, "Requests that wait now.", |class| Some(class.queued as f64)),
    ("class_dirty_bytes", Gauge, "Bytes written but not yet on a device.", |class| Some(class.dirty_bytes as f64)),
    ("class_fast_read_bytes", Counter, "Bytes that the fast tier gave, on a volume with both tiers.", |class| Some(class.totals.fast_read_bytes as f64)),
    ("class_slow_read_bytes", Counter, "Bytes that the slow tier gave, on a volume with both tiers.", |class| Some(class.totals.slow_read_bytes as f64)),
    ("class_fast_bytes", Gauge, "Space that the class has on the fast tier.", |class| Some(class.fast_bytes as f64)),
    ("class_median_latency_seconds", Gauge, "Median of recent reads, writes and syncs.", |class| Some(class.latency_ms.p50 / 1000.0)),
    ("class_tail_latency_seconds", Gauge, "99th percentile of recent reads, writes and syncs.", |class| Some(class.latency_ms.p99 / 1000.0)),
];

#[rustfmt::skip]
const USAGE: &[Metric<ClassUsage>] = &[
    ("class_space_used_bytes", Gauge, "Space that the files of the class and of those below it take.", |class| Some(class.used_bytes as f64)),
    ("class_space_limit_bytes", Gauge, "The class's limit_space.", |class| Some(class.limit_space? as f64)),
    ("class_space_reserve_bytes", Gauge, "The class's reserve_space.", |class| Some(class.reserve_space? as f64)),
    ("class_files", Gauge, "Files of the class and of those below it.", |class| Some(class.files as f64)),
    ("class_files_limit", Gauge, "The class's limit_files.", |class| Some(class.limit_files? as f64)),
];
/// Of the classes that the class file does not name, only the fullest have series of their usage.
const MOST_UNNAMED_USAGE: usize = 50;

#[rustfmt::skip]
const DEVICE: &[Metric<DeviceReadout>] = &[
    ("device_size_bytes", Gauge, "Size of the device.", |device| Some(device.size_bytes as f64)),
    ("device_used_bytes", Gauge, "Space on the device that is in use or set aside.", |device| Some(device.used_bytes as f64)),
    ("device_busy_seconds", Counter, "Time that the device spent on requests.", |device| Some(device.busy_seconds)),
    ("device_read_bytes", Counter, "Bytes read from the device.", |device| Some(device.read_bytes as f64)),
    ("device_write_bytes", Counter, "Bytes written to the device.", |device| Some(device.write_bytes as f64)),
    ("device_errors", Counter, "Requests that the device failed, and wrong checksums.", |device| Some(device.errors as f64)),
    ("device_stalled_seconds", Gauge, "How long the present outage has lasted.", |device| Some(device.stalled_seconds)),
];

#[rustfmt::skip]
const RESERVATION: &[Metric<ReservationReadout>] = &[
    ("reservation_bytes_per_second", Gauge, "A reserved rate in bytes.", |reserved| (!counts_operations(&reserved.key)).then_some(reserved.per_second as f64)),
    ("reservation_ops_per_second", Gauge, "A reserved rate in operations.", |reserved| counts_operations(&reserved.key).then_some(reserved.per_second as f64)),
    ("reservation_met", Gauge, "1 if the class gets what it has reserved, or asks for less.", |reserved| Some(reserved.met.into())),
    ("reservation_missed_seconds", Counter, "Time for which the reservation was missed.", |reserved| Some(reserved.missed_seconds)),
];

#[rustfmt::skip]
const LIMIT: &[Metric<Limit>] = &[
    ("class_limit_bytes_per_second", Gauge, "A limit in bytes that is in force.", |limit| (!limit.counts_operations).then_some(limit.per_second as f64)),
    ("class_limit_ops_per_second", Gauge, "A limit in operations that is in force.", |limit| limit.counts_operations.then_some(limit.per_second as f64)),
];

struct Limit {
    counts_operations: bool,
    per_second: u64,
}

type Labels = Vec<(&'static str, String)>;

impl Readout {
    /// The contents of `metrics`. Every sample is labelled with the `mount` point, so that the
    /// files of several volumes can be collected side by side.
    pub fn metrics(&self, mount: &str) -> String {
        let label = ("mount".into(), printable(mount).into());
        let mut registry = Registry::with_prefix_and_labels("qosfs", [label].into_iter());
        registry.register_collector(Box::new(Samples(self.with_bounded_series())));
        let mut text = String::new();
        prometheus_text::encode(&mut text, &registry).expect("writing to a string cannot fail");
        text
    }

    /// The automatic children that have no series of their own become one class, `PARENT/*`.
    fn with_bounded_series(&self) -> Self {
        let mut sums: BTreeMap<_, _> = (self.classes.iter())
            .filter_map(|(parent, class)| {
                let each = class.each.as_ref()?;
                let sum = ClassReadout {
                    weight: each.weight,
                    limits: each.limits.clone(),
                    totals: each.unlisted,
                    ..ClassReadout::default()
                };
                Some((parent, sum))
            })
            .collect();
        let mut bounded = self.clone();
        bounded.classes.retain(|_, class| {
            let parent = class.parent.as_ref().filter(|_| class.is_unlisted);
            let sum = parent.and_then(|parent| sums.get_mut(parent));
            sum.map(|sum| sum.absorb(class, Totals::default()))
                .is_none()
        });
        let sums = sums
            .into_iter()
            .map(|(parent, sum)| (format!("{parent}/*"), sum));
        bounded.classes.extend(sums);
        bounded
    }
}

#[derive(Debug)]
struct Samples(Readout);

impl Collector for Samples {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let Self(volume) = self;
        // With backslashes doubled, two different names cannot come out as one label.
        let label = |key, name: &str| vec![(key, printable(name.replace('\\', "\\\\")))];
        let classes: Vec<_> = volume
            .classes
            .iter()
            .map(|(name, class)| (label("class", name), class))
            .collect();
        let devices: Vec<_> = volume
            .devices
            .iter()
            .map(|device| (label("device", &device.path), device))
            .collect();

        let version = [(label("version", &volume.version), 1.0)];
        family(
            &mut encoder,
            "build_info",
            Gauge,
            "The daemon's version.",
            version,
        )?;
        let policy = [(label("policy", &volume.policy), 1.0)];
        family(
            &mut encoder,
            "policy_info",
            Gauge,
            "The scheduling policy.",
            policy,
        )?;
        families(&mut encoder, VOLUME, &[(Vec::new(), volume)])?;
        let mode = volume.mode.iter().map(|mode| (label("mode", mode), 1.0));
        family(
            &mut encoder,
            "mode_info",
            Gauge,
            "The mode that obis is in.",
            mode,
        )?;
        families(&mut encoder, CLASS, &classes)?;
        let (mut unnamed, named): (Vec<_>, Vec<_>) =
            (volume.usage.iter()).partition(|(_, class)| class.automatic || class.gone);
        let part = |class: &ClassUsage| class.fullest_limit().map_or(0.0, |(_, part)| part);
        unnamed.sort_by(|(_, a), (_, b)| {
            (part(b).total_cmp(&part(a))).then(b.used_bytes.cmp(&a.used_bytes))
        });
        unnamed.truncate(MOST_UNNAMED_USAGE);
        let usage = (named.into_iter().chain(unnamed)).map(|(name, it)| (label("class", name), it));
        families(&mut encoder, USAGE, &usage.collect::<Vec<_>>())?;
        let mut limits = Vec::new();
        for (labels, class) in &classes {
            limits.extend(class.limits.iter().map(|(key, per_second)| {
                let limit = Limit {
                    counts_operations: counts_operations(key),
                    per_second: *per_second,
                };
                ([labels.clone(), label("key", key)].concat(), limit)
            }));
        }
        let limits: Vec<_> = limits
            .iter()
            .map(|(labels, limit)| (labels.clone(), limit))
            .collect();
        families(&mut encoder, LIMIT, &limits)?;
        // Files come and go, and each would leave a series behind.
        let reservations: Vec<_> = (volume.reservations.iter())
            .filter(|reserved| reserved.inode.is_none())
            .map(|reserved| {
                (
                    [label("class", &reserved.class), label("key", &reserved.key)].concat(),
                    reserved,
                )
            })
            .collect();
        families(&mut encoder, RESERVATION, &reservations)?;
        let waits = classes.iter().flat_map(|(labels, class)| {
            (class.totals.waited_seconds.by_cause()).map(|(cause, seconds)| {
                (
                    [labels.clone(), label("cause", &cause.to_string())].concat(),
                    seconds,
                )
            })
        });
        family(
            &mut encoder,
            "class_waited_seconds",
            Counter,
            "Time that requests waited.",
            waits,
        )?;
        families(&mut encoder, DEVICE, &devices)
    }
}

fn families<T>(
    encoder: &mut DescriptorEncoder,
    metrics: &[Metric<T>],
    subjects: &[(Labels, &T)],
) -> fmt::Result {
    metrics.iter().try_for_each(|(name, kind, help, value)| {
        let samples = subjects
            .iter()
            .filter_map(|(labels, subject)| Some((labels.clone(), value(subject)?)));
        family(encoder, name, *kind, help, samples)
    })
}

fn family(
    encoder: &mut DescriptorEncoder,
    name: &str,
    kind: MetricType,
    help: &str,
    samples: impl IntoIterator<Item = (Labels, f64)>,
) -> fmt::Result {
    let mut family = encoder.encode_descriptor(name, help, None, kind)?;
    samples.into_iter().try_for_each(|(labels, value)| {
        let mut sample = family.encode_family(&labels)?;
        match kind {
            Counter => sample.encode_counter::<NoLabelSet, _, f64>(&value, None),
            _ => sample.encode_gauge(&value),
        }
    })
}
