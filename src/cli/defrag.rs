use std::path::PathBuf;
use std::process::ExitCode;

use super::findings::count;
use super::progress;
use crate::daemon::control::{Request, locate};
use crate::fs::Defragmented;

/// Write scattered files anew in long runs, in the class `maintenance`
///
/// A file that is overwritten at random gets scattered, because data is never changed in place.
/// Files can stay in use meanwhile, and their contents and times do not change.
#[derive(clap::Args)]
pub struct Args {
    /// Rewrite what is not scattered too, which spreads it over devices that were added since
    #[arg(long)]
    all: bool,
    /// A file, or a directory for all the files below it
    path: PathBuf,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let (mount_point, inode) = locate(&args.path)?;
    let outcome: Defragmented = progress::call(
        &mount_point,
        &Request::Defragment {
            inode,
            all: args.all,
        },
        "defragmenting",
    )?;
    let mut text: String = outcome
        .damaged
        .iter()
        .map(|cause| format!("left alone: {cause}\n"))
        .collect();
    text += &format!(
        "{} of {} rewritten",
        outcome.rewritten_files,
        count(outcome.files, "file")
    );
    if outcome.rewritten_files > 0 {
        text += &format!(
            ", from {} to {}",
            count(outcome.seeks_before, "seek"),
            outcome.seeks_after
        );
    }
    super::print(&(text + "\n"))?;
    Ok(u8::from(!outcome.damaged.is_empty()).into())
}
