//! How scattered an object's data is.

use std::ops::Range;

use crate::config::ClassId;
use crate::store::blocks::blocks_of;
use crate::store::extents::Extents;
use crate::store::layout::extent::Extent;
use crate::store::{ObjectId, Result};

/// How often a device has to seek between `extents`, other than at a hole or where it takes over
/// from another device.
pub fn seeks_among(extents: &[Extent]) -> u64 {
    let is_seek = |[first, second]: &[Extent; 2]| {
        let is_apart = first
            .span()
            .zip(second.span())
            .is_some_and(|(first, second)| {
                first.start.device() == second.start.device() && first.end != second.start
            });
        is_apart && first.blocks.end == second.blocks.start
    };
    extents.array_windows().filter(|pair| is_seek(pair)).count() as u64
}

pub async fn seeks_within(
    extents: &Extents,
    class: ClassId,
    object: ObjectId,
    bytes: &Range<u64>,
) -> Result<u64> {
    let blocks = blocks_of(bytes);
    let within = extents.within(class, object, &blocks, usize::MAX).await?;
    Ok(seeks_among(&within))
}
