use std::path::PathBuf;

use crate::config::{Tier, parse_size};
use crate::daemon::control::{self, Request};
use crate::device::{absolute_name, warn_of_lack_of_room, warn_of_shared_sectors};

/// Add a device to a mounted volume, or remove one
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Add a device; new writes use it at once
    Add {
        /// The mount point
        dir: PathBuf,
        /// A block device, an image or rbd:POOL/IMAGE
        device: String,
        /// fast or slow
        #[arg(long, default_value = "slow")]
        tier: Tier,
        /// Create the image with this size, such as 8G
        #[arg(long, value_parser = parse_size)]
        size: Option<u64>,
        /// Overwrite another file system or a partition table
        #[arg(long)]
        force: bool,
    },
    /// Move everything off a device, and take it out of the volume
    ///
    /// The move runs in the class `maintenance`. If it is interrupted, the device stays.
    Remove {
        /// The mount point
        dir: PathBuf,
        /// One of the devices that `qosfs stats` lists
        device: String,
    },
}

pub fn run(args: Args) -> anyhow::Result<()> {
    match args.action {
        Action::Add {
            dir,
            device,
            tier,
            size,
            force,
        } => {
            let device = absolute_name(&device);
            // The daemon's own warning goes only to its log.
            warn_of_shared_sectors(&device);
            let request = Request::AddDevice {
                device: device.clone(),
                fast: tier == Tier::Fast,
                image_bytes: size,
                force,
            };
            control::call::<()>(&dir, &request)?;
            if size.is_some() {
                warn_of_lack_of_room([&device]);
            }
            super::print(&format!(
                "added {device}; the volume needs it at every mount from now on\n"
            ))
        }
        Action::Remove { dir, device } => {
            let device = absolute_name(&device);
            let request = Request::RemoveDevice {
                device: device.clone(),
            };
            super::progress::call::<()>(&dir, &request, "moving")?;
            super::print(&format!("removed {device}\n"))
        }
    }
}
