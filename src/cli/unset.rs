use std::path::PathBuf;

use crate::daemon::control::{self, Request};

/// End overrides made with `qosfs set`
///
/// The class goes back to what the class file gives it.
#[derive(clap::Args)]
pub struct Args {
    /// The mount point
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    directory: PathBuf,
    /// The class whose keys were set
    class: String,
    /// The keys; without any, all that the class has
    #[arg(value_name = "KEY")]
    keys: Vec<String>,
}

pub fn run(
    Args {
        directory,
        class,
        keys,
    }: Args,
) -> anyhow::Result<()> {
    let request = Request::Unset { class, keys };
    super::warn(control::call::<Vec<String>>(&directory, &request)?);
    Ok(())
}
