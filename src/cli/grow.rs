use std::path::PathBuf;

use crate::config::{format_size, printable};
use crate::daemon::control::{self, Request};

/// Take up the space of devices that have become larger
///
/// Enlarge the device first, with lvextend, truncate or rbd resize.
#[derive(clap::Args)]
pub struct Args {
    /// The mount point
    dir: PathBuf,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let gains: Vec<(String, u64)> = control::call(&args.dir, &Request::Grow)?;
    if gains.is_empty() {
        return super::print("no device has become larger\n");
    }
    let line = |(device, bytes): &(String, u64)| {
        format!("{} grew by {}\n", printable(device), format_size(*bytes))
    };
    super::print(&gains.iter().map(line).collect::<String>())
}
