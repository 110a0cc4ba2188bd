//! What one process does, call after call.

use serde::{Deserialize, Serialize};

use crate::lab::bench::{KIB, MIB};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Work {
    /// Reads and writes of a file of its own.
    Transfers(CallPattern),
    /// Another call on a file of its own.
    OnFile {
        call: FileCall,
        file_bytes: u64,
        contents: Filling,
    },
    /// One call for each of so many files, which the load's processes divide among them.
    LookUps { call: LookUp, files: u32 },
    /// Opens of files that lie below so many directories.
    DeepOpens { depth: usize },
    /// Each round of the program counts as a call.
    Program(Program),
    /// Each transaction counts as a call.
    Pgbench,
    /// Keeps a processor busy, and makes no call.
    Spin,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum FileCall {
    /// It deletes the file and ends.
    Delete,
    WillNeed,
    SeekHole,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum LookUp {
    Stat,
    Open,
    ListXattr,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Program {
    /// `dd conv=fsync` over the same file.
    Dd,
    /// `tar -x` of so many small files, and `rm -rf`.
    Untar {
        files: u32,
    },
    /// `tar -c` of files that are not cached, and a sync of the archive.
    Tar,
    Shell(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct CallPattern {
    pub file_bytes: u64,
    pub contents: Filling,
    pub call_bytes: u64,
    /// In either order, a pass touches each part of the file once.
    pub is_random: bool,
    pub read_percent: u8,
    pub access: IoMethod,
    pub route: Route,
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

/// The way that calls take to the file.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Route {
    Straight,
    /// Through an overlayfs mount that has the file in its upper layer.
    Overlay,
    /// By direct I/O on a loop device that the process sets up over the file.
    LoopDevice,
}

/// What a file holds at the start.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Filling {
    Hole,
    Data,
    /// Every other block, so that each is an extent of its own.
    Fragments,
    /// Every block, each an extent of its own.
    Scattered,
}

impl From<CallPattern> for Work {
    fn from(pattern: CallPattern) -> Self {
        Self::Transfers(pattern)
    }
}

impl Work {
    pub fn pattern(&self) -> Option<&CallPattern> {
        match self {
            Self::Transfers(pattern) => Some(pattern),
            _ => None,
        }
    }

    pub fn route(&self) -> Route {
        self.pattern()
            .map_or(Route::Straight, |pattern| pattern.route)
    }

    pub fn starts_programs(&self) -> bool {
        matches!(self, Self::Program(_) | Self::Pgbench)
    }

    /// The bytes that a call moves, or zero where that is not known.
    pub fn call_bytes(&self) -> u64 {
        match self {
            Self::Transfers(pattern) => pattern.call_bytes,
            Self::Program(Program::Dd) => Program::DD_BYTES,
            Self::Program(Program::Tar) => Program::TAR_BYTES,
            _ => 0,
        }
    }

    /// Is it better described in calls a second than in bytes?
    pub fn is_small(&self) -> bool {
        match self.pattern() {
            Some(pattern) => {
                pattern.call_bytes < 64 * KIB && (pattern.is_random || pattern.commits)
            }
            None => self.call_bytes() == 0,
        }
    }

    /// Does it make calls often enough for a chart of their rate?
    pub fn is_steady(&self) -> bool {
        matches!(self, Self::Transfers(_) | Self::Pgbench)
    }
}

impl Program {
    /// What a round writes.
    pub const DD_BYTES: u64 = 64 * MIB;
    /// What a round archives.
    pub const TAR_BYTES: u64 = 32 * MIB;
}

impl CallPattern {
    pub const READ: Self = Self {
        file_bytes: 128 * MIB,
        contents: Filling::Data,
        call_bytes: 512 * KIB,
        is_random: false,
        read_percent: 100,
        access: IoMethod::Buffered,
        route: Route::Straight,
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
    pub const SCATTER: Self = Self {
        read_percent: 0,
        ..Self::SEEK
    };
    pub const COMMIT: Self = Self {
        call_bytes: 4 * KIB,
        commits: true,
        ..Self::WRITE
    };
}
