//! The snapshot in Prometheus's text format.

use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::registry::Registry;

use super::{ClassSnapshot, DeviceSnapshot, ReservationSnapshot, Snapshot};
use crate::config::printable;

/// A metric's name (without `qosfs_` and `_total`), type and help, and how to get its value.
/// A subject whose value is `None` is left out.
type Metric<T> = (
    &'static str,
    MetricType,
    &'static str,
    fn(&T) -> Option<f64>,
);

#[rustfmt::skip]
const VOLUME: &[Metric<Snapshot>] = &[
    ("uptime_seconds", Gauge, "Time since the mount.", |volume| Some(volume.uptime_seconds)),
    ("read_only", Gauge, "1 if a failure has made the volume read-only.", |volume| Some(volume.read_only.is_some().into())),
    ("cache_size_bytes", Gauge, "Size of the buffer cache.", |volume| Some(volume.cache_bytes as f64)),
    ("space_size_bytes", Gauge, "Size of the volume, as df shows it.", |volume| Some(volume.space?.size_bytes as f64)),
    ("space_used_bytes", Gauge, "Used space, as df shows it.", |volume| Some(volume.space?.used_bytes as f64)),
    ("space_available_bytes", Gauge, "Available space, as df shows it.", |volume| Some(volume.space?.available_bytes as f64)),
    ("capacity_bytes_per_second", Gauge, "The rate that reservations are admitted against.", |volume| Some(volume.capacity_bytes_per_second? as f64)),
    ("booked_bytes_per_second", Gauge, "The part of the capacity that is booked.", |volume| Some(volume.booked_bytes_per_second as f64)),
    ("root_bytes_per_second", Gauge, "The rate of the root bucket of htb.", |volume| Some(volume.root_bytes_per_second? as f64)),
];

#[rustfmt::skip]
const CLASS: &[Metric<ClassSnapshot>] = &[
    ("class_weight", Gauge, "Weight among the class's siblings.", |class| Some(class.weight.into())),
    ("class_read_bytes", Counter, "Bytes that applications read.", |class| Some(class.read_bytes as f64)),
    ("class_write_bytes", Counter, "Bytes that applications wrote.", |class| Some(class.write_bytes as f64)),
    ("class_read_ops", Counter, "Read requests.", |class| Some(class.read_ops as f64)),
    ("class_write_ops", Counter, "Write requests.", |class| Some(class.write_ops as f64)),
    ("class_device_seconds", Counter, "Device time charged to the class.", |class| Some(class.device_seconds)),
    ("class_queued_requests", Gauge, "Requests that wait now.", |class| Some(class.queued as f64)),
    ("class_dirty_bytes", Gauge, "Bytes written but not yet on a device.", |class| Some(class.dirty_bytes as f64)),
    ("class_fast_read_bytes", Counter, "Bytes that the fast tier gave, on a volume with both tiers.", |class| Some(class.fast_read_bytes as f64)),
    ("class_slow_read_bytes", Counter, "Bytes that the slow tier gave, on a volume with both tiers.", |class| Some(class.slow_read_bytes as f64)),
    ("class_fast_bytes", Gauge, "Space that the class has on the fast tier.", |class| Some(class.fast_bytes as f64)),
    ("class_median_latency_seconds", Gauge, "Median of recent reads, writes and syncs.", |class| Some(class.latency_ms.p50 / 1000.0)),
    ("class_tail_latency_seconds", Gauge, "99th percentile of recent reads, writes and syncs.", |class| Some(class.latency_ms.p99 / 1000.0)),
];

#[rustfmt::skip]
const DEVICE: &[Metric<DeviceSnapshot>] = &[
    ("device_size_bytes", Gauge, "Size of the device.", |device| Some(device.size_bytes as f64)),
    ("device_used_bytes", Gauge, "Space on the device that is in use or set aside.", |device| Some(device.used_bytes as f64)),
    ("device_busy_seconds", Counter, "Time that the device spent on requests.", |device| Some(device.busy_seconds)),
    ("device_read_bytes", Counter, "Bytes read from the device.", |device| Some(device.read_bytes as f64)),
    ("device_write_bytes", Counter, "Bytes written to the device.", |device| Some(device.write_bytes as f64)),
    ("device_errors", Counter, "Requests that the device failed, and wrong checksums.", |device| Some(device.errors as f64)),
    ("device_stalled_seconds", Gauge, "How long the present outage has lasted.", |device| Some(device.stalled_seconds)),
];

#[rustfmt::skip]
const RESERVATION: &[Metric<ReservationSnapshot>] = &[
    ("reservation_met", Gauge, "1 if the class gets what it has reserved, or asks for less.", |reserved| Some(reserved.met.into())),
    ("reservation_missed_seconds", Counter, "Time for which the reservation was missed.", |reserved| Some(reserved.missed_seconds)),
];

type Labels = Vec<(&'static str, String)>;

impl Snapshot {
    /// The contents of `metrics`. Every sample is labelled with the `mount` point, so that the
    /// files of several volumes can be collected side by side.
    pub fn metrics(&self, mount: &str) -> String {
        let label = ("mount".into(), printable(mount).into());
        let mut registry = Registry::with_prefix_and_labels("qosfs", [label].into_iter());
        registry.register_collector(Box::new(Samples(self.clone())));
        let mut text = String::new();
        prometheus_text::encode(&mut text, &registry).expect("writing to a string cannot fail");
        text
    }
}

#[derive(Debug)]
struct Samples(Snapshot);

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
            (class.waited_seconds.by_cause())
                .map(|(cause, seconds)| ([labels.clone(), label("cause", cause)].concat(), seconds))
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
