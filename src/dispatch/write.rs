//! A write's data, and the checks that a request passes before it is queued.

use std::io;

use bytes::Bytes;

use crate::device::{AlignedBuffer, BLOCK_BYTES};

/// Bytes to be written one after the other from `offset`. Each piece is block-aligned.
pub struct Write {
    pub offset: u64,
    pub pieces: Vec<Bytes>,
}

impl Write {
    /// Checks the range, and moves pieces whose memory direct I/O would refuse.
    pub(super) fn aligned(mut self) -> io::Result<Self> {
        let mut offset = self.offset;
        for piece in &mut self.pieces {
            check_range(offset, piece.len() as u64)?;
            offset += piece.len() as u64;
            if !piece.as_ptr().addr().is_multiple_of(BLOCK_BYTES) {
                *piece = AlignedBuffer::copy_of(piece).freeze();
            }
        }
        check_range(self.offset, offset - self.offset)?;
        Ok(self)
    }
}

/// Addresses may come from damaged metadata, so a bad one is an error and not a panic.
pub(super) fn check_range(offset: u64, len: u64) -> io::Result<()> {
    let is_aligned = (offset | len).is_multiple_of(BLOCK_BYTES as u64);
    if is_aligned && len > 0 && offset.saturating_add(len) <= i64::MAX as u64 {
        return Ok(());
    }
    let cause = format!("{len} bytes at offset {offset} are not whole blocks of a device");
    Err(io::Error::new(io::ErrorKind::InvalidInput, cause))
}
