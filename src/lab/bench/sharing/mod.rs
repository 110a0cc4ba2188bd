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

use std::path::Path;

use anyhow::{Result, ensure};

pub use adjust::Adjustments;
pub use catalog::{STANDARD, catalog, demo};
pub use neighbour::{Neighbour, WorkKind};
pub use scenario::Scenario;

use super::status_line::StatusLine;
use super::{Rig, Testbed};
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
            _ => self.measure_on_new_volume(rig, &progress),
        }
    }

    fn measure_on_mount(&self, mount: &Path, progress: &StatusLine) -> Result<Outcome> {
        let dir = files::directory_in(mount)?;
        files::create(self, dir.path())?;
        let site = Site {
            mount,
            dir: dir.path(),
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
            let mount = volume.mount(&self.class_file())?;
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
            mount.unmount()?;
        }
        Ok(Outcome::new(
            self,
            volume.description.clone(),
            raw_rate,
            recording,
        ))
    }
}
