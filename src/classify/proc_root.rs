//! The one `/proc` through which callers are looked up.
//!
//! Requests carry the ids of the daemon's pid namespace. The `/proc` that is mounted may be another
//! namespace's, as after `unshare --pid` or `nsenter --mount`, and there the same id is a stranger.

use std::fs::File;
use std::io::Read;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::sync::LazyLock;

use nix::dir::Dir;
use nix::fcntl::{OFlag, openat, readlinkat};
use nix::sys::stat::Mode;

use super::status::Status;

static ROOT: LazyLock<Option<OwnedFd>> = LazyLock::new(|| {
    let mounted = File::open("/proc").ok().map(OwnedFd::from);
    mounted.filter(is_of_our_namespace).or_else(mount_privately)
});

/// `NSpid` lists a process's ids from the namespace of the `/proc` down to its own.
fn is_of_our_namespace(root: &OwnedFd) -> bool {
    let mut status = Vec::new();
    let file = open_in(root, "self/status");
    if file.is_none_or(|mut file| file.read_to_end(&mut status).is_err()) {
        return false;
    }
    Status::of(&status).depth() <= 1
}

/// A mount that is attached nowhere, and ends with its descriptor. It takes `CAP_SYS_ADMIN`.
fn mount_privately() -> Option<OwnedFd> {
    const CLOSE_ON_EXEC: libc::c_uint = 1;
    const CREATE: libc::c_uint = 6;
    /// In a user namespace, the mount may allow no more than the one that is there already.
    const NO_SUID_DEV_OR_EXEC: libc::c_uint = 2 | 4 | 8;
    // SAFETY: the calls read one C string and no other memory, and each descriptor is a new one.
    unsafe {
        let owned = |raw: libc::c_long| (raw >= 0).then(|| OwnedFd::from_raw_fd(raw as i32));
        let setup = owned(libc::syscall(
            libc::SYS_fsopen,
            c"proc".as_ptr(),
            CLOSE_ON_EXEC,
        ))?;
        let (setup, none) = (setup.as_raw_fd(), std::ptr::null::<u8>());
        libc::syscall(libc::SYS_fsconfig, setup, CREATE, none, none, 0);
        owned(libc::syscall(
            libc::SYS_fsmount,
            setup,
            CLOSE_ON_EXEC,
            NO_SUID_DEV_OR_EXEC,
        ))
    }
}

fn open_in(root: &OwnedFd, path: &str) -> Option<File> {
    let flags = OFlag::O_RDONLY | OFlag::O_CLOEXEC;
    openat(root, path, flags, Mode::empty())
        .ok()
        .map(File::from)
}

/// Whether there is such a `/proc`. If not, the functions below find no file.
pub fn exists() -> bool {
    ROOT.is_some()
}

pub fn open(path: &str) -> Option<File> {
    open_in(ROOT.as_ref()?, path)
}

pub fn read(path: &str) -> Option<Vec<u8>> {
    let mut bytes = Vec::with_capacity(4096);
    open(path)?.read_to_end(&mut bytes).ok()?;
    Some(bytes)
}

pub fn read_link(path: &str) -> Option<Vec<u8>> {
    Some(readlinkat(ROOT.as_ref()?, path).ok()?.into_vec())
}

/// The processes in `.`, or the threads in `PID/task`.
pub fn ids_in(path: &str) -> impl Iterator<Item = u32> + use<> {
    let directory = open(path).and_then(|file| Dir::from_fd(file.into()).ok());
    let entries = directory.into_iter().flatten().map_while(Result::ok);
    entries.filter_map(|entry| entry.file_name().to_str().ok()?.parse().ok())
}
