//! Stands for the device below, as far as the scheduler sends it anything: flushes.
//!
//! No call only flushes a device. But syncing a few bytes of a file does that too, and those that
//! were written out last cost nothing more.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use io_uring::{IoUring, opcode, types};
use parking_lot::Mutex;
use rustix::io::Errno;

use super::descriptor::Descriptor;
use super::node::Node;
use super::threads::{CallKind, Threads};
use crate::config::ClassId;
use crate::device::{Device, Finished, Mailbox, Operation, Queue, Token};
use crate::runtime::{Nanos, Runtime};

/// ZFS has a cache of its own, from which only a sync of each file brings the data to the device.
pub const FILES_FOR_FLUSH: usize = 8;
/// A sync that is quicker has found nothing to store, and the others would not either.
const EMPTY_SYNC: Duration = Duration::from_millis(1);

#[derive(Clone)]
pub struct Flusher(Arc<Shared>);

struct Shared {
    name: String,
    threads: Arc<Threads>,
    /// Since the last flush, latest first.
    written: Mutex<VecDeque<Written>>,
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
    pub fn new(name: String, threads: Arc<Threads>) -> Self {
        Self(Arc::new(Shared {
            name,
            threads,
            written: Mutex::default(),
            ring: IoUring::new(1).ok().map(Mutex::new),
            mailbox: Mailbox::default(),
        }))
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
        let open = |it: Written| Some((it.node.upgrade()?, it.descriptor.upgrade()?, it.offset));
        for (node, descriptor, offset) in written.into_iter().filter_map(open) {
            let started = Instant::now();
            if let Err(errno) = self.sync_at(&descriptor, offset) {
                node.note_loss(errno);
            } else if started.elapsed() < EMPTY_SYNC {
                return;
            }
        }
    }

    fn sync_at(&self, file: &Descriptor, offset: u64) -> rustix::io::Result<()> {
        let Some(mut ring) = self.ring.as_ref().map(Mutex::lock) else {
            return rustix::fs::fdatasync(file);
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
        let (working, ending) = (self.0.clone(), self.0.clone());
        // A failure belongs to one file, whose `fsync` reports it.
        let end = move |(), _| {
            ending.mailbox.deliver(Finished {
                token,
                operation,
                result: Ok(()),
            })
        };
        let (class, kind) = (ClassId::MAINTENANCE, CallKind::Background);
        (self.0.threads).start(class, kind, false, move || working.flush(), end);
    }

    fn collect(&self, timeout: Option<Nanos>, finished: &mut Vec<Finished>) {
        self.0.mailbox.collect(timeout, finished);
    }

    fn wake(&self) {
        self.0.mailbox.wake();
    }
}
