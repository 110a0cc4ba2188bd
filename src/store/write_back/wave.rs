//! A wave: the dirty runs of one object that write-back takes at one time.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::placer::{Chunk, Placer};
use super::queue::FlowQueue;
use crate::config::ClassId;
use crate::qos::{Stream, Tag};
use crate::store::env::Env;
use crate::store::error::Result;
use crate::store::layout::address::{DeviceId, blocks_in};
use crate::store::objects::{Mapping, Run, SharedMapping};
use crate::store::pool::Pending;

/// Writes that are under way, each with its number of blocks.
type Writes = Vec<(u64, Pending<()>)>;

pub struct Wave {
    mapping: SharedMapping,
    ticket: u64,
    /// The object's size when the runs were taken.
    size: u64,
    pub stream: Option<Stream>,
}

impl Wave {
    /// Takes about `enough_blocks` that no other wave has. Later waves of the object wait for this
    /// one, so unless the volume turns read-only, it has to be started.
    pub fn take(mapping: SharedMapping, enough_blocks: u64) -> (Self, Vec<Run>) {
        let mut state = mapping.object().state.lock();
        let (ticket, cursor) = (state.schedule.waves_started, state.schedule.cursor);
        state.schedule.waves_started += 1;
        let runs = state.dirty.assign(ticket, cursor, enough_blocks);
        // The last block again, since an append may be about to replace it.
        let is_full = runs.iter().map(Run::len).sum::<u64>() >= enough_blocks;
        state.schedule.cursor = runs
            .last()
            .filter(|_| is_full)
            .map_or(0, |last| last.blocks().end - 1);
        let (size, stream) = (state.size, state.schedule.stream);
        drop(state);
        (
            Self {
                mapping,
                ticket,
                size,
                stream,
            },
            runs,
        )
    }

    /// Queues the writes, and leaves their flushes and commits to tasks of their own.
    pub fn start(
        self,
        env: &Arc<Env>,
        placer: &Arc<Placer>,
        queue: Arc<FlowQueue>,
        tag: Tag,
        chunks: Vec<Chunk>,
    ) {
        let mut parts: BTreeMap<(DeviceId, ClassId), Writes> = BTreeMap::new();
        for chunk in &chunks {
            let (class, blocks) = (chunk.class, blocks_in(&chunk.span));
            queue.add_in_flight(blocks);
            let write = (env.pool).write(Tag { class, ..tag }, &chunk.span, chunk.pieces.clone());
            let part = parts.entry((chunk.span.start.device(), class));
            part.or_default().push((blocks, write));
        }
        let start_part = |((device, class), writes)| {
            let (owned_env, queue, tag) = (env.clone(), queue.clone(), Tag { class, ..tag });
            env.runtime.spawn(async move {
                let durable = make_durable(&owned_env, &queue, device, tag, writes).await;
                owned_env.health.vital(durable)
            })
        };
        let parts: Vec<_> = parts.into_iter().map(start_part).collect();
        let (owned_env, placer) = (env.clone(), placer.clone());
        let end = async move {
            // Data first: a record that outlived its data would turn old content into an I/O error.
            for part in parts {
                part.await?;
            }
            let committed = self.commit(&owned_env, &placer, chunks).await;
            owned_env.health.vital(committed)
        };
        env.runtime.spawn(end).detach();
    }

    /// Waves of one object commit in the order in which they began, so the newest data wins.
    async fn commit(self, env: &Env, placer: &Placer, chunks: Vec<Chunk>) -> Result<()> {
        let (object, wave) = (self.mapping.object(), Some(self.ticket));
        let is_next = || object.state.lock().schedule.waves_ended == self.ticket;
        env.health.wait_until(&object.written, is_next).await?;
        for chunk in chunks {
            let mapped = placer.map(chunk.class, &self.mapping, &chunk, self.size, wave);
            mapped.await?.commit().await?;
        }
        debug_assert!(is_next(), "two waves of an object commit at once");
        object.state.lock().schedule.waves_ended += 1;
        object.written.notify(usize::MAX);
        Ok(())
    }
}

/// Waits for one class's `writes` to `device`, and then has that flushed at the class's cost.
async fn make_durable(
    env: &Env,
    queue: &FlowQueue,
    device: DeviceId,
    tag: Tag,
    writes: Writes,
) -> Result<()> {
    for (blocks, mut write) in writes {
        write.finish().await?;
        // Before the flush, so that the device has the next wave to go on with.
        queue.end_in_flight(blocks);
    }
    env.pool.disk(device)?.flush(tag).finish().await
}
