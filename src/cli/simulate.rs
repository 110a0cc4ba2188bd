use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{ValueEnum, value_parser};

use super::output::Output;
use crate::config::{Config, PolicyKind, parse_duration, parse_size};
use crate::lab::simulate::forecast::{ClassDemand, Forecast};
use crate::lab::simulate::{Hardware, Preset};
use crate::qos::{Ledger, MAX_TRANSFER_BYTES};
use crate::runtime::{MICROSECOND, Nanos, SECOND};

/// Predict what classes would get on many devices
///
/// It runs the real policies and placement in virtual time, with either your class file and
/// demands or a preset from the Bourbon paper.
#[derive(clap::Args)]
pub struct Args {
    /// The experiments to run
    #[arg(
        value_name = "PRESET",
        required_unless_present_any = ["demand", "config"],
        conflicts_with = "Own"
    )]
    presets: Vec<Preset>,
    /// The number of devices [default: the preset's]
    #[arg(long, value_parser = value_parser!(u32).range(1..=100_000))]
    devices: Option<u32>,
    /// The scheduling policy [default: the class file's; wrr in the presets]
    #[arg(long)]
    policy: Option<PolicyKind>,
    /// The same seed gives the same result
    #[arg(long, default_value = "1")]
    seed: u64,
    #[command(flatten)]
    output: Output,
    #[command(flatten, next_help_heading = "Your own load")]
    own: Own,
}

#[derive(clap::Args)]
struct Own {
    /// The class file
    #[arg(long, value_name = "FILE", requires = "demand")]
    config: Option<PathBuf>,
    /// What a class asks for, as a rate or a part of the capacity: backup=2GB/s, backup=80%
    #[arg(long, value_name = "CLASS=AMOUNT", requires = "devices")]
    demand: Vec<ClassDemand>,
    /// The number of clients, each with a file of its own
    #[arg(long, default_value = "1000", value_parser = value_parser!(u32).range(1..=10_000_000))]
    clients: u32,
    /// The size of each request
    #[arg(long, value_name = "SIZE", default_value = "1MiB", value_parser = parse_size)]
    request: u64,
    /// A device's mean time for one request
    #[arg(long, value_name = "TIME", default_value = "10ms", value_parser = parse_duration)]
    service_time: Nanos,
    /// The virtual time to simulate, of which the first third is warm-up
    #[arg(long, default_value = "30", value_parser = value_parser!(u64).range(1..=86_400))]
    seconds: u64,
}

pub fn run(mut args: Args) -> Result<()> {
    args.output.check()?;
    for preset in &args.presets {
        let name = preset.to_possible_value().expect("no preset is hidden");
        let report = preset.run(args.devices, args.policy, args.seed)?;
        args.output.add(name.get_name(), report)?;
    }
    if let Some(devices) = args.devices.filter(|_| args.presets.is_empty()) {
        let report = args.forecast(devices)?.run()?;
        args.output.add("forecast", report)?;
    }
    Ok(())
}

impl Args {
    fn forecast(&self, devices: u32) -> Result<Forecast> {
        let own = &self.own;
        ensure!(
            (1..=MAX_TRANSFER_BYTES).contains(&own.request),
            "--request must be from 1 byte to 1MiB, the most that a device is sent at once"
        );
        ensure!(
            (MICROSECOND..=10 * SECOND).contains(&own.service_time),
            "--service-time must be from 1us to 10s"
        );
        let mut config = match &own.config {
            Some(path) => Config::load(path)?,
            None => Config::default(),
        };
        config.scheduler.policy = self.policy.unwrap_or(config.scheduler.policy);
        let hardware = Hardware {
            devices,
            request_bytes: own.request,
            service_time: own.service_time,
        };
        config
            .scheduler
            .capacity_bytes_per_second
            .get_or_insert(hardware.bytes_per_second() as u64);
        let ledger = Ledger {
            config: &config,
            profile: None,
            files: &[],
        };
        let verdict = config.scheduler.admission.judge(ledger.check_classes());
        if let Some(warning) = verdict.map_err(anyhow::Error::msg)? {
            eprintln!("qosfs: warning: {warning}");
        }
        Ok(Forecast {
            config,
            hardware,
            demands: own.demand.clone(),
            clients: own.clients,
            duration: own.seconds * SECOND,
            seed: self.seed,
        })
    }
}
