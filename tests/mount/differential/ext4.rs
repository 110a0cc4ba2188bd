//! What ext4, as the reference for a volume, counts as a file's data.

use std::fs::File;
use std::os::fd::AsRawFd;

use nix::errno::Errno;

use super::operation::{BLOCK, MOST_BYTES};

/// What `st_blocks` would say, in bytes, without the blocks of ext4's own extent tree.
pub fn data_bytes(file: &File) -> u64 {
    const FIEMAP: libc::c_ulong = 0xC020_660B;
    const MOST_EXTENTS: usize = 2 * MOST_BYTES / BLOCK;
    #[repr(C)]
    struct Map {
        range: [u64; 2],
        flags: u32,
        found: u32,
        room: [u32; 2],
        /// The third field of each is its length.
        extents: [[u64; 7]; MOST_EXTENTS],
    }
    let mut map = Map {
        range: [0, u64::MAX],
        flags: 0,
        found: 0,
        room: [MOST_EXTENTS as u32, 0],
        extents: [[0; 7]; MOST_EXTENTS],
    };
    // SAFETY: the map has the room that it announces.
    Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), FIEMAP, &mut map) }).unwrap();
    let found = &map.extents[..map.found as usize];
    found.iter().map(|extent| extent[2]).sum()
}
