//! What one process does, call after call.

use serde::{Deserialize, Serialize};

use crate::lab::bench::{KIB, MIB};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct CallPattern {
    pub file_bytes: u64,
    pub contents: Filling,
    /// Does it delete its file and end, instead of making calls on it?
    pub deletes: bool,
    pub call_bytes: u64,
    /// In either order, a pass touches each part of the file once.
    pub is_random: bool,
    pub read_percent: u8,
    pub access: IoMethod,
    /// Is each call followed by `fdatasync`?
    pub commits: bool,
    /// The pause after each call.
    pub think_micros: u64,
    /// With this, the process has a file on each tier, and so many of its calls go to the fast one.
    pub hit_percent: Option<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum IoMethod {
    Buffered,
    Direct,
    Mapped,
}

/// What a file holds at the start.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Filling {
    Hole,
    Data,
    /// Every other block, so that each is an extent of its own.
    Fragments,
}

impl CallPattern {
    pub const READ: Self = Self {
        file_bytes: 128 * MIB,
        contents: Filling::Data,
        deletes: false,
        call_bytes: 512 * KIB,
        is_random: false,
        read_percent: 100,
        access: IoMethod::Buffered,
        commits: false,
        think_micros: 0,
        hit_percent: None,
    };
    pub const WRITE: Self = Self {
        read_percent: 0,
        contents: Filling::Hole,
        ..Self::READ
    };
    pub const MIXED: Self = Self {
        is_random: true,
        read_percent: 68,
        ..Self::READ
    };
    pub const SEEK: Self = Self {
        is_random: true,
        call_bytes: 4 * KIB,
        ..Self::READ
    };
    pub const COMMIT: Self = Self {
        call_bytes: 4 * KIB,
        commits: true,
        ..Self::WRITE
    };

    /// Is it better described in calls a second than in bytes?
    pub fn is_small(&self) -> bool {
        self.call_bytes < 64 * KIB && (self.is_random || self.commits)
    }
}
