//! The memory that a write's bytes stay in until they are on a device.

use bytes::Bytes;

use crate::backend::{Fetch, fetched};
use crate::device::{AlignedBuffer, BLOCK_BYTES};
use crate::store::error::Result;
use crate::store::layout::BLOCK;
use crate::store::write_back::CacheCharge;

/// A write's bytes, copied once into aligned memory.
pub struct Payload {
    pub(super) offset: u64,
    pub(super) len: usize,
    source: Source,
}

enum Source {
    Blocks(AlignedBuffer),
    Deferred(Fetch),
}

impl Payload {
    pub fn new(offset: u64, data: &[u8]) -> Self {
        let (len, source) = (data.len(), Source::Blocks(in_blocks(offset, data)));
        Self {
            offset,
            len,
            source,
        }
    }

    pub fn deferred(offset: u64, len: usize, fetch: Fetch) -> Self {
        let source = Source::Deferred(fetch);
        Self {
            offset,
            len,
            source,
        }
    }

    /// Whole blocks. What lies around the bytes is filled in when they enter the cache.
    pub(super) async fn into_blocks(self) -> Result<AlignedBuffer> {
        match self.source {
            Source::Blocks(blocks) => Ok(blocks),
            Source::Deferred(fetch) => Ok(in_blocks(self.offset, &fetched(fetch).await?)),
        }
    }
}

fn in_blocks(offset: u64, data: &[u8]) -> AlignedBuffer {
    let lead = (offset % BLOCK) as usize;
    let mut blocks = AlignedBuffer::recycled((lead + data.len()).next_multiple_of(BLOCK_BYTES));
    blocks[lead..][..data.len()].copy_from_slice(data);
    blocks
}

impl AsRef<[u8]> for Payload {
    fn as_ref(&self) -> &[u8] {
        match &self.source {
            Source::Blocks(blocks) => &blocks[(self.offset % BLOCK) as usize..][..self.len],
            Source::Deferred(_) => panic!("only the store reads a deferred payload"),
        }
    }
}

/// Memory in the cache. Its class is charged until the last slice of it is dropped.
struct Charged {
    buffer: AlignedBuffer,
    _charge: CacheCharge,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        self.buffer.as_ref()
    }
}

pub(super) fn charged(buffer: AlignedBuffer, charge: CacheCharge) -> Bytes {
    Bytes::from_owner(Charged {
        buffer,
        _charge: charge,
    })
}
