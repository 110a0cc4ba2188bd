use std::path::PathBuf;

use crate::daemon::{self, Unmounted, WhenBusy};

/// Unmount a volume, and wait until everything is durable and its devices are free
#[derive(clap::Args)]
pub struct Args {
    /// Detach the mount at once, even if it is in use or its device has stopped; the volume
    /// closes after its last open file
    #[arg(short, long)]
    lazy: bool,
    /// Unmount in another mount namespace, such as /proc/PID/ns/mnt
    #[arg(short = 'N', long, value_name = "FILE")]
    namespace: Option<PathBuf>,
    /// The mount point
    dir: PathBuf,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let when_busy = match args.lazy {
        true => WhenBusy::Detach,
        false => WhenBusy::Refuse,
    };
    if let Some(namespace) = &args.namespace {
        daemon::enter_namespace(namespace)?;
    }
    match daemon::unmount(&args.dir, when_busy)? {
        Unmounted::DevicesFree => {}
        Unmounted::StillInUse => eprintln!(
            "qosfs: the volume is still in use elsewhere, and keeps its devices until then"
        ),
        Unmounted::NotYetDurable => eprintln!(
            "qosfs: the mount is detached, but its flush has stalled; the daemon goes on with it, \
             and recent writes are not durable until then"
        ),
    }
    Ok(())
}
