//! How much of an entry of the item tree the volume has to count by itself.
//!
//! Each block of data is counted with an extent of its own. That covers the extents of the present,
//! and most of what one in the past takes together with its listing.

use super::extent::{CHECKSUM_BYTES, HEADER_BYTES, LONE_BLOCK_ENTRY_BYTES};
use super::key::{self, EXTENTS, HELD, PREFIX_BYTES, VOLUME};
use super::node::LENGTHS_BYTES;
use super::past::{LISTING_PREFIX_BYTES, PAST_SUFFIX_BYTES, is_past};

const EXTENT_KEY_BYTES: usize = PREFIX_BYTES + size_of::<u64>();
/// An extent in the past without its checksums.
const PAST_EXTENT_BYTES: usize =
    LENGTHS_BYTES + EXTENT_KEY_BYTES + PAST_SUFFIX_BYTES + HEADER_BYTES;
const EXTENT_LISTING_BYTES: usize = LENGTHS_BYTES + LISTING_PREFIX_BYTES + EXTENT_KEY_BYTES;

/// For an entry of `entry_bytes` that has `key`.
pub fn counted_bytes(key: &[u8], entry_bytes: usize) -> u64 {
    let listed = key.get(LISTING_PREFIX_BYTES..);
    match key::split(key) {
        Some((object, EXTENTS, _)) if is_past(object) => {
            let blocks = entry_bytes.saturating_sub(PAST_EXTENT_BYTES) / CHECKSUM_BYTES;
            counted_for_past_extent(blocks as u64)
        }
        Some((_, EXTENTS, _)) => 0,
        Some((VOLUME, HELD, _)) if listed.is_some_and(key::is_extent) => 0,
        _ => entry_bytes as u64,
    }
}

/// It is nothing from three blocks up.
pub fn counted_for_past_extent(blocks: u64) -> u64 {
    let bytes = (PAST_EXTENT_BYTES + EXTENT_LISTING_BYTES) as u64 + blocks * CHECKSUM_BYTES as u64;
    bytes.saturating_sub(blocks * LONE_BLOCK_ENTRY_BYTES)
}

/// What a version in the past and its listing take, for an item with such a key and value.
pub fn past_entry_bytes(key_bytes: usize, value_bytes: usize) -> usize {
    2 * (LENGTHS_BYTES + key_bytes) + PAST_SUFFIX_BYTES + LISTING_PREFIX_BYTES + value_bytes
}
