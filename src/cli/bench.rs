use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use clap::{ValueEnum, value_parser};

use super::output::Output;
use crate::device::Model;
use crate::lab::bench::sharing::{self, Adjustments, Neighbour, Scenario, WorkKind};
use crate::lab::bench::speed::{Contender, Speed, SpeedJob};
use crate::lab::bench::{BelowKind, Rig, Setting, Testbed, ageing, decisions, scale};
use crate::lab::report::LabReport;
use crate::runtime::SECOND;
use crate::stats::Columns;

/// Measure sharing and speed with real processes on a real mount
///
/// By default it runs the standard workloads on a simulated hard drive, which needs no root.
#[derive(clap::Args)]
pub struct Args {
    /// The benchmarks to run; see --list
    #[arg(value_name = "BENCHMARK", default_values = sharing::STANDARD)]
    names: Vec<String>,
    /// List the benchmarks
    #[arg(long, exclusive = true)]
    list: bool,
    /// The scheduling policy
    #[arg(long)]
    policy: Option<String>,
    /// Set a key of the class file, such as class.high.latency=30ms
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<Setting>,
    #[command(flatten)]
    output: Output,
    #[command(flatten, next_help_heading = "Where to run")]
    location: Location,
    #[command(flatten, next_help_heading = "Sharing benchmarks")]
    sharing: Sharing,
    #[command(flatten, next_help_heading = "Sizes")]
    size: Size,
}

#[derive(clap::Args)]
struct Location {
    /// The kind of simulated disk [default: the benchmark's own]
    #[arg(long, conflicts_with_all = ["device", "mount"])]
    disk: Option<DiskModel>,
    /// FORMAT this device and run on it; repeat for a pool
    #[arg(long, conflicts_with = "mount")]
    device: Vec<PathBuf>,
    /// FORMAT this device too, as the fast tier
    #[arg(long, value_name = "DEVICE", requires = "device")]
    fast: Vec<PathBuf>,
    /// Format the devices even if they hold a file system or a partition table
    #[arg(long, requires = "device")]
    force: bool,
    /// Run in a temporary directory on this mount, of qosfs or any other file system
    #[arg(long, value_name = "DIR", conflicts_with_all = ["policy", "set"])]
    mount: Option<PathBuf>,
    /// Mount qosfs over a file system of this kind, and not on a volume; needs root
    #[arg(long, value_name = "KIND", conflicts_with_all = ["device", "mount"])]
    over: Option<BelowKind>,
    /// Where the benchmarks that run on an image keep it
    #[arg(long, value_name = "DIR", default_value = Rig::DEFAULT_IMAGES)]
    images: PathBuf,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum DiskModel {
    /// A hard drive with a write cache and a command queue
    Drive,
    /// A network volume with caps on its rates
    Cloud,
    /// An ideal hard disk, with neither cache nor queue
    Hdd,
    /// A small SSD with four channels
    Ssd,
}

impl From<DiskModel> for Model {
    fn from(disk: DiskModel) -> Self {
        match disk {
            DiskModel::Drive => Self::Drive,
            DiskModel::Cloud => Self::Cloud,
            DiskModel::Hdd => Self::Hdd,
            DiskModel::Ssd => Self::Ssd,
        }
    }
}

#[derive(clap::Args)]
struct Sharing {
    /// Give the victim of commit, lone, pgbench and the like this kind of work, in one process;
    /// see --beside
    #[arg(long, value_name = "KIND", hide_possible_values = true)]
    victim: Option<WorkKind>,
    /// Set these neighbours beside the victim, one after another
    #[arg(long, value_name = "KINDS", value_delimiter = ',')]
    beside: Vec<WorkKind>,
    /// One more neighbour: a line of shell, run again and again in a directory on the volume
    #[arg(long, value_name = "LINE")]
    beside_command: Option<String>,
    /// The weight of each class, such as 10,30,60; extra ones add copies of the first class
    #[arg(long, value_delimiter = ',', value_parser = value_parser!(u32).range(1..=10_000))]
    weights: Vec<u32>,
    /// The number of processes in each class, such as 8,1, or one number for all
    #[arg(long, value_delimiter = ',', value_parser = value_parser!(u16).range(1..=256))]
    processes: Vec<u16>,
    /// The length of each window
    #[arg(long, value_parser = value_parser!(u64).range(1..=3600))]
    seconds: Option<u64>,
    /// The length of the warm-up before each window
    #[arg(long, value_name = "SECONDS", value_parser = value_parser!(u64).range(..=3600))]
    warm_up: Option<u64>,
    /// Print the benchmark's class file, and run nothing
    #[arg(long)]
    class_file: bool,
}

#[derive(clap::Args)]
struct Size {
    /// The file systems that speed compares; fifo is qosfs under that policy, and uncached is
    /// qosfs with page_cache = false [default: all]
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    only: Vec<Contender>,
    /// The jobs that speed runs [default: all but rested-scan]
    #[arg(long, value_delimiter = ',')]
    jobs: Vec<SpeedJob>,
    /// How often speed runs each job
    #[arg(long, default_value = "3", value_parser = value_parser!(u8).range(1..))]
    rounds: u8,
    /// The source tree that speed unpacks
    #[arg(long, value_name = "DIR", default_value = "/usr/include")]
    tree: PathBuf,
    /// The numbers of files that scale compares [default: 100000,1000000], or the number that a
    /// neighbour looks up or unpacks
    #[arg(long, value_delimiter = ',')]
    #[arg(value_parser = value_parser!(u32).range(1..100_000_000))]
    files: Vec<u32>,
}

type Runner = fn(&Args, &mut Rig) -> Result<LabReport>;

/// The benchmarks that are not about sharing.
const OTHERS: [(&str, &str, Runner); 4] = [
    (
        "speed",
        "qosfs beside ext4, fuse2fs and ntfs-3g, or with --over tmpfs beside bindfs and mergerfs; needs root",
        |args, rig| (args.size.speed(args.location.over.is_some())).run(rig, &args.settings()),
    ),
    (
        "scale",
        "time and memory with up to a million files",
        |args, rig| scale::run(rig, &args.size.files, &args.settings()),
    ),
    (
        "ageing",
        "streaming after churn on a nearly full disk",
        |args, rig| ageing::run(rig, &args.settings()),
    ),
    (
        "decisions",
        "the scheduler's own time for each request",
        |args, _| decisions::run(&args.settings()),
    ),
];

enum Benchmark {
    Sharing(Box<Scenario>),
    Other(Runner),
}

pub fn run(mut args: Args) -> Result<()> {
    if args.list {
        let mut table = Columns::new(&["benchmark", "what it runs"]);
        let scenarios = sharing::catalog()
            .into_iter()
            .map(|each| [each.name, each.about]);
        for row in scenarios.chain(OTHERS.map(|(name, about, _)| [name, about])) {
            table.row(row.map(String::from));
        }
        super::print(&table.to_string())?;
        return Ok(());
    }
    let benchmarks = args.names.iter().map(|name| args.benchmark(name));
    let benchmarks = benchmarks.collect::<Result<Vec<_>>>()?;
    if args.sharing.class_file {
        let [Benchmark::Sharing(scenario)] = &benchmarks[..] else {
            bail!("name one sharing benchmark with --class-file, such as reads");
        };
        super::print(&scenario.class_file())?;
        return Ok(());
    }
    args.output.check()?;
    let testbed = args.location.testbed();
    for benchmark in &benchmarks {
        if let Benchmark::Sharing(scenario) = benchmark {
            scenario.check(&testbed)?;
        }
    }
    let mut rig = Rig::new(testbed, args.location.images.clone())?;
    for (name, benchmark) in args.names.iter().zip(benchmarks) {
        let report = match benchmark {
            Benchmark::Sharing(scenario) => scenario.run(&mut rig)?,
            Benchmark::Other(run) => run(&args, &mut rig)?,
        };
        args.output.add(name, report)?;
    }
    Ok(())
}

impl Args {
    fn settings(&self) -> Vec<Setting> {
        let policy = (self.policy.iter()).map(|policy| Setting::new("scheduler.policy", policy));
        policy.chain(self.set.iter().cloned()).collect()
    }

    fn benchmark(&self, name: &str) -> Result<Benchmark> {
        if let Some(&(_, _, run)) = OTHERS.iter().find(|other| other.0 == name) {
            return Ok(Benchmark::Other(run));
        }
        let found = sharing::catalog()
            .into_iter()
            .find(|each| each.name == name);
        let scenario = found
            .with_context(|| format!("there is no benchmark {name:?}; see `qosfs bench --list`"))?;
        let kinds = self.sharing.beside.iter().map(|&kind| kind.into());
        let command = self
            .sharing
            .beside_command
            .as_deref()
            .map(Neighbour::command);
        let adjustments = Adjustments {
            victim: self.sharing.victim,
            neighbours: kinds.chain(command).collect(),
            files: self.size.files.iter().copied().max(),
            weights: self.sharing.weights.clone(),
            processes: self
                .sharing
                .processes
                .iter()
                .map(|&count| count.into())
                .collect(),
            warm_up: self.sharing.warm_up.map(|seconds| seconds * SECOND),
            window: self.sharing.seconds.map(|seconds| seconds * SECOND),
            settings: self.settings(),
        };
        Ok(Benchmark::Sharing(scenario.adjusted(&adjustments)?.into()))
    }
}

impl Location {
    fn testbed(&self) -> Testbed {
        if let Some(dir) = &self.mount {
            Testbed::Mount(dir.clone())
        } else if let Some(kind) = self.over {
            Testbed::Over(kind, self.disk.map(Model::from))
        } else if self.device.is_empty() {
            Testbed::Simulated(self.disk.map(Model::from))
        } else {
            Testbed::Devices {
                slow: self.device.clone(),
                fast: self.fast.clone(),
                force: self.force,
            }
        }
    }
}

impl Size {
    fn speed(&self, is_over: bool) -> Speed {
        fn or<T: Clone>(chosen: &[T], usual: &[T]) -> Vec<T> {
            if chosen.is_empty() { usual } else { chosen }.to_vec()
        }
        let mut all = Contender::value_variants().to_vec();
        all.retain(|contender| contender.can_run(is_over));
        Speed {
            contenders: or(&self.only, &all),
            jobs: or(&self.jobs, &SpeedJob::usual()),
            rounds: self.rounds.into(),
            tree: self.tree.clone(),
        }
    }
}
