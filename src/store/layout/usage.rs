//! What the files of one class take, as the volume records it.

use std::ops::{Add, Sub};

use bytes::{Buf, BufMut};

use super::key::{self, Key, USAGE, VOLUME};
use super::object::{ClassKey, ObjectRecord};
use crate::store::error::{Error, Result};

/// That of a parent, a slash, and that of a cgroup.
const MAX_NAME_BYTES: usize = 511;
/// More than the change of one such item takes in the log.
pub const MOST_USAGE_BYTES: usize = 1100;

/// The sums saturate, since a damaged volume can hold any numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub blocks: u64,
    /// Those of the blocks that stand for xattrs and hard links.
    pub item_blocks: u64,
    pub files: u64,
    /// Those of the files that are being deleted. It is not stored.
    pub dying_files: u64,
}

/// What a class is called.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Names {
    /// What its key is made from. An automatic child has the number of its account here, since the
    /// name of that can change, or be out of reach.
    pub name: String,
    /// As the stats call the class, if that is not `name`.
    pub label: String,
}

impl Usage {
    pub fn of(blocks: u64, files: u64) -> Self {
        Self {
            blocks,
            files,
            ..Self::default()
        }
    }

    pub fn of_items(record: &ObjectRecord) -> Self {
        let item_blocks = record.item_blocks(0);
        Self {
            item_blocks,
            ..Self::of(item_blocks, 0)
        }
    }

    /// All that is stored of an object.
    pub fn of_object(record: &ObjectRecord) -> Self {
        Self::of(record.blocks, 1) + Self::of_items(record)
    }

    pub fn key(class: ClassKey) -> Key {
        key::item(VOLUME, USAGE, &class.0.to_be_bytes())
    }

    pub fn encode(self, Names { name, label }: &Names) -> Vec<u8> {
        let [name, label] = [name, label].map(|it| &it[..it.floor_char_boundary(MAX_NAME_BYTES)]);
        let mut bytes = Vec::with_capacity(size_of::<Self>() + name.len() + label.len());
        for field in [self.blocks, self.item_blocks, self.files] {
            bytes.put_u64_le(field);
        }
        bytes.put_u16_le(name.len() as u16);
        bytes.put_slice(name.as_bytes());
        bytes.put_slice(label.as_bytes());
        bytes
    }

    pub fn decode(key: &[u8], mut value: &[u8]) -> Result<(ClassKey, Names, Self)> {
        let mut decode = || {
            let mut field = || value.try_get_u64_le().ok();
            let usage = Self {
                blocks: field()?,
                item_blocks: field()?,
                files: field()?,
                dying_files: 0,
            };
            let name_bytes = usize::from(value.try_get_u16_le().ok()?);
            let (name, label) = str::from_utf8(value).ok()?.split_at_checked(name_bytes)?;
            let (name, label) = (name.to_owned(), label.to_owned());
            let class = Some(ClassKey(key::number(key)?)).filter(|it| *it != ClassKey::NOBODY)?;
            Some((class, Names { name, label }, usage))
        };
        decode().ok_or_else(|| Error::damaged("the usage of a class is malformed"))
    }

    fn zip(self, other: Self, operation: fn(u64, u64) -> u64) -> Self {
        Self {
            blocks: operation(self.blocks, other.blocks),
            item_blocks: operation(self.item_blocks, other.item_blocks),
            files: operation(self.files, other.files),
            dying_files: operation(self.dying_files, other.dying_files),
        }
    }
}

impl Add for Usage {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        self.zip(other, u64::saturating_add)
    }
}

impl Sub for Usage {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        self.zip(other, u64::saturating_sub)
    }
}

impl Names {
    pub fn key(&self) -> ClassKey {
        ClassKey::named(&self.name)
    }
}
