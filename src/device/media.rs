//! The contents of a simulated device.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use crate::device::BLOCK_BYTES;

const BLOCK: u64 = BLOCK_BYTES as u64;
static ZEROS: [u8; BLOCK_BYTES] = [0; BLOCK_BYTES];

/// Sparse bytes. Blocks of zeros take no memory, and a clone shares its blocks with the original.
#[derive(Clone, PartialEq, Eq)]
pub struct Media {
    size_bytes: u64,
    blocks: BTreeMap<u64, Bytes>,
}

impl Media {
    pub fn new(size_bytes: u64) -> Self {
        Self {
            size_bytes,
            blocks: BTreeMap::new(),
        }
    }

    pub fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    #[cfg(test)]
    pub fn grow(&mut self, size_bytes: u64) {
        self.size_bytes = self.size_bytes.max(size_bytes);
    }

    /// The offset and the bytes of every block that is not all zeros.
    #[cfg(test)]
    pub fn blocks(&self) -> impl Iterator<Item = (u64, &Bytes)> {
        self.blocks.iter().map(|(&offset, block)| (offset, block))
    }

    pub fn read(&self, offset: u64, into: &mut [u8]) {
        for (block, within, part) in split_by_block(offset, into.len()) {
            into[part].copy_from_slice(&self.block(block)[within]);
        }
    }

    pub fn write(&mut self, offset: u64, data: &[u8]) {
        for (block, within, part) in split_by_block(offset, data.len()) {
            let mut content = self.block(block).to_vec();
            content[within].copy_from_slice(&data[part]);
            self.set_block(block, Self::stored_form(&content));
        }
    }

    #[cfg(test)]
    pub fn flip_bit(&mut self, offset: u64, bit: u8) {
        let mut byte = [0];
        self.read(offset, &mut byte);
        self.write(offset, &[byte[0] ^ (1 << bit)]);
    }

    pub(super) fn stored_form(block: &[u8]) -> Option<Bytes> {
        (*block != ZEROS[..block.len()]).then(|| Bytes::copy_from_slice(block))
    }

    pub(super) fn set_block(&mut self, offset: u64, content: Option<Bytes>) {
        match content {
            Some(content) => self.blocks.insert(offset, content),
            None => self.blocks.remove(&offset),
        };
    }

    #[cfg(test)]
    pub(super) fn used_blocks_in(&self, range: Range<u64>) -> impl Iterator<Item = u64> {
        self.blocks.range(range).map(|(&offset, _)| offset)
    }

    fn block(&self, offset: u64) -> &[u8] {
        self.blocks.get(&offset).map_or(&ZEROS, |block| block)
    }
}

/// For each block that a transfer touches: its offset, the range in it, and that in the transfer.
fn split_by_block(
    offset: u64,
    len: usize,
) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    let end = offset + len as u64;
    let blocks = (offset - offset % BLOCK..end).step_by(BLOCK_BYTES);
    blocks.map(move |block| {
        let (from, to) = (offset.max(block), end.min(block + BLOCK));
        let relative_to = |base: u64| (from - base) as usize..(to - base) as usize;
        (block, relative_to(block), relative_to(offset))
    })
}
