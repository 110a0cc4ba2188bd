//! The same jobs on qosfs and on other file systems, in turn on one device.

mod contender;
mod jobs;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use serde_json::json;

pub use contender::Contender;
pub use jobs::SpeedJob;

use super::loop_device::LoopDevice;
use super::rig::{Rig, Testbed, mkfs};
use super::status_line::StatusLine;
use super::{GIB, Setting};
use crate::lab::report::{LabReport, number};
use crate::stats::Columns;
use jobs::Workshop;

const IMAGE_BYTES: u64 = 2 * GIB;

pub struct Speed {
    pub contenders: Vec<Contender>,
    pub jobs: Vec<SpeedJob>,
    pub rounds: usize,
    /// The source tree of the jobs that need one.
    pub tree: PathBuf,
}

#[derive(Default)]
struct Results(BTreeMap<(SpeedJob, Contender), Vec<f64>>);

impl Speed {
    pub fn run(&self, rig: &mut Rig, settings: &[Setting]) -> Result<LabReport> {
        ensure!(
            nix::unistd::geteuid().is_root(),
            "speed mounts ext4 on a loop device; run it as root"
        );
        let progress = StatusLine::new("speed");
        progress.step("setting up");
        let (device, image) = claim_device(rig)?;
        let workshop = Workshop::new(rig.scratch(), &self.jobs, &self.tree)?;
        let mut results = Results::default();
        // Round by round, so that a noisy minute does not fall on one contender alone.
        for round in 1..=self.rounds {
            for &contender in &self.contenders {
                progress.step(&format!("round {round} of {}, {contender}", self.rounds));
                image.iter().try_for_each(LoopDevice::erase)?;
                contender.format(&device)?;
                for job in SpeedJob::with_prerequisites(&self.jobs) {
                    progress.detail(job.description().to_owned());
                    let mount = contender.mount(&device, rig.scratch(), settings)?;
                    let figure = workshop.perform(job, mount.dir())?;
                    mount.unmount()?;
                    results.0.entry((job, contender)).or_default().push(figure);
                }
            }
        }
        Ok(self.report(&device, &results))
    }

    fn report(&self, device: &Path, results: &Results) -> LabReport {
        use Contender::{Ext4, Fifo, Fuse2fs, Ntfs3g, Qosfs};
        let rivals = [
            (">× ext4", &[Ext4][..]),
            (">× best peer", &[Fuse2fs, Ntfs3g]),
            (">× fifo", &[Fifo]),
        ];
        let names: Vec<_> = self
            .contenders
            .iter()
            .map(|each| format!(">{each}"))
            .collect();
        let headings = ["job"].into_iter().chain(names.iter().map(String::as_str));
        let mut table = Columns::new(
            &headings
                .chain(rivals.map(|rival| rival.0))
                .collect::<Vec<_>>(),
        );
        for job in SpeedJob::with_prerequisites(&self.jobs) {
            let medians = self
                .contenders
                .iter()
                .map(|&each| results.median(job, each).map(number));
            let ratios = rivals.map(|(_, others)| {
                let speeds = others.iter().filter_map(|&other| results.speed(job, other));
                let ratio = results.speed(job, Qosfs)? / speeds.reduce(f64::max)?;
                Some(format!("{ratio:.2}"))
            });
            let cells = medians.chain(ratios).map(Option::unwrap_or_default);
            table.row([job.description().to_owned()].into_iter().chain(cells));
        }
        let rounds = results.0.iter().map(|((job, contender), rounds)| {
            json!({"job": job.description(), "file_system": contender.to_string(), "rounds": rounds})
        });
        LabReport {
            text: format!(
                "speed: medians of {} rounds on {}; the ratios are of qosfs's speed\n{}",
                self.rounds,
                device.display(),
                table.without_empty()
            ),
            json: rounds.collect(),
            panels: Vec::new(),
        }
    }
}

fn claim_device(rig: &mut Rig) -> Result<(PathBuf, Option<LoopDevice>)> {
    match &mut rig.testbed {
        Testbed::Simulated(None) => {
            let image = LoopDevice::create(&rig.images, IMAGE_BYTES)?;
            Ok((image.path().to_owned(), Some(image)))
        }
        Testbed::Devices { slow, fast, force } if slow.len() == 1 && fast.is_empty() => {
            // The other formatters overwrite anything. Ours goes first, since it refuses a device
            // that holds data.
            mkfs(slow, fast, *force)?;
            *force = true;
            Ok((slow[0].clone(), None))
        }
        _ => bail!("speed runs on a loop device of its own, or on one --device"),
    }
}

impl Results {
    fn median(&self, job: SpeedJob, contender: Contender) -> Option<f64> {
        let mut rounds = self.0.get(&(job, contender))?.clone();
        rounds.sort_by(f64::total_cmp);
        Some(rounds[(rounds.len() - 1) / 2].midpoint(rounds[rounds.len() / 2]))
    }

    /// More is better, whether the job gives a rate or a time.
    fn speed(&self, job: SpeedJob, contender: Contender) -> Option<f64> {
        let median = self.median(job, contender)?;
        Some(if job.uses_tree() {
            median.recip()
        } else {
            median
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ratios_compare_medians_with_the_better_peer_for_rates_and_for_times() {
        let speed = Speed {
            contenders: vec![Contender::Qosfs, Contender::Fuse2fs, Contender::Ntfs3g],
            jobs: vec![SpeedJob::Write, SpeedJob::Unpack],
            rounds: 3,
            tree: PathBuf::new(),
        };
        let mut results = Results::default();
        for &job in &speed.jobs {
            let rounds = [vec![900.0, 1.0, 60.0], vec![20.0], vec![30.0, 50.0]];
            results
                .0
                .extend(speed.contenders.iter().map(|&each| (job, each)).zip(rounds));
        }
        let text = speed.report(Path::new("disk"), &results).text;
        let ratios = text
            .lines()
            .skip(2)
            .filter_map(|line| line.rsplit(' ').next());
        assert!(ratios.eq(["1.50", "0.33"]), "{text}");
    }
}
