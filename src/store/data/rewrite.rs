//! Moves stored data by making it dirty again: to defragment, to change tier, or to empty a device.

use std::ops::Range;
use std::sync::Arc;

use super::write::charged;
use super::{blocks_of, bytes_in, cut_at};
use crate::device::AlignedBuffer;
use crate::qos::Direction;
use crate::store::layout::BLOCK;
use crate::store::layout::extent::{Extent, MAX_DATA_BLOCKS};
use crate::store::object::Resident;
use crate::store::{Intent, Object, Result, Store};
use crate::throttle::Pass;

impl Store {
    /// Has the stored data among `len` bytes from `offset` written anew, in long runs and where
    /// new data would go. Neither the content nor the times change.
    pub async fn rewrite(&self, pass: &Pass, object: &Object, offset: u64, len: u64) -> Result<()> {
        let bytes = offset..offset.saturating_add(len).min(object.status().size);
        self.rewrite_if(pass, &object.shared, blocks_of(&bytes), |_| true)
            .await
    }

    pub(in crate::store) async fn rewrite_if(
        &self,
        pass: &Pass,
        object: &Arc<Resident>,
        mut blocks: Range<u64>,
        picked: impl Fn(&Extent) -> bool,
    ) -> Result<()> {
        let picked = |extent: &Extent| extent.data.is_some() && picked(extent);
        while let Some(next) = self
            .find_extent(pass.class, object.id, blocks.clone(), &picked)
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

    /// Equal answers mean equal content, since extents carry their checksums.
    pub(super) async fn extents_if_clean(
        &self,
        pass: &Pass,
        object: &Resident,
        blocks: &Range<u64>,
    ) -> Result<Option<Vec<Extent>>> {
        if object.state.lock().dirty.has_any(blocks) {
            return Ok(None);
        }
        self.extents(pass.class, object.id, blocks, usize::MAX)
            .await
            .map(Some)
    }

    async fn rewrite_unit(
        &self,
        pass: &Pass,
        object: &Arc<Resident>,
        unit: Range<u64>,
        picked: impl Fn(&Extent) -> bool,
    ) -> Result<()> {
        let extents = self
            .extents(pass.class, object.id, &unit, usize::MAX)
            .await?;
        let wanted = extents.iter().filter(|extent| picked(extent));
        let runs: rangemap::RangeSet<u64> = wanted
            .filter_map(|extent| Some(extent.clipped(&unit)?.blocks))
            .collect();
        for run in runs {
            let len = run.end - run.start;
            self.throttle
                .pace(pass, Direction::Write, len * BLOCK)
                .await?;
            let reservation = self.reserve(pass.class, Intent::Keep, len).await?;
            let charge = self.charge_cache(pass, len * BLOCK).await?;
            // Read without the lock, so that the file's users never wait for this class's turn.
            let stored = self.extents_if_clean(pass, object, &run).await?;
            let mut data = self.read_blocks(pass, object, run.clone()).await?;
            let _writing = object.writing.lock().await;
            let size = object.state.lock().size;
            if stored.is_none() || stored != self.extents_if_clean(pass, object, &run).await? {
                data = self.read_blocks(pass, object, run.clone()).await?;
            }
            data.truncate(bytes_in(
                size.div_ceil(BLOCK).saturating_sub(run.start).min(len),
            ));
            if !data.is_empty() {
                let mut buffer = AlignedBuffer::recycled(data.len());
                buffer.copy_from_slice(&data);
                let data = charged(buffer, charge);
                self.make_dirty(pass, object, run.start, data, reservation, |_| {})?;
            }
        }
        Ok(())
    }
}
