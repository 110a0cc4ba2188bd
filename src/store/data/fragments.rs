//! How scattered an object's data is.

use std::ops::Range;

use crate::store::blocks::blocks_of;
use crate::store::extents::Extents;
use crate::store::layout::extent::Extent;
use crate::store::{Object, Result};
use crate::throttle::Pass;

/// How often a device has to seek within `bytes`, other than at a hole or where it takes over
/// from another device.
pub async fn seeks_within(
    extents: &Extents,
    pass: &Pass,
    object: &Object,
    bytes: &Range<u64>,
) -> Result<u64> {
    let extents = extents
        .within(pass.class, object.id(), &blocks_of(bytes), usize::MAX)
        .await?;
    let is_seek = |[first, second]: &[Extent; 2]| {
        let is_apart = first
            .span()
            .zip(second.span())
            .is_some_and(|(first, second)| {
                first.start.device() == second.start.device() && first.end != second.start
            });
        is_apart && first.blocks.end == second.blocks.start
    };
    Ok(extents.array_windows().filter(|pair| is_seek(pair)).count() as u64)
}
