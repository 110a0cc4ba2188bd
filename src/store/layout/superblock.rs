//! The superblock: the volume's identity, its devices, and its last checkpoint.

use bytes::{Buf, BufMut, Bytes};
use twox_hash::XxHash3_64;
use uuid::Uuid;

use super::address::{Address, DeviceId, MAX_DEVICE_BLOCKS, MAX_DEVICES, Span};
use super::batch::LogPoint;
use super::far_place::FarPlace;
use super::node::{CAPACITY_BYTES, NodePointer};
use super::version::Format;
use super::{BLOCK, take_array};
use crate::config::Tier;
use crate::device::{AlignedBuffer, BLOCK_BYTES};
use crate::store::error::{Error, Result};

pub const MAGIC: [u8; 8] = *b"qosfs\0\r\n";
/// The feature bits that this build understands. No format defines any.
const KNOWN_FEATURES: u64 = 0;
pub const MAX_LABEL_BYTES: usize = 64;
/// The blocks of each device that hold the first and the second copy.
pub const COPY_BLOCKS: [u64; 2] = [0, 255];
/// Every device has room for the log from here on, so that the log can move to any.
pub const LOG_START_BLOCK: u64 = 256;
pub const MIN_LOG_BLOCKS: u64 = (4 << 20) / BLOCK;
/// An upgrade may end the log at a far place.
const MIN_UPGRADED_LOG_BLOCKS: u64 = FarPlace::NEAREST.block() - LOG_START_BLOCK;
pub const MAX_LOG_BLOCKS: u64 = (64 << 20) / BLOCK;
/// The checksum lies before this, in the first sector with all else that a checkpoint changes. A power
/// cut therefore tears no copy, even on a device that writes 512 bytes at a time.
const CHECKED_FROM: usize = MAGIC.len() + 8;
/// Format 2 keeps these zeros in the first sector, for counters that later features need there.
const SPARE_BYTES: usize = 16;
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
    /// No less than the bytes of the item tree's entries other than extents.
    pub item_bytes: u64,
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
    /// Every member has one in format 2, and none in format 1.
    pub far_place: Option<FarPlace>,
}

/// In the order in which they are brought up to date.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SuperblockCopy {
    First,
    Far,
    Second,
}

impl SuperblockCopy {
    pub const ALL: [Self; 3] = [Self::First, Self::Far, Self::Second];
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
    /// The member as a volume of `format` has it when it is new.
    pub fn with_far_place(self, format: Format) -> Self {
        let far_place = FarPlace::farthest(0..self.blocks).filter(|_| format >= Format::Two);
        Self { far_place, ..self }
    }

    /// The blocks that data and tree nodes can have, and among them that of the far copy.
    pub fn data_span(&self, log_blocks: u64) -> Span {
        Address::new(self.id, LOG_START_BLOCK + log_blocks)..Address::new(self.id, self.blocks)
    }

    pub fn far_copy(&self) -> Option<Address> {
        Some(Address::new(self.id, self.far_place?.block()))
    }
}

impl Superblock {
    /// Where the device whose UUID is `device` keeps a copy, if it has that one.
    pub fn block_of(&self, device: Uuid, copy: SuperblockCopy) -> Option<u64> {
        match copy {
            SuperblockCopy::First => Some(COPY_BLOCKS[0]),
            SuperblockCopy::Second => Some(COPY_BLOCKS[1]),
            SuperblockCopy::Far => {
                let member = self.members.iter().find(|member| member.uuid == device);
                Some(member?.far_place?.block())
            }
        }
    }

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
        if self.format >= Format::Two {
            rest.put_u64_le(self.item_bytes);
            rest.put_bytes(0, SPARE_BYTES);
        }
        for member in &self.members {
            rest.put_u16_le(member.id.0);
            rest.put_slice(member.uuid.as_bytes());
            rest.put_u64_le(member.blocks);
            rest.put_u8((member.tier == Tier::Fast).into());
            rest.put_u64_le(member.joined);
            if self.format >= Format::Two {
                rest.put_u8(member.far_place.map_or(0, FarPlace::number));
            }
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
        if head[MAGIC.len()..] != XxHash3_64::oneshot(rest).to_le_bytes() {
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
        let mut superblock = Self {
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
            ..Self::default()
        };
        let members = rest.try_get_u16_le()?;
        if format >= Format::Two {
            superblock.item_bytes = rest.try_get_u64_le()?;
            take_array::<SPARE_BYTES>(rest)?;
        } else {
            superblock.item_bytes = superblock.nodes.saturating_mul(CAPACITY_BYTES as u64);
        }
        for _ in 0..members {
            superblock.members.push(decode_member(format, rest)?);
        }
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
            let is_for_data = |block| member.data_span(self.log_blocks).contains(&block);
            usize::from(member.id.0) < MAX_DEVICES
                && (LOG_START_BLOCK + self.log_blocks + 1..=MAX_DEVICE_BLOCKS)
                    .contains(&member.blocks)
                && (self.format == Format::One || member.far_copy().is_some_and(is_for_data))
        };
        let min_log_blocks = match self.format {
            Format::One => MIN_LOG_BLOCKS,
            Format::Two => MIN_UPGRADED_LOG_BLOCKS,
        };
        counters.iter().all(|counter| *counter < MAX_COUNTER)
            && self.nodes <= MAX_DEVICE_BLOCKS * MAX_DEVICES as u64
            && (min_log_blocks..=MAX_LOG_BLOCKS).contains(&self.log_blocks)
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
    head[MAGIC.len()..].copy_from_slice(&XxHash3_64::oneshot(checked).to_le_bytes());
}

fn decode_member(format: Format, rest: &mut &[u8]) -> Result<Member> {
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
        far_place: match format {
            Format::One => None,
            Format::Two => FarPlace::numbered(rest.try_get_u8()?),
        },
    })
}
