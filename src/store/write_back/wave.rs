//! A wave: the dirty runs of one object that write-back takes at one time.

use std::sync::Arc;

use super::placer::{Chunk, Placer};
use super::queue::FlowQueue;
use crate::qos::{Stream, Tag};
use crate::store::env::Env;
use crate::store::error::Result;
use crate::store::layout::address::blocks_in;
use crate::store::objects::{Mapping, Run, SharedMapping};
use crate::store::pool::Pending;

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

    /// Queues the writes, and leaves their commits to a task of its own.
    pub fn start(
        self,
        env: &Arc<Env>,
        placer: &Arc<Placer>,
        queue: Arc<FlowQueue>,
        tag: Tag,
        chunks: Vec<Chunk>,
    ) {
        let start = |chunk: Chunk| {
            queue.add_in_flight(blocks_in(&chunk.span));
            let tag = Tag {
                class: chunk.class,
                ..tag
            };
            let write = env.pool.write(tag, &chunk.span, chunk.pieces.clone());
            (chunk, write)
        };
        let writes = chunks.into_iter().map(start).collect();
        let (owned_env, placer) = (env.clone(), placer.clone());
        let end = async move {
            let ended = self.end(&owned_env, &placer, &queue, writes).await;
            owned_env.health.vital(ended)
        };
        env.runtime.spawn(end).detach();
    }

    /// Waves of one object commit in the order in which they began, so the newest data wins.
    async fn end(
        self,
        env: &Env,
        placer: &Placer,
        queue: &FlowQueue,
        writes: Vec<(Chunk, Pending<()>)>,
    ) -> Result<()> {
        let object = self.mapping.object();
        let is_next = || object.state.lock().schedule.waves_ended == self.ticket;
        env.health.wait_until(&object.written, is_next).await?;
        for (chunk, mut write) in writes {
            let mapped = placer.map(
                chunk.class,
                &self.mapping,
                &chunk,
                self.size,
                Some(self.ticket),
            );
            let mut draft = mapped.await?;
            // Data first: a crash must not find an extent whose blocks were never written.
            write.finish().await?;
            draft.unflushed.insert(chunk.span.start.device());
            draft.commit().await?;
            queue.end_in_flight(blocks_in(&chunk.span));
        }
        debug_assert!(is_next(), "two waves of an object commit at once");
        object.state.lock().schedule.waves_ended += 1;
        object.written.notify(usize::MAX);
        Ok(())
    }
}
