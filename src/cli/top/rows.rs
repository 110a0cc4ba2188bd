//! Which classes `top` shows, in which order, and with which figures.

use std::collections::BTreeMap;

use clap::ValueEnum;

use super::history::History;
use crate::stats::{Cause, ClassReadout, interleave};

#[derive(Clone, Copy, Default, PartialEq, ValueEnum)]
pub enum Order {
    /// The busiest and the most delayed, in turn
    #[default]
    Auto,
    /// The most device time first
    Share,
    /// The longest waits first
    Delay,
    Rate,
    Iops,
    Dirty,
    Name,
}

/// What the user has asked to see, by flags or keys.
#[derive(Clone, Default, clap::Args)]
pub struct Selection {
    /// The order of the classes (key: s)
    #[arg(long, value_enum, default_value_t)]
    pub sort: Order,
    /// Show only the classes with this in their names (key: /)
    #[arg(
        long,
        value_name = "TEXT",
        default_value = "",
        hide_default_value = true
    )]
    pub filter: String,
    /// Show idle classes too (key: a)
    #[arg(long)]
    pub all: bool,
    /// Show each class's history, space, limits and busiest processes (key: d)
    #[arg(long)]
    pub details: bool,
}

/// One class in the last interval, with all classes below it added in.
#[derive(Default)]
pub struct Row {
    pub name: String,
    /// Its totals are those of the interval.
    pub sum: ClassReadout,
    pub target: Option<f64>,
    /// The device time of those of the classes that have no target.
    seconds_without_target: f64,
    /// That of the most delayed of the classes, which `delay_seconds` is of too.
    pub cause: Option<Cause>,
    delay_seconds: f64,
    pub is_active: bool,
    pub active_descendants: usize,
}

pub struct Rows {
    pub shown: Vec<Row>,
    pub hidden: usize,
    /// The device time that shares are parts of. It is never less than the interval, or a class
    /// that does next to nothing would have a large share of an idle device.
    pub device_seconds: f64,
}

impl Order {
    pub fn next(self) -> Self {
        let all = Self::value_variants();
        all[(self as usize + 1) % all.len()]
    }

    pub fn name(self) -> String {
        (self.to_possible_value()).map_or(String::new(), |value| value.get_name().to_owned())
    }

    /// `rows` are in the order of their names.
    fn sort(self, rows: &mut Vec<Row>) {
        let busy = |row: &Row| row.sum.totals.device_seconds;
        let measure = |row: &Row| match self {
            Self::Auto | Self::Rate => row.sum.totals.bytes() as f64,
            Self::Share => busy(row),
            Self::Delay => row.delay_seconds,
            Self::Iops => row.sum.totals.operations() as f64,
            Self::Dirty => row.sum.dirty_bytes as f64,
            Self::Name => 0.0,
        };
        rows.sort_by(|a, b| measure(b).total_cmp(&measure(a)));
        if self == Self::Auto {
            interleave(rows, |row| [busy(row), row.delay_seconds]);
        }
    }
}

impl Rows {
    pub fn of(history: &History, selection: &Selection) -> Self {
        let (readout, seconds) = (&history.latest, history.seconds);
        let done = |name: &str| history.last_interval(name).done;
        let busy_seconds: f64 = readout
            .classes
            .keys()
            .map(|name| done(name).device_seconds)
            .sum();
        let contends = |name: &str| readout.classes[name].contends(&done(name), seconds);
        let device_seconds = busy_seconds.max(seconds);
        let targets = targets(history, device_seconds);
        let mut rows = readout.with_children(|row: &mut Row, name, class| {
            let (done, is_active) = (
                done(name),
                contends(name) || readout.was_busy(name) || class.dirty_bytes > 0,
            );
            let others_load = (busy_seconds - done.device_seconds) / seconds;
            let cause = class
                .cause(&done, seconds, others_load)
                .filter(|_| is_active);
            // Calls on metadata have no percentiles.
            let slowest = match class.latency_ms.p99 {
                0.0 => done.waited_seconds.sum().min(seconds),
                p99 => p99 / 1000.0,
            };
            let delay_seconds = slowest.max(class.unserved_seconds);
            if cause.is_some() && delay_seconds >= row.delay_seconds {
                (row.cause, row.delay_seconds) = (cause, delay_seconds);
            }
            row.sum.absorb(class, done);
            match targets.get(name) {
                Some(target) => *row.target.get_or_insert(0.0) += target,
                None => row.seconds_without_target += done.device_seconds,
            }
            row.is_active |= is_active;
        });
        for name in readout.classes.keys() {
            let is_active = usize::from(rows[name.as_str()].is_active);
            for (above, _) in readout.lineage(name).skip(1) {
                rows.entry(above).or_default().active_descendants += is_active;
            }
        }
        let filter = selection.filter.to_lowercase();
        let mut shown: Vec<_> = (rows.into_iter())
            .filter(|(name, row)| {
                (selection.all || row.is_active) && name.to_lowercase().contains(&filter)
            })
            .map(|(name, row)| Row {
                name: name.to_owned(),
                target: (row.target).map(|it| it + row.seconds_without_target / device_seconds),
                ..row
            })
            .collect();
        selection.sort.sort(&mut shown);
        Self {
            hidden: readout.classes.len() - shown.len(),
            shown,
            device_seconds,
        }
    }
}

/// The classes that want their shares divide what the others have left of `device_seconds`. If each
/// user who reads now and then counted for a whole share, the busy ones would seem to get too much.
fn targets(history: &History, device_seconds: f64) -> BTreeMap<&str, f64> {
    let readout = &history.latest;
    let done = |name: &str| history.last_interval(name).done;
    let wants = |name: &str| readout.classes[name].wants_its_share(&done(name), history.seconds);
    let light = readout.classes.keys().filter(|name| !wants(name));
    let taken: f64 = light.map(|name| done(name).device_seconds).sum();
    let mut targets = readout.target_shares(wants);
    for target in targets.values_mut() {
        *target *= 1.0 - taken / device_seconds;
    }
    targets
}
