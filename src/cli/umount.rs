use std::path::PathBuf;

use crate::fuse::{self, Unmounted, WhenBusy};

/// Unmount a volume, and wait until everything is durable and its devices are free
#[derive(clap::Args)]
pub struct Args {
    /// Detach the mount even if it is in use; the volume closes after its last open file
    #[arg(short, long)]
    lazy: bool,
    /// The mount point
    dir: PathBuf,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let when_busy = match args.lazy {
        true => WhenBusy::Detach,
        false => WhenBusy::Refuse,
    };
    if fuse::unmount(&args.dir, when_busy)? == Unmounted::StillInUse {
        eprintln!("qosfs: the volume is still in use elsewhere, and keeps its devices until then");
    }
    Ok(())
}
