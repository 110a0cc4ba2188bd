//! I/O through librbd's asynchronous calls.

use std::ffi::{c_int, c_void};
use std::io::{self, ErrorKind};
use std::ptr::null_mut;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::library::{Functions, Handle, check};
use super::open_image::OpenImage;
use super::tenure::lost;
use crate::device::mailbox::Mailbox;
use crate::device::{Access, Finished, Operation, Token};

pub(super) struct RbdQueue {
    pub opened: Arc<OpenImage>,
    outlet: Arc<Outlet>,
}

/// All that a callback touches. It must not hold the image, which cannot close on librbd's thread.
struct Outlet {
    ceph: &'static Functions,
    mailbox: Mailbox,
    is_fenced: AtomicBool,
}

/// Belongs to librbd from the start of the operation until its callback.
struct InFlight {
    token: Token,
    operation: Operation,
    /// librbd keeps a pointer to this list, and follows it when a read completes.
    vectors: Vec<libc::iovec>,
    outlet: Arc<Outlet>,
}

impl RbdQueue {
    pub fn new(opened: Arc<OpenImage>) -> Self {
        let outlet = Arc::new(Outlet {
            ceph: opened.image.pool.ceph,
            mailbox: Mailbox::default(),
            is_fenced: AtomicBool::new(false),
        });
        Self { opened, outlet }
    }

    pub fn mailbox(&self) -> &Mailbox {
        &self.outlet.mailbox
    }

    /// Fails every operation from now on.
    pub fn give_up(&self) {
        self.outlet.is_fenced.store(true, Relaxed);
    }

    fn admit(&self, operation: &Operation) -> io::Result<()> {
        let end = |offset| offset + operation.transfer_bytes() as u64;
        match *operation {
            // Even if the fence were lifted, the volume is no longer as we knew it.
            _ if self.outlet.is_fenced.load(Relaxed) => Err(lost()),
            // librbd would cut the transfer short and report success.
            Operation::Read { offset, .. } | Operation::Write { offset, .. }
                if end(offset) > self.opened.last_size_bytes.load(Relaxed) =>
            {
                Err(io::Error::new(
                    ErrorKind::UnexpectedEof,
                    "the image ends before that",
                ))
            }
            Operation::Write { .. } | Operation::Discard { .. }
                if self.opened.access != Access::Write =>
            {
                Err(ErrorKind::ReadOnlyFilesystem.into())
            }
            _ => Ok(()),
        }
    }

    pub fn start(&self, token: Token, mut operation: Operation) {
        if let Err(error) = self.admit(&operation) {
            let result = Err(error);
            return self.outlet.mailbox.deliver(Finished {
                token,
                operation,
                result,
            });
        }
        let (ceph, image) = (self.outlet.ceph, self.opened.image.handle);
        let outlet = self.outlet.clone();
        let in_flight = Box::into_raw(Box::new(InFlight {
            token,
            vectors: operation.vectors(),
            operation,
            outlet,
        }));
        let mut completion = null_mut();
        // SAFETY: the box is ours until an operation has started, and then its callback's. It keeps
        // the buffers and the list of them alive.
        unsafe {
            let vectors = &(*in_flight).vectors;
            let (list, count) = (vectors.as_ptr(), vectors.len() as c_int);
            let created =
                (ceph.rbd_aio_create_completion)(in_flight.cast(), on_completion, &mut completion);
            let started = match (*in_flight).operation {
                _ if created < 0 => created,
                Operation::Read { offset, .. } => {
                    (ceph.rbd_aio_readv)(image, list, count, offset, completion)
                }
                Operation::Write { offset, .. } => {
                    (ceph.rbd_aio_writev)(image, list, count, offset, completion)
                }
                Operation::Flush => (ceph.rbd_aio_flush)(image, completion),
                Operation::Discard { offset, len } => {
                    (ceph.rbd_aio_discard)(image, offset, len, completion)
                }
            };
            if started < 0 {
                if created >= 0 {
                    (ceph.rbd_aio_release)(completion);
                }
                Box::from_raw(in_flight).finish(started as isize);
            }
        }
    }
}

extern "C" fn on_completion(completion: Handle, in_flight: *mut c_void) {
    // SAFETY: librbd calls this once, with the box that `start` gave it, and holds a reference of
    // its own to the completion until we return.
    unsafe {
        let in_flight = Box::from_raw(in_flight.cast::<InFlight>());
        let returned = (in_flight.outlet.ceph.rbd_aio_get_return_value)(completion);
        (in_flight.outlet.ceph.rbd_aio_release)(completion);
        in_flight.finish(returned);
    }
}

impl InFlight {
    fn finish(self, returned: isize) {
        let Self {
            token,
            operation,
            outlet,
            ..
        } = self;
        let is_read = matches!(operation, Operation::Read { .. });
        let result = match returned.min(0) as c_int {
            // Ceph's codes for a client that is on the blocklist, and for one that lost the lock.
            code if [libc::ESHUTDOWN, libc::EROFS].contains(&-code) => {
                outlet.is_fenced.store(true, Relaxed);
                Err(lost())
            }
            0 if is_read && returned as usize != operation.transfer_bytes() => {
                Err(ErrorKind::UnexpectedEof.into())
            }
            code => check(code),
        };
        outlet.mailbox.deliver(Finished {
            token,
            operation,
            result,
        });
    }
}
