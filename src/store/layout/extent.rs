//! A run of an object's blocks, and where they are.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};

use super::address::{Address, DeviceId, DeviceSet, MAX_DEVICE_BLOCKS, MAX_DEVICES, Span};
use super::era::Era;
use super::object::MAX_OBJECT_BYTES;
use super::version::Format;
use super::{BLOCK, key, node};
use crate::store::error::{Error, Result};

/// Keeps an extent's checksums within 1 KiB.
pub const MAX_DATA_BLOCKS: u64 = 256;
/// One past the last block that an object can have.
pub const END_BLOCK: u64 = MAX_OBJECT_BYTES.div_ceil(BLOCK);
pub const CHECKSUM_BYTES: usize = 4;
/// The kind, and the address or the length.
pub const HEADER_BYTES: usize = 9;
/// What an extent of one block takes in a node. No extent takes more for each of its blocks.
pub const LONE_BLOCK_ENTRY_BYTES: u64 =
    (node::LENGTHS_BYTES + key::PREFIX_BYTES + size_of::<u64>() + HEADER_BYTES + CHECKSUM_BYTES)
        as u64;
const DATA_WITH_CRC: u8 = 0;
const PROMISED: u8 = 1;
const DATA_WITH_XXH3: u8 = 2;
/// Data from after the first snapshot has its era in the bits that its kind and its address leave
/// unused, so that it takes no more room. These two kinds have six of those bits.
const DATED_WITH_CRC: u8 = 0x80;
const DATED_WITH_XXH3: u8 = 0xc0;
const BLOCK_BITS: u32 = MAX_DEVICE_BLOCKS.count_ones();
const PLACE_BITS: u32 = BLOCK_BITS + MAX_DEVICES.ilog2();

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Extent {
    pub blocks: Range<u64>,
    /// `None` for preallocated blocks: they have space promised, but no place, and read as zeros.
    pub data: Option<Data>,
    /// When the blocks got their content. Moving them does not change it.
    pub born: Era,
    /// Of the data. Here it fits in what would be padding, so an extent is no larger than the entry
    /// that it is decoded from, and a look-up can use one vector for both.
    algorithm: Algorithm,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Data {
    pub address: Address,
    checksums: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Algorithm {
    /// It is linear, so it is the same for all pages that end in their own CRC-32C.
    Crc32c,
    /// The low half of XXH3-64. The whole would double the tree, and what a commit writes of it.
    Xxh3,
}

impl Algorithm {
    fn checksum(self, block: &[u8]) -> u32 {
        match self {
            Self::Crc32c => crc_fast::crc32_iscsi(block),
            Self::Xxh3 => twox_hash::XxHash3_64::oneshot(block) as u32,
        }
    }
}

impl Extent {
    /// The extent that has the whole blocks of `pieces` at `address`.
    pub fn holding(format: Format, first_block: u64, address: Address, pieces: &[Bytes]) -> Self {
        let algorithm = match format {
            Format::One => Algorithm::Crc32c,
            Format::Two => Algorithm::Xxh3,
        };
        let blocks = pieces.iter().flat_map(|piece| piece.chunks(BLOCK as usize));
        let checksums: Bytes = blocks
            .flat_map(|block| algorithm.checksum(block).to_le_bytes())
            .collect();
        let end = first_block + (checksums.len() / CHECKSUM_BYTES) as u64;
        Self {
            blocks: first_block..end,
            data: Some(Data { address, checksums }),
            born: Era::default(),
            algorithm,
        }
    }

    pub fn promising(blocks: Range<u64>) -> Self {
        Self {
            blocks,
            data: None,
            born: Era::default(),
            algorithm: Algorithm::Xxh3,
        }
    }

    pub fn born_in(self, born: Era) -> Self {
        Self { born, ..self }
    }

    /// The same content at another place.
    pub fn moved_to(mut self, address: Address) -> Self {
        self.data.as_mut().expect("the extent has data").address = address;
        self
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
        self.data.as_ref().is_some_and(|data| {
            let mut stored =
                &data.checksums[(block - self.blocks.start) as usize * CHECKSUM_BYTES..];
            stored.get_u32_le() == self.algorithm.checksum(content)
        })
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
        Some(Self {
            blocks,
            data,
            ..*self
        })
    }

    /// Both as one, if `next` continues this extent in the object and on the device.
    pub fn joined(&self, next: &Self) -> Option<Self> {
        let (first, second) = (self.data.as_ref()?, next.data.as_ref()?);
        let continues = self.blocks.end == next.blocks.start
            && first.address + self.len() == second.address
            && (self.algorithm, self.born) == (next.algorithm, next.born);
        (continues && self.len() + next.len() <= MAX_DATA_BLOCKS).then(|| Self {
            blocks: self.blocks.start..next.blocks.end,
            data: Some(Data {
                checksums: [&first.checksums[..], &second.checksums].concat().into(),
                ..*first
            }),
            ..*self
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let (is_dated, era) = (self.born != Era::default(), self.born.encode());
        let (kind, number, rest) = match &self.data {
            Some(data) => {
                let (plain, dated) = match self.algorithm {
                    Algorithm::Crc32c => (DATA_WITH_CRC, DATED_WITH_CRC),
                    Algorithm::Xxh3 => (DATA_WITH_XXH3, DATED_WITH_XXH3),
                };
                let (high, low) = pack(self.born, data.address);
                match is_dated {
                    true => (dated | high, low, &data.checksums[..]),
                    false => (plain, data.address.0, &data.checksums[..]),
                }
            }
            None => (PROMISED, self.len(), if is_dated { &era[..] } else { &[] }),
        };
        let mut bytes = Vec::with_capacity(HEADER_BYTES + rest.len());
        bytes.put_u8(kind);
        bytes.put_u64_le(number);
        bytes.put_slice(rest);
        bytes
    }

    pub fn decode(key: &[u8], mut value: Bytes) -> Result<Self> {
        let (kind, number) = (value.try_get_u8()?, value.try_get_u64_le()?);
        let checksums = (value.len() / CHECKSUM_BYTES) as u64;
        let is_data = checksums <= MAX_DATA_BLOCKS && value.len().is_multiple_of(CHECKSUM_BYTES);
        let (mut born, address) = match kind {
            DATED_WITH_CRC.. => unpack(kind & !DATED_WITH_XXH3, number),
            _ => (Era::default(), Address(number)),
        };
        let algorithm = match kind {
            DATA_WITH_XXH3 | DATED_WITH_XXH3.. if is_data => Some(Algorithm::Xxh3),
            DATA_WITH_CRC | DATED_WITH_CRC.. if is_data => Some(Algorithm::Crc32c),
            PROMISED => None,
            _ => return Err(Error::damaged("an extent is of no known kind")),
        };
        if kind == PROMISED && !value.is_empty() {
            born = Era::decode(&mut value)?;
        }
        let len = algorithm.map_or(number, |_| checksums);
        let data = algorithm.map(|_| Data {
            address,
            checksums: value,
        });
        match key::number(key) {
            Some(end) if (1..=end).contains(&len) && end <= END_BLOCK => Ok(Self {
                blocks: end - len..end,
                data,
                born,
                algorithm: algorithm.unwrap_or(Algorithm::Xxh3),
            }),
            _ => Err(Error::damaged("an extent lies outside its object")),
        }
    }
}

/// The era, the device and the block as one number of 70 bits.
fn pack(born: Era, address: Address) -> (u8, u64) {
    let place = u64::from(address.device().0) << BLOCK_BITS | address.block();
    let all = u128::from(born.0) << PLACE_BITS | u128::from(place);
    ((all >> u64::BITS) as u8, all as u64)
}

fn unpack(high: u8, low: u64) -> (Era, Address) {
    let all = u128::from(high) << u64::BITS | u128::from(low);
    let device = DeviceId(((low >> BLOCK_BITS) % MAX_DEVICES as u64) as u16);
    let address = Address::new(device, low & MAX_DEVICE_BLOCKS);
    (Era((all >> PLACE_BITS) as u32), address)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn block_at(format: Format, block: u64) -> Extent {
        Extent::holding(format, block, Address(block), &[vec![7; 4096].into()])
    }

    #[test]
    fn each_format_has_its_kind_and_checksum() {
        let [one, two] = Format::ALL.map(|format| block_at(format, 0).encode());
        let crc = crc_fast::crc32_iscsi(&[7; 4096]).to_le_bytes();
        let xxh3 = 0x63a6_bf87_74b6_859d_u64.to_le_bytes();
        assert_eq!((one[0], &one[HEADER_BYTES..]), (0, &crc[..]));
        assert_eq!((two[0], &two[HEADER_BYTES..]), (2, &xxh3[..4]));
    }

    #[test]
    fn only_extents_of_one_kind_are_joined() {
        let joins = |format| block_at(Format::One, 0).joined(&block_at(format, 1));
        assert_eq!(
            Format::ALL.map(|format| joins(format).is_some()),
            [true, false]
        );
    }

    #[test]
    fn an_era_takes_no_room_and_comes_back_whole_beside_any_address() {
        let last = Address::new(DeviceId(MAX_DEVICES as u16 - 1), MAX_DEVICE_BLOCKS);
        let block = [Bytes::from(vec![1; BLOCK as usize])];
        for format in Format::ALL {
            for (born, address) in [(Era(1), last), (Era::LAST, Address(256)), (Era::LAST, last)] {
                let plain = Extent::holding(format, 0, address, &block);
                for extent in [plain.clone(), Extent::promising(0..1)].map(|it| it.born_in(born)) {
                    let (key, value) = (key::extent(key::VOLUME, 1), extent.encode());
                    assert_eq!(value.len(), plain.encode().len());
                    assert_eq!(Extent::decode(&key, value.into()).unwrap(), extent);
                }
            }
        }
    }
}
