//! Which blocks an object has, whether stored, preallocated or only dirty. `stat` shows their
//! number, and only a write to another block needs more of the volume.

use std::ops::Range;
use std::sync::Arc;

use crate::config::ClassId;
use crate::store::blocks::{blocks_of, byte_range, gaps};
use crate::store::budget::Portion;
use crate::store::extents::{EXTENTS_PER_STEP, Extents};
use crate::store::layout::BLOCK;
use crate::store::layout::extent::END_BLOCK;
use crate::store::objects::{Resident, Writing};
use crate::store::{Intent, Object, Result, Store};
use crate::throttle::Pass;

/// More than any one write needs, so that only a long search leaves its thread.
const LOOK_UPS_BETWEEN_YIELDS: usize = 256;

/// Finds the ranges that an object lacks, a few at a time. They stay so while `writing` is held.
pub(super) struct Lacking {
    /// Not dirty, and so not about to get an extent. The first is last.
    unsearched: Vec<Range<u64>>,
    look_ups: usize,
}

impl Lacking {
    pub fn within(object: &Resident, blocks: Range<u64>) -> Self {
        let state = object.state.lock();
        let dirty = state.dirty.within(blocks.clone()).map(|run| run.blocks());
        let mut unsearched = gaps(dirty, blocks);
        unsearched.reverse();
        Self {
            unsearched,
            look_ups: 0,
        }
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
        self.look_ups += 1;
        if self.look_ups.is_multiple_of(LOOK_UPS_BETWEEN_YIELDS) {
            futures_lite::future::yield_now().await;
        }
        let (holes, reached) = extents.holes(class, object.id, &blocks).await?;
        if reached < blocks.end {
            self.unsearched.push(reached..blocks.end);
        }
        Ok(Some(holes))
    }
}

impl Store {
    /// Whether the volume has room for a write of `bytes` as things stand. It sets nothing aside.
    pub async fn has_room_for(
        &self,
        pass: &Pass,
        object: &Object,
        bytes: Range<u64>,
    ) -> Result<bool> {
        let blocks = blocks_of(&byte_range(bytes.start, bytes.end - bytes.start)?);
        let available = self.budget.ceiling.available_blocks();
        Ok(blocks.end - blocks.start <= available
            || self
                .count_lacking(pass.class, &object.resident, &blocks)
                .await?
                <= available)
    }

    /// Takes `writing`, and a grant of exactly as many of `blocks` as the object lacks.
    pub(super) async fn lock_with_grant<'a>(
        &'a self,
        pass: &Pass,
        object: &'a Arc<Resident>,
        blocks: &Range<u64>,
    ) -> Result<(Writing<'a>, Portion<'a>)> {
        let mut waited_for: Option<Portion> = None;
        loop {
            let writing = self.lock_for_change(pass, object).await?;
            let lacking = self.count_lacking(pass.class, object, blocks).await?;
            let grant = match lacking {
                0 => Some(self.budget.ceiling.granted.take(0)),
                _ => (waited_for.take().filter(|grant| grant.blocks() == lacking))
                    .or_else(|| self.budget.ceiling.try_grant(Intent::Grow, lacking)),
            };
            if let Some(grant) = grant {
                return Ok((writing, grant));
            }
            drop(writing);
            waited_for = Some(self.room.grant(Intent::Grow, lacking).await?);
        }
    }

    /// Appends, and overwrites of a file without holes, need no look-up.
    async fn count_lacking(
        &self,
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
            None => Box::pin(self.find_end_block(class, object)).await?,
        };
        let below_end = blocks.start..end.clamp(blocks.start, blocks.end);
        let past_end = blocks.end - below_end.end;
        if had == end || below_end.is_empty() {
            return Ok(past_end);
        }
        Ok(past_end + Box::pin(self.count_holes(class, object, below_end)).await?)
    }

    async fn count_holes(
        &self,
        class: ClassId,
        object: &Resident,
        blocks: Range<u64>,
    ) -> Result<u64> {
        let (mut lacking, mut count) = (Lacking::within(object, blocks), 0);
        while let Some(holes) = lacking.next(&self.extents, class, object).await? {
            count += holes.iter().map(|hole| hole.end - hole.start).sum::<u64>();
        }
        Ok(count)
    }

    /// Gives the object's count of blocks too. Only preallocated ones can lie past the size.
    async fn find_end_block(&self, class: ClassId, object: &Resident) -> Result<(u64, u64)> {
        let past_size = object.state.lock().size.div_ceil(BLOCK)..END_BLOCK;
        let extents = (self
            .extents
            .within(class, object.id, &past_size, EXTENTS_PER_STEP))
        .await?;
        let end = match extents.len() {
            EXTENTS_PER_STEP => END_BLOCK,
            _ => extents
                .last()
                .map_or(past_size.start, |last| last.blocks.end),
        };
        let mut state = object.state.lock();
        Ok((*state.end_block.get_or_insert(end), state.blocks()))
    }
}
