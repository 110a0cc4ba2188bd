//! The files of `fusectl`, through which a mount's connection to the kernel is tuned or ended.

use std::fs::File;
use std::io;
use std::os::fd::{FromRawFd, OwnedFd};

use nix::errno::Errno;
use nix::fcntl::{OFlag, openat};
use nix::sys::stat::Mode;

const CONNECTIONS: &str = "/sys/fs/fuse/connections";
const FSCONFIG_CMD_CREATE: libc::c_uint = 6;

/// Opens the file `name` of the mount with this major and minor number, for writing.
pub fn open_control((major, minor): (u32, u32), name: &str) -> io::Result<File> {
    // The kernel names a connection by its own form of the device number.
    let path = format!("{}/{name}", major << 20 | minor);
    let open_in = |directory: OwnedFd| {
        let flags = OFlag::O_WRONLY | OFlag::O_CLOEXEC;
        io::Result::Ok(openat(directory, &*path, flags, Mode::empty())?.into())
    };
    File::open(CONNECTIONS)
        .and_then(|directory| open_in(directory.into()))
        .or_else(|_| open_in(unattached_connections()?))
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
