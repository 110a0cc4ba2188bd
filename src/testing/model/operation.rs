//! The operations of a history.

use crate::backend::{Allocation, Existing, Kind, OnTarget, Owner};

/// How many inodes a history keeps open at once.
pub const HANDLES: usize = 3;

#[derive(Clone, Debug)]
pub enum Target {
    Path(String),
    Handle(usize),
}

#[derive(Clone, Debug)]
pub enum Operation {
    Create {
        path: String,
        kind: Kind,
    },
    Symlink {
        path: String,
        target: String,
    },
    Link {
        of: Target,
        path: String,
    },
    Unlink {
        path: String,
    },
    RemoveDirectory {
        path: String,
    },
    Rename {
        from: String,
        to: String,
        target: OnTarget,
        whiteout: bool,
    },
    /// Closes what the handle had open.
    Open {
        path: String,
        handle: usize,
    },
    OpenUnnamed {
        handle: usize,
    },
    /// Writes `noise(seed, len)`.
    Write {
        to: Target,
        offset: u64,
        len: usize,
        seed: u64,
    },
    Read {
        from: Target,
        offset: u64,
        len: usize,
    },
    Truncate {
        of: Target,
        size: u64,
    },
    Allocate {
        of: Target,
        offset: u64,
        len: u64,
        how: Allocation,
    },
    Chmod {
        of: Target,
        permissions: u32,
    },
    Chown {
        of: Target,
        owner: Owner,
    },
    /// Sets the value `noise(seed, len)`.
    SetXattr {
        of: Target,
        name: String,
        len: usize,
        seed: u64,
        existing: Existing,
    },
    RemoveXattr {
        of: Target,
        name: String,
    },
    Sync {
        of: Target,
    },
}
