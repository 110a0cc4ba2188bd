//! What the calls that change something are asked to do.

use super::inode::{Kind, Owner};
use super::time::Timestamp;

#[derive(Clone, Copy, Debug)]
pub struct NewInode {
    pub kind: Kind,
    pub permissions: u32,
    /// A default ACL on the directory takes its place.
    pub umask: u32,
    /// The caller's ids. A set-gid directory gives its own group instead.
    pub owner: Owner,
    pub rdev: u32,
}

impl NewInode {
    pub fn new(kind: Kind, permissions: u32, owner: Owner) -> Self {
        Self {
            kind,
            permissions,
            umask: 0,
            owner,
            rdev: 0,
        }
    }
}

/// What is `None` stays as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Changes {
    pub permissions: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Timestamp>,
    pub modified: Option<Timestamp>,
    /// Whether `accessed` and `modified` stand for the present. Anyone who may write can set that.
    pub times_are_now: [bool; 2],
    /// The new size comes through an open file, which allows it whatever the mode is by now.
    pub is_by_open_file: bool,
}

/// What a rename does with a name that is there already.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum OnTarget {
    /// Takes its place.
    #[default]
    Replace,
    /// Fails.
    Refuse,
    /// Swaps the two, and fails if there is no such name.
    Exchange,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Rename {
    pub target: OnTarget,
    /// Leaves overlayfs's marker of a deleted file, with this owner, under the old name.
    pub whiteout: Option<Owner>,
}

/// The modes of `fallocate`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Allocation {
    /// Sets space aside, so that writing the range cannot fail for lack of it.
    Reserve {
        /// Leaves the file's length alone, even if the range goes past it.
        keep_size: bool,
    },
    /// As `Reserve`, and the range reads as zeros.
    Zero {
        /// Leaves the file's length alone, even if the range goes past it.
        keep_size: bool,
    },
    /// Makes the range a hole, which reads as zeros and takes no space.
    Punch,
}

/// Whether the xattr may exist already.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Existing {
    #[default]
    Either,
    Forbidden,
    Required,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct SetXattr {
    pub existing: Existing,
    /// For an access ACL from a caller who is outside the file's group, as with `chmod`.
    pub clear_set_gid: bool,
}

/// Whether `exec` has opened the file. The kernel calls this flag `__FMODE_EXEC`.
pub fn is_program(flags: i32) -> bool {
    flags & 0x20 != 0
}
