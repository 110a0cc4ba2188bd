//! How I/O gets to a device and back.

use std::io;

use bytes::Bytes;

use super::AlignedBuffer;
use crate::runtime::Nanos;

/// The caller's name for an unfinished operation.
pub type Token = usize;

/// One command to a device. It owns its memory for as long as the device may touch it.
pub enum Operation {
    /// Fills the buffers one after the other.
    Read {
        offset: u64,
        buffers: Vec<AlignedBuffer>,
    },
    Write {
        offset: u64,
        pieces: Vec<Bytes>,
        /// It finishes only once it is durable, which says nothing of any other write. Only for a
        /// queue that [`Queue::writes_through`].
        through: bool,
    },
    /// Makes durable every write that had finished when the flush was pushed.
    Flush,
    /// Advice that a range is unused. Afterwards it may read as anything.
    Discard { offset: u64, len: u64 },
}

pub struct Finished {
    pub token: Token,
    pub operation: Operation,
    pub result: io::Result<()>,
}

/// Any thread may start operations; one thread collects them. They finish in any order.
pub trait Queue: Send + Sync {
    /// Puts an operation in line, without blocking. It starts at the next `submit` or sooner.
    fn push(&self, token: Token, operation: Operation);

    /// Starts all that has been pushed, as one batch.
    fn submit(&self) {}

    /// Adds what has finished to `finished`. If nothing has, it first blocks until something does,
    /// until `timeout` is over or until `wake` is called. It may return early.
    fn collect(&self, timeout: Option<Nanos>, finished: &mut Vec<Finished>);

    /// Ends the `collect` that is blocking now, or else the next one.
    fn wake(&self);

    fn writes_through(&self) -> bool {
        false
    }

    /// When the next operation will finish. Only a simulated device knows.
    fn next_due(&self) -> Option<Nanos> {
        None
    }
}

impl dyn Queue {
    /// Does one operation and blocks until it has finished, on a queue that nobody else uses.
    pub(super) fn run(&self, operation: Operation) -> io::Result<Operation> {
        self.push(0, operation);
        self.submit();
        let mut finished = Vec::new();
        loop {
            self.collect(None, &mut finished);
            if let Some(one) = finished.pop() {
                return one.result.map(|()| one.operation);
            }
        }
    }
}

impl Operation {
    /// Its memory, as the kernel and librbd take it.
    pub(super) fn vectors(&mut self) -> Vec<libc::iovec> {
        let vector = |start: *mut u8, iov_len| libc::iovec {
            iov_base: start.cast(),
            iov_len,
        };
        match self {
            Self::Read { buffers, .. } => buffers
                .iter_mut()
                .map(|buffer| vector(buffer.as_mut_ptr(), buffer.len()))
                .collect(),
            Self::Write { pieces, .. } => pieces
                .iter()
                .map(|piece| vector(piece.as_ptr().cast_mut(), piece.len()))
                .collect(),
            Self::Flush | Self::Discard { .. } => Vec::new(),
        }
    }

    /// How many bytes it moves.
    pub fn transfer_bytes(&self) -> usize {
        match self {
            Self::Read { buffers, .. } => buffers.iter().map(|buffer| buffer.len()).sum(),
            Self::Write { pieces, .. } => pieces.iter().map(Bytes::len).sum(),
            Self::Flush | Self::Discard { .. } => 0,
        }
    }
}
