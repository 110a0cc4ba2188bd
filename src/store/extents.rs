//! Reading and changing the map from an object's blocks to the devices'.

use std::ops::Range;
use std::sync::Arc;

use super::blocks::gaps;
use super::budget::Budget;
use super::core::Core;
use super::draft::{Committer, Draft};
use super::env::Env;
use super::error::{Error, Result};
use super::journal::Index;
use super::layout::era::Era;
use super::layout::extent::{Extent, MAX_DATA_BLOCKS};
use super::layout::key::{self, EXTENTS, Key};
use super::layout::object::ObjectId;
use super::layout::past::slot_and_object;
use super::objects::{Mapping, Presence, SoleMapping, Writing};
use super::snapshots::{Ending, View};
use crate::config::ClassId;
use crate::qos::{Tag, Urgency};
use crate::throttle::Pass;

/// Bounds one commit, and is enough for all that one data extent can replace.
pub const EXTENTS_PER_STEP: usize = MAX_DATA_BLOCKS as usize + 1;

/// The keys of the extent around `block` and of all later ones.
fn keys_from(object: ObjectId, block: u64) -> Range<Key> {
    key::table_from(object, EXTENTS, &(block + 1).to_be_bytes())
}

pub struct Extents {
    env: Arc<Env>,
    index: Arc<Index>,
    budget: Arc<Budget>,
    committer: Arc<Committer>,
}

impl Extents {
    pub fn new(core: &Core, budget: &Arc<Budget>, committer: &Arc<Committer>) -> Arc<Self> {
        Arc::new(Self {
            env: core.env.clone(),
            index: core.journal.index.clone(),
            budget: budget.clone(),
            committer: committer.clone(),
        })
    }

    /// The extents that overlap `blocks`, whole and as of one moment, but no more than `limit`.
    pub fn within(
        &self,
        class: ClassId,
        object: ObjectId,
        blocks: &Range<u64>,
        limit: usize,
    ) -> impl Future<Output = Result<Vec<Extent>>> {
        self.look_up(Tag::new(class, Urgency::Awaited), object, blocks, limit)
    }

    /// As [`Self::within`], with `tag` on the reads of nodes.
    pub async fn look_up(
        &self,
        tag: Tag,
        object: ObjectId,
        blocks: &Range<u64>,
        limit: usize,
    ) -> Result<Vec<Extent>> {
        if let Some(view) = View::of(&self.committer.catalog, &self.index, object)? {
            return Box::pin(async move { view.extents(tag, blocks, limit).await }).await;
        }
        let keys = keys_from(object, blocks.start);
        // The keys are ends, so they do not say where to stop: ask for more until the range is passed.
        let mut wanted =
            limit.min(1 + (blocks.end - blocks.start).div_ceil(MAX_DATA_BLOCKS) as usize);
        loop {
            let items = self.index.scan_with(tag, &keys, wanted).await?;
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

    /// Prepares for look-ups that go through the object's extents from `block` on.
    pub async fn prefetch(&self, class: ClassId, object: ObjectId, block: u64) {
        let object = slot_and_object(object).map_or(object, |(_, object)| object);
        self.index.prefetch(class, &keys_from(object, block)).await;
    }

    /// The first extent that overlaps `blocks` and is `picked`.
    pub async fn find(
        &self,
        class: ClassId,
        object: ObjectId,
        mut blocks: Range<u64>,
        mut picked: impl FnMut(&Extent) -> bool,
    ) -> Result<Option<Extent>> {
        let mut limit = 1;
        while !blocks.is_empty() {
            let extents = self.within(class, object, &blocks, limit).await?;
            blocks.start = extents
                .get(limit - 1)
                .map_or(blocks.end, |last| last.blocks.end);
            if let Some(found) = extents.into_iter().find(&mut picked) {
                return Ok(Some(found));
            }
            limit = EXTENTS_PER_STEP.min(4 * limit);
        }
        Ok(None)
    }

    /// The first ranges within `blocks` that have no extent, and the block up to which that is all.
    pub async fn holes(
        &self,
        class: ClassId,
        object: ObjectId,
        blocks: &Range<u64>,
    ) -> Result<(Vec<Range<u64>>, u64)> {
        let extents = self.within(class, object, blocks, EXTENTS_PER_STEP).await?;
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
    /// Call it once for a draft, which keeps `mapping` borrowed until its commit.
    pub async fn remap<'a>(
        &self,
        draft: &mut Draft<'a>,
        urgency: Urgency,
        mapping: &'a impl Mapping,
        blocks: &Range<u64>,
        new: Option<Extent>,
    ) -> Result<u64> {
        let tag = Tag::new(draft.class, urgency);
        let old = self.around(tag, mapping.object().id, blocks).await?;
        Ok(self.replace(draft, mapping, &old, blocks, new))
    }

    /// The extents that one commit can take out of `blocks`, after one that a new one may continue.
    async fn around(&self, tag: Tag, object: ObjectId, blocks: &Range<u64>) -> Result<Vec<Extent>> {
        let around = blocks.start.saturating_sub(1)..blocks.end;
        self.look_up(tag, object, &around, EXTENTS_PER_STEP).await
    }

    /// [`Self::remap`], once the `old` extents [around](Self::around) `blocks` are known.
    fn replace<'a>(
        &self,
        draft: &mut Draft<'a>,
        mapping: &'a impl Mapping,
        old: &[Extent],
        blocks: &Range<u64>,
        new: Option<Extent>,
    ) -> u64 {
        let object = mapping.object();
        let reached = reached(old, blocks);
        let mut new = new.and_then(|new| new.clipped(&(0..reached)));
        let fast_devices = self.env.pool.preferences().fast_devices;
        let fast_len = |extent: &Extent| {
            if extent.is_on(fast_devices) {
                extent.len()
            } else {
                0
            }
        };
        let (mut before, mut after, mut removed_blocks, mut removed_fast) = (None, None, 0, 0);
        for extent in old {
            if let Some(removed) = extent.clipped(blocks) {
                draft
                    .record
                    .delete(&key::extent(object.id, extent.blocks.end));
                removed_blocks += removed.len();
                removed_fast += fast_len(&removed);
                draft.give_up(object.id, removed);
            }
            before = before.or_else(|| extent.clipped(&(0..blocks.start)));
            after = extent.clipped(&(blocks.end..u64::MAX));
        }
        let (added_blocks, added_fast) = new
            .as_ref()
            .map_or((0, 0), |new| (new.len(), fast_len(new)));
        if let Some(unborn) = new.take_if(|_| draft.bequest.ending == Ending::Now) {
            draft.give_birth(object.id, unborn);
        }
        new.iter().for_each(|new| draft.take_up(new));

        let joined = before
            .as_ref()
            .zip(new.as_ref())
            .and_then(|(before, new)| before.joined(new));
        let kept = if joined.is_some() {
            draft.record.delete(&key::extent(object.id, blocks.start));
            [joined, None, after]
        } else {
            [
                before.filter(|before| old.first() != Some(before)),
                new,
                after,
            ]
        };
        for extent in kept.iter().flatten() {
            draft
                .record
                .put(&key::extent(object.id, extent.blocks.end), &extent.encode());
        }
        draft.update_state(object, move |state| {
            // What the new extent has more than the old ones were dirty blocks in holes.
            let filled_blocks = added_blocks.saturating_sub(removed_blocks);
            state.unmapped_blocks = state.unmapped_blocks.saturating_sub(filled_blocks);
            state.record.blocks =
                (state.record.blocks + added_blocks).saturating_sub(removed_blocks);
            state.record.fast.blocks =
                (state.record.fast.blocks + added_fast).saturating_sub(removed_fast);
        });
        reached
    }

    /// Replaces `blocks` by what `new` gives, in as many commits as that takes. None of them
    /// may be dirty. The caller has room for all that snapshots keep of them in the era `paid_in`.
    pub async fn remap_in_steps(
        &self,
        pass: &Pass,
        writing: &Writing<'_>,
        mapping: &SoleMapping<'_>,
        mut blocks: Range<u64>,
        new: fn(Range<u64>) -> Option<Extent>,
        paid_in: Option<Era>,
    ) -> Result<()> {
        let (object, class, mut is_killed) = (writing.object, pass.class, false);
        debug_assert!(Arc::ptr_eq(object, mapping.object()));
        while !blocks.is_empty() && object.state.lock().presence != Presence::Dead {
            let old = self.around_for(pass, &mut is_killed, object.id, &blocks);
            let old = old.await?;
            self.budget.headroom.make_room_to_keep().await?;
            let (mut draft, new) = (self.committer.draft(class), new(blocks.clone()));
            blocks.start = self.replace(&mut draft, mapping, &old, &blocks, new);
            if blocks.is_empty() {
                draft.update_state(object, |state| state.record.trimming = false);
            }
            let mut _room = None;
            if paid_in != Some(self.committer.catalog.era()) {
                _room = draft.room_for_bequest().await?;
            }
            draft.commit().await?;
        }
        Ok(())
    }

    /// [`Self::around`], once the class has paid for its earlier steps. A caller that `is_killed`
    /// must neither wait nor leave its change half made, so it reads out of turn, as debt.
    async fn around_for(
        &self,
        pass: &Pass,
        is_killed: &mut bool,
        object: ObjectId,
        blocks: &Range<u64>,
    ) -> Result<Vec<Extent>> {
        let read = |urgency| self.around(Tag::new(pass.class, urgency), object, blocks);
        let in_turn = async {
            self.env.pool.pay_debt(pass.class).await;
            read(Urgency::Awaited).await
        };
        if !*is_killed && let Ok(extents) = self.env.unless_killed(pass, in_turn).await {
            return extents;
        }
        *is_killed = true;
        read(Urgency::Immediate).await
    }

    /// Gives the object `extent`, for blocks that it lacks and that are granted. That needs no
    /// mapping, and so does not wait for write-back, since it changes no other extent.
    pub async fn fill_hole(
        &self,
        class: ClassId,
        writing: &Writing<'_>,
        extent: Extent,
    ) -> Result<()> {
        self.budget.headroom.make_room_to_keep().await?;
        let (object, mut draft) = (writing.object, self.committer.draft(class));
        draft.give_birth(object.id, extent.clone());
        draft.update_state(object, move |state| {
            state.reach(extent.blocks.end);
            state.record.blocks += extent.len();
        });
        draft.commit().await
    }
}

fn reached(found: &[Extent], blocks: &Range<u64>) -> u64 {
    found
        .get(EXTENTS_PER_STEP - 1)
        .map_or(blocks.end, |last| last.blocks.end.min(blocks.end))
}
