//! How classes share a device, as their processes see it.

mod adjust;
mod catalog;
mod class_file;
mod files;
mod outcome;
mod render;
mod scenario;
mod timeline;
mod work;
pub mod worker;

use std::path::Path;

use anyhow::Result;

pub use adjust::Adjustments;
pub use catalog::{STANDARD, catalog, demo};
pub use scenario::Scenario;

use super::status_line::StatusLine;
use super::{Rig, Setting, Testbed};
use crate::lab::report::LabReport;
use outcome::Outcome;
use scenario::Figure;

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

    fn measure(&self, rig: &mut Rig) -> Result<Outcome> {
        let progress = StatusLine::new(self.name);
        progress.step("setting up");
        match &rig.testbed {
            Testbed::Mount(dir) => self.measure_on_mount(dir, &progress),
            _ => self.measure_on_new_volume(rig, &progress),
        }
    }

    fn measure_on_mount(&self, mount: &Path, progress: &StatusLine) -> Result<Outcome> {
        anyhow::ensure!(
            self.phases
                .iter()
                .all(|phase| phase.settings.is_empty() && phase.reserves.is_none()),
            "{} changes the class file as it runs, so it needs a mount of its own; \
             leave out --mount",
            self.name
        );
        let dir = files::directory_in(mount)?;
        files::create(self, dir.path())?;
        let recording = timeline::run(self, mount, dir.path(), progress, |_| Ok(()))?;
        Ok(Outcome::new(
            self,
            mount.display().to_string(),
            None,
            recording,
        ))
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
        let mount = volume.mount(&self.class_file(&[]))?;
        let reload = |settings: &[Setting]| mount.reload(&self.class_file(settings));
        let recording = timeline::run(self, mount.dir(), mount.dir(), progress, reload)?;
        mount.unmount()?;
        Ok(Outcome::new(
            self,
            volume.description.clone(),
            raw_rate,
            recording,
        ))
    }
}
