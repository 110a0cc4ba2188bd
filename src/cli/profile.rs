use anyhow::Result;

use crate::config::{format_duration, format_rate, parse_duration, parse_size};
use crate::device::{self, BLOCK_BYTES, OpenOptions, Profile};
use crate::profile::{self, MAX_REQUEST_BYTES, Workload};
use crate::runtime::{Nanos, Runtime, SECOND};
use crate::stats::Columns;

/// Measure what a volume can deliver, for reservations to be admitted against
///
/// The volume must not be mounted. Only its free space is written to, 1 GiB at most on each device.
/// The capacity is 90% of the lowest rate seen for requests at random places, so describe the
/// workload that you expect with the options. The result is kept in the volume; `capacity` in the
/// class file overrides it.
#[derive(clap::Args)]
pub struct Args {
    /// The size of each request, from 4KiB to 1MiB
    #[arg(long, value_name = "SIZE", default_value = "1MiB", value_parser = request_bytes)]
    request_size: u64,
    /// The percentage of requests that are reads
    #[arg(long, value_name = "PERCENT", default_value_t = 50, value_parser = clap::value_parser!(u8).range(..=100))]
    reads: u8,
    /// How many requests are in flight on each device
    #[arg(long, value_name = "N", default_value_t = 16, value_parser = clap::value_parser!(u8).range(1..=64))]
    depth: u8,
    /// How long to measure, from 1s to 20s
    #[arg(long, value_name = "TIME", default_value = "14s", value_parser = duration)]
    duration: Nanos,
    /// All the devices of the volume
    #[arg(value_name = "DEVICE", required = true)]
    devices: Vec<String>,
}

pub fn run(args: Args) -> Result<()> {
    device::refuse_repeats(&args.devices)?;
    let open = |spec: &String| device::open(spec, &OpenOptions::default());
    let devices = args.devices.iter().map(open).collect::<Result<_, _>>()?;
    let workload = Workload {
        request_bytes: args.request_size,
        read_percent: args.reads,
        depth: args.depth.into(),
        duration: args.duration,
    };
    let runtime = Runtime::threaded(2)?;
    let spinner = indicatif::ProgressBar::new_spinner()
        .with_message(format!("measuring for {}", format_duration(args.duration)));
    spinner.enable_steady_tick(std::time::Duration::from_millis(100));
    let measured = runtime.block_on(profile::profile(&runtime, devices, workload));
    spinner.finish_and_clear();
    runtime.shut_down();

    let measured = measured?;
    let mut table = Columns::new(&[
        "DEVICE",
        ">CAPACITY",
        ">STREAM READ",
        ">STREAM WRITE",
        ">4KiB READS/s",
    ]);
    for (device, profile) in &measured.devices {
        table.row(row(device.name(), profile));
    }
    if measured.devices.len() > 1 {
        table.row(row("the volume", &measured.volume));
    }
    super::print(&format!("{table}The profile is stored in the volume.\n"))
}

fn row(name: &str, profile: &Profile) -> [String; 5] {
    [
        name.to_owned(),
        format_rate(profile.capacity_bytes_per_second),
        format_rate(profile.read_bytes_per_second),
        format_rate(profile.write_bytes_per_second),
        (SECOND / profile.request_nanos).to_string(),
    ]
}

fn request_bytes(text: &str) -> Result<u64, String> {
    match parse_size(text)? {
        bytes @ 1..=MAX_REQUEST_BYTES if bytes.is_multiple_of(BLOCK_BYTES as u64) => Ok(bytes),
        _ => Err("give a multiple of 4KiB, up to 1MiB".to_owned()),
    }
}

fn duration(text: &str) -> Result<Nanos, String> {
    let span = parse_duration(text)?;
    let is_allowed = (SECOND..=20 * SECOND).contains(&span);
    is_allowed
        .then_some(span)
        .ok_or_else(|| "give a time from 1s to 20s".to_owned())
}
