use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::Context;

use crate::daemon::control::open_pseudo_file;
use crate::stats::Readout;

/// Show what each class and device has done since the mount
///
/// A parent's figures include those of its children. Of more than 20 siblings, the busiest and the
/// most delayed are shown.
#[derive(clap::Args)]
pub struct Args {
    /// Print JSON instead of tables
    #[arg(long)]
    json: bool,
    /// List every class, however many siblings it has
    #[arg(long)]
    all: bool,
    /// The mount point
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    directory: PathBuf,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    super::print(&match (args.json, args.all) {
        (true, _) => read(&args.directory, "stats.json")?,
        (false, true) => readout(&args.directory)?.table(true),
        (false, false) => read(&args.directory, "stats")?,
    })
}

pub fn readout(directory: &Path) -> anyhow::Result<Readout> {
    let json = read(directory, "stats.json")?;
    serde_json::from_str(&json).context("the stats are not those of a qosfs daemon")
}

fn read(directory: &Path, pseudo_file: &str) -> anyhow::Result<String> {
    let mut text = String::new();
    open_pseudo_file(directory, pseudo_file)?
        .read_to_string(&mut text)
        .context("the daemon went away")?;
    Ok(text)
}
