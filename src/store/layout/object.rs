//! An object's record.

use bytes::{Buf, BufMut};

use super::era::Era;
/// An object is one file, and has its id. Ids are never reused within a volume.
pub use crate::backend::InodeId as ObjectId;
use crate::backend::Kind;
pub use crate::backend::{MAX_FILE_BYTES as MAX_OBJECT_BYTES, Timestamp};
use crate::config::Tier;
use crate::store::error::{Error, Result};

const ENCODED_BYTES: usize = 158;
/// So many bytes of items take a block's worth of the volume.
const ITEM_BYTES_PER_BLOCK: u64 = 512;
/// What the items of a hard link count as. They take from 130 to 640, by the length of the name.
pub const LINK_BYTES: u64 = 256;

/// What the file system keeps in an object's record. The store sets `modified` and `changed` when
/// data changes, and deletes an object, with all its items, once it has no links and no handles.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Attributes {
    /// Type and permission bits, as in `st_mode`.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub rdev: u32,
    /// Bits for the file system's own use.
    pub flags: u32,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
    pub created: Timestamp,
    /// The directory and listing position of one of the object's names.
    pub parent: ObjectId,
    pub position: u64,
    /// For a directory: how many entries it has, and the next listing position to give out.
    pub entries: u64,
    pub next_position: u64,
    /// Of the keys and values of its xattrs. It means nothing unless a class owns the object.
    pub xattr_bytes: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ObjectRecord {
    pub attributes: Attributes,
    /// Trails the size that readers see, so that a crash shows no zeros where data was appended.
    pub size: u64,
    /// Blocks in the object's extents.
    pub blocks: u64,
    /// A truncation has yet to remove the extents past `size`.
    pub trimming: bool,
    pub pin: Option<Pin>,
    pub fast: FastUse,
    /// When it last changed. It stays as it is while the object has no links.
    pub born: Era,
    /// The class whose space the object counts against.
    pub owner: ClassKey,
}

/// The tier that an object's data was asked to be on, and by whose setting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pin {
    File(Tier),
    Class(Tier),
}

/// Each is stored as its index.
const PINS: [Option<Pin>; 5] = [
    None,
    Some(Pin::File(Tier::Fast)),
    Some(Pin::File(Tier::Slow)),
    Some(Pin::Class(Tier::Fast)),
    Some(Pin::Class(Tier::Slow)),
];

impl Pin {
    pub fn tier(self) -> Tier {
        let (Self::File(tier) | Self::Class(tier)) = self;
        tier
    }
}

/// An object's blocks on fast devices, and the class whose bound they count against.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FastUse {
    pub class: ClassKey,
    pub blocks: u64,
}

/// A class by the hash of its name, since ids last only for one mount.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClassKey(pub u64);

impl ClassKey {
    /// Owns the files that were made in format 1.
    pub const NOBODY: Self = Self(0);

    pub fn named(class: &str) -> Self {
        Self(twox_hash::XxHash3_64::oneshot(class.as_bytes()))
    }
}

impl ObjectRecord {
    pub fn encode(&self) -> Vec<u8> {
        let a = &self.attributes;
        let mut bytes = Vec::with_capacity(ENCODED_BYTES);
        for field in [a.mode, a.uid, a.gid, a.links, a.rdev, a.flags] {
            bytes.put_u32_le(field);
        }
        for time in [a.accessed, a.modified, a.changed, a.created] {
            bytes.put_i64_le(time.seconds);
            bytes.put_u32_le(time.nanos);
        }
        for field in [
            a.parent.0,
            a.position,
            a.entries,
            a.next_position,
            self.size,
            self.blocks,
        ] {
            bytes.put_u64_le(field);
        }
        bytes.put_u8(self.trimming.into());
        bytes.put_u8(
            PINS.iter()
                .position(|pin| *pin == self.pin)
                .expect("every pin is listed") as u8,
        );
        bytes.put_u64_le(self.fast.class.0);
        bytes.put_u64_le(self.fast.blocks);
        if (self.born, self.owner) != Default::default() {
            bytes.put_slice(&self.born.encode());
            bytes.put_u64_le(self.owner.0);
            bytes.put_u64_le(a.xattr_bytes);
        }
        bytes
    }

    pub fn decode(mut bytes: &[u8]) -> Result<Self> {
        let mut attributes = Attributes {
            mode: bytes.try_get_u32_le()?,
            uid: bytes.try_get_u32_le()?,
            gid: bytes.try_get_u32_le()?,
            links: bytes.try_get_u32_le()?,
            rdev: bytes.try_get_u32_le()?,
            flags: bytes.try_get_u32_le()?,
            accessed: decode_time(&mut bytes)?,
            modified: decode_time(&mut bytes)?,
            changed: decode_time(&mut bytes)?,
            created: decode_time(&mut bytes)?,
            parent: ObjectId(bytes.try_get_u64_le()?),
            position: bytes.try_get_u64_le()?,
            entries: bytes.try_get_u64_le()?,
            next_position: bytes.try_get_u64_le()?,
            xattr_bytes: 0,
        };
        let (size, blocks) = (bytes.try_get_u64_le()?, bytes.try_get_u64_le()?);
        let trimming = bytes.try_get_u8()? != 0;
        let pin = PINS.get(usize::from(bytes.try_get_u8()?));
        let pin = *pin.ok_or_else(|| Error::damaged("an object is pinned to no known tier"))?;
        let fast = FastUse {
            class: ClassKey(bytes.try_get_u64_le()?),
            blocks: bytes.try_get_u64_le()?,
        };
        if size.max(blocks).max(fast.blocks) > MAX_OBJECT_BYTES {
            return Err(Error::damaged("an object is larger than any can be"));
        }
        let (mut born, mut owner) = Default::default();
        if !bytes.is_empty() {
            (born, owner) = (Era::decode(&mut bytes)?, ClassKey(bytes.try_get_u64_le()?));
            attributes.xattr_bytes = bytes.try_get_u64_le()?;
        }
        Ok(Self {
            born,
            owner,
            attributes,
            size,
            blocks,
            trimming,
            pin,
            fast,
        })
    }

    /// What the object's xattrs and hard links count as against its owner, with `more_bytes` of
    /// them. A few are free.
    pub fn item_blocks(&self, more_bytes: u64) -> u64 {
        let attributes = &self.attributes;
        let further_names = match Kind::from_mode(attributes.mode) {
            _ if self.owner == ClassKey::NOBODY => return 0,
            Some(Kind::Directory) => 0,
            _ => u64::from(attributes.links.saturating_sub(1)),
        };
        let bytes =
            (attributes.xattr_bytes).saturating_add(further_names * LINK_BYTES + more_bytes);
        bytes / ITEM_BYTES_PER_BLOCK
    }

    /// Whether the record needs a chore beside it.
    pub fn has_chore(&self) -> bool {
        self.trimming || self.attributes.links == 0
    }
}

pub(super) fn decode_time(bytes: &mut &[u8]) -> Result<Timestamp> {
    let time = Timestamp {
        seconds: bytes.try_get_i64_le()?,
        nanos: bytes.try_get_u32_le()?,
    };
    if time.nanos >= Timestamp::NANOS_PER_SECOND {
        return Err(Error::damaged(
            "a time has more than a second of nanoseconds",
        ));
    }
    Ok(time)
}
