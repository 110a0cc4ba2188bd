//! Changing an object's size and which of its blocks have space.

use std::ops::Range;
use std::sync::Arc;

use super::{Payload, blocks_of, byte_range};
use crate::config::ClassId;
use crate::device::BLOCK_BYTES;
use crate::store::layout::BLOCK;
use crate::store::layout::address::overlap;
use crate::store::layout::extent::{END_BLOCK, Extent};
use crate::store::object::{Presence, Resident};
use crate::store::space::Purpose;
use crate::store::{Intent, Object, Result, Store, Transaction};
use crate::throttle::Pass;

impl Store {
    pub async fn truncate(&self, pass: &Pass, object: &Object, size: u64) -> Result<()> {
        let (object, class) = (&object.shared, pass.class);
        byte_range(size, 0)?;
        let mut transaction = self.begin(pass, Intent::Keep).await?;
        let _for_last_block = match size % BLOCK {
            0 => None,
            _ => Some(self.reserve(class, Intent::Keep, 1).await?),
        };
        let _writing = object.writing.lock().await;
        self.finish_trim(class, object).await?;
        let mut mapping = None;
        let mut trimming = false;
        if size <= object.state.lock().size {
            if size > 0 {
                self.write_out(pass, object).await?;
            }
            mapping = Some(object.mapping.write().await);
            let last_block = self
                .cut_last_block(pass, &mut transaction, object, size)
                .await?;
            let first = last_block
                .as_ref()
                .map_or(size.div_ceil(BLOCK), |extent| extent.blocks.start);
            trimming = self
                .remap(&mut transaction, object, &(first..END_BLOCK), last_block)
                .await?
                < END_BLOCK;
            transaction.update_state(object, |state| {
                state.dirty = Default::default();
                // Appends have to be stored in order, or a crash would show zeros before them.
                state.schedule.cursor = 0;
            });
        }
        let now = self.now();
        transaction.update_state(object, move |state| {
            (state.size, state.record.trimming) = (size, trimming);
            state.touch(now);
        });
        transaction.commit().await?;
        drop(mapping);
        object.written.notify(usize::MAX);
        self.finish_trim(class, object).await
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
        let mut data = self
            .read_blocks(pass, object, block..block + 1)
            .await?
            .to_vec();
        if data[kept_bytes..].iter().all(|byte| *byte == 0) {
            return Ok(None);
        }
        data[kept_bytes..].fill(0);
        let (devices, _) = self.devices_for_data(object, &(block..block + 1));
        let address = self
            .space
            .allocate(pass.class, &devices, Purpose::Small(pass.class).of(1))
            .await?
            .start;
        transaction.record.carry_block(address, &data);
        Ok(Some(Extent::holding(block, address, &[data.into()])))
    }

    /// Removes the extents that a truncation has left past the end. Hold `writing`.
    pub(in crate::store) async fn finish_trim(
        &self,
        class: ClassId,
        object: &Arc<Resident>,
    ) -> Result<()> {
        let first = {
            let state = object.state.lock();
            state.record.trimming.then(|| state.size.div_ceil(BLOCK))
        };
        let Some(first) = first else { return Ok(()) };
        Box::pin(self.unmap(class, object, first..END_BLOCK)).await
    }

    /// Takes as many transactions as it needs. The object has no dirty data.
    async fn unmap(
        &self,
        class: ClassId,
        object: &Arc<Resident>,
        mut blocks: Range<u64>,
    ) -> Result<()> {
        let _mapping = object.mapping.write().await;
        while !blocks.is_empty() && object.state.lock().presence != Presence::Dead {
            self.pool.settle(class).await;
            self.make_room(class, Intent::Keep).await?;
            let mut transaction = self.transaction(class);
            blocks.start = self.remap(&mut transaction, object, &blocks, None).await?;
            if blocks.is_empty() {
                transaction.update_state(object, |state| state.record.trimming = false);
            }
            transaction.commit().await?;
            futures_lite::future::yield_now().await;
        }
        Ok(())
    }

    pub async fn punch_hole(
        &self,
        pass: &Pass,
        object: &Object,
        offset: u64,
        len: u64,
    ) -> Result<()> {
        let (size, object) = (object.status().size, &object.shared);
        let bytes = byte_range(offset, len)?;
        let whole = bytes.start.div_ceil(BLOCK)..bytes.end / BLOCK;
        let head = bytes.start..bytes.end.min(whole.start * BLOCK);
        let tail = head.end.max(whole.end * BLOCK)..bytes.end;
        for edge in [head, tail]
            .map(|edge| overlap(&edge, &(0..size)))
            .into_iter()
            .filter(|edge| !edge.is_empty())
        {
            if self
                .next_data(pass, object, blocks_of(&edge))
                .await?
                .is_some()
            {
                let zeros = &[0; BLOCK_BYTES][..(edge.end - edge.start) as usize];
                self.accept(pass, object, Payload::new(edge.start, zeros))
                    .await?;
            }
        }
        let mut transaction = self.begin(pass, Intent::Keep).await?;
        let _writing = object.writing.lock().await;
        self.finish_trim(pass.class, object).await?;
        if !whole.is_empty() {
            self.write_out(pass, object).await?;
            self.unmap(pass.class, object, whole).await?;
        }
        let now = self.now();
        transaction.update_state(object, move |state| state.touch(now));
        transaction.commit().await
    }

    /// Promises space for the range, so that writing it cannot fail for lack of any.
    pub async fn preallocate(
        &self,
        pass: &Pass,
        object: &Object,
        offset: u64,
        len: u64,
        keep_size: bool,
    ) -> Result<()> {
        let (object, class) = (&object.shared, pass.class);
        let bytes = byte_range(offset, len)?;
        let mut transaction = self.begin(pass, Intent::Keep).await?;
        {
            let _writing = object.writing.lock().await;
            self.finish_trim(class, object).await?;
        }
        let mut hole_blocks = 0;
        let mut blocks = blocks_of(&bytes);
        while !blocks.is_empty() {
            let (holes, reached) = self.holes(class, object.id, &blocks).await?;
            hole_blocks += holes.iter().map(|hole| hole.end - hole.start).sum::<u64>();
            blocks.start = reached;
        }
        let _until_promised = match hole_blocks {
            0 => None,
            _ => Some(
                self.reserve(class, Intent::Grow, hole_blocks + hole_blocks / 128)
                    .await?,
            ),
        };
        let _writing = object.writing.lock().await;
        self.finish_trim(class, object).await?;
        self.promise_holes(class, object, blocks_of(&bytes)).await?;
        let now = self.now();
        transaction.update_state(object, move |state| {
            state.record.attributes.changed = now;
            if !keep_size && bytes.end > state.size {
                state.size = bytes.end;
                state.touch(now);
            }
        });
        transaction.commit().await
    }

    async fn promise_holes(
        &self,
        class: ClassId,
        object: &Arc<Resident>,
        mut blocks: Range<u64>,
    ) -> Result<()> {
        let _mapping = object.mapping.write().await;
        while !blocks.is_empty() {
            let (holes, reached) = self.holes(class, object.id, &blocks).await?;
            for hole in holes {
                let mut transaction = self.transaction(class);
                self.remap(
                    &mut transaction,
                    object,
                    &hole,
                    Some(Extent {
                        blocks: hole.clone(),
                        data: None,
                    }),
                )
                .await?;
                transaction.commit().await?;
            }
            blocks.start = reached;
        }
        Ok(())
    }
}
