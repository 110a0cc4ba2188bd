//! Moves stored data by making it dirty again: to defragment, to change tier, or to empty a device.

use std::ops::Range;
use std::sync::Arc;

use rangemap::RangeSet;

use super::payload::charged;
use super::read::Reader;
use super::write::Writer;
use crate::device::AlignedBuffer;
use crate::qos::{Direction, Tag, Urgency};
use crate::store::blocks::{blocks_of, bytes_in, cut_at};
use crate::store::env::Env;
use crate::store::extents::Extents;
use crate::store::layout::BLOCK;
use crate::store::layout::address::{Address, spans_of};
use crate::store::layout::extent::{Extent, MAX_DATA_BLOCKS};
use crate::store::objects::Resident;
use crate::store::room::Room;
use crate::store::services::Services;
use crate::store::space::Space;
use crate::store::space::Watch;
use crate::store::write_back::WriteBack;
use crate::store::{Object, Result};
use crate::throttle::Pass;

pub struct Rewriter {
    env: Arc<Env>,
    space: Arc<Space>,
    extents: Arc<Extents>,
    write_back: Arc<WriteBack>,
    room: Arc<Room>,
    reader: Arc<Reader>,
    writer: Arc<Writer>,
}

impl Rewriter {
    pub fn new(services: &Services, reader: &Arc<Reader>, writer: &Arc<Writer>) -> Arc<Self> {
        Arc::new(Self {
            env: services.core.env.clone(),
            space: services.core.space.clone(),
            extents: services.extents.clone(),
            write_back: services.write_back.clone(),
            room: services.room.clone(),
            reader: reader.clone(),
            writer: writer.clone(),
        })
    }

    /// Has the stored data among `len` bytes from `offset` written anew, in long runs and where
    /// new data would go. Neither the content nor the times change.
    pub async fn rewrite(&self, pass: &Pass, object: &Object, offset: u64, len: u64) -> Result<()> {
        let bytes = offset..offset.saturating_add(len).min(object.status().size);
        self.rewrite_if(pass, &object.resident, blocks_of(&bytes), |_| true)
            .await
    }

    /// As [`Self::rewrite`], for the extents within `blocks` that are `picked`.
    pub async fn rewrite_if(
        &self,
        pass: &Pass,
        object: &Arc<Resident>,
        mut blocks: Range<u64>,
        picked: impl Fn(&Extent) -> bool,
    ) -> Result<()> {
        let picked = |extent: &Extent| extent.data.is_some() && picked(extent);
        while let Some(next) = self
            .extents
            .find(pass.class, object.id, blocks.clone(), &picked)
            .await?
        {
            let first = next.blocks.start.max(blocks.start);
            let unit = cut_at(first..blocks.end, MAX_DATA_BLOCKS)
                .next()
                .expect("the extent overlaps the blocks");
            blocks.start = unit.end;
            self.rewrite_unit(pass, object, unit, &picked).await?;
        }
        Ok(())
    }

    async fn rewrite_unit(
        &self,
        pass: &Pass,
        object: &Arc<Resident>,
        unit: Range<u64>,
        picked: impl Fn(&Extent) -> bool,
    ) -> Result<()> {
        let extents = self
            .extents
            .within(pass.class, object.id, &unit, usize::MAX)
            .await?;
        let wanted = extents.iter().filter(|extent| picked(extent));
        let runs: RangeSet<u64> = wanted
            .filter_map(|extent| Some(extent.clipped(&unit)?.blocks))
            .collect();
        for run in runs {
            self.rewrite_run(pass, object, run).await?;
        }
        Ok(())
    }

    /// Leaves out the blocks that change meanwhile, which have a new place by then or are gone.
    async fn rewrite_run(
        &self,
        pass: &Pass,
        object: &Arc<Resident>,
        run: Range<u64>,
    ) -> Result<()> {
        let len = run.end - run.start;
        let governor = &self.env.governor;
        governor.pace(pass, Direction::Write, len * BLOCK).await?;
        let charge = self.write_back.charge_cache(pass, len * BLOCK).await?;
        // Read without the lock, so that the file's users never wait for this class's turn.
        let period = self.space.reuse.period();
        let in_turn = Tag::new(pass.class, Urgency::Awaited);
        let before = self.clean_places(in_turn, object, &run).await?;
        let watch = |span| self.space.reuse.watch(span, period);
        let spans = spans_of(before.iter().flatten().copied());
        let watches: Vec<_> = spans.into_iter().map(watch).collect();
        let mut buffer = AlignedBuffer::recycled(bytes_in(len));
        buffer.copy_from_slice(&self.reader.read_blocks(pass, object, run.clone()).await?);
        let data = charged(buffer, charge);

        let mut earmark = self.room.earmark(pass.class, len).await?;
        let writing = object.lock_writing().await;
        // The file's users wait for the lock, so a node that has left the cache is read at once.
        let out_of_turn = Tag::new(pass.class, Urgency::Immediate);
        let after = self.clean_places(out_of_turn, object, &run).await?;
        let stale: RangeSet<_> = watches.iter().flat_map(Watch::stale).collect();
        let end_block = object.state.lock().size.div_ceil(BLOCK);
        let is_unchanged = |index: &u64| {
            let (before, after) = (before[*index as usize], after[*index as usize]);
            let has_its_place = before == after && after.is_some_and(|at| !stale.contains(&at));
            has_its_place && run.start + index < end_block
        };
        let unchanged = (0..len).filter(is_unchanged).map(|index| index..index + 1);
        for part in unchanged.collect::<RangeSet<_>>() {
            let data = data.slice(bytes_in(part.start)..bytes_in(part.end));
            let first_block = run.start + part.start;
            self.writer
                .make_dirty(pass, &writing, first_block, data, &mut earmark, |_| {})?;
        }
        Ok(())
    }

    /// For each of `blocks`, its address if it has one and is not dirty.
    async fn clean_places(
        &self,
        tag: Tag,
        object: &Resident,
        blocks: &Range<u64>,
    ) -> Result<Vec<Option<Address>>> {
        // Dirty runs first: they turn into extents, never the other way.
        let dirty: RangeSet<u64> = {
            let state = object.state.lock();
            state
                .dirty
                .within(blocks.clone())
                .map(|run| run.blocks())
                .collect()
        };
        let extents = self
            .extents
            .look_up(tag, object.id, blocks, usize::MAX)
            .await?;
        let place = |block: u64| {
            let extent =
                extents.get(extents.partition_point(|extent| extent.blocks.end <= block))?;
            let address = extent.span()?.start + block.checked_sub(extent.blocks.start)?;
            (!dirty.contains(&block)).then_some(address)
        };
        Ok(blocks.clone().map(place).collect())
    }
}
