//! Requests about the locks of a foreign backend.
//!
//! A wait for a lock holds no thread. It tries again when a lock on that file ends through this
//! mount, and otherwise now and then, since nothing tells of the locks that others give up.

use fuser::{Errno, FileHandle, LockOwner, Request};
use nix::sys::uio::{RemoteIoVec, process_vm_readv};

use crate::backend::{Backend, FileLock, InodeId, LockHolder, LockKind};
use crate::fuse::call::Call;
use crate::fuse::errno::Result;
use crate::fuse::pseudo::Pseudo;
use crate::fuse::recheck;
use crate::fuse::request::Target;
use crate::runtime::{MILLISECOND, Nanos};

const FIRST_PAUSE: Nanos = MILLISECOND;
const LONGEST_PAUSE: Nanos = 50 * MILLISECOND;

pub fn lock_of(kind: i32, first: u64, last: u64, pid: u32) -> FileLock {
    FileLock {
        kind: LockKind::from_type(kind),
        first,
        last,
        pid,
    }
}

/// `fuser` does not pass on whether a lock is by `flock`. But its `request` is the header in the
/// buffer that the kernel has filled, so the flag can be fetched from behind that.
pub fn holder_of(request: &Request, handle: FileHandle, owner: LockOwner) -> Result<LockHolder> {
    /// The places in the kernel's `fuse_lk_in`, which starts with the handle and the owner.
    const FLAGS_AT: usize = 40;
    const BY_FLOCK: u32 = 1;
    let mut arguments = [0; FLAGS_AT + 4];
    let behind = RemoteIoVec {
        base: std::ptr::from_ref(request).addr() + size_of::<Request>(),
        len: arguments.len(),
    };
    let room = std::io::IoSliceMut::new(&mut arguments);
    let read = process_vm_readv(nix::unistd::getpid(), &mut [room], &[behind]);
    let expected = [handle.0, owner.0].map(u64::to_ne_bytes);
    if read.is_err() || !arguments.starts_with(expected.as_flattened()) {
        log::error!("cannot tell which kind of lock is asked for: {read:?}");
        return Err(Errno::ENOLCK.into());
    }
    let flags = u32::from_ne_bytes(
        arguments[FLAGS_AT..]
            .try_into()
            .expect("four bytes are left"),
    );
    Ok(match flags & BY_FLOCK {
        0 => LockHolder::OfRanges(owner.0),
        _ => LockHolder::OfFile(owner.0),
    })
}

pub async fn test<B: Backend>(
    call: Call<B>,
    target: Target,
    owner: LockOwner,
    wanted: FileLock,
) -> Result<FileLock> {
    if Pseudo::numbered(target.inode).is_some() {
        let kind = LockKind::Free;
        return Ok(FileLock { kind, ..wanted });
    }
    let (pass, state) = call.file(target, 0).await?;
    let holder = LockHolder::OfRanges(owner.0);
    let found = call.backend.test_lock(&pass, &state.file, holder, wanted);
    Ok(found.await?)
}

pub async fn set<B: Backend>(
    call: Call<B>,
    target: Target,
    holder: Result<LockHolder>,
    lock: FileLock,
    may_wait: bool,
) -> Result<()> {
    if Pseudo::numbered(target.inode).is_some() {
        return Ok(());
    }
    let ((pass, state), holder) = (call.file(target, 0).await?, holder?);
    let lock_ends = call.lock_ends(InodeId(target.inode.0));
    let (mut pause, mut had_signal) = (FIRST_PAUSE, false);
    loop {
        let ended = lock_ends.listen();
        if (call.backend.try_lock(&pass, &state.file, holder, lock)).await? {
            break;
        } else if !may_wait {
            return Err(Errno::EAGAIN.into());
        }
        // Seen only once, a signal may be on its way to another thread of the process.
        let has_signal = call.caller.is_interrupted();
        let now = call.runtime().now();
        if has_signal && had_signal {
            return Err(Errno::EINTR.into());
        } else if call.is_closing() || pass.overdue_at.is_some_and(|due| due <= now) {
            return Err(Errno::ENOLCK.into());
        }
        call.runtime().until(now + pause, ended).await;
        (pause, had_signal) = (LONGEST_PAUSE.min(2 * pause), has_signal);
    }
    if lock.kind != LockKind::Exclusive {
        lock_ends.notify(usize::MAX);
    }
    if lock.kind != LockKind::Free {
        // The lock is held by now, so the next call that uses the file has to report an error.
        let inode = std::slice::from_ref(state.inode());
        _ = recheck::catch_up(&call, &pass, inode).await;
    }
    Ok(())
}

/// It comes at every `close`.
pub async fn flush<B: Backend>(call: Call<B>, target: Target, owner: LockOwner) -> Result<()> {
    if Pseudo::numbered(target.inode).is_some() {
        return Ok(());
    }
    let (pass, state) = call.file(target, 0).await?;
    let holder = LockHolder::OfRanges(owner.0);
    let flushed = call.backend.flush(&pass, &state.file, holder).await;
    call.lock_ends(InodeId(target.inode.0)).notify(usize::MAX);
    Ok(flushed?)
}
