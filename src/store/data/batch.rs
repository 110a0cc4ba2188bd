//! Gives dirty runs a place, writes them, and only then commits their extents.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::OwnedRwLockReadGuard;

use super::dirty::Run;
use super::write_back::ClassQueue;
use crate::config::ClassId;
use crate::qos::{Tag, Urgency};
use crate::store::layout::BLOCK;
use crate::store::layout::address::{Span, blocks_in};
use crate::store::layout::extent::{Extent, MAX_DATA_BLOCKS};
use crate::store::object::Resident;
use crate::store::pool::Pending;
use crate::store::space::{Purpose, Wanted};
use crate::store::tiers::Claim;
use crate::store::{Result, Store, Transaction};

/// A file's data lies in runs of 8 MiB, which a hard disk reads at over 90% of its rate.
pub(super) const BATCH_BLOCKS: u64 = 2048;

/// A share of an object's `mapping`, held until the last batch that has it ends.
pub(super) type SharedMapping = Arc<OwnedRwLockReadGuard<()>>;

/// The data of one extent, with its place.
pub(super) struct Chunk {
    pub blocks: Range<u64>,
    pub span: Span,
    pub pieces: Vec<Bytes>,
    class: ClassId,
    _claim: Option<Claim>,
}

struct Batch {
    object: Arc<Resident>,
    ticket: u64,
    /// The object's size when the runs were taken.
    size: u64,
    queue: Arc<ClassQueue>,
    writes: Vec<(Chunk, Pending<()>)>,
    _mapping: SharedMapping,
}

impl Store {
    /// Returns once the writes are queued. Call it only from a task that runs to its end.
    pub(super) async fn start_batch(
        &self,
        class: ClassId,
        urgency: Urgency,
        object: &Arc<Resident>,
        mapping: SharedMapping,
    ) {
        let (runs, ticket, size, stream) = {
            let state = &mut *object.state.lock();
            let ticket = state.schedule.batches_started;
            state.schedule.batches_started += 1;
            let runs = state
                .dirty
                .claim(ticket, state.schedule.cursor, BATCH_BLOCKS);
            // The last block again, since an append may be about to replace it.
            let is_full = runs.iter().map(Run::len).sum::<u64>() >= BATCH_BLOCKS;
            state.schedule.cursor = runs
                .last()
                .filter(|_| is_full)
                .map_or(0, |last| last.blocks().end - 1);
            (runs, ticket, state.size, state.schedule.stream)
        };
        let Ok(chunks) = self.env.health.vital(self.place(object, runs).await) else {
            return;
        };
        let tag = Tag {
            class,
            urgency,
            stream,
        };
        let queue = self.class_queue(tag.flow());
        let start = |chunk: Chunk| {
            queue.add_in_flight(blocks_in(&chunk.span));
            let write = self.env.pool.write(
                Tag {
                    class: chunk.class,
                    ..tag
                },
                &chunk.span,
                chunk.pieces.clone(),
            );
            (chunk, write)
        };
        let writes = chunks.into_iter().map(start).collect();
        let batch = Batch {
            object: object.clone(),
            ticket,
            size,
            queue,
            writes,
            _mapping: mapping,
        };
        let store = self.clone();
        self.env
            .runtime
            .spawn(async move { store.env.health.vital(store.end_batch(batch).await) })
            .detach();
    }

    /// Writes one batch and waits for it, without holding up the object's writers.
    pub(in crate::store) async fn write_back_now(
        &self,
        class: ClassId,
        object: &Arc<Resident>,
    ) -> Result<()> {
        let mapping = Arc::new(object.mapping.clone().read_owned().await);
        self.start_batch(class, Urgency::Background, object, mapping)
            .await;
        let started = object.state.lock().schedule.batches_started;
        self.env
            .health
            .wait_until(&object.written, || {
                object.state.lock().schedule.batches_ended >= started
            })
            .await
    }

    /// Batches of one object commit in the order in which they began, so the newest data wins.
    async fn end_batch(&self, batch: Batch) -> Result<()> {
        let Batch {
            object,
            ticket,
            size,
            queue,
            writes,
            _mapping,
        } = batch;
        let has_turn = || object.state.lock().schedule.batches_ended == ticket;
        self.env
            .health
            .wait_until(&object.written, has_turn)
            .await?;
        for (chunk, mut write) in writes {
            let mut transaction = self.transaction(chunk.class);
            self.map_chunk(&mut transaction, &object, &chunk, size, Some(ticket))
                .await?;
            write.finish().await?;
            transaction.unflushed.insert(chunk.span.start.device());
            transaction.commit().await?;
            queue.end_in_flight(blocks_in(&chunk.span));
        }
        object.state.lock().schedule.batches_ended += 1;
        object.written.notify(usize::MAX);
        Ok(())
    }

    /// Makes `chunk` the stored data of its blocks, which held it when the object had `size` bytes.
    pub(super) async fn map_chunk(
        &self,
        transaction: &mut Transaction<'_>,
        object: &Arc<Resident>,
        chunk: &Chunk,
        size: u64,
        batch: Option<u64>,
    ) -> Result<()> {
        let blocks = chunk.blocks.clone();
        let extent = Extent::holding(self.format, blocks.start, chunk.span.start, &chunk.pieces);
        self.remap(transaction, object, &blocks, Some(extent))
            .await?;
        transaction.update_state(object, move |state| {
            state.dirty.remove_written(&blocks, batch);
            state.record.size = state.record.size.max(size.min(blocks.end * BLOCK));
        });
        Ok(())
    }

    /// Finds room for `runs`. No chunk crosses a multiple of 1 MiB, so aligned reads need no copy.
    pub(super) async fn place(&self, object: &Resident, runs: Vec<Run>) -> Result<Vec<Chunk>> {
        let mut batch_blocks: u64 = runs.iter().map(Run::len).sum();
        let is_bulk = batch_blocks >= MAX_DATA_BLOCKS;
        let mut runs = VecDeque::from(runs);
        let mut chunks = Vec::new();
        while let Some(&Run {
            first_block, class, ..
        }) = runs.front()
        {
            let unit_end = (first_block + 1).next_multiple_of(MAX_DATA_BLOCKS);
            let mut end = first_block;
            for run in &runs {
                if run.first_block != end || run.class != class || end == unit_end {
                    break;
                }
                end = run.blocks().end.min(unit_end);
            }
            let (devices, _claim) = self.devices_for_data(object, &(first_block..end));
            let purpose = if is_bulk {
                Purpose::Bulk(class)
            } else {
                Purpose::Small(class)
            };
            let wanted = Wanted {
                batch_blocks,
                ..purpose.of(end - first_block)
            };
            let span = self.space.allocate(class, &devices, wanted).await?;
            batch_blocks -= blocks_in(&span);
            let blocks = first_block..first_block + blocks_in(&span);
            let mut pieces = Vec::new();
            while let Some(run) = runs.pop_front_if(|run| run.first_block < blocks.end) {
                pieces.push(run.clipped(&blocks).data);
                if run.blocks().end > blocks.end {
                    runs.push_front(run.clipped(&(blocks.end..u64::MAX)));
                }
            }
            chunks.push(Chunk {
                blocks,
                span,
                pieces,
                class,
                _claim,
            });
        }
        Ok(chunks)
    }
}
