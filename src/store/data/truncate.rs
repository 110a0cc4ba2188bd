//! Changing an object's size. A file with many extents loses them in several commits, the first of
//! which marks it, so that after a crash the next change to it, or a chore, finishes the job.

use std::sync::Arc;

use super::read::Reader;
use super::write::Writer;
use crate::qos::Urgency;
use crate::store::blocks::byte_range;
use crate::store::env::Env;
use crate::store::extents::{EXTENTS_PER_STEP, Extents};
use crate::store::layout::BLOCK;
use crate::store::layout::extent::{END_BLOCK, Extent};
use crate::store::objects::{Resident, SoleMapping, Writing};
use crate::store::room::Room;
use crate::store::services::Services;
use crate::store::snapshots::Catalog;
use crate::store::space::{Purpose, Space};
use crate::store::tiers::Tiers;
use crate::store::transaction::Transactions;
use crate::store::write_back::WriteBack;
use crate::store::{Error, Intent, Object, Result, Transaction};
use crate::throttle::Pass;

pub struct Truncator {
    env: Arc<Env>,
    space: Arc<Space>,
    catalog: Arc<Catalog>,
    tiers: Arc<Tiers>,
    extents: Arc<Extents>,
    write_back: Arc<WriteBack>,
    room: Arc<Room>,
    transactions: Arc<Transactions>,
    reader: Arc<Reader>,
    writer: Arc<Writer>,
}

impl Truncator {
    pub fn new(services: &Services, reader: &Arc<Reader>, writer: &Arc<Writer>) -> Self {
        Self {
            env: services.core.env.clone(),
            space: services.core.space.clone(),
            catalog: services.catalog.clone(),
            tiers: services.tiers.clone(),
            extents: services.extents.clone(),
            write_back: services.write_back.clone(),
            room: services.room.clone(),
            transactions: services.transactions.clone(),
            reader: reader.clone(),
            writer: writer.clone(),
        }
    }

    /// Unless the object grows, it loses what is preallocated past `size`, as on ext4.
    pub async fn truncate(&self, pass: &Pass, object: &Object, size: u64) -> Result<()> {
        byte_range(size, 0)?;
        while !self.try_truncate(pass, &object.resident, size).await? {}
        Ok(())
    }

    /// False if a snapshot has come to need the dirty data that this was about to drop.
    async fn try_truncate(&self, pass: &Pass, object: &Arc<Resident>, size: u64) -> Result<bool> {
        let env = &self.env;
        let mut transaction = self.transactions.begin(pass, Intent::Keep).await?;
        let mut _for_last_block = None;
        if !size.is_multiple_of(BLOCK) {
            let earmark = self.room.earmark(pass.class, 1);
            _for_last_block = Some(env.unless_killed(pass, earmark).await??);
        }
        let locked = self.writer.lock_for_change(pass, object);
        let writing = env.unless_killed(pass, locked).await??;
        let (mut mapping, mut trimming) = (None, false);
        let (shrinks, era, is_in_snapshot) = {
            let (state, era) = (object.state.lock(), self.catalog.era());
            (size <= state.size, era, state.dirty.has_any_before(era))
        };
        if shrinks {
            if size > 0 || is_in_snapshot {
                self.write_back.write_out(pass, &writing).await?;
            }
            let mapping = mapping.insert(env.unless_killed(pass, object.lock_mapping()).await?);
            trimming = self
                .cut_off(pass, &mut transaction, &writing, mapping, size)
                .await?;
        }
        let now = env.now();
        transaction.draft.update_state(object, move |state| {
            (state.size, state.record.trimming) = (size, trimming);
            state.touch(now);
        });
        let drops_dirty_data = size == 0 && !is_in_snapshot;
        if !(transaction.commit_unless_after(drops_dirty_data.then_some(era))).await? {
            return Ok(false);
        }
        drop(mapping);
        object.written.notify(usize::MAX);
        match self.writer.finish_trim(pass, &writing).await {
            // The truncation stands, and its chore is taken up when a snapshot has been deleted.
            Ok(()) | Err(Error::NoSpace) => Ok(true),
            Err(error) => Err(error),
        }
    }

    /// Has `transaction` drop all dirty data, and the extents past `size`. True if those are too many
    /// for one commit, and some remain.
    async fn cut_off<'a>(
        &self,
        pass: &Pass,
        transaction: &mut Transaction<'a>,
        writing: &Writing<'_>,
        mapping: &'a SoleMapping<'_>,
        size: u64,
    ) -> Result<bool> {
        let (object, end_block) = (writing.object, size.div_ceil(BLOCK));
        // This first look does the reading, while a killed caller can still give up.
        let affected = (size / BLOCK).saturating_sub(1)..END_BLOCK;
        let look = (self.extents).within(pass.class, object.id, &affected, EXTENTS_PER_STEP + 1);
        self.env.unless_killed(pass, look).await??;
        let last_block = self
            .cut_last_block(pass, transaction, writing, size)
            .await?;
        let first = (last_block.as_ref()).map_or(end_block, |extent| extent.blocks.start);
        let (draft, blocks) = (&mut transaction.draft, first..END_BLOCK);
        let remapped = self
            .extents
            .remap(draft, Urgency::Awaited, mapping, &blocks, last_block);
        let reached = remapped.await?;
        draft.update_state(object, move |state| {
            (state.dirty, state.unmapped_blocks) = Default::default();
            state.end_block = Some(end_block);
            // Appends have to be stored in order, or a crash would show zeros before them.
            state.schedule.cursor = 0;
        });
        Ok(reached < END_BLOCK)
    }

    /// A copy of the block that `size` ends in, with zeros after it. It rides in the transaction,
    /// so that the bytes cut off can never come back.
    async fn cut_last_block(
        &self,
        pass: &Pass,
        transaction: &mut Transaction<'_>,
        writing: &Writing<'_>,
        size: u64,
    ) -> Result<Option<Extent>> {
        let object = writing.object;
        let (block, kept_bytes) = (size / BLOCK, (size % BLOCK) as usize);
        if kept_bytes == 0 {
            return Ok(None);
        }
        let read = self.reader.read_blocks(pass, object, block..block + 1);
        let mut data = self.env.unless_killed(pass, read).await??.to_vec();
        if data[kept_bytes..].iter().all(|byte| *byte == 0) {
            return Ok(None);
        }
        data[kept_bytes..].fill(0);
        // Until the commit no extent has the block, so giving up now would leak it.
        transaction.pass_point_of_no_return().await?;
        let (devices, _) = self.tiers.devices_for_data(object, &(block..block + 1));
        let wanted = Purpose::Small(pass.class).of(1);
        let place = self.space.allocate(pass.class, &devices, wanted).await?;
        transaction.draft.record.carry_block(place.start, &data);
        let extent = Extent::holding(self.env.format, block, place.start, &[data.into()]);
        Ok(Some(extent))
    }
}
