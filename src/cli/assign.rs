use std::path::PathBuf;

use super::findings::count;
use crate::config::{format_size, printable};
use crate::daemon::control::{self, Request, locate};
use crate::fs::Assigned;

/// Have files count against the space of another class
///
/// It takes PATH and all that is below it, in the class `maintenance`, and may take CLASS beyond its
/// limits. Files can stay in use meanwhile, and their owners and times do not change.
#[derive(clap::Args)]
pub struct Args {
    /// Take only the files of this class, as `qosfs usage` names it
    #[arg(long, value_name = "CLASS")]
    from: Option<String>,
    /// A class of the class file, or an automatic child such as people/alice
    class: String,
    /// A file, or a directory
    path: PathBuf,
}

pub fn run(Args { from, class, path }: Args) -> anyhow::Result<()> {
    let ((mount_point, inode), name) = (locate(&path)?, printable(&class));
    let Assigned { files, bytes } =
        control::call(&mount_point, &Request::Assign { inode, class, from })?;
    let (files, size) = (count(files, "file"), format_size(bytes));
    super::print(&format!("{files} with {size} went to class `{name}`\n"))
}
