//! `run` is three processes. The one that the user started stands in for the command towards the
//! shell. Its child, the keeper, starts the command and adopts its orphans. The daemon finds a
//! run by a caller's ancestors, so the keeper stays until the last descendant has gone, even if
//! the command put itself in the background and `run` has returned.

mod keeper;
mod link;

use std::ffi::OsString;
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::{ExitCode, ExitStatus};

use anyhow::{Context, bail};
use nix::unistd::{ForkResult, fork};

use crate::daemon::control::{self, Request};
use link::{Link, Notice};

/// Run a command and its children in a class
///
/// A class with an `allow` list takes only the users on it. Any other takes root, the mount's
/// owner, and users whom a rule could put there. The exit status is the command's: 127 if it was
/// not found, and 126 if it could not be started.
#[derive(clap::Args)]
pub struct Args {
    /// The class to run in
    #[arg(long)]
    class: String,
    /// The mount point
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    directory: PathBuf,
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true, value_hint = clap::ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let enter = || {
        control::call::<()>(
            &args.directory,
            &Request::Run {
                class: args.class.clone(),
            },
        )
    };
    enter()?;
    let (front_end, keeper_end) = UnixStream::pair()?;
    let original_mask = link::hold_signals()?;
    // SAFETY: this process has one thread, so the child may do anything.
    match unsafe { fork() }.context("cannot start a process")? {
        ForkResult::Parent { .. } => {
            drop(keeper_end);
            stand_in(Link::new(front_end)?)
        }
        ForkResult::Child => {
            drop(front_end);
            enter()?;
            keeper::keep(&args.command, original_mask, Link::new(keeper_end)?)?;
            Ok(ExitCode::SUCCESS)
        }
    }
}

/// Passes signals on to the command, and ends as it ends.
fn stand_in(mut link: Link) -> anyhow::Result<ExitCode> {
    loop {
        match link.next()? {
            Notice::SignalFromProcess(signal) => link.send(signal),
            Notice::SignalFromKernel => {}
            Notice::Message(status) => {
                let status = ExitStatus::from_raw(status);
                if let Some(signal) = status.signal() {
                    // A shell stops a script at Ctrl-C only if the signal itself ended its child.
                    // Where this fails, the status below says the same.
                    let _ = signal_hook::low_level::emulate_default_handler(signal);
                    return Ok(ExitCode::from(128 + signal as u8));
                }
                return Ok(ExitCode::from(status.code().unwrap_or(1) as u8));
            }
            Notice::Closed => {
                bail!("the process that watched the command has ended, so its status is unknown")
            }
        }
    }
}
