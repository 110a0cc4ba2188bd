//! How classes share a device, as their processes see it.

mod adjust;
mod catalog;
mod class_file;
mod files;
mod neighbour;
mod outcome;
mod render;
mod scenario;
mod timeline;
mod work;
pub mod worker;

use std::ops::Range;
use std::path::Path;

use anyhow::{Result, ensure};

pub use adjust::Adjustments;
pub use catalog::{STANDARD, catalog, demo};
pub use neighbour::{Neighbour, WorkKind};
pub use scenario::Scenario;

use super::below::Below;
use super::mount::Mount;
use super::status_line::StatusLine;
use super::{BelowKind, Rig, Testbed};
use crate::lab::report::LabReport;
use outcome::Outcome;
use scenario::{Figure, Phase};
use timeline::{Recording, Site};
use work::{Route, Work};

impl Scenario {
    pub fn run(&self, rig: &mut Rig) -> Result<LabReport> {
        self.measure(rig)?.report(self)
    }

    /// As [`Scenario::run`], with only the figures that tell the story.
    pub fn run_briefly(&self, rig: &mut Rig) -> Result<LabReport> {
        let outcome = self.measure(rig)?;
        Ok(LabReport {
            text: outcome.summary(),
            ..outcome.report(self)?
        })
    }

    /// Refuses a scenario that this machine or this user cannot run, before any time is spent.
    pub fn check(&self, testbed: &Testbed) -> Result<()> {
        let name = self.name;
        let has = |is_so: fn(&Work) -> bool| self.loads().any(|load| is_so(&load.work));
        if has(|work| *work == Work::Pgbench) {
            worker::postgres::find_programs()?;
        }
        ensure!(
            !has(|work| work.route() != Route::Straight) || nix::unistd::geteuid().is_root(),
            "{name} mounts overlayfs and sets up loop devices; run it as root"
        );
        ensure!(
            self.classes.iter().all(|class| class.parent().is_none())
                || nix::unistd::geteuid().is_root(),
            "{name} needs a user for each class; run it as root"
        );
        if let Testbed::Over(kind, _) = testbed {
            ensure!(
                nix::unistd::geteuid().is_root(),
                "--over mounts other file systems; run it as root"
            );
            ensure!(
                self.disks.slow.len() == 1 && self.disks.fast.is_empty(),
                "{name} needs a pool of devices, and so a volume; leave out --over"
            );
            ensure!(
                *kind != BelowKind::Share || !has(|work| work.pattern().is_none()),
                "the simulated share has only plain files, and {name} needs more"
            );
        }
        if let Testbed::Mount(_) = testbed {
            ensure!(
                !self.phases.iter().any(Phase::changes_class_file),
                "{name} changes the class file as it runs, so it needs a mount of its own; \
                 leave out --mount"
            );
            ensure!(
                !has(|work| matches!(work, Work::LookUps { .. })),
                "look-ups are cold only on a new mount; leave out --mount"
            );
        }
        Ok(())
    }

    fn measure(&self, rig: &mut Rig) -> Result<Outcome> {
        let progress = StatusLine::new(self.name);
        progress.step("setting up");
        match &rig.testbed {
            Testbed::Mount(dir) => self.measure_on_mount(dir, &progress),
            &Testbed::Over(kind, model) => {
                let model = model.unwrap_or(self.disks.slow[0]);
                let below = Below::make(kind, model, self.disks.size_bytes, rig.scratch())?;
                self.measure_over(&below, &rig.scratch().join("mount"), &progress)
            }
            _ => self.measure_on_new_volume(rig, &progress),
        }
    }

    fn measure_on_mount(&self, mount: &Path, progress: &StatusLine) -> Result<Outcome> {
        let dir = files::directory_in(mount)?;
        files::create(self, dir.path())?;
        self.record_at(mount, dir.path(), progress)
    }

    /// On a mount that is not the benchmark's to configure. `dir` has the files.
    fn record_at(&self, mount: &Path, dir: &Path, progress: &StatusLine) -> Result<Outcome> {
        let site = Site {
            mount,
            dir,
            reload: &|_| Ok(()),
        };
        let mut recording = Recording::default();
        for phases in self.mounts() {
            recording.add(self, phases, &site, progress)?;
        }
        Ok(Outcome::new(
            self,
            mount.display().to_string(),
            None,
            recording,
        ))
    }

    fn without_settings(&self) -> Self {
        Self {
            settings: Vec::new(),
            ..self.clone()
        }
    }

    fn measure_on_new_volume(&self, rig: &mut Rig, progress: &StatusLine) -> Result<Outcome> {
        let volume = rig.format(self.disks)?;
        // The files are made on a mount without the scenario's limits, which would slow that down.
        // The volume is then mounted anew, so that the daemon starts with nothing cached and
        // nothing learnt about the device.
        let mount = volume.mount("")?;
        files::create(self, mount.dir())?;
        mount.unmount()?;

        volume.set_timed(true);
        let needs_raw_rate = (self.figures.iter()).any(|figure| matches!(figure, Figure::OfRaw(_)));
        let raw_rate = match needs_raw_rate {
            true => volume.raw_bytes_per_second()?,
            false => None,
        };
        let mut recording = Recording::default();
        for phases in self.mounts() {
            self.record_on(
                volume.mount(&self.class_file())?,
                phases,
                &mut recording,
                progress,
            )?;
        }
        Ok(Outcome::new(
            self,
            volume.description.clone(),
            raw_rate,
            recording,
        ))
    }

    fn measure_over(&self, below: &Below, dir: &Path, progress: &StatusLine) -> Result<Outcome> {
        let attached = below.attach()?;
        files::create(self, below.dir())?;
        attached.map(Mount::unmount).transpose()?;
        below.set_timed();
        let mut recording = Recording::default();
        for phases in self.mounts() {
            let attached = below.attach()?;
            let mount = Mount::qosfs_over(below.dir(), dir, &self.class_file())?;
            self.record_on(mount, phases, &mut recording, progress)?;
            attached.map(Mount::unmount).transpose()?;
        }
        let target = format!("qosfs over {}", below.description);
        let mut outcome = Outcome::new(self, target, None, recording);
        // The raw device says little of what the file system below could give.
        for figure in &self.figures {
            if let Figure::OfRaw(phase) = *figure
                && let Some((mount, _bound)) = below.attach_with_bounded_cache()?
            {
                let plain = self.record_at(mount.dir(), mount.dir(), progress)?;
                outcome.compare_with_plain(phase, &plain);
                mount.unmount()?;
            }
        }
        Ok(outcome)
    }

    /// Unmounts afterwards.
    fn record_on(
        &self,
        mount: Mount,
        phases: Range<usize>,
        recording: &mut Recording,
        progress: &StatusLine,
    ) -> Result<()> {
        let site = Site {
            mount: mount.dir(),
            dir: mount.dir(),
            reload: &|class_file| mount.reload(class_file),
        };
        recording.add(self, phases, &site, progress)?;
        if self.sets_rates() {
            // The unmount waits for prefetches, which a limit could hold for minutes.
            mount.reload(&self.without_settings().class_file())?;
        }
        mount.unmount()
    }
}
