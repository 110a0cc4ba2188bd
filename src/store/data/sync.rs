//! Making data durable on request.

use std::sync::Arc;

use super::batch::{BATCH_BLOCKS, Chunk, SharedMapping};
use crate::config::ClassId;
use crate::device::BLOCK_BYTES;
use crate::governor::Work;
use crate::qos::Urgency;
use crate::store::layout::extent::END_BLOCK;
use crate::store::object::Resident;
use crate::store::{Object, Result, Store, Transaction};
use crate::throttle::Pass;

/// Up to this much rides in the log: writing it twice costs less than a second seek and flush.
const MAX_CARRIED_BLOCKS: u64 = 64;

impl Store {
    /// After this, no later transaction survives a crash without the object's data as it is now.
    pub async fn order_data(&self, pass: &Pass, object: &Object) -> Result<()> {
        let _writing = self
            .unless_killed(pass, object.shared.writing.lock())
            .await?;
        self.write_out(pass, &object.shared).await
    }

    /// Makes the object's data, and every transaction so far, durable.
    pub async fn sync(&self, pass: &Pass, object: &Object) -> Result<()> {
        let call = self
            .env
            .governor
            .admit(pass, object.id().0, Work::Sync)
            .await?;
        self.order_data(pass, object).await?;
        self.journal.sync(pass).await?;
        call.finish(0);
        Ok(())
    }

    pub async fn sync_all(&self, pass: &Pass) -> Result<()> {
        self.unless_killed(pass, self.write_out_all(pass.class))
            .await??;
        self.journal.sync(pass).await
    }

    /// As [`Store::sync_all`], without the rates at which some policies leave a device idle.
    pub async fn sync_for_unmount(&self) -> Result<()> {
        let _uncapped = self.env.governor.uncap_devices();
        self.sync_all(&Pass::default()).await
    }

    /// Commits the extents of all the data that is dirty now.
    pub(in crate::store) async fn write_out_all(&self, class: ClassId) -> Result<()> {
        let objects = self.objects.dirty();
        self.start_batches(class, objects.clone());
        for object in &objects {
            let _writing = object.writing.lock().await;
            self.write_in_batches(class, object).await?;
        }
        Ok(())
    }

    /// Leaves the object without dirty data. Hold `writing`.
    pub(super) async fn write_out(&self, pass: &Pass, object: &Arc<Resident>) -> Result<()> {
        let dirty_blocks = object.state.lock().dirty.blocks();
        match dirty_blocks {
            0 => Ok(()),
            1..=MAX_CARRIED_BLOCKS => {
                self.journal.wait_for_admission(pass).await?;
                let _mapping = self.lock_mapping(pass, object).await?;
                // As when a batch fails: the data cannot be stored, and its blocks are taken.
                self.env
                    .health
                    .vital(self.write_through_log(pass.class, object).await)
            }
            _ => {
                self.unless_killed(pass, self.write_in_batches(pass.class, object))
                    .await?
            }
        }
    }

    async fn write_in_batches(&self, class: ClassId, object: &Arc<Resident>) -> Result<()> {
        if object.state.lock().dirty.idle_blocks() > 0 {
            self.start_batches(class, vec![object.clone()]);
        }
        self.env
            .health
            .wait_until(&object.written, || object.state.lock().dirty.blocks() == 0)
            .await
    }

    pub(in crate::store) fn start_batches(&self, class: ClassId, objects: Vec<Arc<Resident>>) {
        let store = self.clone();
        let start = async move {
            for object in objects {
                let starter = store.clone();
                let start_all = move |object, mapping| async move {
                    starter.start_batches_of(class, &object, mapping).await;
                };
                store.with_mapping(object, start_all).await;
            }
        };
        self.env.runtime.spawn(start).detach();
    }

    async fn start_batches_of(
        &self,
        class: ClassId,
        object: &Arc<Resident>,
        mapping: SharedMapping,
    ) {
        let idle_blocks = || object.state.lock().dirty.idle_blocks();
        // As many as take what is dirty now, with one to wrap around; a writer may add more.
        for _ in 0..=idle_blocks().div_ceil(BATCH_BLOCKS) {
            if idle_blocks() == 0 || self.env.health.writable().is_err() {
                break;
            }
            self.start_batch(class, Urgency::Awaited, object, mapping.clone())
                .await;
        }
    }

    /// Hold `mapping`.
    async fn write_through_log(&self, class: ClassId, object: &Arc<Resident>) -> Result<()> {
        self.env.health.writable()?;
        let (runs, size) = {
            let state = object.state.lock();
            (state.dirty.within(0..END_BLOCK).collect(), state.size)
        };
        for chunk in self.place(object, runs).await? {
            let mut transaction = self.transaction(class);
            self.map_chunk(&mut transaction, object, &chunk, size, None)
                .await?;
            carry(&mut transaction, &chunk);
            transaction.commit().await?;
        }
        Ok(())
    }
}

fn carry(transaction: &mut Transaction<'_>, chunk: &Chunk) {
    let blocks = chunk
        .pieces
        .iter()
        .flat_map(|piece| piece.chunks(BLOCK_BYTES));
    for (index, block) in blocks.enumerate() {
        transaction
            .record
            .carry_block(chunk.span.start + index as u64, block);
    }
}
