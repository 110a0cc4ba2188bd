use std::path::PathBuf;

use anyhow::ensure;

use super::bench::DiskModel;
use crate::lab::bench::SimulatedDisk;

const SIZE_BYTES: u64 = 8 << 30;

/// Serve one of the benchmarks' simulated disks as a file, until standard input ends
#[derive(clap::Args)]
pub struct Args {
    /// The kind of disk
    #[arg(long, default_value = "drive")]
    disk: DiskModel,
    file: PathBuf,
}

pub fn run(Args { disk, file }: Args) -> anyhow::Result<()> {
    ensure!(!file.exists(), "{} exists; name a new file", file.display());
    let disk = SimulatedDisk::serve(&file, disk.into(), SIZE_BYTES)?;
    disk.set_timed(true);
    super::print("ready\n")?;
    std::io::copy(&mut std::io::stdin(), &mut std::io::sink())?;
    Ok(())
}
