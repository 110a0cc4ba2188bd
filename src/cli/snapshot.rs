use std::path::{Path, PathBuf};

use super::progress::Bar;
use crate::config::{format_size, printable};
use crate::daemon::control::{self, Request};
use crate::device::Access;
use crate::fs::ListedSnapshot;
use crate::runtime::Runtime;
use crate::stats::Columns;
use crate::store::{self, Progress};

/// Take, list and delete snapshots of a volume, or return to one
///
/// A snapshot is the whole volume at one instant, read-only at DIR/.qosfs/snapshots/NAME.
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Take a snapshot, and return once it is durable
    ///
    /// It has every change that was made before, whether synced or not.
    Create {
        /// The mount point
        dir: PathBuf,
        /// The name of its directory
        name: String,
    },
    /// Delete a snapshot; its space comes back in the class `maintenance`
    Delete {
        /// The mount point
        dir: PathBuf,
        /// One of the names that `qosfs snapshot list` shows
        name: String,
    },
    /// List the snapshots, the oldest first, with the space that each holds alone
    List {
        /// Print JSON instead of a table
        #[arg(long)]
        json: bool,
        /// The mount point
        dir: PathBuf,
    },
    /// Return a volume that is not mounted to a snapshot
    ///
    /// Every change since the snapshot is lost, and the snapshot stays. If this is interrupted, the
    /// volume is either as it was or wholly rolled back.
    Rollback {
        /// Delete the snapshots that are later
        #[arg(long)]
        force: bool,
        /// The snapshot to return to
        name: String,
        /// All of the volume's devices, or UUID=... or LABEL=...
        #[arg(required = true, value_name = "DEVICE", value_hint = clap::ValueHint::FilePath)]
        devices: Vec<String>,
    },
}

pub fn run(args: Args) -> anyhow::Result<()> {
    match args.action {
        Action::Create { dir, name } => {
            super::warn(control::call::<Vec<String>>(
                &dir,
                &Request::TakeSnapshot { name },
            )?);
            Ok(())
        }
        Action::Delete { dir, name } => control::call(&dir, &Request::DeleteSnapshot { name }),
        Action::List { json, dir } => list(&dir, json),
        Action::Rollback {
            force,
            name,
            devices,
        } => roll_back(&name, &devices, force),
    }
}

fn list(directory: &Path, json: bool) -> anyhow::Result<()> {
    let snapshots: Vec<ListedSnapshot> = control::call(directory, &Request::ListSnapshots)?;
    if json {
        return super::print(&(serde_json::to_string_pretty(&snapshots)? + "\n"));
    }
    let mut table = Columns::new(&["NAME", "CREATED", ">HOLDS ALONE"]);
    for snapshot in snapshots {
        let created = jiff::Timestamp::from_second(snapshot.created_unix_seconds);
        let created = created.map_or("-".into(), |time| time.to_string());
        table.row([
            snapshot.name,
            created,
            format_size(snapshot.exclusive_bytes),
        ]);
    }
    super::print(&table.to_string())
}

fn roll_back(name: &str, devices: &[String], force: bool) -> anyhow::Result<()> {
    let devices = super::fsck::open_all(devices, Access::Write)?;
    let (runtime, bar) = (Runtime::threaded(1)?, Bar::of_stages());
    let watcher = |Progress { stage, done, total }| {
        bar.show_stage(stage, done, total);
        true
    };
    let rolled_back = store::roll_back(&runtime, devices, name.as_bytes(), force, &watcher);
    let deleted = runtime.block_on(rolled_back);
    runtime.shut_down();
    drop(bar);
    let line = |name| format!("deleted the snapshot `{}`\n", printable(name));
    let deleted: String = deleted?.into_iter().map(line).collect();
    let name = printable(name);
    super::print(&format!("{deleted}the volume is as it was at `{name}`\n"))
}
