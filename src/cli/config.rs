use std::path::PathBuf;

use crate::daemon::control::{self, Request};

/// Print the class file that is in force, with its overrides
///
/// The output is a valid class file, with the included files merged in. Comments mark the keys that
/// were set at run time. Only root and the user who mounted the volume may see it.
#[derive(clap::Args)]
pub struct Args {
    /// The mount point
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    directory: PathBuf,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    super::print(&control::call::<String>(&args.directory, &Request::Config)?)
}
