use std::path::PathBuf;

use crate::daemon::control::{self, Request};

/// Make everything written so far durable
///
/// sync(1) and sync(2) do not reach a FUSE daemon, unless the mount has the option `blkdev`.
#[derive(clap::Args)]
pub struct Args {
    /// The mount point
    dir: PathBuf,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    control::call(&args.dir, &Request::Sync)
}
