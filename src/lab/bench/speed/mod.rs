//! The same jobs on qosfs and on other file systems, in turn on one device.

mod contender;
mod jobs;
mod results;
mod stopwatch;
mod table;
mod tree;

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};

pub use contender::Contender;
pub use jobs::SpeedJob;

use super::disk::SimulatedDisk;
use super::loop_device::LoopDevice;
use super::rig::{DiskSet, Rig, Testbed, mkfs};
use super::status_line::StatusLine;
use super::{GIB, Setting};
use crate::lab::report::LabReport;
use jobs::Workshop;
use results::Results;

const IMAGE_BYTES: u64 = 2 * GIB;

pub struct Speed {
    pub contenders: Vec<Contender>,
    pub jobs: Vec<SpeedJob>,
    pub rounds: usize,
    /// The source tree of the jobs that need one.
    pub tree: PathBuf,
}

/// The block device that the contenders take turns on.
enum Ground {
    Image(LoopDevice),
    /// The loop device is declared first, so that it lets go of the disk first.
    Model(LoopDevice, SimulatedDisk),
    Given(PathBuf),
}

impl Speed {
    pub fn run(&self, rig: &mut Rig, settings: &[Setting]) -> Result<LabReport> {
        ensure!(
            nix::unistd::geteuid().is_root(),
            "speed mounts ext4 on a loop device; run it as root"
        );
        let progress = StatusLine::new("speed");
        progress.step("setting up");
        let ground = Ground::claim(rig)?;
        let workshop = Workshop::new(rig.scratch(), &self.jobs, &self.tree)?;
        let mut results = Results::default();
        // Round by round, so that a noisy minute does not fall on one contender alone.
        for round in 1..=self.rounds {
            for &contender in &self.contenders {
                progress.step(&format!("round {round} of {}, {contender}", self.rounds));
                let device = ground.format_for(contender)?;
                for job in SpeedJob::with_prerequisites(&self.jobs) {
                    progress.detail(job.description().to_owned());
                    let mount = contender.mount(device, rig.scratch(), settings)?;
                    results.add(job, contender, workshop.perform(job, mount)?);
                }
            }
        }
        let title = format!(
            "medians of {} rounds on {}",
            self.rounds,
            ground.path().display()
        );
        Ok(results.report(&title, &self.contenders))
    }
}

impl Ground {
    fn claim(rig: &mut Rig) -> Result<Self> {
        let disk_path = rig.scratch().join("disk");
        match &mut rig.testbed {
            Testbed::Simulated(None) => {
                LoopDevice::create(&rig.images, IMAGE_BYTES).map(Self::Image)
            }
            Testbed::Simulated(Some(model)) => {
                let disk = SimulatedDisk::serve(&disk_path, *model, DiskSet::DRIVE.size_bytes)?;
                Ok(Self::Model(LoopDevice::over(&disk_path)?, disk))
            }
            Testbed::Devices { slow, fast, force } if slow.len() == 1 && fast.is_empty() => {
                // The other formatters overwrite anything. Ours goes first, since it refuses a
                // device that holds data.
                mkfs(slow, fast, *force)?;
                *force = true;
                Ok(Self::Given(slow[0].clone()))
            }
            _ => bail!("speed runs on a loop device of its own, or on one --device"),
        }
    }

    fn path(&self) -> &Path {
        match self {
            Self::Image(device) | Self::Model(device, _) => device.path(),
            Self::Given(path) => path,
        }
    }

    fn format_for(&self, contender: Contender) -> Result<&Path> {
        match self {
            Self::Image(device) => device.erase()?,
            Self::Model(_, disk) => disk.set_timed(false),
            Self::Given(_) => {}
        }
        contender.format(self.path())?;
        if let Self::Model(_, disk) = self {
            disk.set_timed(true);
        }
        Ok(self.path())
    }
}
