//! The same jobs on qosfs and on other file systems, in turn on one device or over one directory.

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

use super::below::Below;
use super::disk::SimulatedDisk;
use super::loop_device::LoopDevice;
use super::rig::{BelowKind, DiskSet, Rig, Testbed, mkfs};
use super::status_line::StatusLine;
use super::{GIB, Setting};
use crate::device::Model;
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

/// The block device or the directory that the contenders take turns on.
enum Ground {
    Image(LoopDevice),
    /// The loop device is declared first, so that it lets go of the disk first.
    Model(LoopDevice, SimulatedDisk),
    Given(PathBuf),
    Directory(Option<Below>),
}

impl Speed {
    pub fn run(&self, rig: &mut Rig, settings: &[Setting]) -> Result<LabReport> {
        ensure!(
            nix::unistd::geteuid().is_root(),
            "speed mounts other file systems; run it as root"
        );
        let is_over = matches!(rig.testbed, Testbed::Over(..));
        if let Some(misfit) = self.contenders.iter().find(|it| !it.can_run(is_over)) {
            let remedy = if is_over { "leave out" } else { "add" };
            bail!("to compare with {misfit}, {remedy} --over");
        }
        let progress = StatusLine::new("speed");
        progress.step("setting up");
        let mut ground = Ground::claim(rig)?;
        let workshop = Workshop::new(rig.scratch(), &self.jobs, &self.tree)?;
        let mut results = Results::default();
        // Round by round, so that a noisy minute does not fall on one contender alone.
        for round in 1..=self.rounds {
            for &contender in &self.contenders {
                progress.step(&format!("round {round} of {}, {contender}", self.rounds));
                let device = ground.format_for(contender, rig.scratch())?;
                for job in SpeedJob::with_prerequisites(&self.jobs) {
                    progress.detail(job.description().to_owned());
                    let mount = contender.mount(device, rig.scratch(), settings)?;
                    results.add(job, contender, workshop.perform(job, mount)?);
                }
            }
        }
        let title = format!(
            "medians of {} rounds {}",
            self.rounds,
            if is_over {
                "over tmpfs".to_owned()
            } else {
                format!("on {}", ground.path().display())
            }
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
            Testbed::Over(BelowKind::Tmpfs, None) => Ok(Self::Directory(None)),
            _ => bail!("speed runs on a loop device of its own, on one --device, or --over tmpfs"),
        }
    }

    fn path(&self) -> &Path {
        match self {
            Self::Image(device) | Self::Model(device, _) => device.path(),
            Self::Given(path) => path,
            Self::Directory(below) => below.as_ref().expect("it has been made").dir(),
        }
    }

    fn format_for(&mut self, contender: Contender, scratch: &Path) -> Result<&Path> {
        match self {
            Self::Image(device) => device.erase()?,
            Self::Model(_, disk) => disk.set_timed(false),
            Self::Given(_) => {}
            Self::Directory(below) => {
                drop(below.take());
                let fresh = Below::make(BelowKind::Tmpfs, Model::Instant, 0, scratch)?;
                return Ok(below.insert(fresh).dir());
            }
        }
        contender.format(self.path())?;
        if let Self::Model(_, disk) = self {
            disk.set_timed(true);
        }
        Ok(self.path())
    }
}
