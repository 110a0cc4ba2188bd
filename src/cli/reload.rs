use std::path::PathBuf;

use crate::daemon::control::{self, Request};

/// Reread the class file of a mount, as SIGHUP does
///
/// A bad file is reported and changes nothing.
#[derive(clap::Args)]
pub struct Args {
    /// The mount point
    dir: PathBuf,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    super::warn(control::call::<Vec<String>>(&args.dir, &Request::Reload)?);
    Ok(())
}
