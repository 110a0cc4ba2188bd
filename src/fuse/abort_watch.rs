//! Ends the kernel's connection when the daemon dies, even if one of its threads cannot.
//!
//! A thread that has the kernel drop pages waits, beyond the reach of SIGKILL, for requests that the
//! other threads would answer. It also holds /dev/fuse open, so nothing would fail those requests:
//! the daemon, its devices and its users would hang for good. So a shell waits beside the daemon,
//! and aborts the connection when its input ends.

use std::fs::File;
use std::io;
use std::os::fd::{FromRawFd, OwnedFd};
use std::process::{Child, Command, Stdio};

use nix::errno::Errno;
use nix::fcntl::{OFlag, openat};
use nix::sys::stat::Mode;

const CONNECTIONS: &str = "/sys/fs/fuse/connections";
const SCRIPT: &str = "trap '' HUP INT QUIT TERM; read -r line; echo 1";
const FSCONFIG_CMD_CREATE: libc::c_uint = 6;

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

fn start_shell((major, minor): (u32, u32)) -> io::Result<Child> {
    // The kernel names a connection by its own form of the device number.
    let name = format!("{}/abort", major << 20 | minor);
    let open_in = |directory: OwnedFd| {
        let flags = OFlag::O_WRONLY | OFlag::O_CLOEXEC;
        io::Result::Ok(openat(directory, &*name, flags, Mode::empty())?)
    };
    let abort = File::open(CONNECTIONS)
        .and_then(|directory| open_in(directory.into()))
        .or_else(|_| open_in(unattached_connections()?))?;
    Command::new("/bin/sh")
        .args(["-c", SCRIPT])
        .stdin(Stdio::piped())
        .stdout(abort)
        .stderr(Stdio::null())
        .spawn()
}

/// For a system that has not mounted `fusectl`. It takes root.
fn unattached_connections() -> io::Result<OwnedFd> {
    const CLOSE_ON_EXEC: libc::c_uint = 1;
    // SAFETY: the calls take a C string, integers and null pointers, and each descriptor that they
    // give has no other owner.
    unsafe {
        let context = libc::syscall(libc::SYS_fsopen, c"fusectl".as_ptr(), CLOSE_ON_EXEC);
        let context = Errno::result(context)? as libc::c_int;
        let _closed_at_the_end = OwnedFd::from_raw_fd(context);
        let nothing = std::ptr::null::<u8>();
        let command = FSCONFIG_CMD_CREATE;
        let created = libc::syscall(libc::SYS_fsconfig, context, command, nothing, nothing, 0);
        Errno::result(created)?;
        let root = libc::syscall(libc::SYS_fsmount, context, CLOSE_ON_EXEC, 0);
        Ok(OwnedFd::from_raw_fd(Errno::result(root)? as libc::c_int))
    }
}
