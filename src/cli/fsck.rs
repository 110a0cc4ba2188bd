use std::process::ExitCode;
use std::sync::Arc;

use super::{findings, progress};
use crate::config::printable;
use crate::device::{self, Access, Device};
use crate::fs::{self, Report};
use crate::runtime::Runtime;
use crate::store::{Format, Progress};

// The exit codes of fsck(8).
const REPAIRED: u8 = 1;
const PROBLEMS_LEFT: u8 = 4;
const COULD_NOT_CHECK: u8 = 8;
pub const WRONG_USAGE: u8 = 16;

/// Check a volume that is not mounted, data checksums included
///
/// It reads both copies of all metadata and every block of data, and names the files that are
/// damaged. A crash alone never calls for it.
///
/// Exit status: 0 no problems, 1 all were repaired, 4 some are left, 8 the volume could not be
/// checked, 16 wrong usage.
#[derive(clap::Args)]
pub struct Args {
    /// Heal from second copies, rebuild the free space, give up what is lost for good, and move
    /// files without a name to /lost+found. Without this, nothing is written
    #[arg(long)]
    repair: bool,
    /// All of the volume's devices, or UUID=... or LABEL=...
    #[arg(required = true, value_name = "DEVICE")]
    devices: Vec<String>,
}

pub fn run(args: Args) -> ExitCode {
    let printed = check(&args).and_then(|report| {
        remark_on(&report);
        super::print(&findings::describe(&report, "run this again with --repair"))?;
        Ok(report)
    });
    match printed {
        Ok(report) if !report.remaining.is_empty() => PROBLEMS_LEFT.into(),
        Ok(report) if !report.repaired.is_empty() => REPAIRED.into(),
        Ok(_) => ExitCode::SUCCESS,
        Err(error) => {
            super::complain(&error);
            COULD_NOT_CHECK.into()
        }
    }
}

/// These are no problems, so they stay out of the report.
fn remark_on(report: &Report) {
    for device in &report.left_alone {
        let device = printable(device);
        eprintln!("qosfs: {device} is not part of the volume, and is left alone");
    }
    if let Some(format) = report
        .format
        .filter(|format| *format < Format::NEWEST.number())
    {
        eprintln!("qosfs: the volume has the older format {format}; see `qosfs upgrade --help`");
    }
}

pub fn open_all(names: &[String], access: Access) -> anyhow::Result<Vec<Arc<dyn Device>>> {
    let options = device::OpenOptions {
        access,
        ..device::OpenOptions::default()
    };
    let names = crate::daemon::resolve_tags(names)?;
    device::refuse_repeats(&names)?;
    let open = |name: &String| Ok(device::open(name, &options)?);
    names.iter().map(open).collect()
}

fn check(args: &Args) -> anyhow::Result<Report> {
    let access = if args.repair {
        Access::Write
    } else {
        Access::Read
    };
    let devices = open_all(&args.devices, access)?;
    let (runtime, bar) = (Runtime::threaded(1)?, progress::Bar::of_stages());
    let watcher = |Progress { stage, done, total }| {
        bar.show_stage(stage, done, total);
        true
    };
    let report = runtime.block_on(fs::check(&runtime, devices, args.repair, &watcher));
    runtime.shut_down();
    Ok(report?)
}
