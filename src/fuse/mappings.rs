//! Brings to the store all that programs have changed through mappings, in any file.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;

use nix::errno::Errno;
use nix::fcntl::{OFlag, OpenHow, ResolveFlag, openat2};
use nix::sys::stat::makedev;

use super::abort_watch::give_up_descriptors;
use super::server::{Server, on_own_thread};
use crate::backend::Backend;
use crate::backend::InodeId;
use crate::store::MAX_OBJECT_BYTES;
use crate::throttle::Pass;

/// Bounds the memory that their paths take.
const FILES_AT_ONCE: usize = 256;

/// `syncfs` would not wait for a FUSE daemon, so this goes file by file. It goes through the mount
/// where it can, since the other way takes the file out of the page cache.
pub async fn write_back(server: &Server, pass: &Pass) -> anyhow::Result<()> {
    let losses = || server.page_cache.lost_write_backs.load(SeqCst);
    let earlier_losses = losses();
    for ids in server.nodes.all_that_may_be_mapped().chunks(FILES_AT_ONCE) {
        let mut files = Vec::new();
        for &id in ids {
            let path = async {
                server
                    .fs
                    .path(pass, &server.fs.inode(pass, id).await?)
                    .await
            };
            files.push((id, path.await.ok().flatten()));
        }
        let (directory, device) = (server.directory.clone(), server.page_cache.device());
        let reached = on_own_thread(move || write_back_by_path(&directory, device, files));
        let reached = reached.await?.unwrap_or_default();
        for &id in ids {
            let cache = server.page_cache.clone();
            if reached.contains(&id) {
                cache.wait_for_write_backs(id).await;
            } else {
                let dropped = cache.drop_pages(pass.class, id, 0..MAX_OBJECT_BYTES).await;
                dropped.map_err(|refusal| io::Error::from_raw_os_error(refusal.0.into()))?;
            }
        }
    }
    anyhow::ensure!(
        losses() == earlier_losses,
        "changes made through a mapping could not be kept; the daemon's log names the files"
    );
    Ok(())
}

/// Gives the files for which it has worked.
fn write_back_by_path(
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
