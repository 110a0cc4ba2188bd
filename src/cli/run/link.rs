//! The line between `run` and its keeper. Signal numbers go one way, and a wait status the other.

use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::os::unix::net::UnixStream;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::Signal::{
    SIGALRM, SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2,
};
use nix::sys::signal::{SigSet, SigmaskHow};
use nix::sys::signalfd::{SfdFlags, SignalFd};

pub struct Link {
    socket: UnixStream,
    signals: SignalFd,
}

pub enum Notice {
    /// Someone called kill(2) on this process.
    SignalFromProcess(i32),
    /// A child has ended, or the terminal has signalled the whole process group.
    SignalFromKernel,
    Message(i32),
    Closed,
}

fn held_signals() -> SigSet {
    [
        SIGALRM, SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2,
    ]
    .into_iter()
    .collect()
}

/// From here on, signals come as events. Returns the mask as it was.
pub fn hold_signals() -> nix::Result<SigSet> {
    held_signals().thread_swap_mask(SigmaskHow::SIG_BLOCK)
}

impl Link {
    pub fn new(socket: UnixStream) -> io::Result<Self> {
        let flags = SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK;
        Ok(Self {
            socket,
            signals: SignalFd::with_flags(&held_signals(), flags)?,
        })
    }

    pub fn uses(&self, descriptor: RawFd) -> bool {
        [self.socket.as_raw_fd(), self.signals.as_raw_fd()].contains(&descriptor)
    }

    pub fn send(&mut self, message: i32) {
        // If the other end has gone, `next` says so.
        let _ = self.socket.write_all(&message.to_ne_bytes());
    }

    pub fn next(&mut self) -> io::Result<Notice> {
        let mut sources = [self.socket.as_fd(), self.signals.as_fd()]
            .map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        while let Err(error) = poll(&mut sources, PollTimeout::NONE) {
            if error != Errno::EINTR {
                return Err(error.into());
            }
        }
        Ok(match self.signals.read_signal()? {
            Some(signal) if signal.ssi_code <= libc::SI_USER => {
                Notice::SignalFromProcess(signal.ssi_signo as i32)
            }
            Some(_) => Notice::SignalFromKernel,
            None => {
                let mut message = [0; 4];
                let received = self.socket.read_exact(&mut message);
                received.map_or(Notice::Closed, |()| {
                    Notice::Message(i32::from_ne_bytes(message))
                })
            }
        })
    }
}
