//! When the log is written and checkpoints are taken unasked, and when commits wait for them.

use std::sync::Arc;

use event_listener::Event;

use super::layout::BLOCK;
use super::log::Tail;
use super::{Result, Store};
use crate::config::ClassId;
use crate::runtime::{Nanos, SECOND};

const LOG_DELAY: Nanos = SECOND;
/// Brings freed space back, and heals nodes, on a quiet volume.
const CHECKPOINT_DELAY: Nanos = 30 * SECOND;
const FULL_EPOCH_BYTES: u64 = 12 << 20;
/// Less freed space than this is not worth a checkpoint of its own.
const LEAST_WITHHELD_BLOCKS: u64 = (32 << 20) / BLOCK;

#[derive(Default)]
pub(super) struct Triggers {
    /// Starts the delays.
    pub changed: Arc<Event>,
    /// These cut them short. They are apart from `changed` so that most commits wake nobody.
    log_due: Event,
    checkpoint_due: Event,
}

impl Triggers {
    pub fn notice(&self, store: &Store, tail: &Tail) {
        self.changed.notify(usize::MAX);
        if tail.has_full_batch() {
            self.log_due.notify(1);
        }
        if store.is_checkpoint_due(tail) {
            self.checkpoint_due.notify(1);
        }
    }
}

fn full_epoch_bytes(tail: &Tail) -> u64 {
    FULL_EPOCH_BYTES.min(tail.ring.blocks * BLOCK / 4)
}

/// While a checkpoint is behind, a class may hold no more of the epoch than is still free. So the
/// one that fills it stops first, and leaves the others room.
fn may_add_to_epoch(own_bytes: u64, all_bytes: u64, full_bytes: u64) -> bool {
    own_bytes < (full_bytes * 5 / 2).saturating_sub(all_bytes)
}

impl Store {
    /// Whether a commit may go ahead.
    pub(super) fn admits(&self, tail: &Tail, class: ClassId, record_bytes: usize) -> bool {
        let (view, full) = (self.index.view(), full_epoch_bytes(tail));
        let own_bytes = view.open.memory_by_class.get(&class).copied().unwrap_or(0);
        may_add_to_epoch(own_bytes, view.open.memory_bytes, full) && tail.has_room(record_bytes)
    }

    fn is_checkpoint_due(&self, tail: &Tail) -> bool {
        self.index.view().open.memory_bytes >= full_epoch_bytes(tail)
            || tail.used_blocks() >= tail.ring.blocks / 3
            || self.withholds_much_space()
    }

    /// Freed blocks come back at a checkpoint. Without them, new files on a well-filled volume
    /// would use up the long runs and then be scattered over the short ones.
    fn withholds_much_space(&self) -> bool {
        let freed_blocks = self.index.view().open.freed_blocks;
        freed_blocks >= LEAST_WITHHELD_BLOCKS && {
            let blocks = self.space.blocks();
            blocks.free < blocks.total / 2 && freed_blocks >= blocks.free / 8
        }
    }

    pub(super) fn start_background(&self) {
        self.run_whenever_writable(|store| async move { store.migrate().await });
        self.run_whenever_writable(|store| async move { store.write_log_unasked().await });
        self.run_whenever_writable(|store| async move { store.checkpoint_unasked().await });
    }

    /// `job` ends when the volume turns read-only, and starts again when that is undone.
    fn run_whenever_writable<Job>(&self, job: fn(Self) -> Job)
    where
        Job: Future<Output = Result<()>> + Send + 'static,
    {
        let store = self.clone();
        let run = async move {
            while store.health.until_writable().await.is_ok() {
                drop(job(store.clone()).await);
            }
        };
        self.runtime.spawn(run).detach();
    }

    async fn write_log_unasked(&self) -> Result<()> {
        let mut seen_records = 0;
        loop {
            self.health
                .wait_until(&self.triggers.changed, || {
                    self.log.tail().appended_records > seen_records
                })
                .await?;
            self.delay(LOG_DELAY, &self.triggers.log_due, || {
                self.log.tail().has_full_batch()
            })
            .await?;
            let class = {
                let tail = self.log.tail();
                seen_records = tail.appended_records;
                tail.last_class
            };
            self.log.sync(&self.pool, &self.health, class).await?;
        }
    }

    async fn checkpoint_unasked(&self) -> Result<()> {
        loop {
            self.health
                .wait_until(&self.triggers.changed, || self.has_changes())
                .await?;
            self.delay(CHECKPOINT_DELAY, &self.triggers.checkpoint_due, || {
                self.is_checkpoint_due(&self.log.tail())
            })
            .await?;
            self.checkpoint().await?;
        }
    }

    async fn delay(&self, span: Nanos, event: &Event, is_due: impl FnMut() -> bool) -> Result<()> {
        let due = self.health.wait_until(event, is_due);
        self.runtime
            .until(self.runtime.now() + span, due)
            .await
            .unwrap_or(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_class_that_fills_the_epoch_leaves_half_of_the_room_to_the_next() {
        let mut all = 0;
        let taken = [(); 4].map(|()| {
            let own = (0..).find(|own| !may_add_to_epoch(*own, all + own, 800));
            all += own.unwrap();
            own.unwrap()
        });
        assert_eq!(taken, [1000, 500, 250, 125]);
    }
}
