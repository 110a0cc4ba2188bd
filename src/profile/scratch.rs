//! The places in a device's free space that a measurement may overwrite.

use std::ops::Range;

use crate::qos::MAX_TRANSFER_BYTES;

/// Free space is used in aligned pieces of this size, called patches. Every request falls within
/// one.
pub const PATCH_BYTES: u64 = MAX_TRANSFER_BYTES;
/// The stream and the spread have at most this many patches each.
const MAX_PATCHES: u64 = 512;
pub const MIN_PATCHES: u64 = 8;

/// The offsets of patches.
pub struct Scratch {
    /// For sequential I/O, with as few jumps as the free space allows.
    pub stream: Vec<u64>,
    /// For random I/O, evenly spread over the free space, so that seeks are as long as in a full
    /// volume.
    pub spread: Vec<u64>,
}

impl Scratch {
    /// `None` if there is too little room.
    pub fn within(free: &[Range<u64>]) -> Option<Self> {
        let whole_patches =
            |range: &Range<u64>| range.start.div_ceil(PATCH_BYTES)..range.end / PATCH_BYTES;
        let mut runs: Vec<_> = free
            .iter()
            .map(whole_patches)
            .filter(|run| !run.is_empty())
            .collect();
        let count: u64 = runs.iter().map(|run| run.end - run.start).sum();
        if count < MIN_PATCHES {
            return None;
        }
        let pick = |runs: &[Range<u64>], step: u64| {
            let patches = runs.iter().cloned().flatten().step_by(step as usize);
            patches
                .take(MAX_PATCHES as usize)
                .map(|patch| patch * PATCH_BYTES)
                .collect()
        };
        let spread = pick(&runs, count.div_ceil(MAX_PATCHES));
        runs.sort_by_key(|run| std::cmp::Reverse(run.end - run.start));
        let stream = pick(&runs, 1);
        Some(Self { stream, spread })
    }
}
