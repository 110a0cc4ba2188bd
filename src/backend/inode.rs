//! What a backend tells of an inode, and of the names in a directory.

use bytes::Bytes;

use super::time::Timestamp;
use crate::config::printable;

pub const MAX_FILE_BYTES: u64 = i64::MAX as u64;
pub const MAX_NAME_BYTES: usize = 255;
/// The name in the root directory that a mount uses for its pseudo-files.
pub const RESERVED_NAME: &[u8] = b".qosfs";
/// The name of [`InodeId::SNAPSHOTS`] there.
pub const SNAPSHOTS_NAME: &str = "snapshots";

/// The number that `stat` shows. All hard links of a file have the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InodeId(pub u64);

impl InodeId {
    pub const ROOT: Self = Self(1);
    /// The directory of a volume's snapshots. The inodes in those have the ids above it.
    pub const SNAPSHOTS: Self = Self(1 << 61);
    /// No inode of a backend has this id or a higher one. A mount gives those to its pseudo-files.
    pub const FIRST_RESERVED: Self = Self(1 << 62);

    /// Names the inode in a message: by its path if that is known, or else by its number.
    pub fn describe(self, path: Option<Vec<u8>>) -> String {
        path.map_or_else(|| format!("inode {}", self.0), printable)
    }
}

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

    pub(crate) fn mode_bits(self) -> u32 {
        (self as u32) << libc::S_IFMT.trailing_zeros()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Owner {
    pub uid: u32,
    pub gid: u32,
}

impl Owner {
    /// The effective ids of this process.
    pub fn current() -> Self {
        Self {
            uid: nix::unistd::geteuid().as_raw(),
            gid: nix::unistd::getegid().as_raw(),
        }
    }
}

/// What `stat` shows of an inode.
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
    /// Tells an inode from an earlier one that had the same id.
    pub generation: u32,
    /// For a directory, what `..` names.
    pub parent: InodeId,
}

/// Positions 0 and 1 stand for `.` and `..`, which a backend does not list.
pub const FIRST_POSITION: u64 = 2;

/// A name in a directory. It keeps its position while it exists, so that a listing can go on from
/// there. A position is below `i64::MAX`, since the one after it has to fit a directory offset.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub position: u64,
    pub id: InodeId,
    pub kind: Kind,
    pub name: Bytes,
}
