//! Runs a scenario's phases, and reads the stats file at the edges of each window.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use nix::sys::signal::Signal;
use serde_json::Value;

use super::class_file::process_name;
use super::files;
use super::scenario::{BenchLoad, Phase, Scenario};
use super::worker::{Assignment, CallTally, TICK, now};
use crate::lab::bench::process::{ChildProcess, check_interrupt, qosfs};
use crate::lab::bench::status_line::StatusLine;
use crate::lab::bench::{MB, Setting};
use crate::lab::report::number;
use crate::runtime::{MILLISECOND, Nanos, SECOND};

/// Allowed for starting each process, so that all are ready at the origin.
const SPAWN_TIME: Nanos = 10 * MILLISECOND;

pub struct Recording {
    /// One for each process.
    pub tallies: Vec<(BenchLoad, CallTally)>,
    /// The stats file at the start and the end of each window; null where there is none.
    pub stats: Vec<[Value; 2]>,
    /// For each phase, the modes that the policy went through, if it has any.
    pub modes: Vec<Vec<String>>,
}

/// By how much one of a class's counters grew between two readings of the stats file.
pub fn growth([before, after]: &[Value; 2], class: &str, counters: &[&str]) -> Option<f64> {
    let read = |stats: &Value, counter: &str| stats["classes"][class][counter].as_f64();
    let growths = counters.iter();
    growths
        .map(|counter| Some(read(after, counter)? - read(before, counter)?))
        .sum()
}

/// The processes work in `dir`, which is on `mount`.
pub fn run(
    scenario: &Scenario,
    mount: &Path,
    dir: &Path,
    progress: &StatusLine,
    reload: impl Fn(&[Setting]) -> Result<()>,
) -> Result<Recording> {
    let stints = scenario.stints();
    let processes: usize = stints.iter().map(|(load, _)| load.processes).sum();
    let mut timeline = Timeline {
        mount,
        progress,
        origin: now() + 2 * TICK + SPAWN_TIME * processes as Nanos,
        workers: Vec::new(),
        modes: Vec::new(),
    };
    let windows = scenario.windows();
    for (load, phases) in stints {
        let start = windows[phases.start].start - scenario.phases[phases.start].warm_up;
        for process in 0..load.processes {
            let files = files::of_process(load, process).into_iter();
            let assignment = Assignment {
                process_name: process_name(&load.class),
                uid: scenario.uid_of(load),
                files: files.map(|(name, _)| name).collect(),
                work: load.work,
                seed: timeline.workers.len() as u64,
                origin: timeline.origin,
                active: start..windows[phases.end - 1].end,
                windows: windows.clone(),
            };
            let mut command = qosfs("bench-worker");
            command
                .arg(serde_json::to_string(&assignment)?)
                .current_dir(dir);
            timeline
                .workers
                .push((load, ChildProcess::spawn(&mut command)?));
        }
    }

    let (mut stats, mut modes) = (Vec::new(), Vec::new());
    for (phase, window) in scenario.phases.iter().zip(windows) {
        progress.step(&phase.name);
        let mut settings = phase.settings.clone();
        if let Some((class, part)) = phase.reserves {
            let last = stats.len() - 1;
            let operations = growth(&stats[last], class, &["read_ops", "write_ops"]);
            let rate =
                operations.unwrap_or(0.0) * SECOND as f64 / scenario.phases[last].window as f64;
            let key = format!("class.{class}.reserve_iops");
            settings.push(Setting::new(&key, &(part * rate).round().to_string()));
        }
        if !settings.is_empty() {
            reload(&settings)?;
        }
        timeline.watch(phase, window.start)?;
        let at_start = timeline.stats();
        timeline.watch(phase, window.end)?;
        stats.push([at_start, timeline.stats()]);
        timeline.modes.dedup();
        modes.push(std::mem::take(&mut timeline.modes));
    }
    progress.step("finishing");
    let tallies = (timeline.workers.iter_mut())
        .map(|(load, worker)| Ok((load.clone(), serde_json::from_str(&worker.finish()?)?)))
        .collect::<Result<_>>()?;
    Ok(Recording {
        tallies,
        stats,
        modes,
    })
}

struct Timeline<'a> {
    mount: &'a Path,
    progress: &'a StatusLine,
    origin: Nanos,
    workers: Vec<(&'a BenchLoad, ChildProcess)>,
    modes: Vec<String>,
}

impl Timeline<'_> {
    fn stats(&self) -> Value {
        let text = std::fs::read(self.mount.join(".qosfs/stats.json")).unwrap_or_default();
        serde_json::from_slice(&text).unwrap_or_default()
    }

    /// Shows the rates each second until `end`, and stops early if a worker fails.
    fn watch(&mut self, phase: &Phase, end: Nanos) -> Result<()> {
        let (mut shown_at, mut shown) = (now(), self.stats());
        while let Some(left) = (self.origin + end).checked_sub(now()) {
            std::thread::sleep(Duration::from_nanos(left.min(TICK)));
            check_interrupt()?;
            if now() - shown_at >= SECOND {
                for (_, worker) in &mut self.workers {
                    worker.has_ended()?;
                }
                let readings = [shown, self.stats()];
                let seconds = (now() - shown_at) as f64 / SECOND as f64;
                self.progress.detail(live_rates(phase, &readings, seconds));
                self.modes.extend(
                    readings
                        .iter()
                        .filter_map(|stats| Some(stats["mode"].as_str()?.to_owned())),
                );
                [_, shown] = readings;
                shown_at = now();
            }
        }
        Ok(())
    }
}

impl Drop for Timeline<'_> {
    /// Signals all before waiting for any, since each may take a moment to leave its call.
    fn drop(&mut self) {
        for (_, worker) in &mut self.workers {
            worker.signal(Signal::SIGKILL);
        }
    }
}

fn live_rates(phase: &Phase, readings: &[Value; 2], seconds: f64) -> String {
    let mut loads: Vec<_> = phase.loads.iter().collect();
    loads.dedup_by_key(|load| &load.class);
    let rates = loads.into_iter().filter_map(|load| {
        let (counters, scale, unit) = match load.work.is_small() {
            true => (["read_ops", "write_ops"], 1.0, "calls/s"),
            false => (["read_bytes", "write_bytes"], MB, "MB/s"),
        };
        let rate = growth(readings, &load.class, &counters)? / seconds / scale;
        Some(format!("{} {:>5} {unit}", load.class, number(rate)))
    });
    rates.collect::<Vec<_>>().join("   ")
}
