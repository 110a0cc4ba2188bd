//! The snapshot as tables for people.

use super::{Columns, Snapshot};
use crate::config::{format_duration, format_rate, format_size, printable};
use crate::runtime::SECOND;

impl Snapshot {
    /// The contents of `stats`.
    pub fn table(&self) -> String {
        let top = [vec![self.headline()], self.alarms()].concat();
        let mut parts = vec![top.join("\n") + "\n"];
        parts.extend(
            [self.work(), self.waits(), self.device_table()].map(|table| table.to_string()),
        );
        parts.extend(self.tiers().map(|table| table.to_string()));
        if self.capacity_bytes_per_second.is_some() || !self.reservations.is_empty() {
            parts.push(self.bookings());
        }
        parts.join("\n")
    }

    /// The state of the whole volume, in one line.
    pub(crate) fn headline(&self) -> String {
        let dirty_bytes = self.classes.values().map(|class| class.dirty_bytes).sum();
        let free =
            (self.space).map(|space| format!(", {} free", format_size(space.available_bytes)));
        let format = self.format.map(|number| format!(", format {number}"));
        printable(format!(
            "policy {}, up {}, cache {} with {} dirty{}{}",
            self.policy_and_state(),
            format_seconds(self.uptime_seconds),
            format_size(self.cache_bytes),
            format_size(dirty_bytes),
            free.unwrap_or_default(),
            format.unwrap_or_default(),
        ))
    }

    fn policy_and_state(&self) -> String {
        let root = self
            .root_bytes_per_second
            .map(|rate| format!("root at {}", format_rate(rate)));
        match self.mode.clone().or(root) {
            Some(state) => format!("{} ({state})", self.policy),
            None => self.policy.clone(),
        }
    }

    fn bookings(&self) -> String {
        let capacity = self
            .capacity_bytes_per_second
            .map_or("unknown".into(), format_rate);
        let total = format!(
            "capacity {capacity}, booked {}\n",
            format_rate(self.booked_bytes_per_second)
        );
        if self.reservations.is_empty() {
            return total;
        }
        let mut table = Columns::new(&[
            "CLASS",
            "RESERVATION",
            ">RATE",
            "STATE",
            ">MISSED",
            ">EXPIRES",
        ]);
        for reservation in &self.reservations {
            let (key, per_second) = (&reservation.key, reservation.per_second);
            let state = match (reservation.admitted, reservation.met) {
                (false, _) => "refused",
                (true, false) => "missed",
                (true, true) => "met",
            };
            table.row([
                reservation.class.clone(),
                reservation
                    .inode
                    .map_or(key.clone(), |inode| format!("{key} of inode {inode}")),
                if key.ends_with("iops") {
                    format!("{per_second}/s")
                } else {
                    format_rate(per_second)
                },
                state.into(),
                format_seconds(reservation.missed_seconds),
                reservation
                    .expires_in_seconds
                    .map_or("-".into(), format_seconds),
            ]);
        }
        format!("{total}{table}")
    }

    fn work(&self) -> Columns {
        let mut table = Columns::new(&[
            "CLASS", ">WEIGHT", ">SHARE", ">DEVICE", ">READ", ">WRITTEN", ">READS", ">WRITES",
            ">DIRTY",
        ]);
        let busy_seconds: f64 = self
            .classes
            .values()
            .map(|class| class.device_seconds)
            .sum();
        for (name, class) in &self.classes {
            table.row([
                name.clone(),
                class.weight.to_string(),
                format_percentage(class.device_seconds, busy_seconds),
                format_seconds(class.device_seconds),
                format_size(class.read_bytes),
                format_size(class.write_bytes),
                class.read_ops.to_string(),
                class.write_ops.to_string(),
                format_size(class.dirty_bytes),
            ]);
        }
        table
    }

    fn waits(&self) -> Columns {
        let mut table = Columns::new(&[
            "CLASS",
            ">P50",
            ">P99",
            ">QUEUED",
            ">SHARE-WAIT",
            ">LIMIT-WAIT",
            ">WATERMARK-WAIT",
        ]);
        for (name, class) in &self.classes {
            let latencies = class.latency_ms.formatted();
            let waits = class
                .waited_seconds
                .by_cause()
                .map(|(_, waited)| format_seconds(waited));
            table.row(
                [name.clone()]
                    .into_iter()
                    .chain(latencies)
                    .chain([class.queued.to_string()])
                    .chain(waits),
            );
        }
        table
    }

    fn device_table(&self) -> Columns {
        let mut table = Columns::new(&[
            "DEVICE", "TIER", ">SIZE", ">USED", ">BUSY", ">READ", ">WRITTEN", ">ERRORS",
        ]);
        for device in &self.devices {
            table.row([
                device.path.clone(),
                device.tier.clone(),
                format_size(device.size_bytes),
                format_size(device.used_bytes),
                format_percentage(device.busy_seconds, self.uptime_seconds),
                format_size(device.read_bytes),
                format_size(device.write_bytes),
                device.errors.to_string(),
            ]);
        }
        table
    }

    /// `None` for a volume with one tier.
    fn tiers(&self) -> Option<Columns> {
        let mut table = Columns::new(&["CLASS", ">HIT-RATIO", ">ON-FAST-TIER"]);
        for (name, class) in &self.classes {
            let hit_ratio = class
                .hit_ratio
                .map_or("-".into(), |ratio| format_percentage(ratio, 1.0));
            table.row([name.clone(), hit_ratio, format_size(class.fast_bytes)]);
        }
        let is_tiered =
            |class: &super::ClassSnapshot| class.hit_ratio.is_some() || class.fast_bytes > 0;
        self.classes.values().any(is_tiered).then_some(table)
    }

    /// What needs an administrator: a volume that has turned read-only, or a device that does not answer.
    pub(crate) fn alarms(&self) -> Vec<String> {
        let read_only = self.read_only.iter().map(|why| format!("READ-ONLY: {why}"));
        let stalled = self
            .devices
            .iter()
            .filter(|device| device.stalled_seconds > 0.0);
        let stalled = stalled.map(|device| {
            format!(
                "NO ANSWER for {}: {}",
                format_seconds(device.stalled_seconds),
                device.path
            )
        });
        read_only.chain(stalled).map(printable).collect()
    }
}

impl super::Latency {
    /// The median and the 99th percentile, or dashes for an idle class.
    pub(crate) fn formatted(self) -> [String; 2] {
        [self.p50, self.p99].map(|ms| {
            if ms > 0.0 {
                format_seconds(ms / 1000.0)
            } else {
                "-".into()
            }
        })
    }
}

fn format_seconds(seconds: f64) -> String {
    format_duration((seconds * SECOND as f64).round() as u64)
}

pub fn format_percentage(part: f64, whole: f64) -> String {
    if whole > 0.0 {
        format!("{:.1}%", 100.0 * part / whole)
    } else {
        "-".into()
    }
}
