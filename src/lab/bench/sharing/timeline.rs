//! Runs a scenario's phases, and reads the stats file at the edges of each window.

use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use nix::sys::signal::Signal;
use serde_json::Value;

use super::class_file::process_name;
use super::files;
use super::scenario::{BenchLoad, Phase, Scenario};
use super::worker::Assignment;
use super::worker::meter::{CallTally, TICK, now};
use crate::lab::bench::process::{ChildProcess, check_interrupt, qosfs, wait_until};
use crate::lab::bench::status_line::StatusLine;
use crate::lab::bench::{MB, Setting};
use crate::lab::report::number;
use crate::runtime::{Nanos, SECOND};

#[derive(Default)]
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

/// Where the processes of a scenario work.
pub struct Site<'a> {
    pub mount: &'a Path,
    /// It is on `mount`.
    pub dir: &'a Path,
    /// Puts a class file in force.
    pub reload: &'a dyn Fn(&str) -> Result<()>,
}

impl Recording {
    /// Runs the scenario's next `phases`, which are those of one mount.
    pub fn add(
        &mut self,
        scenario: &Scenario,
        phases: Range<usize>,
        site: &Site,
        progress: &StatusLine,
    ) -> Result<()> {
        let mut timeline = Timeline::start(scenario, &phases, site, progress)?;
        let windows = scenario.windows();
        for (phase, window) in scenario.phases[phases.clone()].iter().zip(&windows[phases]) {
            progress.step(&phase.name);
            if phase.changes_class_file() {
                let mut settings = phase.settings.clone();
                settings.extend(self.reservation(scenario, phase));
                (site.reload)(&scenario.changed_class_file(&settings, phase.first_rules))?;
            }
            timeline.watch(phase, window.start)?;
            let at_start = timeline.stats();
            timeline.watch(phase, window.end)?;
            self.stats.push([at_start, timeline.stats()]);
            timeline.modes.dedup();
            self.modes.push(std::mem::take(&mut timeline.modes));
        }
        progress.step("finishing");
        for (load, worker) in &mut timeline.workers {
            let tally = serde_json::from_str(&worker.finish()?)?;
            self.tallies.push((load.clone(), tally));
        }
        Ok(())
    }

    /// The setting that [`Phase::reserves`] asks for.
    fn reservation(&self, scenario: &Scenario, phase: &Phase) -> Option<Setting> {
        let (class, part) = phase.reserves?;
        let last = self.stats.len() - 1;
        let operations = growth(&self.stats[last], class, &["read_ops", "write_ops"]);
        let rate = operations.unwrap_or(0.0) * SECOND as f64 / scenario.phases[last].window as f64;
        let key = format!("class.{class}.reserve_iops");
        Some(Setting::new(&key, &(part * rate).round().to_string()))
    }
}

struct Timeline<'a> {
    mount: &'a Path,
    progress: &'a StatusLine,
    /// When the scenario would have started, had there been no pauses for remounts.
    origin: Nanos,
    workers: Vec<(&'a BenchLoad, ChildProcess)>,
    modes: Vec<String>,
}

impl<'a> Timeline<'a> {
    /// Returns once the workers of `phases` are ready, and know when to begin.
    fn start(
        scenario: &'a Scenario,
        phases: &Range<usize>,
        site: &Site<'a>,
        progress: &'a StatusLine,
    ) -> Result<Self> {
        let mut timeline = Self {
            mount: site.mount,
            progress,
            origin: 0,
            workers: Vec::new(),
            modes: Vec::new(),
        };
        let is_qosfs = timeline.stats().is_object();
        let mut windows = scenario.windows();
        // A call that ends late must not count in the windows of the next mount.
        windows[phases.end..].fill(0..0);
        let start_of = |phase: usize| windows[phase].start - scenario.phases[phase].warm_up;
        let stints = scenario.stints().into_iter();
        for (load, stint) in stints.filter(|(_, stint)| phases.contains(&stint.start)) {
            let uid = scenario.uid_of(load);
            let escapes_rules = is_qosfs && uid.is_none() && load.work.starts_programs();
            for process in 0..load.processes {
                let files = files::of_process(load, process).into_iter();
                let assignment = Assignment {
                    process_name: process_name(&load.class),
                    uid,
                    runs_in: escapes_rules.then(|| load.class.clone()),
                    files: files.map(|(name, _)| name).collect(),
                    work: load.work.clone(),
                    process,
                    processes: load.processes,
                    seed: timeline.workers.len() as u64,
                    active: start_of(stint.start)..windows[stint.end - 1].end,
                    windows: windows.clone(),
                };
                let mut command = qosfs("bench-worker");
                command.arg(serde_json::to_string(&assignment)?);
                let worker = ChildProcess::spawn_with_input(command.current_dir(site.dir))?;
                timeline.workers.push((load, worker));
            }
        }
        for (_, worker) in &mut timeline.workers {
            wait_until(|| Ok(worker.has_ended()? || worker.has_printed()?))?;
        }
        timeline.origin = now() + TICK - start_of(phases.start);
        for (_, worker) in &mut timeline.workers {
            worker.give_input(&timeline.origin.to_string())?;
        }
        Ok(timeline)
    }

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
            worker.signal(Signal::SIGTERM);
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
