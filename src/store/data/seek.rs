//! Finding data and holes. Preallocated blocks count as holes.

use std::ops::Range;

use crate::runtime::give_way;
use crate::store::blocks::blocks_of;
use crate::store::extents::Extents;
use crate::store::layout::BLOCK;
use crate::store::layout::extent::Extent;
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
    let (object, mut blocks) = (&object.resident, blocks_of(&(offset..size)));
    let dirty = first_dirty(object, &blocks).map(|dirty| dirty.start);
    blocks.end = dirty.unwrap_or(blocks.end);
    let has_data = |extent: &Extent| extent.data.is_some();
    let stored = extents
        .find(pass.class, object.id, blocks, has_data)
        .await?;
    let block = stored.map(|extent| extent.blocks.start).or(dirty);
    Ok(block.map(|block| offset.max(block * BLOCK)))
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
    let (object, mut blocks) = (&object.resident, blocks_of(&(offset..size)));
    while !blocks.is_empty() {
        give_way(pass.class.0).await;
        let data_end = match first_dirty(object, &blocks) {
            Some(dirty) if dirty.start == blocks.start => dirty.end,
            _ => end_of_stored_data(extents, pass, object, blocks.clone()).await?,
        };
        if data_end == blocks.start {
            break;
        }
        blocks.start = data_end;
    }
    Ok(Some((blocks.start * BLOCK).clamp(offset, size)))
}

/// Ask this before the extents: dirty runs turn into extents, never the other way.
fn first_dirty(object: &Resident, blocks: &Range<u64>) -> Option<Range<u64>> {
    let state = object.state.lock();
    state
        .dirty
        .within(blocks.clone())
        .next()
        .map(|run| run.blocks())
}

/// How far stored data reaches without a gap from the start of `blocks`.
async fn end_of_stored_data(
    extents: &Extents,
    pass: &Pass,
    object: &Resident,
    blocks: Range<u64>,
) -> Result<u64> {
    let mut end = blocks.start;
    let is_past_a_gap = |extent: &Extent| {
        let goes_on = extent.data.is_some() && extent.blocks.start <= end;
        if goes_on {
            end = extent.blocks.end;
        }
        !goes_on
    };
    (extents.find(pass.class, object.id, blocks, is_past_a_gap)).await?;
    Ok(end)
}
