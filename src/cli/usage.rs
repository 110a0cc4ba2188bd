use std::path::PathBuf;

use anyhow::ensure;

/// Show the space and the files of each class, beside its limits
///
/// A file counts against the class that created it, and a parent's figures include those of its
/// children. What only snapshots have counts against no class.
#[derive(clap::Args)]
pub struct Args {
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
    /// The mount point
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    directory: PathBuf,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let stats = super::stats::readout(&args.directory)?;
    ensure!(
        stats.over.is_none(),
        "that command needs a qosfs volume, and this mount serves a directory; use the quotas of its own file system"
    );
    ensure!(
        stats.snapshots.is_some(),
        "that needs format 2, and the volume has format 1; run `qosfs upgrade` while it is not mounted"
    );
    if !args.json {
        return super::print(&stats.usage_table());
    }
    let (classes, space, snapshots) = (stats.usage, stats.space, stats.snapshots);
    let json = serde_json::json!({ "classes": classes, "space": space, "snapshots": snapshots });
    super::print(&format!("{json:#}\n"))
}
