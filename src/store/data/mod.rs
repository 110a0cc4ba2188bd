//! An object's bytes, from the call through the cache to the device and back.

mod allocate;
mod batch;
mod dirty;
mod extents;
mod fetch;
mod footprint;
mod fragments;
mod read;
mod read_ahead;
mod resize;
mod rewrite;
mod seek;
mod sync;
#[cfg(test)]
mod tests;
mod write;
mod write_back;

use std::ops::Range;

pub(super) use self::dirty::DirtyRuns;
pub use self::read_ahead::ReadAhead;

pub use self::write::Payload;
pub(super) use self::write_back::{Schedule, WriteBack};
use super::layout::BLOCK;
use super::{Error, MAX_OBJECT_BYTES, Result};

/// The blocks that `bytes` touch.
fn blocks_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK..bytes.end.div_ceil(BLOCK)
}

fn byte_range(offset: u64, len: u64) -> Result<Range<u64>> {
    let end = offset
        .checked_add(len)
        .filter(|end| *end <= MAX_OBJECT_BYTES);
    Ok(offset..end.ok_or(Error::TooLarge)?)
}

fn bytes_in(blocks: u64) -> usize {
    (blocks * BLOCK) as usize
}

/// `blocks` cut at every multiple of `unit`.
fn cut_at(blocks: Range<u64>, unit: u64) -> impl Iterator<Item = Range<u64>> {
    let units = blocks.start / unit..blocks.end.div_ceil(unit);
    let part = move |index: u64| blocks.start.max(index * unit)..blocks.end.min((index + 1) * unit);
    units.map(part).filter(|part| !part.is_empty())
}
