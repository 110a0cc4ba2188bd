use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::mpsc;
use std::time::Duration;

use crate::config::{format_duration, parse_duration, printable};
use crate::daemon::control::DeadDaemon;
use crate::runtime::Nanos;
use crate::stats::{Condition, VERSION};

pub const WRONG_USAGE: u8 = Condition::Unknown as u8;

/// Say in one line whether a mount needs attention, as a monitoring plugin does
///
/// It exits with 2 (critical) if a failure has made the volume read-only, a device is stalled, the
/// volume is full, or the daemon is dead or does not answer. It exits with 1 (warning) for device
/// errors, a missed reservation, a failed reload or scrub, a missing account, less than 10% of free
/// space beside the reserves, a class that has 95% of its space or its files, or a daemon that is older than the installed binary. It exits with 3 if it cannot tell.
#[derive(clap::Args)]
pub struct Args {
    /// How long to wait for the daemon
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = parse_duration)]
    timeout: Nanos,
    /// The mount point
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    directory: PathBuf,
}

pub fn run(Args { timeout, directory }: Args) -> ExitCode {
    let (sender, answer) = mpsc::channel();
    std::thread::spawn(move || drop(sender.send(super::stats::readout(&directory))));
    let (condition, line) = match answer.recv_timeout(Duration::from_nanos(timeout)) {
        Ok(Ok(readout)) => readout.health(VERSION),
        Ok(Err(error)) if error.is::<DeadDaemon>() => (Condition::Critical, format!("{error:#}")),
        Ok(Err(error)) => (Condition::Unknown, format!("{error:#}")),
        Err(_) => {
            let line = format!(
                "stalled: no answer from the daemon for {}",
                format_duration(timeout)
            );
            (Condition::Critical, line)
        }
    };
    match super::print(&format!("{condition}: {}\n", printable(line))) {
        Ok(()) => condition as u8,
        Err(_) => Condition::Unknown as u8,
    }
    .into()
}
