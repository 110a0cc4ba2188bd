use std::path::PathBuf;
use std::process::ExitCode;

use super::{findings, progress};
use crate::daemon::control::Request;
use crate::fs::Report;

/// Verify every checksum of a mounted volume, in the class `maintenance`
///
/// Damaged copies of metadata are healed, and files with damaged data are named. It exits with 1
/// if any damage is left. Interrupting it stops the scrub.
#[derive(clap::Args)]
pub struct Args {
    /// The mount point
    dir: PathBuf,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let report: Report = progress::call(&args.dir, &Request::Scrub, "checksums")?;
    super::print(&findings::describe(
        &report,
        "unmount the volume and run `qosfs fsck --repair`",
    ))?;
    Ok(u8::from(!report.remaining.is_empty()).into())
}
