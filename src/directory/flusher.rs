//! Stands for the device below, as far as the scheduler sends it anything: flushes.
//!
//! No call only flushes a device, so a flush is the sync of a file:
//!
//! - ext4 and XFS flush for the sync of any file, even one that has nothing to store. An empty file
//!   without a name serves for that. One that has grown would have the journal written too, which
//!   takes a hard disk three times as long.
//! - Elsewhere, a few bytes are synced of the files that were written out last.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use io_uring::{IoUring, opcode, types};
use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags, fdatasync, openat};
use rustix::io::Errno;

use super::calls::LONGEST_LEASE;
use super::descriptor::Descriptor;
use super::node::Node;
use super::source::{Source, flushes_at_any_sync};
use super::threads::Threads;
use crate::config::ClassId;
use crate::device::{Device, Finished, Mailbox, Operation, Queue, Token};
use crate::runtime::{Nanos, Runtime, SECOND, run_woken};

/// ZFS has a cache of its own, from which only a sync of each file brings the data to the device.
pub const FILES_FOR_FLUSH: usize = 8;
/// A sync that is quicker has found nothing to store, and the others would not either.
const EMPTY_SYNC: Duration = Duration::from_millis(1);
/// While the empty file is open, the file system below cannot be made read-only.
const EMPTY_FILE_LASTS: Nanos = 30 * SECOND;

#[derive(Clone)]
pub struct Flusher(Arc<Shared>);

struct Shared {
    name: String,
    runtime: Runtime,
    threads: Arc<Threads>,
    /// Since the last flush, latest first.
    written: Mutex<VecDeque<Written>>,
    /// The source, if an empty file in it can serve.
    home: Option<OwnedFd>,
    empty_file: Mutex<Weak<OwnedFd>>,
    /// Only io_uring syncs a part of a file. Without it, the rest goes out before its turn.
    ring: Option<Mutex<IoUring>>,
    mailbox: Mailbox,
}

struct Written {
    node: Weak<Node>,
    descriptor: Weak<Descriptor>,
    offset: u64,
}

impl Flusher {
    pub fn new(source: &Source, runtime: Runtime, threads: Arc<Threads>) -> io::Result<Self> {
        let home = flushes_at_any_sync(source.root())?.then(|| source.root().try_clone_to_owned());
        Ok(Self(Arc::new(Shared {
            name: source.path().to_string_lossy().into_owned(),
            runtime,
            threads,
            written: Mutex::default(),
            home: home.transpose()?,
            empty_file: Mutex::default(),
            ring: IoUring::new(1).ok().map(Mutex::new),
            mailbox: Mailbox::default(),
        })))
    }

    /// The file's byte at `offset` has just been written out.
    pub fn note(&self, node: &Arc<Node>, descriptor: &Arc<Descriptor>, offset: u64) {
        let (node, descriptor) = (Arc::downgrade(node), Arc::downgrade(descriptor));
        let mut written = self.0.written.lock();
        written.retain(|other| !other.node.ptr_eq(&node));
        written.push_front(Written {
            node,
            descriptor,
            offset,
        });
        written.truncate(FILES_FOR_FLUSH);
    }
}

impl Shared {
    fn flush(&self) {
        let written = std::mem::take(&mut *self.written.lock());
        if written.is_empty()
            || self
                .empty_file()
                .is_some_and(|file| fdatasync(file).is_ok())
        {
            return;
        }
        let open = |it: Written| Some((it.node.upgrade()?, it.descriptor.upgrade()?, it.offset));
        for (node, descriptor, offset) in written.into_iter().filter_map(open) {
            // A sync that is under way must be the one to hear of a failure.
            let Ok(_no_sync) = node.write_outs().try_read_owned() else {
                continue;
            };
            let started = Instant::now();
            if let Err(errno) = self.sync_at(&descriptor, offset) {
                node.note_loss(errno);
            } else if started.elapsed() < EMPTY_SYNC {
                return;
            }
        }
    }

    fn empty_file(&self) -> Option<Arc<OwnedFd>> {
        let mut open = self.empty_file.lock();
        if let Some(file) = open.upgrade() {
            return Some(file);
        }
        let flags = OFlags::TMPFILE | OFlags::EXCL | OFlags::WRONLY | OFlags::CLOEXEC;
        let file = Arc::new(openat(self.home.as_ref()?, ".", flags, Mode::empty()).ok()?);
        *open = Arc::downgrade(&file);
        let (kept, runtime, threads) = (file.clone(), self.runtime.clone(), self.threads.clone());
        let close_later = async move {
            runtime.sleep(EMPTY_FILE_LASTS).await;
            threads.aside(ClassId::MAINTENANCE, move || drop(kept));
        };
        self.runtime.spawn(close_later).detach();
        Some(file)
    }

    fn sync_at(&self, file: &Descriptor, offset: u64) -> rustix::io::Result<()> {
        let Some(mut ring) = self.ring.as_ref().map(Mutex::lock) else {
            return fdatasync(file);
        };
        let sync = opcode::Fsync::new(types::Fd(file.as_fd().as_raw_fd()));
        let sync = sync
            .flags(types::FsyncFlags::DATASYNC)
            .offset(offset)
            .len(1);
        // SAFETY: the request refers to no memory, and the file stays open until it has ended.
        unsafe { ring.submission().push(&sync.build()) }.expect("the ring is empty");
        loop {
            if let Some(ended) = ring.completion().next() {
                return match ended.result() {
                    0.. => Ok(()),
                    failure => Err(Errno::from_raw_os_error(-failure)),
                };
            }
            // It fails for a signal, or for lack of memory.
            if ring.submit_and_wait(1).is_err() {
                std::thread::sleep(EMPTY_SYNC);
            }
        }
    }
}

impl Device for Flusher {
    fn name(&self) -> &str {
        &self.0.name
    }

    fn size_bytes(&self) -> u64 {
        u64::MAX
    }

    fn queue(&self, _: &Runtime) -> io::Result<Box<dyn Queue>> {
        Ok(Box::new(self.clone()))
    }
}

impl Queue for Flusher {
    fn push(&self, token: Token, operation: Operation) {
        assert!(matches!(operation, Operation::Flush), "all else is leased");
        let (working, shared) = (self.0.clone(), self.0.clone());
        let (sender, flushed) = oneshot::async_channel::<()>();
        self.0.threads.aside(ClassId::MAINTENANCE, move || {
            working.flush();
            run_woken(|| drop(sender));
        });
        // No data depends on it, and one file whose server has stalled must not hold up all classes.
        let due = self.0.runtime.now() + LONGEST_LEASE;
        self.0.runtime.run_here(async move {
            shared.runtime.until(due, flushed).await;
            // A failure belongs to one file, whose `fsync` reports it.
            let result = Ok(());
            shared.mailbox.deliver(Finished {
                token,
                operation,
                result,
            });
        });
    }

    fn collect(&self, timeout: Option<Nanos>, finished: &mut Vec<Finished>) {
        self.0.mailbox.collect(timeout, finished);
    }

    fn wake(&self) {
        self.0.mailbox.wake();
    }
}
