//! What the files of one class take, as the volume records it.

use bytes::{Buf, BufMut};

use super::key::{self, Key, USAGE, VOLUME};
use super::object::ClassKey;
use crate::store::error::{Error, Result};

/// That of a parent, a slash, and that of a cgroup.
const MAX_NAME_BYTES: usize = 511;
/// More than the change of one such item takes in the log.
pub const MOST_USAGE_BYTES: usize = 1100;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct UsageRecord {
    pub blocks: u64,
    pub files: u64,
    /// What the key is made from. An automatic child has the number of its account here, since the
    /// name of that can change, or be out of reach.
    pub name: String,
    /// As the stats call the class, if that is not `name`.
    pub label: String,
}

impl UsageRecord {
    pub fn key(class: ClassKey) -> Key {
        key::item(VOLUME, USAGE, &class.0.to_be_bytes())
    }

    pub fn encode(&self) -> Vec<u8> {
        Self::encode_parts(self.blocks, self.files, &self.name, &self.label)
    }

    /// For a commit, which has no time to make a record first.
    pub fn encode_parts(blocks: u64, files: u64, name: &str, label: &str) -> Vec<u8> {
        let [name, label] = [name, label].map(|it| &it[..it.floor_char_boundary(MAX_NAME_BYTES)]);
        let mut bytes = Vec::with_capacity(18 + name.len() + label.len());
        bytes.put_u64_le(blocks);
        bytes.put_u64_le(files);
        bytes.put_u16_le(name.len() as u16);
        bytes.put_slice(name.as_bytes());
        bytes.put_slice(label.as_bytes());
        bytes
    }

    pub fn decode(key: &[u8], mut value: &[u8]) -> Result<(ClassKey, Self)> {
        Self::try_decode(key, &mut value)
            .ok_or_else(|| Error::damaged("the usage of a class is malformed"))
    }

    fn try_decode(key: &[u8], value: &mut &[u8]) -> Option<(ClassKey, Self)> {
        let (blocks, files) = (value.try_get_u64_le().ok()?, value.try_get_u64_le().ok()?);
        let name_bytes = usize::from(value.try_get_u16_le().ok()?);
        let (name, label) = str::from_utf8(value).ok()?.split_at_checked(name_bytes)?;
        let class = key::number(key).filter(|class| *class != ClassKey::NOBODY.0)?;
        let record = Self {
            blocks,
            files,
            name: name.to_owned(),
            label: label.to_owned(),
        };
        Some((ClassKey(class), record))
    }
}
