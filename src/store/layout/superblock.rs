//! The superblock: the volume's identity, its devices, and its last checkpoint.

use bytes::{Buf, BufMut, Bytes};
use uuid::Uuid;
use xxhash_rust::xxh3::xxh3_64;

use super::address::{Address, DeviceId, MAX_DEVICE_BLOCKS, MAX_DEVICES, Span};
use super::batch::LogPoint;
use super::node::NodePointer;
use super::version::Format;
use super::{BLOCK, take_array};
use crate::config::Tier;
use crate::device::{AlignedBuffer, BLOCK_BYTES};
use crate::store::error::{Error, Result};

pub const MAGIC: [u8; 8] = *b"qosfs\0\r\n";
/// The feature bits that this build understands. Version 1 defines none.
const KNOWN_FEATURES: u64 = 0;
pub const MAX_LABEL_BYTES: usize = 64;
/// The blocks of each device that hold a copy.
pub const COPY_BLOCKS: [u64; 2] = [0, 255];
/// Every device has room for the log from here on, so that the log can move to any.
pub const LOG_START_BLOCK: u64 = 256;
pub const MIN_LOG_BLOCKS: u64 = (4 << 20) / BLOCK;
pub const MAX_LOG_BLOCKS: u64 = (64 << 20) / BLOCK;
/// The checksum lies before this, in the first sector with all else that a checkpoint changes. A power
/// cut therefore tears no copy, even on a device that writes 512 bytes at a time.
const CHECKED_FROM: usize = MAGIC.len() + 8;
/// No counter gets this far in real use, and below it none can overflow.
pub const MAX_COUNTER: u64 = 1 << 62;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Superblock {
    pub format: Format,
    pub volume: Uuid,
    pub label: String,
    pub generation: u64,
    pub salt: u64,
    pub log_blocks: u64,
    pub log_device: DeviceId,
    /// Where replay starts.
    pub log_start: LogPoint,
    pub items: Option<NodePointer>,
    pub space: Option<NodePointer>,
    /// Nodes in both trees.
    pub nodes: u64,
    pub totals: Totals,
    pub members: Vec<Member>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub last_object: u64,
    pub objects: u64,
    pub promised_blocks: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Member {
    pub id: DeviceId,
    pub uuid: Uuid,
    pub blocks: u64,
    pub tier: Tier,
    /// The first generation that lists the device.
    pub joined: u64,
}

/// Why a block is not a superblock that this build can use.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Rejection {
    NotQosfs,
    Damaged,
    UnknownVersion(u32),
    UnknownFeatures(u64),
}

impl Member {
    /// The blocks that data and tree nodes can have.
    pub fn data_span(&self, log_blocks: u64) -> Span {
        Address::new(self.id, LOG_START_BLOCK + log_blocks)..Address::new(self.id, self.blocks)
    }
}

impl Superblock {
    /// The block for the device whose UUID is `device`.
    pub fn encode(&self, device: Uuid) -> Bytes {
        let mut block = AlignedBuffer::zeroed(BLOCK_BYTES);
        block[..MAGIC.len()].copy_from_slice(&MAGIC);
        let mut rest = &mut block[CHECKED_FROM..];
        rest.put_u32_le(self.format.number());
        rest.put_u64_le(KNOWN_FEATURES);
        rest.put_slice(self.volume.as_bytes());
        rest.put_slice(device.as_bytes());
        rest.put_slice(self.label.as_bytes());
        rest.put_bytes(0, MAX_LABEL_BYTES - self.label.len());
        let (totals, start) = (self.totals, self.log_start);
        for field in [
            self.generation,
            self.salt,
            self.log_blocks,
            start.position,
            start.chain,
            self.nodes,
        ] {
            rest.put_u64_le(field);
        }
        for field in [totals.last_object, totals.objects, totals.promised_blocks] {
            rest.put_u64_le(field);
        }
        for root in [self.items, self.space] {
            rest.put_slice(&root.unwrap_or_default().encode());
        }
        rest.put_u16_le(self.log_device.0);
        rest.put_u16_le(self.members.len() as u16);
        for member in &self.members {
            rest.put_u16_le(member.id.0);
            rest.put_slice(member.uuid.as_bytes());
            rest.put_u64_le(member.blocks);
            rest.put_u8((member.tier == Tier::Fast).into());
            rest.put_u64_le(member.joined);
        }
        seal(&mut block);
        block.freeze()
    }

    /// The superblock, and the UUID of the device that it was written for.
    pub fn decode(block: &[u8]) -> std::result::Result<(Self, Uuid), Rejection> {
        if block.len() != BLOCK_BYTES || !block.starts_with(&MAGIC) {
            return Err(Rejection::NotQosfs);
        }
        // Every version keeps the checksum in this place, so that damage is not taken for a version.
        let (head, mut rest) = block.split_at(CHECKED_FROM);
        if head[MAGIC.len()..] != xxh3_64(rest).to_le_bytes() {
            return Err(Rejection::Damaged);
        }

        let version = rest.get_u32_le();
        let format = Format::numbered(version).ok_or(Rejection::UnknownVersion(version))?;
        match rest.get_u64_le() & !KNOWN_FEATURES {
            0 => {}
            unknown => return Err(Rejection::UnknownFeatures(unknown)),
        }
        let decoded = Self::decode_fields(format, rest).ok();
        decoded
            .filter(|(superblock, _)| superblock.is_possible())
            .ok_or(Rejection::Damaged)
    }

    fn decode_fields(format: Format, mut rest: &[u8]) -> Result<(Self, Uuid)> {
        let rest = &mut rest;
        let volume = Uuid::from_bytes(take_array(rest)?);
        let device = Uuid::from_bytes(take_array(rest)?);
        let label = take_array::<MAX_LABEL_BYTES>(rest)?;
        let label = str::from_utf8(&label).map_err(|_| Error::damaged("the label is not text"))?;
        let root = |rest: &mut &[u8]| {
            NodePointer::decode(rest).map(|root| (root != NodePointer::default()).then_some(root))
        };
        let superblock = Self {
            format,
            volume,
            label: label.trim_end_matches('\0').to_owned(),
            generation: rest.try_get_u64_le()?,
            salt: rest.try_get_u64_le()?,
            log_blocks: rest.try_get_u64_le()?,
            log_start: LogPoint {
                position: rest.try_get_u64_le()?,
                chain: rest.try_get_u64_le()?,
            },
            nodes: rest.try_get_u64_le()?,
            totals: Totals {
                last_object: rest.try_get_u64_le()?,
                objects: rest.try_get_u64_le()?,
                promised_blocks: rest.try_get_u64_le()?,
            },
            items: root(rest)?,
            space: root(rest)?,
            log_device: DeviceId(rest.try_get_u16_le()?),
            members: (0..rest.try_get_u16_le()?)
                .map(|_| decode_member(rest))
                .collect::<Result<_>>()?,
        };
        Ok((superblock, device))
    }

    fn is_possible(&self) -> bool {
        let totals = self.totals;
        let counters = [
            self.generation,
            self.log_start.position,
            totals.last_object,
            totals.objects,
            totals.promised_blocks,
        ];
        let member_fits = |member: &Member| {
            usize::from(member.id.0) < MAX_DEVICES
                && (LOG_START_BLOCK + self.log_blocks + 1..=MAX_DEVICE_BLOCKS)
                    .contains(&member.blocks)
        };
        counters.iter().all(|counter| *counter < MAX_COUNTER)
            && self.nodes <= MAX_DEVICE_BLOCKS * MAX_DEVICES as u64
            && (MIN_LOG_BLOCKS..=MAX_LOG_BLOCKS).contains(&self.log_blocks)
            && self.members.iter().all(member_fits)
            && self.members.is_sorted_by(|a, b| a.id < b.id)
            && self
                .members
                .iter()
                .any(|member| member.id == self.log_device)
    }
}

/// Sets the checksum of an encoded superblock.
pub fn seal(block: &mut [u8]) {
    let (head, checked) = block.split_at_mut(CHECKED_FROM);
    head[MAGIC.len()..].copy_from_slice(&xxh3_64(checked).to_le_bytes());
}

fn decode_member(rest: &mut &[u8]) -> Result<Member> {
    Ok(Member {
        id: DeviceId(rest.try_get_u16_le()?),
        uuid: Uuid::from_bytes(take_array(rest)?),
        blocks: rest.try_get_u64_le()?,
        tier: if rest.try_get_u8()? == 0 {
            Tier::Slow
        } else {
            Tier::Fast
        },
        joined: rest.try_get_u64_le()?,
    })
}
