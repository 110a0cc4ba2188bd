use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::value_parser;

use super::output::Output;
use crate::bench::sharing::{self, Adjustments, Scenario, Setting};
use crate::bench::{Rig, Target};
use crate::device::Model;
use crate::runtime::{Nanos, SECOND};
use crate::stats::Columns;

/// Measure sharing and speed with real processes on a real mount
///
/// By default it runs the standard workloads on a simulated hard disk, which needs no root.
#[derive(clap::Args)]
pub struct Args {
    /// The benchmarks to run; see --list
    #[arg(value_name = "BENCHMARK", default_values = sharing::STANDARD)]
    names: Vec<String>,
    /// List the benchmarks
    #[arg(long, exclusive = true)]
    list: bool,
    /// Print the class file that the benchmark uses, and run nothing
    #[arg(long)]
    class_file: bool,

    /// The kind of simulated disk [default: the benchmark's own]
    #[arg(long, conflicts_with_all = ["device", "mount"])]
    disk: Option<Disk>,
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

    /// The scheduling policy
    #[arg(long)]
    policy: Option<String>,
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
    /// Set a key of the class file, such as class.high.latency=30ms
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<Setting>,

    #[command(flatten)]
    output: Output,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Disk {
    Hdd,
    Ssd,
}

pub fn run(mut args: Args) -> Result<()> {
    if args.list {
        let mut table = Columns::new(&["benchmark", "what it runs"]);
        for scenario in sharing::catalog() {
            table.row([scenario.name, scenario.about].map(String::from));
        }
        print!("{table}");
        return Ok(());
    }
    let scenarios = args.names.iter().map(|name| args.scenario(name));
    let scenarios = scenarios.collect::<Result<Vec<_>>>()?;
    if args.class_file {
        anyhow::ensure!(scenarios.len() == 1, "name one benchmark with --class-file");
        print!("{}", scenarios[0].class_file(&[]));
        return Ok(());
    }
    args.output.check()?;
    let mut rig = Rig::new(args.target())?;
    for scenario in scenarios {
        args.output.add(scenario.name, scenario.run(&mut rig)?)?;
    }
    Ok(())
}

impl Args {
    fn scenario(&self, name: &str) -> Result<Scenario> {
        let nanos = |seconds: u64| -> Nanos { seconds * SECOND };
        let policy = (self.policy.iter()).map(|policy| Setting::new("scheduler.policy", policy));
        let adjustments = Adjustments {
            weights: self.weights.clone(),
            processes: self.processes.iter().map(|&count| count.into()).collect(),
            warm_up: self.warm_up.map(nanos),
            window: self.seconds.map(nanos),
            settings: policy.chain(self.set.iter().cloned()).collect(),
        };
        let found = sharing::catalog()
            .into_iter()
            .find(|each| each.name == name);
        found
            .with_context(|| format!("there is no benchmark {name:?}; see `qosfs bench --list`"))?
            .adjusted(&adjustments)
    }

    fn target(&self) -> Target {
        if let Some(dir) = &self.mount {
            Target::Mount(dir.clone())
        } else if self.device.is_empty() {
            Target::Simulated(self.disk.map(|disk| match disk {
                Disk::Hdd => Model::Hdd,
                Disk::Ssd => Model::Ssd,
            }))
        } else {
            Target::Devices {
                slow: self.device.clone(),
                fast: self.fast.clone(),
                force: self.force,
            }
        }
    }
}
