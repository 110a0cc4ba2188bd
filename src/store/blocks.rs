//! Arithmetic on ranges of an object's bytes and blocks.

use std::ops::Range;

use super::error::{Error, Result};
use super::layout::BLOCK;
use super::layout::object::MAX_OBJECT_BYTES;

/// The blocks that `bytes` touch.
pub fn blocks_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK..bytes.end.div_ceil(BLOCK)
}

pub fn byte_range(offset: u64, len: u64) -> Result<Range<u64>> {
    let end = offset
        .checked_add(len)
        .filter(|end| *end <= MAX_OBJECT_BYTES);
    Ok(offset..end.ok_or(Error::TooLarge)?)
}

pub fn bytes_in(blocks: u64) -> usize {
    (blocks * BLOCK) as usize
}

/// `blocks` cut at every multiple of `unit`.
pub fn cut_at(blocks: Range<u64>, unit: u64) -> impl Iterator<Item = Range<u64>> {
    let units = blocks.start / unit..blocks.end.div_ceil(unit);
    let part = move |index: u64| blocks.start.max(index * unit)..blocks.end.min((index + 1) * unit);
    units.map(part).filter(|part| !part.is_empty())
}

/// What the sorted ranges `covered` leave of `blocks`.
pub fn gaps(covered: impl Iterator<Item = Range<u64>>, blocks: Range<u64>) -> Vec<Range<u64>> {
    let mut gaps = Vec::new();
    let mut next = blocks.start;
    for range in covered.chain(std::iter::once(blocks.end..blocks.end)) {
        if next < range.start {
            gaps.push(next..range.start);
        }
        next = next.max(range.end);
    }
    gaps
}
