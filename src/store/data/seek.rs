//! Finding data and holes. Preallocated blocks count as holes.

use std::ops::Range;

use crate::store::blocks::blocks_of;
use crate::store::extents::Extents;
use crate::store::layout::BLOCK;
use crate::store::objects::Resident;
use crate::store::{Object, Result};
use crate::throttle::Pass;

/// `None` if there is no data from `offset` on.
pub async fn seek_data(
    extents: &Extents,
    pass: &Pass,
    object: &Object,
    offset: u64,
) -> Result<Option<u64>> {
    let size = object.status().size;
    if offset >= size {
        return Ok(None);
    }
    let data = next_data(extents, pass, &object.resident, blocks_of(&(offset..size))).await?;
    Ok(data.map(|blocks| offset.max(blocks.start * BLOCK)))
}

/// `None` if `offset` is at or past the end.
pub async fn seek_hole(
    extents: &Extents,
    pass: &Pass,
    object: &Object,
    offset: u64,
) -> Result<Option<u64>> {
    let size = object.status().size;
    if offset >= size {
        return Ok(None);
    }
    let mut blocks = blocks_of(&(offset..size));
    while !blocks.is_empty() {
        match next_data(extents, pass, &object.resident, blocks.clone()).await? {
            Some(data) if data.start == blocks.start => blocks.start = data.end,
            _ => break,
        }
    }
    Ok(Some((blocks.start * BLOCK).clamp(offset, size)))
}

/// The first dirty run or stored extent within `blocks`.
async fn next_data(
    extents: &Extents,
    pass: &Pass,
    object: &Resident,
    mut blocks: Range<u64>,
) -> Result<Option<Range<u64>>> {
    // Dirty runs first: they turn into extents, never the other way.
    let dirty = object
        .state
        .lock()
        .dirty
        .within(blocks.clone())
        .next()
        .map(|run| run.blocks());
    blocks.end = dirty.as_ref().map_or(blocks.end, |dirty| dirty.start);
    let stored = extents
        .find(pass.class, object.id, blocks.clone(), |extent| {
            extent.data.is_some()
        })
        .await?;
    Ok(stored
        .and_then(|extent| Some(extent.clipped(&blocks)?.blocks))
        .or(dirty))
}
