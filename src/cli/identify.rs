use crate::config::printable;
use crate::daemon;
use crate::store::{Identity, Search};

/// Print the UUID and label of the volume on a device
///
/// blkid(8) does not know the format.
#[derive(clap::Args)]
pub struct Args {
    /// Print properties for a udev rule
    #[arg(long)]
    udev: bool,
    /// Print only the number of the on-disk format
    #[arg(long, conflicts_with = "udev")]
    format: bool,
    /// A path, or rbd:POOL/IMAGE; it may be mounted
    #[arg(value_hint = clap::ValueHint::FilePath)]
    device: String,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    // A device that was wiped on purpose must not take a label's link from another.
    let search = match args.udev {
        true => Search::Start,
        false => Search::Everywhere,
    };
    let identity = daemon::identify(&args.device, search)?;
    super::print(&match (args.udev, args.format) {
        (true, _) => udev_properties(&identity),
        (_, true) => format!("{}\n", identity.format.number()),
        _ => tags(&identity),
    })
}

pub fn tags(Identity { volume, label, .. }: &Identity) -> String {
    match label.is_empty() {
        true => format!("UUID={volume}\n"),
        false => format!("UUID={volume}\nLABEL={}\n", printable(label)),
    }
}

fn udev_properties(
    Identity {
        volume,
        label,
        format,
        ..
    }: &Identity,
) -> String {
    let encode = |letter: char| match letter {
        '#' | '+' | '-' | '.' | ':' | '=' | '@' | '_' => letter.to_string(),
        _ if letter.is_ascii_alphanumeric() || !letter.is_ascii() => letter.to_string(),
        _ => format!("\\x{:02x}", letter as u8),
    };
    let label: String = label.chars().map(encode).collect();
    format!(
        "ID_FS_TYPE=qosfs\nID_FS_USAGE=filesystem\nID_FS_UUID={volume}\n\
         ID_FS_UUID_ENC={volume}\nID_FS_LABEL_ENC={label}\nID_FS_VERSION={}\n",
        format.number()
    )
}
