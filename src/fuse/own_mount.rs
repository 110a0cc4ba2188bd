//! Has the kernel write back the mapped pages of files, by opening them through our own mount.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{OFlag, OpenHow, ResolveFlag, openat2};
use nix::sys::stat::makedev;

use super::abort_watch::give_up_descriptors;
use crate::backend::InodeId;

/// Gives the files for which it has worked. It blocks, and needs a thread that ends afterwards.
pub fn write_back_by_path(
    directory: &Path,
    (major, minor): (u32, u32),
    files: Vec<(InodeId, Option<Vec<u8>>)>,
) -> io::Result<Vec<InodeId>> {
    // A thread that waits for its own mount and shares /dev/fuse would keep a killed daemon from
    // ever exiting.
    give_up_descriptors()?;
    let root = File::open(directory)?;
    if root.metadata()?.dev() != makedev(major.into(), minor.into()) {
        return Ok(Vec::new());
    }
    let reach = |(id, path): (InodeId, Option<Vec<u8>>)| {
        let file = open_below(&root, Path::new(OsStr::from_bytes(&path?[1..]))).ok()?;
        (file.metadata().ok()?.ino() == id.0 && send_changed_pages(&file).is_ok()).then_some(id)
    };
    Ok(files.into_iter().filter_map(reach).collect())
}

/// Users may have put anything under the name since it was looked up.
fn open_below(root: &File, path: &Path) -> io::Result<File> {
    let how = OpenHow::new()
        .flags(OFlag::O_RDONLY | OFlag::O_NONBLOCK | OFlag::O_NOCTTY)
        .resolve(ResolveFlag::RESOLVE_NO_SYMLINKS | ResolveFlag::RESOLVE_NO_XDEV);
    Ok(openat2(root, path, how)?.into())
}

/// Unlike `fsync`, it does not have the file's data written at the cost of the daemon's own class.
fn send_changed_pages(file: &File) -> nix::Result<()> {
    let how = libc::SYNC_FILE_RANGE_WAIT_BEFORE
        | libc::SYNC_FILE_RANGE_WRITE
        | libc::SYNC_FILE_RANGE_WAIT_AFTER;
    // SAFETY: the call takes integers and touches no memory of ours.
    Errno::result(unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, how) })?;
    // The kernel may not have waited for its writes. They arrive before this request does.
    nix::sys::statvfs::fstatvfs(file).map(drop)
}
