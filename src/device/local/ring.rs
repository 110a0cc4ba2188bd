//! I/O through io_uring.
//!
//! The ring does the common case. What it cannot do (a discard, too many buffers) or did not finish
//! (a short or interrupted transfer, or one cancelled because its thread ended) goes to the worker
//! threads, which do the whole operation with ordinary calls.
//!
//! An operation for which the ring has no room goes to the workers too. Waiting for room could
//! deadlock, since only the thread that collects completions makes any. Putting more in could
//! overflow the completion queue, to which the kernel answers `EBUSY` or `EBADR`.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use io_uring::types::{Fd, FsyncFlags, SubmitArgs, Timespec};
use io_uring::{IoUring, opcode, squeue};
use nix::errno::Errno;
use parking_lot::{Mutex, MutexGuard};
use slab::Slab;

use super::blocking::{DeviceFile, MAX_VECTORS};
use super::workers::Workers;
use crate::device::{Finished, Operation, Queue, Token};
use crate::runtime::Nanos;

const RING_ENTRIES: u32 = 256;
const MAX_COMPLETIONS: u32 = 4 * RING_ENTRIES;
/// Marks the empty operation that ends a wait.
const WAKE_UP: u64 = u64::MAX;

pub(super) struct RingQueue {
    ring: Arc<IoRing>,
    workers: Workers,
    handle: Arc<DeviceFile>,
}

struct IoRing {
    uring: IoUring,
    /// Also guards this side's ends of both of the ring's queues.
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    in_kernel: Slab<InKernel>,
    /// How many of those are flushes.
    flushes: usize,
    from_workers: Vec<Finished>,
    /// Is a wake-up in the ring? One is enough, and a place is kept for it.
    is_waking: bool,
}

/// Memory that the kernel may be using.
struct InKernel {
    token: Token,
    operation: Operation,
    _vectors: Vec<libc::iovec>,
}

// SAFETY: the vectors point only into the operation's own buffers, which move with them.
unsafe impl Send for InKernel {}

impl RingQueue {
    pub fn new(handle: Arc<DeviceFile>) -> io::Result<Self> {
        let mut plain = IoUring::builder();
        plain.setup_cqsize(MAX_COMPLETIONS);
        // From Linux 5.19, a completion need not interrupt a thread that is running.
        let uring = (plain.clone().setup_coop_taskrun().build(RING_ENTRIES))
            .or_else(|_| plain.build(RING_ENTRIES))?;
        if !uring.params().is_feature_ext_arg() {
            return Err(io::Error::other("waiting with a timeout needs Linux 5.11"));
        }
        // A sandbox may allow making a ring and still forbid using it.
        uring.submit()?;
        let state = Mutex::default();
        let ring = Arc::new(IoRing { uring, state });
        let outlet = ring.clone();
        let workers = Workers::new(handle.clone(), move |finished| {
            outlet.state.lock().from_workers.push(finished);
            outlet.wake();
        });
        Ok(Self {
            ring,
            workers,
            handle,
        })
    }

    fn entry_for(&self, operation: &Operation, vectors: &[libc::iovec]) -> Option<squeue::Entry> {
        let file = Fd(self.handle.file().as_raw_fd());
        let (list, count) = (vectors.as_ptr(), vectors.len() as u32);
        Some(match *operation {
            _ if vectors.len() > MAX_VECTORS => return None,
            Operation::Read { offset, .. } => {
                opcode::Readv::new(file, list, count).offset(offset).build()
            }
            Operation::Write {
                offset, through, ..
            } => opcode::Writev::new(file, list, count)
                .offset(offset)
                .rw_flags(if through { libc::RWF_DSYNC } else { 0 })
                .build(),
            Operation::Flush => opcode::Fsync::new(file).flags(FsyncFlags::DATASYNC).build(),
            Operation::Discard { .. } => return None,
        })
    }
}

impl Queue for RingQueue {
    fn push(&self, token: Token, mut operation: Operation) {
        let vectors = operation.vectors();
        let Some(mut entry) = self.entry_for(&operation, &vectors) else {
            return self.workers.start(token, operation);
        };
        let mut state = self.ring.state.lock();
        if !self.ring.has_room(&mut state) {
            MutexGuard::unlocked(&mut state, || check_entering(self.ring.uring.submit()));
            if !self.ring.has_room(&mut state) {
                drop(state);
                return self.workers.start(token, operation);
            }
        }
        match operation {
            Operation::Flush => state.flushes += 1,
            // A FUSE host locks the image during a flush, and the ring would wait for that lock on
            // this thread. Completions would pile up meanwhile, and seem to have taken no time.
            Operation::Write { .. } if state.flushes > 0 && !self.handle.is_block_device => {
                entry = entry.flags(squeue::Flags::ASYNC);
            }
            _ => {}
        }
        let key = state.in_kernel.insert(InKernel {
            token,
            operation,
            _vectors: vectors,
        });
        // SAFETY: `in_kernel` keeps the vectors and the buffers until the completion is seen.
        unsafe { self.ring.push(&mut state, &entry.user_data(key as u64)) };
    }

    fn submit(&self) {
        self.ring.submit();
    }

    fn collect(&self, timeout: Option<Nanos>, finished: &mut Vec<Finished>) {
        self.ring.wait(timeout);
        let mut unfinished = Vec::new();
        let mut state = self.ring.state.lock();
        finished.append(&mut state.from_workers);
        // SAFETY: the lock makes this the only view of the completion queue.
        let completions = unsafe { self.ring.uring.completion_shared() };
        for completion in completions {
            if completion.user_data() == WAKE_UP {
                state.is_waking = false;
                continue;
            }
            let InKernel {
                token, operation, ..
            } = state.in_kernel.remove(completion.user_data() as usize);
            state.flushes -= usize::from(matches!(operation, Operation::Flush));
            match outcome(completion.result(), operation.transfer_bytes()) {
                Some(result) => finished.push(Finished {
                    token,
                    operation,
                    result,
                }),
                None => unfinished.push((token, operation)),
            }
        }
        drop(state);
        for (token, operation) in unfinished {
            self.workers.start(token, operation);
        }
    }

    fn wake(&self) {
        self.ring.wake();
    }

    /// Only a block device is trusted to. The file system under an image may ignore `RWF_DSYNC`, as
    /// many FUSE ones do.
    fn writes_through(&self) -> bool {
        self.handle.is_block_device
    }
}

impl IoRing {
    /// Is there room for an operation and a wake-up?
    fn has_room(&self, locked: &mut State) -> bool {
        // SAFETY: the lock makes this the only view of the submission queue.
        let unsubmitted = unsafe { self.uring.submission_shared() }.len();
        unsubmitted + 2 <= RING_ENTRIES as usize
            && locked.in_kernel.len() + 2 <= MAX_COMPLETIONS as usize
    }

    /// # Safety
    /// The memory that `entry` points to must stay valid until it has completed.
    unsafe fn push(&self, _locked: &mut State, entry: &squeue::Entry) {
        // SAFETY: the lock makes this the only view of the submission queue.
        unsafe { self.uring.submission_shared().push(entry) }.expect("room was kept");
    }

    /// The kernel stops at an entry that it rejects, so one call may not take them all.
    fn submit(&self) {
        let has_entries = || {
            let _locked = self.state.lock();
            // SAFETY: the lock makes this the only view of the submission queue.
            !unsafe { self.uring.submission_shared() }.is_empty()
        };
        while has_entries() && check_entering(self.uring.submit()) {}
    }

    fn wait(&self, timeout: Option<Nanos>) {
        let submitter = self.uring.submitter();
        check_entering(match timeout {
            // Completions are read from shared memory, which takes no system call.
            Some(0) => return self.submit(),
            Some(span) => {
                let span = Timespec::from(Duration::from_nanos(span));
                submitter.submit_with_args(1, &SubmitArgs::new().timespec(&span))
            }
            None => submitter.submit_and_wait(1),
        });
    }

    fn wake(&self) {
        let nothing = opcode::Nop::new().build().user_data(WAKE_UP);
        let mut state = self.state.lock();
        if !std::mem::replace(&mut state.is_waking, true) {
            // SAFETY: it points to no memory.
            unsafe { self.push(&mut state, &nothing) };
        }
        drop(state);
        self.submit();
    }
}

impl Drop for State {
    /// Closing a ring does not wait for its I/O, so memory that is still in use must never be reused.
    fn drop(&mut self) {
        self.in_kernel.drain().for_each(std::mem::forget);
    }
}

/// What a completion's result means; `None` if the operation must be done again.
fn outcome(result: i32, expected_bytes: usize) -> Option<io::Result<()>> {
    match usize::try_from(result).map_err(|_| Errno::from_raw(-result)) {
        Ok(moved) => (moved == expected_bytes).then_some(Ok(())),
        Err(Errno::EINTR | Errno::EAGAIN | Errno::ECANCELED | Errno::ENOMEM) => None,
        Err(errno) => Some(Err(errno.into())),
    }
}

/// Judges the result of `io_uring_enter`, and tells whether another try could get further. Entries
/// that were not taken stay in the ring.
fn check_entering(result: io::Result<usize>) -> bool {
    let Err(error) = result else { return true };
    match Errno::from_raw(error.raw_os_error().unwrap_or_default()) {
        Errno::EINTR | Errno::ETIME => true,
        // Completions must be collected first, and the collector submits when it waits again.
        Errno::EBUSY => false,
        Errno::EAGAIN | Errno::ENOMEM => {
            std::thread::sleep(Duration::from_millis(1));
            true
        }
        // The rest are for a bad ring or argument, and for modes that this ring is not in.
        _ => panic!("a ring that was working has failed: {error}"),
    }
}
