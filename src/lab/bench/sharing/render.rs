//! An outcome as a table and as charts.

use std::fmt;

use anyhow::Result;

use super::outcome::{Conclusion, LoadOutcome, Outcome, Trace, seconds};
use super::scenario::{BenchLoad, Scenario};
use super::work::Work;
use crate::lab::bench::MB;
use crate::lab::report::{Band, LabReport, Panel, Series, number, percent};
use crate::stats::Columns;

/// Each point of a chart is the mean of this many ticks around it, which hides single slices.
const SMOOTHING_TICKS: usize = 10;

impl Outcome {
    pub fn report(&self, scenario: &Scenario) -> Result<LabReport> {
        let (name, about) = (scenario.name, scenario.about);
        let mut text = format!(
            "{name}: {about} ({})\n{}",
            self.target,
            self.table(scenario)
        );
        for conclusion in &self.figures {
            text += &format!("{conclusion}\n");
        }
        for phase in self.phases.iter().filter(|phase| !phase.modes.is_empty()) {
            text += &format!("{}: mode {}\n", phase.name, phase.modes.join(" → "));
        }
        for phase in self.phases_out_of_files(scenario) {
            text +=
                &format!("{phase}: the cold files ran out; give more --files or fewer --seconds\n");
        }
        let stats = &self.phases[0].stats;
        for class in &scenario.classes {
            if stats.is_object() && stats["classes"][&class.name].is_null() {
                text += &format!(
                    "The mount has no class {}; add what `qosfs bench {name} --class-file` prints.\n",
                    class.name
                );
            }
        }
        let panels = [true, false].map(|in_calls| self.panel(scenario, in_calls));
        let mut panels: Vec<_> = panels.into_iter().flatten().collect();
        panels[0].title = format!("{name}: {about}");
        Ok(LabReport {
            text,
            json: serde_json::to_value(self)?,
            panels,
        })
    }

    /// The phases in which look-ups stopped early, and so left their neighbour alone.
    fn phases_out_of_files<'a>(&'a self, scenario: &'a Scenario) -> impl Iterator<Item = &'a str> {
        let phases = scenario.phases.iter().zip(&self.phases);
        phases.filter_map(|(phase, outcome)| {
            let [start, end] = outcome.window_seconds;
            let ticks = [start - seconds(phase.warm_up), end];
            let [start, end] = ticks.map(|time| (time / self.tick_seconds).round() as usize);
            let has_run_out = |load: &BenchLoad| {
                let mut traces = self.traces.iter().filter(|trace| trace.load == load.name);
                matches!(load.work, Work::LookUps { files, .. }
                    if traces.any(|trace| trace.calls[start..end].iter().sum::<u64>() >= files.into()))
            };
            phase.loads.iter().any(has_run_out).then_some(&*phase.name)
        })
    }

    /// A row for each phase of the demonstration.
    pub fn summary(&self) -> String {
        let mut table = Columns::new(&["", ">database", ">slowest commit", ">backup"]);
        for phase in &self.phases {
            let cell = |load, unit, value: fn(&LoadOutcome) -> f64| {
                optional(
                    phase
                        .load(load)
                        .map(|load| format!("{} {unit}", number(value(load)))),
                )
            };
            table.row([
                phase.name.clone(),
                cell("database", "commits/s", |load| load.calls_per_second),
                cell("database", "ms", |load| load.latency_ms.worst),
                cell("backup", "MB/s", |load| load.bytes_per_second / MB),
            ]);
        }
        table.to_string()
    }

    fn table(&self, scenario: &Scenario) -> Columns {
        let mut table = Columns::new(&[
            "phase",
            "load",
            ">procs",
            ">MB/s",
            ">calls/s",
            ">share",
            ">goal",
            ">p99 ms",
            ">worst ms",
            ">stats MB/s",
            ">stats time",
        ]);
        for (phase, plan) in self.phases.iter().zip(&scenario.phases) {
            let is_shared = phase.loads.len() > 1;
            let counts_bytes = |load: &BenchLoad| load.work.call_bytes() > 0;
            let shares_bytes = is_shared && plan.loads.iter().all(counts_bytes);
            for (index, load) in phase.loads.iter().enumerate() {
                let goal = load
                    .goal_bytes_per_second
                    .map(|goal| format!("{} MB/s", goal / MB));
                table.row([
                    optional((index == 0).then(|| phase.name.clone())),
                    load.name.clone(),
                    load.processes.to_string(),
                    optional(
                        counts_bytes(&plan.loads[index])
                            .then(|| number(load.bytes_per_second / MB)),
                    ),
                    number(load.calls_per_second),
                    optional(shares_bytes.then(|| percent(load.share))),
                    optional(goal.or(load.goal_share.map(percent))),
                    number(load.latency_ms.p99),
                    number(load.latency_ms.worst),
                    optional(load.stats_bytes_per_second.map(|rate| number(rate / MB))),
                    optional(load.stats_device_share.filter(|_| is_shared).map(percent)),
                ]);
            }
            if shares_bytes {
                table
                    .row(["", "total", "", &number(phase.bytes_per_second / MB)].map(String::from));
            }
        }
        table.without_empty()
    }

    /// The chart of the loads that are shown in calls a second or, without `in_calls`, of those
    /// shown in MB/s.
    fn panel(&self, scenario: &Scenario, in_calls: bool) -> Option<Panel> {
        let mut series = Vec::new();
        for (colour, trace) in self.traces.iter().enumerate() {
            let load = scenario.loads().find(|load| load.name == trace.load)?;
            if load.work.is_small() == in_calls && load.work.is_steady() {
                series.push(Series {
                    name: Some(trace.load.clone()),
                    colour,
                    points: self.curve(trace, in_calls),
                });
                series.extend(self.goals(trace, colour).filter(|_| !in_calls));
            }
        }
        let bands = self.phases.iter().map(|phase| Band {
            name: phase.name.clone(),
            from: phase.window_seconds[0],
            to: phase.window_seconds[1],
        });
        (!series.is_empty()).then(|| Panel {
            title: String::new(),
            x_label: "seconds",
            y_label: if in_calls { "calls a second" } else { "MB/s" },
            series,
            bands: bands.collect(),
        })
    }

    fn curve(&self, trace: &Trace, in_calls: bool) -> Vec<(f64, f64)> {
        let (counts, scale) = if in_calls {
            (&trace.calls, 1.0)
        } else {
            (&trace.bytes, MB)
        };
        let (mut points, mut start) = (Vec::new(), 0);
        // Phase by phase, so that no change shows before its cause.
        for phase in &self.phases {
            let end = (phase.window_seconds[1] / self.tick_seconds).round() as usize;
            points.extend((start..=end).step_by(2).map(|tick| {
                let from = start.max(tick.saturating_sub(SMOOTHING_TICKS / 2));
                let around = &counts[from..end.min(tick + SMOOTHING_TICKS / 2)];
                let mean = around.iter().sum::<u64>() as f64 / around.len() as f64;
                (
                    tick as f64 * self.tick_seconds,
                    mean / self.tick_seconds / scale,
                )
            }));
            start = end;
        }
        points
    }

    fn goals(&self, trace: &Trace, colour: usize) -> impl Iterator<Item = Series> {
        self.phases.iter().filter_map(move |phase| {
            let load = phase.load(&trace.load)?;
            let by_weight = load.goal_share.map(|share| share * phase.bytes_per_second);
            let level = load.goal_bytes_per_second.or(by_weight)? / MB;
            Some(Series {
                name: None,
                colour,
                points: phase.window_seconds.map(|time| (time, level)).to_vec(),
            })
        })
    }
}

fn optional(cell: Option<String>) -> String {
    cell.unwrap_or_default()
}

impl fmt::Display for Conclusion {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::OfRaw {
                phase,
                raw_bytes_per_second,
                fraction,
            } => {
                let (part, raw) = (percent(*fraction), number(raw_bytes_per_second / MB));
                write!(
                    out,
                    "{phase}: {part} of the {raw} MB/s that the raw device streams"
                )
            }
            Self::OfPlain {
                phase,
                plain_bytes_per_second,
                fraction,
            } => {
                let (part, plain) = (percent(*fraction), number(plain_bytes_per_second / MB));
                write!(
                    out,
                    "{phase}: {part} of the {plain} MB/s that plain ext4 gives"
                )
            }
            Self::Against {
                load,
                phase,
                baseline,
                fraction,
            } => {
                let part = percent(*fraction);
                write!(
                    out,
                    "{phase}: {load} has {part} of its rate in \"{baseline}\""
                )
            }
            Self::Arrival {
                load,
                seconds: Some(seconds),
            } => {
                write!(out, "{load} has its rate {seconds:.1} s after it arrives")
            }
            Self::Arrival {
                load,
                seconds: None,
            } => write!(out, "{load} never gets going"),
            Self::LongestWait {
                load,
                phase,
                seconds,
            } => {
                write!(
                    out,
                    "{phase}: the longest wait is {seconds:.2} s, in {load}"
                )
            }
        }
    }
}
