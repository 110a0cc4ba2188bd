//! The readout as tables for people.

use std::collections::BTreeMap;

use super::columns::Columns;
use super::readout::{ClassReadout, Latency, Readout};
use super::tree::interleave;
use super::words::{format_limits, format_percentage, format_seconds};
use crate::config::{format_amount, format_rate, format_size, printable};

/// `qosfs usage` shows the others.
const MOST_NEAR_LIMITS: usize = 2;

/// A line of the tables of classes, with the figures of all classes below it added in.
struct Row<'a> {
    label: String,
    /// `None` for a line that stands for many siblings.
    class: Option<&'a ClassReadout>,
    sum: ClassReadout,
}

impl Readout {
    /// The contents of `stats`. Unless it is `complete`, long lists of siblings are cut short.
    pub fn table(&self, complete: bool) -> String {
        let top = [vec![self.headline()], self.alarms()].concat();
        let (mut parts, rows) = (vec![top.join("\n") + "\n"], self.rows(complete));
        let tables = [
            Some(self.work(&rows)),
            Some(waits(&rows)),
            self.limits(complete),
            Some(self.device_table()),
            self.tiers(&rows),
        ];
        parts.extend(tables.iter().flatten().map(Columns::to_string));
        if self.capacity_bytes_per_second.is_some() || !self.reservations.is_empty() {
            parts.push(self.bookings());
        }
        if rows.iter().any(|row| row.class.is_none()) {
            parts.push("`qosfs stats --all` lists every class.\n".to_owned());
        }
        parts.join("\n")
    }

    fn rows(&self, complete: bool) -> Vec<Row<'_>> {
        let sums: BTreeMap<_, ClassReadout> =
            self.with_children(|sum: &mut ClassReadout, _, class| {
                sum.absorb(class, class.totals);
                sum.totals += class
                    .each
                    .as_ref()
                    .map(|each| each.dropped)
                    .unwrap_or_default();
            });
        let measures = |name: &&str| [sums[name].totals.device_seconds, sums[name].latency_ms.p99];
        let lines = self.outline(complete, |siblings| interleave(siblings, measures));
        let rows = lines.into_iter().map(|line| {
            let mut sum = ClassReadout::default();
            line.classes
                .iter()
                .for_each(|name| sum.absorb(&sums[name], sums[name].totals));
            let class = (line.classes.len() == 1).then(|| &self.classes[line.classes[0]]);
            Row {
                label: line.label,
                class,
                sum,
            }
        });
        rows.collect()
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
                format_amount(key, per_second),
                state.into(),
                format_seconds(reservation.missed_seconds),
                reservation
                    .expires_in_seconds
                    .map_or("-".into(), format_seconds),
            ]);
        }
        format!("{total}{table}")
    }

    fn work(&self, rows: &[Row]) -> Columns {
        let mut table = Columns::new(&[
            "CLASS", ">WEIGHT", ">SHARE", ">DEVICE", ">READ", ">WRITTEN", ">READS", ">WRITES",
            ">DIRTY",
        ]);
        let seconds = |class: &ClassReadout| {
            let dropped = class.each.as_ref().map(|each| each.dropped.device_seconds);
            class.totals.device_seconds + dropped.unwrap_or(0.0)
        };
        let busy_seconds: f64 = self.classes.values().map(seconds).sum();
        for Row { label, class, sum } in rows {
            let totals = sum.totals;
            table.row([
                label.clone(),
                class.map_or("-".into(), |class| class.weight.to_string()),
                format_percentage(totals.device_seconds, busy_seconds),
                format_seconds(totals.device_seconds),
                format_size(totals.read_bytes),
                format_size(totals.write_bytes),
                totals.read_ops.to_string(),
                totals.write_ops.to_string(),
                format_size(sum.dirty_bytes),
            ]);
        }
        table
    }

    /// `None` if no class has a limit or a key that was set at run time.
    fn limits(&self, complete: bool) -> Option<Columns> {
        const MOST_PLAIN_ROWS: usize = 20;
        let mut rows = Vec::new();
        for (name, class) in &self.classes {
            let each = |parent: &String| self.classes.get(parent)?.each.as_ref();
            let siblings = class
                .parent
                .as_ref()
                .and_then(each)
                .filter(|_| class.automatic);
            let is_like_siblings = siblings.is_some_and(|each| each.limits == class.limits);
            let set = class
                .overrides
                .iter()
                .map(|(key, set)| match set.expires_in_seconds {
                    Some(left) => format!("{key}={} for {}", set.value, format_seconds(left)),
                    None => format!("{key}={}", set.value),
                });
            let set = set.collect::<Vec<_>>().join(", ");
            if !set.is_empty() || !(class.limits.is_empty() || is_like_siblings) {
                rows.push([name.clone(), format_limits(&class.limits), set]);
            }
            if let Some(each) = class.each.as_ref().filter(|each| !each.limits.is_empty()) {
                rows.push([
                    format!("{name}/*"),
                    format_limits(&each.limits),
                    String::new(),
                ]);
            }
        }
        let (all, mut seen) = (rows.len(), 0);
        rows.retain(|[.., set]| {
            seen += 1;
            complete || seen <= MOST_PLAIN_ROWS || !set.is_empty()
        });
        let mut table = Columns::new(&["CLASS", "LIMITS", "SET AT RUN TIME"]);
        let more = (rows.len() < all).then(|| format!("({} more)", all - rows.len()));
        rows.into_iter().for_each(|row| table.row(row));
        more.into_iter().for_each(|label| table.row([label]));
        (all > 0).then(|| table.without_empty())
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
    fn tiers(&self, rows: &[Row]) -> Option<Columns> {
        let mut table = Columns::new(&["CLASS", ">HIT-RATIO", ">ON-FAST-TIER"]);
        for Row { label, class, sum } in rows {
            let hit_ratio =
                (sum.totals.hit_ratio()).map_or("-".into(), |ratio| format_percentage(ratio, 1.0));
            let stored = class.map_or("-".into(), |class| format_size(class.fast_bytes));
            table.row([label.clone(), hit_ratio, stored]);
        }
        let is_tiered = |class: &ClassReadout| class.hit_ratio.is_some() || class.fast_bytes > 0;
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
        let near_limits = self
            .classes_near_limits()
            .into_iter()
            .take(MOST_NEAR_LIMITS);
        let near_limits = near_limits.map(|what| format!("NEARLY FULL: {what}"));
        (read_only.chain(stalled).chain(near_limits).map(printable)).collect()
    }
}

fn waits(rows: &[Row]) -> Columns {
    let mut table = Columns::new(&[
        "CLASS",
        ">P50",
        ">P99",
        ">QUEUED",
        ">SHARE-WAIT",
        ">LIMIT-WAIT",
        ">WATERMARK-WAIT",
    ]);
    for Row { label, sum, .. } in rows {
        let waits = sum.totals.waited_seconds.by_cause();
        table.row(
            [label.clone()]
                .into_iter()
                .chain(sum.latency_ms.formatted())
                .chain([sum.queued.to_string()])
                .chain(waits.map(|(_, waited)| format_seconds(waited))),
        );
    }
    table
}

impl Latency {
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
