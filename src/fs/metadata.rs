//! What `stat` shows of an inode.

use super::{Error, Inode, InodeId, Result};
use crate::device::BLOCK_BYTES;
use crate::store::Timestamp;

pub const PERMISSION_BITS: u32 = 0o7777;
const KIND_SHIFT: u32 = 12;

/// The type of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A named pipe.
    Fifo = 0o01,
    /// A character device's node.
    CharacterDevice = 0o02,
    /// A directory.
    Directory = 0o04,
    /// A block device's node.
    BlockDevice = 0o06,
    /// A regular file.
    File = 0o10,
    /// A symbolic link.
    Symlink = 0o12,
    /// A Unix domain socket.
    Socket = 0o14,
}

impl Kind {
    /// The type that the upper bits of an `st_mode` name.
    pub(crate) fn from_mode(mode: u32) -> Option<Self> {
        Some(match mode & libc::S_IFMT {
            libc::S_IFIFO => Self::Fifo,
            libc::S_IFCHR => Self::CharacterDevice,
            libc::S_IFDIR => Self::Directory,
            libc::S_IFBLK => Self::BlockDevice,
            libc::S_IFREG => Self::File,
            libc::S_IFLNK => Self::Symlink,
            libc::S_IFSOCK => Self::Socket,
            _ => return None,
        })
    }

    pub(super) fn from_code(code: u8) -> Option<Self> {
        Self::from_mode(u32::from(code) << KIND_SHIFT).filter(|kind| *kind as u8 == code)
    }

    pub(crate) fn mode_bits(self) -> u32 {
        (self as u32) << KIND_SHIFT
    }

    /// A damaged mode reads as a regular file, so that the inode can still be read and removed.
    pub(crate) fn of(inode: &Inode) -> Self {
        Self::from_mode(inode.status().attributes.mode).unwrap_or(Self::File)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Metadata {
    pub id: InodeId,
    pub kind: Kind,
    /// With the set-id and sticky bits.
    pub permissions: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub rdev: u32,
    pub size: u64,
    pub allocated_bytes: u64,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
    pub created: Timestamp,
    /// For a directory, what `..` names.
    pub parent: InodeId,
}

impl Metadata {
    pub fn of(inode: &Inode) -> Self {
        let status = inode.status();
        let attributes = status.attributes;
        let kind = Kind::of(inode);
        let size = match kind {
            Kind::Directory => BLOCK_BYTES as u64,
            // A link has no entries to count, so the field holds the length of its target.
            Kind::Symlink => attributes.entries,
            Kind::File => status.size,
            _ => 0,
        };
        Self {
            id: inode.id(),
            kind,
            permissions: attributes.mode & PERMISSION_BITS,
            uid: attributes.uid,
            gid: attributes.gid,
            links: attributes.links,
            rdev: attributes.rdev,
            size,
            allocated_bytes: status.blocks.saturating_mul(BLOCK_BYTES as u64),
            accessed: attributes.accessed,
            modified: attributes.modified,
            changed: attributes.changed,
            created: attributes.created,
            parent: attributes.parent,
        }
    }
}

pub(super) fn require_directory(inode: &Inode) -> Result<()> {
    match Kind::of(inode) {
        Kind::Directory => Ok(()),
        _ => Err(Error::NotDirectory),
    }
}

pub fn require_file(inode: &Inode) -> Result<()> {
    match Kind::of(inode) {
        Kind::File => Ok(()),
        Kind::Directory => Err(Error::IsDirectory),
        _ => Err(Error::invalid("not a regular file")),
    }
}
