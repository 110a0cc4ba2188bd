use crate::config::parse_size;
use crate::device::warn_of_lack_of_room;
use crate::fs::{self, FormatOptions};
use crate::runtime::Runtime;

/// Format block devices or image files as one volume
///
/// Files are striped over the devices, which gives no redundancy.
#[derive(clap::Args)]
pub struct Args {
    /// Create images that are missing, with this size, such as 8G
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,
    /// A name to mount the volume by, as LABEL=NAME
    #[arg(short = 'L', long)]
    label: Option<String>,
    /// Overwrite a file system or partition table; a device in use is still refused
    #[arg(short, long)]
    force: bool,
    /// Add a device of the fast tier; may be repeated
    #[arg(long, value_name = "DEVICE", value_hint = clap::ValueHint::FilePath)]
    fast: Vec<String>,
    /// Paths, or rbd:POOL/IMAGE
    #[arg(required = true, value_name = "DEVICE", value_hint = clap::ValueHint::FilePath)]
    devices: Vec<String>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let options = FormatOptions {
        image_bytes: args.size,
        label: args.label.unwrap_or_default(),
        force: args.force,
        fast: args.fast,
    };
    let identity = fs::format(&Runtime::threaded(1)?, &args.devices, &options)?;
    warn_of_lack_of_room(args.devices.iter().chain(&options.fast));
    super::print(&super::identify::tags(&identity))
}
