//! Making data durable on request.

use std::sync::Arc;

use super::batch::Chunk;
use crate::config::{ClassId, Config, PolicyKind};
use crate::device::BLOCK_BYTES;
use crate::qos::{Direction, Urgency};
use crate::store::layout::extent::END_BLOCK;
use crate::store::object::Resident;
use crate::store::{Object, Result, Store, Transaction};
use crate::throttle::Pass;

/// Up to this much rides in the log: writing it twice costs less than a second seek and flush.
const MAX_CARRIED_BLOCKS: u64 = 64;

impl Store {
    /// After this, no later transaction survives a crash without the object's data as it is now.
    pub async fn order_data(&self, pass: &Pass, object: &Object) -> Result<()> {
        let _writing = object.shared.writing.lock().await;
        self.write_out(pass, &object.shared).await
    }

    /// Makes the object's data, and every transaction so far, durable.
    pub async fn sync(&self, pass: &Pass, object: &Object) -> Result<()> {
        let started = self.runtime.now();
        let _attended = self
            .reservations
            .attend(pass, object.id().0, Direction::Write, 0);
        self.order_data(pass, object).await?;
        self.sync_log(pass.class).await?;
        let now = self.runtime.now();
        self.stats
            .class(pass.class)
            .record_latency(now, now - started);
        Ok(())
    }

    pub async fn sync_all(&self, pass: &Pass) -> Result<()> {
        self.write_out_all(pass.class).await?;
        self.sync_log(pass.class).await
    }

    /// As [`Store::sync_all`], without the rates at which `htb` and `obis` leave a device idle.
    pub async fn sync_for_unmount(&self) -> Result<()> {
        let mut uncapped = Config::clone(&self.config());
        if matches!(
            uncapped.scheduler.policy,
            PolicyKind::Htb | PolicyKind::Obis
        ) {
            uncapped.scheduler.policy = PolicyKind::Fair;
            self.pool.reconfigure(&uncapped);
        }
        let synced = self.sync_all(&Pass::default()).await;
        self.pool.reconfigure(&self.config.read());
        synced
    }

    async fn sync_log(&self, class: ClassId) -> Result<()> {
        if self.is_read_only() && self.failure().is_none() {
            return Ok(());
        }
        self.health.writable()?;
        let device = {
            let tail = self.log.tail();
            (!tail.is_durable()).then_some(tail.ring.device)
        };
        // The write itself goes at once, as others may join it; the class waits its turn before.
        if let Some(Ok(disk)) = device.map(|device| self.pool.disk(device)) {
            disk.dispatcher.turn(class).await;
        }
        self.log.sync(&self.pool, &self.health, class).await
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
            // As when a batch fails: the data cannot be stored, and its blocks are taken.
            1..=MAX_CARRIED_BLOCKS => self
                .health
                .vital(self.write_through_log(pass.class, object).await),
            _ => {
                self.throttle
                    .unless_killed(pass, self.write_in_batches(pass.class, object))
                    .await?
            }
        }
    }

    async fn write_in_batches(&self, class: ClassId, object: &Arc<Resident>) -> Result<()> {
        if object.state.lock().dirty.idle_blocks() > 0 {
            self.start_batches(class, vec![object.clone()]);
        }
        self.health
            .wait_until(&object.written, || object.state.lock().dirty.blocks() == 0)
            .await
    }

    fn start_batches(&self, class: ClassId, objects: Vec<Arc<Resident>>) {
        let store = self.clone();
        let start = async move {
            for object in objects {
                // As many as take what is dirty now, with one to wrap around; a writer may add more.
                let batches = object
                    .state
                    .lock()
                    .dirty
                    .idle_blocks()
                    .div_ceil(super::batch::BATCH_BLOCKS)
                    + 1;
                for _ in 0..batches {
                    if object.state.lock().dirty.idle_blocks() == 0
                        || store.health.writable().is_err()
                    {
                        break;
                    }
                    store
                        .start_batch(
                            class,
                            Urgency::Awaited,
                            &object,
                            object.mapping.clone().read_owned().await,
                        )
                        .await;
                }
            }
        };
        self.runtime.spawn(start).detach();
    }

    async fn write_through_log(&self, class: ClassId, object: &Arc<Resident>) -> Result<()> {
        let _mapping = object.mapping.write().await;
        self.health.writable()?;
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
