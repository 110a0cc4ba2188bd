//! How full a backend is.

use super::inode::MAX_NAME_BYTES;
use crate::device::BLOCK_BYTES;

/// Of a volume. The bytes are those of file data, and leave out its metadata.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Occupancy {
    pub total_bytes: u64,
    pub available_bytes: u64,
    /// Files of all types.
    pub objects: u64,
}

/// What `df` shows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Statfs {
    pub block_bytes: u32,
    pub blocks: u64,
    pub free_blocks: u64,
    /// The free ones that any user may take.
    pub available_blocks: u64,
    pub inodes: u64,
    pub free_inodes: u64,
    pub preferred_io_bytes: u32,
    pub name_bytes: u32,
}

impl From<Occupancy> for Statfs {
    fn from(volume: Occupancy) -> Self {
        let free = volume.available_bytes / BLOCK_BYTES as u64;
        Self {
            block_bytes: BLOCK_BYTES as u32,
            blocks: volume.total_bytes / BLOCK_BYTES as u64,
            free_blocks: free,
            available_blocks: free,
            // There is no table of inodes to run out of: at least one fits in each free block.
            inodes: volume.objects + free,
            free_inodes: free,
            preferred_io_bytes: BLOCK_BYTES as u32,
            name_bytes: MAX_NAME_BYTES as u32,
        }
    }
}
