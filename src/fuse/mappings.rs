//! Saves the pages that programs have changed through `mmap`, before a mount in use is ended.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{OFlag, OpenHow, ResolveFlag, openat2};

use super::server::Server;
use crate::throttle::Pass;

/// Calls `fsync` on each open file, since `syncfs` does not wait for a FUSE daemon.
pub fn write_back(server: &Server) -> io::Result<()> {
    let pass = Pass::default();
    let path_of = |inode| {
        server
            .runtime()
            .block_on(server.fs.path(&pass, inode))
            .ok()?
    };
    let paths: Vec<_> = server
        .handles
        .open_inodes()
        .values()
        .filter_map(path_of)
        .collect();
    std::thread::scope(|scope| {
        let syncing = std::thread::Builder::new().spawn_scoped(scope, || {
            give_up_descriptors()?;
            let root = File::open(&server.directory)?;
            let results = paths
                .iter()
                .map(|path| sync(&root, Path::new(OsStr::from_bytes(&path[1..]))));
            // One failure must not keep the other files from being saved.
            results.collect::<Vec<_>>().into_iter().collect()
        })?;
        syncing.join().expect("a panic ends the process")
    })
}

/// A thread that waits for its own mount and shares /dev/fuse would keep a killed daemon from
/// ever exiting.
fn give_up_descriptors() -> io::Result<()> {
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

/// Users may have put anything under the name since it was looked up.
fn sync(root: &File, path: &Path) -> io::Result<()> {
    let how = OpenHow::new()
        .flags(OFlag::O_RDONLY | OFlag::O_NONBLOCK | OFlag::O_NOCTTY)
        .resolve(ResolveFlag::RESOLVE_NO_SYMLINKS | ResolveFlag::RESOLVE_NO_XDEV);
    File::from(openat2(root, path, how)?).sync_all()
}
