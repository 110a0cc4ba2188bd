//! A wave: the dirty runs of one object that write-back takes at one time.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::placer::{Chunk, Placer};
use super::queue::FlowQueue;
use crate::config::ClassId;
use crate::qos::{Stream, Tag, Urgency};
use crate::store::env::Env;
use crate::store::error::Result;
use crate::store::layout::address::{DeviceId, blocks_in};
use crate::store::objects::{Mapping, Resident, Run, SharedMapping};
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

/// What a wave has for one device and class. No part waits for another.
struct Part {
    env: Arc<Env>,
    object: Arc<Resident>,
    device: DeviceId,
    tag: Tag,
}

impl Wave {
    /// Takes about `enough_blocks` that no other wave has. Later waves of the object wait for this
    /// one, so unless the volume turns read-only, it has to be started.
    pub fn take(mapping: SharedMapping, enough_blocks: u64) -> (Self, Vec<Run>) {
        let mut state = mapping.object().state.lock();
        let (ticket, cursor) = (state.schedule.waves_started, state.schedule.cursor);
        state.schedule.waves_started += 1;
        let (runs, older_size) = state.dirty.assign(ticket, cursor, enough_blocks);
        // The last block again, since an append may be about to replace it.
        let is_full = runs.iter().map(Run::len).sum::<u64>() >= enough_blocks;
        state.schedule.cursor = runs
            .last()
            .filter(|_| is_full && older_size.is_none())
            .map_or(0, |last| last.blocks().end - 1);
        let (size, stream) = (older_size.unwrap_or(state.size), state.schedule.stream);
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
        let run_part = |((device, class), writes)| {
            let part = Part {
                env: env.clone(),
                object: self.mapping.object().clone(),
                device,
                tag: Tag { class, ..tag },
            };
            let queue = queue.clone();
            async move {
                let durable = part.make_durable(&queue, writes).await;
                part.env.health.vital(durable)
            }
        };
        let mut parts = parts.into_iter().map(run_part);
        // Most waves have one part, which needs no task besides the wave's.
        let first = parts.next();
        let others: Vec<_> = parts.map(|part| env.runtime.spawn(part)).collect();
        let (owned_env, placer) = (env.clone(), placer.clone());
        let end = async move {
            // Data first: a record that outlived its data would turn old content into an I/O error.
            if let Some(part) = first {
                part.await?;
            }
            for part in others {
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

impl Part {
    /// Waits for `writes`, and then has the device flushed at the cost of their class.
    async fn make_durable(&self, queue: &FlowQueue, writes: Writes) -> Result<()> {
        for (blocks, mut write) in writes {
            write.finish().await?;
            // Before the flush, so that the device has the next wave to go on with.
            queue.end_in_flight(blocks);
        }
        let disk = self.env.pool.disk(self.device)?;
        let flush = async |urgency| {
            disk.flush(Tag {
                urgency,
                ..self.tag
            })
            .finish()
            .await
        };
        let is_awaited = || self.object.state.lock().schedule.waiters > 0;
        if self.tag.urgency == Urgency::Awaited || is_awaited() {
            return flush(Urgency::Awaited).await;
        }
        // The scheduler may put a background flush off, which must not hold up a sync that comes later.
        let once_awaited = async {
            (self.env.health.wait_until(&self.object.written, is_awaited)).await?;
            flush(Urgency::Awaited).await
        };
        futures_lite::future::or(flush(Urgency::Background), once_awaited).await
    }
}
