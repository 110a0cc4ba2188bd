//! The ancestor of everything in a run.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::os::fd::RawFd;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::errno::Errno;
use nix::sys::signal::{SigHandler, SigSet, Signal, kill, signal};
use nix::sys::{prctl, wait};
use nix::unistd::Pid;

use super::link::{Link, Notice};
use crate::config::printable;

pub fn keep(command_line: &[OsString], signal_mask: SigSet, mut link: Link) -> io::Result<()> {
    prctl::set_child_subreaper(true)?;
    let command = match start(command_line, signal_mask) {
        Ok(pid) => pid,
        Err(error) => {
            eprintln!(
                "qosfs: cannot run `{}`: {error}",
                printable(command_line[0].as_encoded_bytes())
            );
            link.send(libc::W_EXITCODE(
                if error.kind() == ErrorKind::NotFound {
                    127
                } else {
                    126
                },
                0,
            ));
            return Ok(());
        }
    };
    let_go_of_inheritance(&link)?;
    let status = loop {
        match link.next()? {
            Notice::Message(number) => kill(command, Signal::try_from(number)?).unwrap_or(()),
            // Only SIGKILL or the like ends `run` before the command, and it was meant for the command.
            Notice::Closed => break kill(command, Signal::SIGKILL).ok().and(None),
            Notice::SignalFromProcess(_) | Notice::SignalFromKernel => {}
        }
        let mut ended = std::iter::from_fn(reap_one);
        if let Some((_, status)) = ended.find(|(pid, _)| *pid == command) {
            break Some(status);
        }
    };
    if let Some(status) = status {
        link.send(status);
    }
    while wait::wait() != Err(Errno::ECHILD) {}
    Ok(())
}

fn start(command_line: &[OsString], signal_mask: SigSet) -> io::Result<Pid> {
    let mut command = Command::new(&command_line[0]);
    command.args(&command_line[1..]);
    // SAFETY: no handler is installed, and setting a mask is safe between fork and exec.
    unsafe {
        // Were it ignored, the kernel would discard the command's status.
        signal(Signal::SIGCHLD, SigHandler::SigDfl)?;
        command.pre_exec(move || Ok(signal_mask.thread_set_mask()?));
    }
    Ok(Pid::from_raw(command.spawn()?.id() as i32))
}

/// A child that has ended, with its raw wait status.
fn reap_one() -> Option<(Pid, i32)> {
    let mut status = 0;
    // SAFETY: `status` outlives the call.
    let pid = unsafe { libc::waitpid(-1, &mut status, libc::WNOHANG) };
    (pid > 0).then_some((Pid::from_raw(pid), status))
}

/// The keeper may outlive the command, and must then hold no pipe open and no mount busy.
fn let_go_of_inheritance(link: &Link) -> io::Result<()> {
    std::env::set_current_dir("/")?;
    let descriptors: Vec<RawFd> = std::fs::read_dir("/proc/self/fd")?
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
        .collect();
    for descriptor in descriptors
        .into_iter()
        .filter(|descriptor| !link.uses(*descriptor))
    {
        // SAFETY: only the link owns descriptors here, and nothing is opened after this.
        unsafe { libc::close(descriptor) };
    }
    Ok(())
}
