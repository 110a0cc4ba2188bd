//! The memory that a write's bytes stay in until they are on a device.

use bytes::Bytes;

use crate::device::{AlignedBuffer, BLOCK_BYTES};
use crate::store::layout::BLOCK;
use crate::throttle::DirtyCharge;

/// A write's bytes, copied once into aligned memory.
pub struct Payload {
    pub(super) offset: u64,
    pub(super) len: usize,
    /// Whole blocks. What lies around the bytes is filled in when they enter the cache.
    pub(super) blocks: AlignedBuffer,
}

impl Payload {
    pub fn new(offset: u64, data: &[u8]) -> Self {
        let lead = (offset % BLOCK) as usize;
        let mut blocks = AlignedBuffer::recycled((lead + data.len()).next_multiple_of(BLOCK_BYTES));
        blocks[lead..][..data.len()].copy_from_slice(data);
        Self {
            offset,
            len: data.len(),
            blocks,
        }
    }
}

impl AsRef<[u8]> for Payload {
    fn as_ref(&self) -> &[u8] {
        &self.blocks[(self.offset % BLOCK) as usize..][..self.len]
    }
}

/// Memory in the cache. Its class is charged until the last slice of it is dropped.
struct Charged {
    buffer: AlignedBuffer,
    _charge: DirtyCharge,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        self.buffer.as_ref()
    }
}

pub(super) fn charged(buffer: AlignedBuffer, charge: DirtyCharge) -> Bytes {
    Bytes::from_owner(Charged {
        buffer,
        _charge: charge,
    })
}
