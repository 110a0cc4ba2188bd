//! A batch: the whole records that one write adds to the log.

use bytes::{Buf, BufMut, Bytes};
use twox_hash::XxHash3_64;

use crate::device::{AlignedBuffer, BLOCK_BYTES};

const CHECKED_BYTES: usize = 36;
pub const HEADER_BYTES: usize = CHECKED_BYTES + 8;
pub const MAX_BATCH_BYTES: usize = 1 << 20;

/// A place between two batches.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LogPoint {
    /// Blocks since the volume was made; the ring's size divides it to give the place.
    pub position: u64,
    /// Sums up every earlier batch, so that one left over from before a crash cannot follow.
    pub chain: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub position: u64,
    /// All before this position was durable, which tells later damage from a torn end.
    pub durable_before: u64,
    /// Differs between mounts, so that no two histories have the same chain.
    pub nonce: u64,
    body_checksum: u64,
    body_bytes: u32,
}

pub fn blocks_for(body_bytes: usize) -> u64 {
    (HEADER_BYTES + body_bytes).div_ceil(BLOCK_BYTES) as u64
}

/// The blocks of the batch that follows `at`, and the point after it. `salt` is the volume's
/// secret, which keeps file data in the ring from passing for a header.
pub fn encode(
    salt: u64,
    at: LogPoint,
    durable_before: u64,
    nonce: u64,
    records: &[Bytes],
) -> (Bytes, LogPoint) {
    let body_bytes: usize = records.iter().map(Bytes::len).sum();
    assert!(
        HEADER_BYTES + body_bytes <= MAX_BATCH_BYTES,
        "a transaction is too large for the log"
    );
    let mut buffer = AlignedBuffer::zeroed(blocks_for(body_bytes) as usize * BLOCK_BYTES);
    let (head, body) = buffer.split_at_mut(HEADER_BYTES);
    let mut rest = &mut *body;
    records.iter().for_each(|record| rest.put_slice(record));
    let body_checksum = XxHash3_64::oneshot_with_seed(at.chain, &body[..body_bytes]);
    let header = Header {
        position: at.position,
        durable_before,
        nonce,
        body_checksum,
        body_bytes: body_bytes as u32,
    };
    let (checked, mut checksum) = head.split_at_mut(CHECKED_BYTES);
    let mut rest = &mut *checked;
    for field in [at.position, durable_before, nonce, body_checksum] {
        rest.put_u64_le(field);
    }
    rest.put_u32_le(header.body_bytes);
    checksum.put_u64_le(XxHash3_64::oneshot_with_seed(salt, checked));
    (buffer.freeze(), header.end())
}

/// Whether some log wrote batches into `blocks`. That takes no salt, since the checksum of the changes
/// is seeded with the chain, which is 0 at first and then follows from the header before.
pub fn has_any(blocks: &[u8]) -> bool {
    let is_whole = |at: LogPoint, batch: &[u8]| {
        let header = Header::unverified(batch).filter(|header| header.position == at.position);
        header.is_some_and(|header| header.body(at.chain, batch).is_some())
    };
    let precedes_a_whole_one = |batch: &[u8]| {
        let header = Header::unverified(batch)?;
        let next = batch.get(blocks_for(header.body_bytes as usize) as usize * BLOCK_BYTES..)?;
        Some(is_whole(header.end(), next))
    };
    is_whole(LogPoint::default(), blocks)
        || (0..blocks.len())
            .step_by(BLOCK_BYTES)
            .any(|start| precedes_a_whole_one(&blocks[start..]) == Some(true))
}

/// Whether the log of the volume whose salt this is wrote batches into `blocks`.
pub fn has_salted(salt: u64, blocks: &[u8]) -> bool {
    (blocks.chunks(BLOCK_BYTES)).any(|block| Header::salted(salt, block).is_some())
}

impl Header {
    /// `None` unless `block` starts a batch that was written for `position`.
    pub fn decode(salt: u64, position: u64, block: &[u8]) -> Option<Self> {
        Self::salted(salt, block).filter(|header| header.position == position)
    }

    /// `None` unless `block` starts a batch, of any position.
    pub fn salted(salt: u64, block: &[u8]) -> Option<Self> {
        let (checked, mut checksum) = block.get(..HEADER_BYTES)?.split_at(CHECKED_BYTES);
        Self::unverified(block)
            .filter(|_| checksum.get_u64_le() == XxHash3_64::oneshot_with_seed(salt, checked))
    }

    fn unverified(block: &[u8]) -> Option<Self> {
        let mut fields = block.get(..HEADER_BYTES)?;
        let header = Self {
            position: fields.get_u64_le(),
            durable_before: fields.get_u64_le(),
            nonce: fields.get_u64_le(),
            body_checksum: fields.get_u64_le(),
            body_bytes: fields.get_u32_le(),
        };
        (header.body_bytes as usize <= MAX_BATCH_BYTES - HEADER_BYTES).then_some(header)
    }

    pub fn end(&self) -> LogPoint {
        LogPoint {
            position: (self.position).saturating_add(blocks_for(self.body_bytes as usize)),
            chain: self.body_checksum ^ self.nonce,
        }
    }

    pub fn unchecked_body<'a>(&self, batch: &'a [u8]) -> Option<&'a [u8]> {
        batch.get(HEADER_BYTES..HEADER_BYTES + self.body_bytes as usize)
    }

    /// The records in the blocks of the batch, if they are whole and follow `chain`.
    pub fn body<'a>(&self, chain: u64, batch: &'a [u8]) -> Option<&'a [u8]> {
        let body = self.unchecked_body(batch)?;
        (XxHash3_64::oneshot_with_seed(chain, body) == self.body_checksum).then_some(body)
    }
}
