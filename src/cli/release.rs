use std::path::PathBuf;

use crate::daemon::control::{self, Request};

/// End a reservation made with `qosfs reserve`
///
/// The class goes back to what the class file gives it.
#[derive(clap::Args)]
pub struct Args {
    /// The mount point
    dir: PathBuf,
    /// The class that holds the reservation
    class: String,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    control::call(&args.dir, &Request::Release { class: args.class })
}
