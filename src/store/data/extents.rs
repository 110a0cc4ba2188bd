//! Reading and changing the map from an object's blocks to the devices'.

use std::ops::Range;
use std::sync::Arc;

use crate::config::ClassId;
use crate::store::layout::extent::{Extent, MAX_DATA_BLOCKS};
use crate::store::layout::key::{self, EXTENTS, Key};
use crate::store::object::{Presence, Resident};
use crate::store::{Error, Intent, ObjectId, Result, Store, Transaction};
use crate::throttle::Pass;

/// Bounds one transaction, and is enough for all that one data extent can replace.
pub(super) const EXTENTS_PER_STEP: usize = MAX_DATA_BLOCKS as usize + 1;

/// The keys of the extent around `block` and of all later ones.
pub(super) fn keys_from(object: ObjectId, block: u64) -> Range<Key> {
    key::table_from(object, EXTENTS, &(block + 1).to_be_bytes())
}

impl Store {
    /// The extents that overlap `blocks`, whole and as of one moment, but no more than `limit`.
    pub(in crate::store) async fn extents(
        &self,
        class: ClassId,
        object: ObjectId,
        blocks: &Range<u64>,
        limit: usize,
    ) -> Result<Vec<Extent>> {
        let keys = keys_from(object, blocks.start);
        // The keys are ends, so they do not say where to stop: ask for more until the range is passed.
        let mut wanted =
            limit.min(1 + (blocks.end - blocks.start).div_ceil(MAX_DATA_BLOCKS) as usize);
        loop {
            let items = self.index.scan(class, &keys, wanted).await?;
            let mut extents = items
                .into_iter()
                .map(|(key, value)| Extent::decode(&key, value))
                .collect::<Result<Vec<_>>>()?;
            if !extents.is_sorted_by(|a, b| a.blocks.end <= b.blocks.start) {
                return Err(Error::damaged("two extents of an object overlap"));
            }
            let is_passed = extents
                .last()
                .is_some_and(|last| last.blocks.end >= blocks.end);
            if is_passed || extents.len() < wanted || wanted == limit {
                extents.retain(|extent| extent.blocks.start < blocks.end);
                return Ok(extents);
            }
            wanted = limit.min(wanted.saturating_mul(8));
        }
    }

    /// The first extent that overlaps `blocks` and is `picked`.
    pub(in crate::store) async fn find_extent(
        &self,
        class: ClassId,
        object: ObjectId,
        mut blocks: Range<u64>,
        picked: impl Fn(&Extent) -> bool,
    ) -> Result<Option<Extent>> {
        let mut limit = 1;
        while !blocks.is_empty() {
            let extents = self.extents(class, object, &blocks, limit).await?;
            blocks.start = extents
                .get(limit - 1)
                .map_or(blocks.end, |last| last.blocks.end);
            if let Some(found) = extents.into_iter().find(&picked) {
                return Ok(Some(found));
            }
            limit = EXTENTS_PER_STEP.min(4 * limit);
        }
        Ok(None)
    }

    /// The first ranges within `blocks` that have no extent, and the block up to which that is all.
    pub(super) async fn holes(
        &self,
        class: ClassId,
        object: ObjectId,
        blocks: &Range<u64>,
    ) -> Result<(Vec<Range<u64>>, u64)> {
        let extents = self
            .extents(class, object, blocks, EXTENTS_PER_STEP)
            .await?;
        let reached = reached(&extents, blocks);
        Ok((
            gaps(
                extents.iter().map(|extent| extent.blocks.clone()),
                blocks.start..reached,
            ),
            reached,
        ))
    }

    /// Takes the extents out of `blocks`, and puts `new` at their start. It gives the block that it
    /// reached, which is short of the end if there were too many; `new` is then cut off there.
    /// Hold `mapping` until the commit, and call this once in a transaction.
    pub(super) async fn remap(
        &self,
        transaction: &mut Transaction<'_>,
        object: &Arc<Resident>,
        blocks: &Range<u64>,
        new: Option<Extent>,
    ) -> Result<u64> {
        // One block earlier, to see an extent that the new one may continue.
        let around = blocks.start.saturating_sub(1)..blocks.end;
        let old = self
            .extents(transaction.class, object.id, &around, EXTENTS_PER_STEP)
            .await?;
        let reached = reached(&old, blocks);
        let new = new.and_then(|new| new.clipped(&(0..reached)));
        let fast_devices = self.env.pool.preferences().fast_devices;
        let fast_len = |extent: &Extent| {
            if extent.is_on(fast_devices) {
                extent.len()
            } else {
                0
            }
        };
        let (mut before, mut after, mut removed_blocks, mut removed_fast) = (None, None, 0, 0);
        for extent in &old {
            if let Some(removed) = extent.clipped(blocks) {
                transaction
                    .record
                    .delete(&key::extent(object.id, extent.blocks.end));
                transaction.give_up(&removed);
                removed_blocks += removed.len();
                removed_fast += fast_len(&removed);
            }
            before = before.or_else(|| extent.clipped(&(0..blocks.start)));
            after = extent.clipped(&(blocks.end..u64::MAX));
        }
        let (added_blocks, added_fast) = new
            .as_ref()
            .map_or((0, 0), |new| (new.len(), fast_len(new)));
        new.iter().for_each(|new| transaction.take_up(new));

        let joined = before
            .as_ref()
            .zip(new.as_ref())
            .and_then(|(before, new)| before.joined(new));
        let kept = if joined.is_some() {
            transaction
                .record
                .delete(&key::extent(object.id, blocks.start));
            [joined, None, after]
        } else {
            [
                before.filter(|before| old.first() != Some(before)),
                new,
                after,
            ]
        };
        for extent in kept.iter().flatten() {
            transaction
                .record
                .put(&key::extent(object.id, extent.blocks.end), &extent.encode());
        }
        transaction.update_state(object, move |state| {
            // What the new extent has more than the old ones were dirty blocks in holes.
            let filled_blocks = added_blocks.saturating_sub(removed_blocks);
            state.unmapped_blocks = state.unmapped_blocks.saturating_sub(filled_blocks);
            state.record.blocks =
                (state.record.blocks + added_blocks).saturating_sub(removed_blocks);
            state.record.fast.blocks =
                (state.record.fast.blocks + added_fast).saturating_sub(removed_fast);
        });
        Ok(reached)
    }

    /// Replaces `blocks` by what `new` gives, in as many transactions as that takes. None of them
    /// may be dirty. Hold `writing` and `mapping`.
    pub(super) async fn remap_in_steps(
        &self,
        pass: &Pass,
        object: &Arc<Resident>,
        mut blocks: Range<u64>,
        new: fn(Range<u64>) -> Option<Extent>,
    ) -> Result<()> {
        let (class, mut is_killed) = (pass.class, false);
        while !blocks.is_empty() && object.state.lock().presence != Presence::Dead {
            // A killed caller must not leave the change half made, so its class pays afterwards.
            if !is_killed {
                let settled = self.unless_killed(pass, self.env.pool.pay_debt(class));
                is_killed = settled.await.is_err();
            }
            self.make_room(class, Intent::Keep).await?;
            let (mut transaction, new) = (self.transaction(class), new(blocks.clone()));
            blocks.start = self.remap(&mut transaction, object, &blocks, new).await?;
            if blocks.is_empty() {
                transaction.update_state(object, |state| state.record.trimming = false);
            }
            transaction.commit().await?;
            futures_lite::future::yield_now().await;
        }
        Ok(())
    }
}

fn reached(found: &[Extent], blocks: &Range<u64>) -> u64 {
    found
        .get(EXTENTS_PER_STEP - 1)
        .map_or(blocks.end, |last| last.blocks.end.min(blocks.end))
}

/// What the sorted ranges `covered` leave of `blocks`.
pub(super) fn gaps(
    covered: impl Iterator<Item = Range<u64>>,
    blocks: Range<u64>,
) -> Vec<Range<u64>> {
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

impl Transaction<'_> {
    /// For an extent of blocks that the object lacks, and that are granted.
    pub(super) fn fill_hole(&mut self, object: &Arc<Resident>, extent: Extent) {
        self.take_up(&extent);
        self.record
            .put(&key::extent(object.id, extent.blocks.end), &extent.encode());
        self.update_state(object, move |state| {
            state.reach(extent.blocks.end);
            state.record.blocks += extent.len();
        });
    }

    fn take_up(&mut self, extent: &Extent) {
        match extent.span() {
            Some(span) => self.record.mark_used(&span),
            None => self.record.count(0, extent.len() as i64),
        }
    }

    pub(in crate::store) fn give_up(&mut self, extent: &Extent) {
        match extent.span() {
            Some(span) if span.is_empty() => {}
            Some(span) => self.record.mark_free(&span),
            None => self.record.count(0, -(extent.len() as i64)),
        }
    }
}
