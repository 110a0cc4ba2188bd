//! Does one operation with ordinary system calls, to the end.

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::uio::{preadv, pwritev};
use parking_lot::Mutex;

use super::claim::Claim;
use crate::device::Operation;

/// The most buffers that one system call takes.
pub(super) const MAX_VECTORS: usize = libc::UIO_MAXIOV as usize;

pub(super) struct DeviceFile {
    pub claim: Claim,
    pub is_block_device: bool,
    /// The kernel reports a failed write-back to one flush only. So flushes take turns, and the
    /// first error is kept for all that follow.
    flushed: Mutex<nix::Result<()>>,
}

impl DeviceFile {
    pub fn new(claim: Claim, is_block_device: bool) -> Self {
        Self {
            claim,
            is_block_device,
            flushed: Mutex::new(Ok(())),
        }
    }

    pub fn file(&self) -> &File {
        &self.claim.file
    }

    pub fn perform(&self, operation: &mut Operation) -> io::Result<()> {
        let len = operation.transfer_bytes();
        match operation {
            Operation::Read { offset, buffers } => {
                let mut slices: Vec<_> = buffers.iter_mut().map(|it| IoSliceMut::new(it)).collect();
                let mut rest = &mut slices[..];
                transfer_all(*offset, len, |at| {
                    let count = rest.len().min(MAX_VECTORS);
                    let moved = preadv(self.file(), &mut rest[..count], at)?;
                    IoSliceMut::advance_slices(&mut rest, moved);
                    Ok(moved)
                })
            }
            Operation::Write {
                offset,
                pieces,
                through,
            } => {
                let mut slices: Vec<_> = pieces.iter().map(|piece| IoSlice::new(piece)).collect();
                let mut rest = &mut slices[..];
                transfer_all(*offset, len, |at| {
                    let moved = pwritev(self.file(), &rest[..rest.len().min(MAX_VECTORS)], at)?;
                    IoSlice::advance_slices(&mut rest, moved);
                    Ok(moved)
                })?;
                if *through { self.flush() } else { Ok(()) }
            }
            Operation::Flush => self.flush(),
            Operation::Discard { offset, len } => {
                match uninterrupted(|| self.discard(*offset, *len)) {
                    Err(Errno::EOPNOTSUPP | Errno::ENOSYS) => Ok(()),
                    result => Ok(result?),
                }
            }
        }
    }

    fn flush(&self) -> io::Result<()> {
        let mut flushed = self.flushed.lock();
        *flushed = flushed.and_then(|()| uninterrupted(|| nix::unistd::fdatasync(self.file())));
        Ok((*flushed)?)
    }

    fn discard(&self, offset: u64, len: u64) -> nix::Result<()> {
        nix::ioctl_write_ptr_bad!(discard_range, nix::request_code_none!(0x12, 119), [u64; 2]);
        if self.is_block_device {
            // SAFETY: BLKDISCARD reads an offset and a length.
            unsafe { discard_range(self.file().as_raw_fd(), &[offset, len]) }.map(drop)
        } else {
            let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
            fallocate(self.file(), punch, offset as i64, len as i64)
        }
    }
}

/// Calls `step`, which moves some bytes at the offset that it is given, until `len` have moved.
pub(super) fn transfer_all(
    offset: u64,
    len: usize,
    mut step: impl FnMut(i64) -> nix::Result<usize>,
) -> io::Result<()> {
    let mut done = 0;
    while done < len {
        let at = offset + done as u64;
        match uninterrupted(|| step(at as i64))? {
            0 => {
                let cause = format!("the device ends before offset {at}");
                return Err(io::Error::new(io::ErrorKind::UnexpectedEof, cause));
            }
            moved => done += moved,
        }
    }
    Ok(())
}

fn uninterrupted<T>(mut call: impl FnMut() -> nix::Result<T>) -> nix::Result<T> {
    loop {
        match call() {
            Err(Errno::EINTR) => {}
            result => return result,
        }
    }
}
