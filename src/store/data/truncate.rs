//! Changing an object's size, and the locks that any change to its content takes.

use std::sync::Arc;

use crate::store::blocks::byte_range;
use crate::store::layout::BLOCK;
use crate::store::layout::extent::{END_BLOCK, Extent};
use crate::store::objects::{Resident, Writing};
use crate::store::space::Purpose;
use crate::store::{Intent, Object, Result, Store, Transaction};
use crate::throttle::Pass;

impl Store {
    /// Unless the object grows, it loses what is preallocated past `size`, as on ext4.
    pub async fn truncate(&self, pass: &Pass, object: &Object, size: u64) -> Result<()> {
        let (object, class) = (&object.resident, pass.class);
        byte_range(size, 0)?;
        let mut transaction = self.begin(pass, Intent::Keep).await?;
        let _for_last_block = match size % BLOCK {
            0 => None,
            _ => Some(
                self.unless_killed(pass, self.room.earmark(class, 1))
                    .await??,
            ),
        };
        let writing = self
            .unless_killed(pass, self.lock_for_change(pass, object))
            .await??;
        let mut mapping = None;
        let mut trimming = false;
        if size <= object.state.lock().size {
            if size > 0 {
                self.write_back.write_out(pass, &writing).await?;
            }
            let mapping = mapping.insert(self.unless_killed(pass, object.lock_mapping()).await?);
            let last_block = self
                .cut_last_block(pass, &mut transaction, object, size)
                .await?;
            let first = last_block
                .as_ref()
                .map_or(size.div_ceil(BLOCK), |extent| extent.blocks.start);
            trimming = self
                .extents
                .remap(
                    &mut transaction.draft,
                    &*mapping,
                    &(first..END_BLOCK),
                    last_block,
                )
                .await?
                < END_BLOCK;
            transaction.draft.update_state(object, move |state| {
                (state.dirty, state.unmapped_blocks) = Default::default();
                state.end_block = Some(size.div_ceil(BLOCK));
                // Appends have to be stored in order, or a crash would show zeros before them.
                state.schedule.cursor = 0;
            });
        }
        let now = self.now();
        transaction.draft.update_state(object, move |state| {
            (state.size, state.record.trimming) = (size, trimming);
            state.touch(now);
        });
        transaction.commit().await?;
        drop(mapping);
        object.written.notify(usize::MAX);
        self.finish_trim(pass, &writing).await
    }

    /// A copy of the block that `size` ends in, with zeros after it. It rides in the transaction,
    /// so that the bytes cut off can never come back.
    async fn cut_last_block(
        &self,
        pass: &Pass,
        transaction: &mut Transaction<'_>,
        object: &Resident,
        size: u64,
    ) -> Result<Option<Extent>> {
        let (block, kept_bytes) = (size / BLOCK, (size % BLOCK) as usize);
        if kept_bytes == 0 {
            return Ok(None);
        }
        let read = self.read_blocks(pass, object, block..block + 1);
        let mut data = self.unless_killed(pass, read).await??.to_vec();
        if data[kept_bytes..].iter().all(|byte| *byte == 0) {
            return Ok(None);
        }
        data[kept_bytes..].fill(0);
        // Only the commit gives the block an owner.
        transaction.pass_point_of_no_return().await?;
        let (devices, _) = self.tiers.devices_for_data(object, &(block..block + 1));
        let address = self
            .space
            .allocate(pass.class, &devices, Purpose::Small(pass.class).of(1))
            .await?
            .start;
        transaction.draft.record.carry_block(address, &data);
        Ok(Some(Extent::holding(
            self.format,
            block,
            address,
            &[data.into()],
        )))
    }

    /// Takes `writing`, and finishes a truncation that was cut short. It is safe to drop.
    pub(in crate::store) async fn lock_for_change<'a>(
        &self,
        pass: &Pass,
        object: &'a Arc<Resident>,
    ) -> Result<Writing<'a>> {
        let writing = object.lock_writing().await;
        self.finish_trim(pass, &writing).await?;
        Ok(writing)
    }

    /// Removes the extents that a truncation has left past the end.
    async fn finish_trim(&self, pass: &Pass, writing: &Writing<'_>) -> Result<()> {
        let object = writing.object;
        let first = {
            let state = object.state.lock();
            state.record.trimming.then(|| state.size.div_ceil(BLOCK))
        };
        let Some(first) = first else { return Ok(()) };
        Box::pin(async {
            let mapping = object.lock_mapping().await;
            self.extents
                .remap_in_steps(pass, writing, &mapping, first..END_BLOCK, |_| None)
                .await
        })
        .await
    }
}
