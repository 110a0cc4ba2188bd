//! A run of an object's blocks, and where they are.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};

use super::address::{Address, DeviceSet, Span};
use super::object::MAX_OBJECT_BYTES;
use super::{BLOCK, key};
use crate::store::error::{Error, Result};

/// Keeps an extent's checksums within 1 KiB.
pub const MAX_DATA_BLOCKS: u64 = 256;
/// One past the last block that an object can have.
pub const END_BLOCK: u64 = MAX_OBJECT_BYTES.div_ceil(BLOCK);
const CHECKSUM_BYTES: usize = 4;
const DATA: u8 = 0;
const PROMISED: u8 = 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Extent {
    pub blocks: Range<u64>,
    /// `None` for preallocated blocks: they have space promised, but no place, and read as zeros.
    pub data: Option<Data>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Data {
    pub address: Address,
    checksums: Bytes,
}

pub fn block_checksum(block: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(block)
}

impl Data {
    pub fn checksum(&self, index: u64) -> u32 {
        (&self.checksums[index as usize * CHECKSUM_BYTES..]).get_u32_le()
    }
}

impl Extent {
    /// The extent that has the whole blocks of `pieces` at `address`.
    pub fn holding(first_block: u64, address: Address, pieces: &[Bytes]) -> Self {
        let blocks = pieces.iter().flat_map(|piece| piece.chunks(BLOCK as usize));
        let checksums: Bytes = blocks
            .flat_map(|block| block_checksum(block).to_le_bytes())
            .collect();
        let end = first_block + (checksums.len() / CHECKSUM_BYTES) as u64;
        Self {
            blocks: first_block..end,
            data: Some(Data { address, checksums }),
        }
    }

    pub fn len(&self) -> u64 {
        self.blocks.end - self.blocks.start
    }

    pub fn span(&self) -> Option<Span> {
        self.data.as_ref().map(|data| data.address.span(self.len()))
    }

    pub fn is_on(&self, devices: DeviceSet) -> bool {
        self.data
            .as_ref()
            .is_some_and(|data| devices.contains(data.address.device()))
    }

    /// Whether `content` is what the extent has in the object's block `block`.
    pub fn matches(&self, block: u64, content: &[u8]) -> bool {
        self.data
            .as_ref()
            .is_some_and(|data| data.checksum(block - self.blocks.start) == block_checksum(content))
    }

    /// The part within `blocks`, if there is one.
    pub fn clipped(&self, blocks: &Range<u64>) -> Option<Self> {
        let blocks = super::address::overlap(&self.blocks, blocks);
        if blocks.is_empty() {
            return None;
        }
        let at = |block: u64| (block - self.blocks.start) as usize * CHECKSUM_BYTES;
        let data = self.data.as_ref().map(|data| Data {
            address: data.address + (blocks.start - self.blocks.start),
            checksums: data.checksums.slice(at(blocks.start)..at(blocks.end)),
        });
        Some(Self { blocks, data })
    }

    /// Both as one, if `next` continues this extent in the object and on the device.
    pub fn joined(&self, next: &Self) -> Option<Self> {
        let (first, second) = (self.data.as_ref()?, next.data.as_ref()?);
        let continues =
            self.blocks.end == next.blocks.start && first.address + self.len() == second.address;
        (continues && self.len() + next.len() <= MAX_DATA_BLOCKS).then(|| Self {
            blocks: self.blocks.start..next.blocks.end,
            data: Some(Data {
                address: first.address,
                checksums: [&first.checksums[..], &second.checksums].concat().into(),
            }),
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let (kind, number, checksums) = match &self.data {
            Some(data) => (DATA, data.address.0, &data.checksums[..]),
            None => (PROMISED, self.len(), &[][..]),
        };
        let mut bytes = Vec::with_capacity(9 + checksums.len());
        bytes.put_u8(kind);
        bytes.put_u64_le(number);
        bytes.put_slice(checksums);
        bytes
    }

    pub fn decode(key: &[u8], mut value: Bytes) -> Result<Self> {
        let (kind, number) = (value.try_get_u8()?, value.try_get_u64_le()?);
        let checksums = (value.len() / CHECKSUM_BYTES) as u64;
        let (len, data) = match kind {
            DATA if checksums <= MAX_DATA_BLOCKS && value.len().is_multiple_of(CHECKSUM_BYTES) => (
                checksums,
                Some(Data {
                    address: Address(number),
                    checksums: value,
                }),
            ),
            PROMISED => (number, None),
            _ => return Err(Error::damaged("an extent is of no known kind")),
        };
        match key::number(key) {
            Some(end) if (1..=end).contains(&len) && end <= END_BLOCK => Ok(Self {
                blocks: end - len..end,
                data,
            }),
            _ => Err(Error::damaged("an extent lies outside its object")),
        }
    }
}
