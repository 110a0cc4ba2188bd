//! Which blocks an object has, whether stored, preallocated or only dirty. `stat` shows their
//! number, and only a write to another block needs more of the volume.

use std::ops::Range;

use crate::config::ClassId;
use crate::store::Result;
use crate::store::blocks::gaps;
use crate::store::extents::{EXTENTS_PER_STEP, Extents};
use crate::store::layout::BLOCK;
use crate::store::layout::era::Era;
use crate::store::layout::extent::{END_BLOCK, Extent};
use crate::store::objects::Resident;

/// Finds the ranges that an object lacks, a few at a time. They stay so while the object is locked
/// for writing.
pub(super) struct Lacking {
    /// Not dirty, and so not about to get an extent. The first is last.
    unsearched: Vec<Range<u64>>,
}

impl Lacking {
    pub fn within(object: &Resident, blocks: Range<u64>) -> Self {
        let state = object.state.lock();
        let dirty = state.dirty.within(blocks.clone()).map(|run| run.blocks());
        let mut unsearched = gaps(dirty, blocks);
        unsearched.reverse();
        Self { unsearched }
    }

    pub async fn next(
        &mut self,
        extents: &Extents,
        class: ClassId,
        object: &Resident,
    ) -> Result<Option<Vec<Range<u64>>>> {
        let Some(blocks) = self.unsearched.pop() else {
            return Ok(None);
        };
        let (holes, reached) = extents.holes(class, object.id, &blocks).await?;
        if reached < blocks.end {
            self.unsearched.push(reached..blocks.end);
        }
        Ok(Some(holes))
    }
}

/// How many of `blocks` the object lacks. Appends, and overwrites of a file without holes, need no
/// look-up.
pub(super) async fn count_lacking(
    extents: &Extents,
    class: ClassId,
    object: &Resident,
    blocks: &Range<u64>,
) -> Result<u64> {
    let known = {
        let state = object.state.lock();
        state.known_end_block().map(|end| (end, state.blocks()))
    };
    let (end, had) = match known {
        Some(known) => known,
        None => Box::pin(find_end_block(extents, class, object)).await?,
    };
    let below_end = blocks.start..end.clamp(blocks.start, blocks.end);
    let past_end = blocks.end - below_end.end;
    if had == end || below_end.is_empty() {
        return Ok(past_end);
    }
    Ok(past_end + Box::pin(count_holes(extents, class, object, below_end)).await?)
}

/// How many of `blocks` have content that the snapshot `newest` has too.
pub(super) async fn count_displaced(
    extents: &Extents,
    class: ClassId,
    object: &Resident,
    blocks: &Range<u64>,
    newest: Era,
) -> Result<u64> {
    // Dirty runs first: they turn into extents, never the other way.
    let dirty: Vec<_> = {
        let state = object.state.lock();
        let runs = state.dirty.within(blocks.clone());
        runs.map(|run| (run.blocks(), run.born)).collect()
    };
    let held = dirty.iter().filter(|(_, born)| *born <= newest);
    let mut count = held.map(|(run, _)| run.end - run.start).sum();
    for clean in gaps(dirty.into_iter().map(|(run, _)| run), blocks.clone()) {
        let add = |extent: &Extent| {
            let held = extent
                .clipped(&clean)
                .filter(|it| it.data.is_some() && it.born <= newest);
            count += held.map_or(0, |held| held.len());
            false
        };
        extents.find(class, object.id, clean.clone(), add).await?;
    }
    Ok(count)
}

async fn count_holes(
    extents: &Extents,
    class: ClassId,
    object: &Resident,
    blocks: Range<u64>,
) -> Result<u64> {
    let (mut lacking, mut count) = (Lacking::within(object, blocks), 0);
    while let Some(holes) = lacking.next(extents, class, object).await? {
        count += holes.iter().map(|hole| hole.end - hole.start).sum::<u64>();
    }
    Ok(count)
}

/// Gives the object's count of blocks too. Only preallocated ones can lie past the size.
async fn find_end_block(
    extents: &Extents,
    class: ClassId,
    object: &Resident,
) -> Result<(u64, u64)> {
    let past_size = object.state.lock().size.div_ceil(BLOCK)..END_BLOCK;
    let past = (extents.within(class, object.id, &past_size, EXTENTS_PER_STEP)).await?;
    let end = match past.len() {
        EXTENTS_PER_STEP => END_BLOCK,
        _ => past.last().map_or(past_size.start, |last| last.blocks.end),
    };
    let mut state = object.state.lock();
    Ok((*state.end_block.get_or_insert(end), state.blocks()))
}
