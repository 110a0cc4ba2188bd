//! One dispatch while the device has it.

use std::io;

use bytes::Bytes;

use crate::device::{AlignedBuffer, Operation};
use crate::qos::{Dispatch, Part};
use crate::runtime::Nanos;

pub(super) struct Flight {
    pub dispatch: Dispatch,
    pub started: Nanos,
    /// One for each part, once the flight is over.
    pub results: Vec<io::Result<Bytes>>,
}

impl Flight {
    pub fn new(dispatch: Dispatch, started: Nanos) -> Self {
        Self {
            dispatch,
            started,
            results: Vec::new(),
        }
    }

    /// Takes in what the device did, and gives its next operation if the flight is not over.
    /// A merged read that fails is done again part by part, so that a bad sector fails one request.
    pub fn advance(&mut self, operation: Operation, result: io::Result<()>) -> Option<Operation> {
        let parts = &self.dispatch.parts;
        match (operation, result) {
            (Operation::Read { buffers, .. }, Ok(())) => {
                self.results
                    .extend(buffers.into_iter().map(|buffer| Ok(buffer.freeze())));
            }
            (Operation::Read { buffers, .. }, Err(_)) if buffers.len() > 1 => {}
            (Operation::Read { .. }, Err(error)) => self.results.push(Err(error)),
            (_, result) => {
                let share = |_| result.as_ref().map(|()| Bytes::new()).map_err(copy_of);
                self.results.extend(parts.iter().map(share));
            }
        }
        parts
            .get(self.results.len())
            .map(|part| read_of(std::slice::from_ref(part)))
    }
}

/// Each part gets a buffer of its own, so that caching one request's data does not pin another's.
pub(super) fn read_of(parts: &[Part]) -> Operation {
    let buffer = |part: &Part| AlignedBuffer::recycled(part.request.len as usize);
    Operation::Read {
        offset: parts[0].request.offset,
        buffers: parts.iter().map(buffer).collect(),
    }
}

pub(super) fn copy_of(error: &io::Error) -> io::Error {
    match error.raw_os_error() {
        Some(code) => io::Error::from_raw_os_error(code),
        None => io::Error::new(error.kind(), error.to_string()),
    }
}
