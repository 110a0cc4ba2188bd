use std::path::PathBuf;

use anyhow::ensure;

use crate::device::Model;
use crate::lab::bench::SimulatedDisk;

const SIZE_BYTES: u64 = 8 << 30;

/// Serve the benchmarks' simulated hard disk as a file, until standard input ends
#[derive(clap::Args)]
pub struct Args {
    file: PathBuf,
}

pub fn run(Args { file }: Args) -> anyhow::Result<()> {
    ensure!(!file.exists(), "{} exists; name a new file", file.display());
    let disk = SimulatedDisk::serve(&file, Model::Hdd, SIZE_BYTES)?;
    disk.set_timed(true);
    super::print("ready\n")?;
    std::io::copy(&mut std::io::stdin(), &mut std::io::sink())?;
    Ok(())
}
