//! What only concerns a backend whose files belong to another file system, where others can
//! change and lock them too.

use crate::runtime::Nanos;

#[derive(Clone, Copy, Debug)]
pub struct Foreign {
    /// Within this time, what others have changed has to show through the mount.
    pub recheck: Nanos,
    /// The number that `stat` shows for the root, whose id is always the same.
    pub root_number: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct OutsideChange {
    pub number: u32,
    /// The old pages lie within so many bytes. Dropping more would chase a reader through the file.
    pub cached_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockKind {
    Shared,
    Exclusive,
    /// No lock. Setting this gives a lock up.
    Free,
}

impl LockKind {
    /// From the `l_type` of `fcntl`.
    pub fn from_type(number: i32) -> Self {
        match number {
            libc::F_RDLCK => Self::Shared,
            libc::F_WRLCK => Self::Exclusive,
            _ => Self::Free,
        }
    }

    pub fn as_type(self) -> i32 {
        match self {
            Self::Shared => libc::F_RDLCK,
            Self::Exclusive => libc::F_WRLCK,
            Self::Free => libc::F_UNLCK,
        }
    }
}

/// A lock on the bytes from `first` to `last`, which is `i64::MAX` for all the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileLock {
    pub kind: LockKind,
    pub first: u64,
    pub last: u64,
    /// 0 if the process is not known.
    pub pid: u32,
}

/// The kernel's number for a process or an open file. Locks of one holder never conflict.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockHolder {
    /// By `fcntl`.
    OfRanges(u64),
    /// By `flock`.
    OfFile(u64),
}
