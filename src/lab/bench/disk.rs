//! A simulated disk that other processes can open: a FUSE mount over a single file.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::{Context, Result};
use fuser::{
    BackgroundSession, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, INodeNo,
    InitFlags, KernelConfig, LockOwner, MountOption, OpenFlags, ReplyAttr, ReplyData, ReplyEmpty,
    ReplyOpen, ReplyWrite, Request, WriteFlags,
};
use parking_lot::Mutex;

use crate::device::{BLOCK_BYTES, Command, Media, Model, Timing};
use crate::runtime::Nanos;

/// More than a scheduler ever has in flight, so that the kernel holds nothing back.
const QUEUE_DEPTH: u16 = 512;

pub struct SimulatedDisk {
    is_timed: Arc<AtomicBool>,
    _session: BackgroundSession,
}

impl SimulatedDisk {
    /// Creates `path`. The disk takes no time until it is told to.
    pub fn serve(path: &Path, model: Model, size_bytes: u64) -> Result<Self> {
        let (commands, arrivals) = mpsc::channel();
        let timing = Timing::new(model, size_bytes);
        thread::Builder::new()
            .name("bench-disk".to_owned())
            .spawn(move || reply_in_time(timing, &arrivals))?;
        Self::mount(path, size_bytes, commands)
    }

    /// Whoever receives the `commands` decides when each ends.
    fn mount(path: &Path, size_bytes: u64, commands: Sender<(Command, Reply)>) -> Result<Self> {
        File::create(path)?;
        let is_timed = Arc::<AtomicBool>::default();
        let server = DiskServer {
            media: Mutex::new(Media::new(size_bytes)),
            commands,
            is_timed: is_timed.clone(),
        };
        let mut options = fuser::Config::default();
        options.mount_options = vec![MountOption::FSName("qosfs-bench-disk".to_owned())];
        let session = fuser::spawn_mount(server, path, &options).context(
            "cannot mount the simulated disk; it needs access to /dev/fuse, \
             and fusermount3 (package fuse3) unless you are root",
        )?;
        Ok(Self {
            is_timed,
            _session: session,
        })
    }

    pub fn set_timed(&self, is_timed: bool) {
        self.is_timed.store(is_timed, Ordering::Relaxed);
    }
}

type Reply = Box<dyn FnOnce() + Send>;

/// Runs the model on the wall clock, until the disk is unmounted.
fn reply_in_time(mut timing: Timing<Reply>, arrivals: &Receiver<(Command, Reply)>) {
    // With the default slack, each reply would be up to 50 µs late.
    nix::sys::prctl::set_timerslack(1).ok();
    let start = Instant::now();
    let now = || start.elapsed().as_nanos() as Nanos;
    loop {
        while let Some((_, reply)) = timing.advance(now()) {
            reply();
        }
        let until_due = |due: Nanos| Duration::from_nanos(due.saturating_sub(now()));
        match arrivals.recv_timeout(timing.next_due().map_or(Duration::MAX, until_due)) {
            Ok((command, reply)) => timing.submit(now(), command, reply),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
    }
}

struct DiskServer {
    media: Mutex<Media>,
    commands: Sender<(Command, Reply)>,
    is_timed: Arc<AtomicBool>,
}

impl DiskServer {
    fn reply_after(&self, command: Command, reply: impl FnOnce() + Send + 'static) {
        if self.is_timed.load(Ordering::Relaxed) {
            // A reply that is dropped unsent answers with EIO.
            self.commands.send((command, Box::new(reply))).ok();
        } else {
            reply();
        }
    }

    fn bytes_from(&self, offset: u64) -> u64 {
        self.media.lock().size_bytes().saturating_sub(offset)
    }
}

impl Filesystem for DiskServer {
    fn init(&mut self, _: &Request, kernel: &mut KernelConfig) -> std::io::Result<()> {
        // A kernel that refuses either still works, with fewer requests at once.
        kernel.set_max_background(QUEUE_DEPTH).ok();
        kernel.add_capabilities(InitFlags::FUSE_ASYNC_DIO).ok();
        Ok(())
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let attributes = FileAttr {
            ino,
            kind: FileType::RegularFile,
            size: self.bytes_from(0),
            blksize: BLOCK_BYTES as u32,
            perm: 0o600,
            uid: nix::unistd::geteuid().as_raw(),
            gid: nix::unistd::getegid().as_raw(),
            nlink: 1,
            blocks: 0,
            rdev: 0,
            flags: 0,
            crtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            atime: UNIX_EPOCH,
        };
        reply.attr(&Duration::from_secs(u32::MAX.into()), &attributes);
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        let uncached = FopenFlags::FOPEN_PARALLEL_DIRECT_WRITES | FopenFlags::FOPEN_DIRECT_IO;
        reply.opened(FileHandle(0), uncached);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let len = self.bytes_from(offset).min(len.into());
        let mut data = vec![0; len as usize];
        self.media.lock().read(offset, &mut data);
        self.reply_after(Command::Read { offset, len }, move || reply.data(&data));
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let len = data.len() as u64;
        if len > self.bytes_from(offset) {
            return reply.error(Errno::ENOSPC);
        }
        self.media.lock().write(offset, data);
        let command = Command::Write {
            offset,
            len,
            through: false,
        };
        self.reply_after(command, move || reply.written(len as u32));
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.reply_after(Command::Flush, || reply.ok());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::{self, AlignedBuffer, OpenOptions, Operation};
    use crate::runtime::Runtime;

    #[test]
    fn a_write_is_submitted_without_waiting_for_the_flush_before_it() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("disk");
        let (commands, arrivals) = mpsc::channel();
        let disk = SimulatedDisk::mount(&path, 16 << 20, commands).unwrap();
        let device = device::open(path.to_str().unwrap(), &OpenOptions::default()).unwrap();
        let queue = device.queue(&Runtime::threaded(1).unwrap()).unwrap();
        disk.set_timed(true);

        queue.push(0, Operation::Flush);
        queue.submit();
        let (command, end_flush) = arrivals.recv().unwrap();
        assert!(matches!(command, Command::Flush));
        disk.set_timed(false);

        let (submitted, news) = mpsc::channel();
        let write = Operation::Write {
            offset: 0,
            pieces: vec![AlignedBuffer::copy_of(&[7; BLOCK_BYTES]).freeze()],
            through: false,
        };
        let ending = thread::spawn(move || {
            // Only a submitter that hangs uses this time up.
            let is_submitted = news.recv_timeout(Duration::from_secs(30)).is_ok();
            end_flush();
            is_submitted
        });
        queue.push(1, write);
        queue.submit();
        submitted.send(()).ok();
        let mut finished = Vec::new();
        while finished.len() < 2 {
            queue.collect(None, &mut finished);
        }
        assert!(ending.join().unwrap(), "the write waited for the flush");
        assert!(finished.iter().all(|one| one.result.is_ok()));
    }
}
