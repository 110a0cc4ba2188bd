//! The file system's bits in an object's record. They say which xattrs are worth looking up.

use super::acl;
use super::inodes::Inode;
use crate::backend::settings;

pub const CAPABILITY_XATTR: &[u8] = b"security.capability";

/// The low half holds single bits. The high half holds the length of the list of xattr names.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags(pub u32);

const LIST_SHIFT: u32 = 16;
/// Made without a name, and free to get its first one.
const UNNAMED: u32 = 1;
/// The xattrs that the file system itself asks for. Each has a bit, from the second up.
const TRACKED: [&[u8]; 6] = [
    acl::ACCESS,
    acl::DEFAULT,
    CAPABILITY_XATTR,
    settings::READ_RATE,
    settings::WRITE_RATE,
    settings::TIER,
];

fn bit_of(name: &[u8]) -> u32 {
    let index = TRACKED.iter().position(|tracked| *tracked == name);
    index.map_or(0, |index| 2 << index)
}

impl Flags {
    pub fn of(inode: &Inode) -> Self {
        Self(inode.status().attributes.flags)
    }

    pub fn is_unnamed(self) -> bool {
        self.0 & UNNAMED != 0
    }

    pub fn with_unnamed(self, unnamed: bool) -> Self {
        Self(self.0 & !UNNAMED | if unnamed { UNNAMED } else { 0 })
    }

    pub fn listed_bytes(self) -> u32 {
        self.0 >> LIST_SHIFT
    }

    pub fn has_xattrs(self) -> bool {
        self.listed_bytes() != 0
    }

    pub fn may_have(self, name: &[u8]) -> bool {
        let bit = bit_of(name);
        self.has_xattrs() && self.0 & bit == bit
    }

    pub fn may_have_settings(self) -> bool {
        self.has_xattrs() && settings::NAMES.iter().any(|name| self.may_have(name))
    }

    /// `None` if the list would outgrow what `listxattr` can return.
    pub fn with_xattr(self, name: &[u8]) -> Option<Self> {
        let flags = self.0.checked_add(room_in_list(name))?;
        Some(Self(flags | bit_of(name)))
    }

    pub fn without_xattr(self, name: &[u8]) -> Self {
        let flags = self.0.checked_sub(room_in_list(name)).unwrap_or(self.0);
        Self(flags & !bit_of(name))
    }
}

fn room_in_list(name: &[u8]) -> u32 {
    (name.len() as u32 + 1) << LIST_SHIFT
}
