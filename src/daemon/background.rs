//! Leaves the daemon running when `qosfs mount` returns.

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::os::fd::AsRawFd;
use std::process::ExitCode;

use anyhow::{Context, bail};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{self, ForkResult};

use super::{logging, own_proc};

pub enum Side {
    /// The daemon is live, or else it has printed why not.
    Command(ExitCode),
    Daemon(Startup),
}

/// Until it completes, the daemon shares the command's terminal, for errors and for Ctrl-C.
pub struct Startup(PipeWriter);

/// The process must have one thread, and no open file of its own.
pub fn split() -> anyhow::Result<Side> {
    close_inherited_files().context(own_proc::REQUIREMENT)?;
    let (mut news, startup) = io::pipe()?;
    // SAFETY: there is no other thread that could hold a lock.
    let ForkResult::Parent { child } = (unsafe { unistd::fork()? }) else {
        return Ok(Side::Daemon(Startup(startup)));
    };
    drop(startup);
    if news.read_exact(&mut [0]).is_ok() {
        return Ok(Side::Command(ExitCode::SUCCESS));
    }
    match waitpid(child, None)? {
        WaitStatus::Signaled(_, signal, _) => bail!("the daemon was killed by {signal}"),
        _ => Ok(Side::Command(ExitCode::FAILURE)),
    }
}

/// Whoever reads from one of them would otherwise wait until the unmount.
fn close_inherited_files() -> io::Result<()> {
    let own = own_proc::directory()?.as_raw_fd();
    let numbers = own_proc::numbers_in("self/fd")?.into_iter();
    for number in numbers.filter(|&number| number > 2 && number != own) {
        // SAFETY: nothing in this process owns the descriptor.
        unsafe { libc::close(number) };
    }
    Ok(())
}

impl Startup {
    pub fn complete(mut self) -> io::Result<()> {
        unistd::setsid()?;
        logging::switch_to_syslog();
        let null = File::options().read(true).write(true).open("/dev/null")?;
        unistd::dup2_stdin(&null)?;
        unistd::dup2_stdout(&null)?;
        unistd::dup2_stderr(&null)?;
        self.0.write_all(&[0])
    }
}
