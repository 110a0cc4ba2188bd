use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::Context;

use crate::daemon::control::open_pseudo_file;

/// Show what each class and device has done since the mount
#[derive(clap::Args)]
pub struct Args {
    /// Print JSON instead of tables
    #[arg(long)]
    json: bool,
    /// The mount point
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    directory: PathBuf,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    super::print(&read(
        &args.directory,
        if args.json { "stats.json" } else { "stats" },
    )?)
}

pub fn read(directory: &Path, pseudo_file: &str) -> anyhow::Result<String> {
    let mut text = String::new();
    open_pseudo_file(directory, pseudo_file)?
        .read_to_string(&mut text)
        .context("the daemon went away")?;
    Ok(text)
}
