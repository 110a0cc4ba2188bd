use crate::config::{format_size, printable};
use crate::device::Access;
use crate::runtime::Runtime;
use crate::store::{self, Format, Upgraded};

/// Switch a volume that is not mounted to the newest format
///
/// It takes seconds at any size, and can be run again if it is interrupted. There is no way back:
/// a qosfs that does not know the format refuses the volume.
#[derive(clap::Args)]
pub struct Args {
    /// All of the volume's devices, or UUID=... or LABEL=...
    #[arg(required = true, value_name = "DEVICE", value_hint = clap::ValueHint::FilePath)]
    devices: Vec<String>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let devices = super::fsck::open_all(&args.devices, Access::Write)?;
    let runtime = Runtime::threaded(1)?;
    let upgraded = runtime.block_on(store::upgrade(&runtime, devices));
    runtime.shut_down();
    let Upgraded { from, crowded } = upgraded?;
    let (old, new) = (from.number(), Format::NEWEST.number());
    let mut text = match from {
        Format::NEWEST => format!("the volume has format {new} already\n"),
        _ => format!("upgraded the volume from format {old} to format {new}\n"),
    };
    for (device, offset) in crowded {
        text += &format!(
            "{} is so full that the far copy of its superblock is only {} from its start; \
             run this again when it has more room\n",
            printable(&device),
            format_size(offset)
        );
    }
    super::print(&text)
}
