//! Ends the kernel's connection when the daemon dies, even if one of its threads cannot.
//!
//! A thread that has the kernel drop pages waits, beyond the reach of SIGKILL, for requests that the
//! other threads would answer. It also holds /dev/fuse open, so nothing would fail those requests:
//! the daemon, its devices and its users would hang for good. So a shell waits beside the daemon,
//! and aborts the connection when its input ends.

use std::io;
use std::process::{Child, Command, Stdio};

use nix::errno::Errno;

use super::connection::open_control;

const SCRIPT: &str = "trap '' HUP INT QUIT TERM; read -r line; echo 1";

/// `device` is the mount's major and minor number.
pub fn start(device: (u32, u32)) -> io::Result<()> {
    let (sender, started) = std::sync::mpsc::channel();
    // The shell's input has to close with this thread, and not with the last of the daemon's.
    std::thread::Builder::new().spawn(move || {
        match give_up_descriptors().and_then(|()| start_shell(device)) {
            Ok(mut shell) => {
                let _input = shell.stdin.take();
                drop(sender.send(Ok(())));
                drop(shell.wait());
            }
            Err(error) => drop(sender.send(Err(error))),
        }
    })?;
    started.recv().map_err(io::Error::other)?
}

/// Gives this thread a table of descriptors of its own, with only the standard streams in it.
/// It must not log afterwards.
pub fn give_up_descriptors() -> io::Result<()> {
    // SAFETY: only this thread's own copies are closed, and it uses none of them afterwards.
    let result = unsafe {
        libc::syscall(
            libc::SYS_close_range,
            3,
            u32::MAX,
            libc::CLOSE_RANGE_UNSHARE,
        )
    };
    Ok(Errno::result(result).map(drop)?)
}

fn start_shell(device: (u32, u32)) -> io::Result<Child> {
    Command::new("/bin/sh")
        .args(["-c", SCRIPT])
        .stdin(Stdio::piped())
        .stdout(open_control(device, "abort")?)
        .stderr(Stdio::null())
        .spawn()
}
