//! Takes dirty data from the cache to the devices. Each [`Flow`] has its own queue and task, so that
//! none waits behind another.
//!
//! The life of a dirty block:
//!
//! 1. A write puts it in the cache, charged to its class and with a free block earmarked for it.
//!    Its object joins the **queue** of the writer's flow.
//! 2. The object comes due: it has a whole wave to write, or its data is 3 s old, or the flow's
//!    writers wait at the watermark, or somebody syncs it. A **wave** takes the block.
//! 3. The wave gets **places** on the devices, and queues its writes in the writer's class.
//! 4. When a device has taken its part of the wave, the wave has it **flush**, in the same class.
//! 5. Once all of the wave is durable and the object's earlier waves have ended, a **commit** gives
//!    the block its extent, takes it out of the cache, and gives its charge and earmark back.
//!
//! A block that is written again meanwhile stays dirty, for a later wave. A sync of little data
//! takes a short cut: the blocks ride in the commit's log record, and no wave is needed. If a
//! write or flush of a wave fails, the volume turns read-only.

mod placer;
mod queue;
mod wave;

use std::sync::Arc;

use dashmap::DashMap;
use foldhash::fast::RandomState;

pub use self::placer::{Chunk, Placer};
pub use self::queue::WAVE_BLOCKS;
use self::queue::{Blocked, Due, FlowQueue};
use self::wave::Wave;
use super::core::Core;
use super::env::Env;
use super::error::Result;
use super::journal::Journal;
use super::layout::BLOCK;
use super::layout::era::Era;
use super::layout::extent::MAX_DATA_BLOCKS;
use super::objects::{Mapping, Objects, Resident, SharedMapping, State, Writing};
use super::pool::STRIPE_BLOCKS;
use crate::config::ClassId;
use crate::qos::{Direction, Flow, Tag, Urgency};
use crate::runtime::{Nanos, SECOND};
use crate::throttle::{DirtyCharge, Pass};

/// With the log's delay, this makes data durable within 5 s.
const MAX_AGE: Nanos = 3 * SECOND;
/// Up to this much rides in the log: writing it twice costs less than a second seek and flush.
const MAX_CARRIED_BLOCKS: u64 = 64;
const RATED_WAVES_PER_SECOND: u64 = 8;

pub struct WriteBack {
    env: Arc<Env>,
    journal: Arc<Journal>,
    objects: Arc<Objects>,
    placer: Arc<Placer>,
    queues: DashMap<Flow, Arc<FlowQueue>, RandomState>,
}

/// Room in the cache, given back on drop.
pub struct CacheCharge {
    _hurry: Option<Blocked>,
    _charge: DirtyCharge,
}

impl WriteBack {
    pub fn new(core: &Core, objects: &Arc<Objects>, placer: Arc<Placer>) -> Arc<Self> {
        Arc::new(Self {
            env: core.env.clone(),
            journal: core.journal.clone(),
            objects: objects.clone(),
            placer,
            queues: DashMap::default(),
        })
    }

    /// Applies the watermark rule, and hurries the flow's write-back while it says no, or while the
    /// write is in the cache beyond the flow's share.
    pub async fn charge_cache(self: &Arc<Self>, pass: &Pass, bytes: u64) -> Result<CacheCharge> {
        let throttle = self.env.governor.throttle();
        let hurry = || self.queue_of(pass.flow()).block_writer();
        let charge = match throttle.try_charge(pass, bytes) {
            Some(charge) => charge,
            None => {
                let _blocked = hurry();
                let charge = throttle.charge(pass, bytes);
                self.env.health.while_writable(charge).await??
            }
        };
        Ok(CacheCharge {
            _hurry: charge.is_excess.then(hurry),
            _charge: charge,
        })
    }

    /// For an object to which the pass has just added dirty data.
    pub fn schedule(self: &Arc<Self>, pass: &Pass, object: &Arc<Resident>, state: &mut State) {
        state.schedule.stream = Some(pass.stream(object.id.0, Direction::Write));
        self.enqueue(pass.flow(), object, state, self.env.runtime.now() + MAX_AGE);
    }

    /// Leaves the object without dirty data. Its extents are then committed, though not durable yet.
    pub async fn write_out(self: &Arc<Self>, pass: &Pass, writing: &Writing<'_>) -> Result<()> {
        let (env, object) = (&self.env, writing.object);
        let dirty_blocks = object.state.lock().dirty.blocks();
        match dirty_blocks {
            0 => Ok(()),
            1..=MAX_CARRIED_BLOCKS => {
                self.journal.wait_until_ready(pass).await?;
                let mapping = env.unless_killed(pass, object.lock_mapping()).await?;
                // As when a wave fails: the data cannot be stored, and its blocks are taken.
                env.health
                    .vital(self.placer.carry_in_log(pass.class, &mapping).await)
            }
            _ => {
                env.unless_killed(pass, self.write_in_waves(pass.class, writing))
                    .await?
            }
        }
    }

    /// Commits the extents of all the data that is dirty now.
    pub async fn write_out_all(self: &Arc<Self>, class: ClassId) -> Result<()> {
        let objects = self.objects.dirty();
        self.hurry(class, objects.clone());
        for object in &objects {
            self.write_in_waves(class, &object.lock_writing().await)
                .await?;
        }
        Ok(())
    }

    /// Commits the extents of all the data that was dirty when `era` began. It takes no lock, so
    /// writers and their syncs go on meanwhile.
    pub async fn write_out_before(self: &Arc<Self>, class: ClassId, era: Era) -> Result<()> {
        let mut objects = self.objects.dirty();
        objects.retain(|object| {
            let mut state = object.state.lock();
            state.enter(era);
            state.dirty.has_older()
        });
        self.hurry(class, objects.clone());
        for object in &objects {
            let _waiter = object.urge_waves();
            let is_stored = || !object.state.lock().dirty.has_older();
            self.env
                .health
                .wait_until(&object.written, is_stored)
                .await?;
        }
        Ok(())
    }

    /// Starts to write all the data that is dirty now, and does not wait for it.
    pub fn hurry_all(self: &Arc<Self>, class: ClassId) {
        self.hurry(class, self.objects.dirty());
    }

    /// A wave keeps its part of the cache until all of it is durable. So it takes only half of the
    /// flow's share, and the device has the other half to write meanwhile.
    pub fn wave_blocks_of(&self, flow: Flow) -> u64 {
        let half_share = self.env.governor.throttle().share_bytes(flow) / 2;
        (half_share / BLOCK).clamp(MAX_DATA_BLOCKS, WAVE_BLOCKS)
    }

    async fn write_in_waves(self: &Arc<Self>, class: ClassId, writing: &Writing<'_>) -> Result<()> {
        let object = writing.object;
        let _waiter = object.urge_waves();
        if object.state.lock().dirty.idle_blocks() > 0 {
            self.hurry(class, vec![object.clone()]);
        }
        let is_clean = || object.state.lock().dirty.blocks() == 0;
        self.env.health.wait_until(&object.written, is_clean).await
    }

    fn hurry(self: &Arc<Self>, class: ClassId, objects: Vec<Arc<Resident>>) {
        let this = self.clone();
        let start = async move {
            for object in objects {
                let starter = this.clone();
                let start_all =
                    move |mapping| async move { starter.start_all_waves(class, mapping).await };
                this.with_mapping(object, start_all).await;
            }
        };
        self.env.runtime.spawn(start).detach();
    }

    async fn start_all_waves(self: &Arc<Self>, class: ClassId, mapping: SharedMapping) {
        let idle_blocks = || mapping.object().state.lock().dirty.idle_blocks();
        // As many as take what is dirty now, with one to wrap around and one for the end of a
        // snapshot's layer. A writer may add more.
        for _ in 0..idle_blocks().div_ceil(WAVE_BLOCKS) + 2 {
            if idle_blocks() == 0 || self.env.health.writable().is_err() {
                break;
            }
            self.start_wave(class, Urgency::Awaited, mapping.clone(), WAVE_BLOCKS)
                .await;
        }
    }

    /// Returns once the writes are queued. Call it only from a task that runs to its end.
    async fn start_wave(
        self: &Arc<Self>,
        class: ClassId,
        urgency: Urgency,
        mapping: SharedMapping,
        enough_blocks: u64,
    ) {
        let object = mapping.object().clone();
        let (wave, runs) = Wave::take(mapping, enough_blocks);
        if let Ok(chunks) = self
            .env
            .health
            .vital(self.placer.place(&object, runs, 0).await)
        {
            let tag = Tag {
                class,
                urgency,
                stream: wave.stream,
            };
            wave.start(
                &self.env,
                &self.placer,
                self.queue_of(tag.flow()),
                tag,
                chunks,
            );
        }
    }

    fn enqueue(
        self: &Arc<Self>,
        flow: Flow,
        object: &Arc<Resident>,
        state: &mut State,
        due: Nanos,
    ) {
        self.queue_of(flow)
            .enqueue(flow, object, state, due, self.ripe_blocks());
    }

    /// A pool writes no longer run than a stripe, so waiting for more would only tie up the cache.
    fn ripe_blocks(&self) -> u64 {
        match self.env.pool.disks().len() {
            1 => WAVE_BLOCKS,
            _ => STRIPE_BLOCKS,
        }
    }

    /// A file with a rate has waves so short that its writer gets room in the cache steadily.
    fn wave_blocks(&self, flow: Flow, object: &Resident) -> u64 {
        let rate = (object.state.lock().schedule.stream).and_then(|stream| stream.rate);
        let steady = rate.map_or(u64::MAX, |rate| {
            rate.bytes_per_second() / RATED_WAVES_PER_SECOND
        });
        (steady / BLOCK).clamp(MAX_DATA_BLOCKS, self.wave_blocks_of(flow))
    }

    /// A flow's task starts with its queue.
    fn queue_of(self: &Arc<Self>, flow: Flow) -> Arc<FlowQueue> {
        let start = || {
            let queue = Arc::<FlowQueue>::default();
            let (this, served) = (self.clone(), queue.clone());
            let serve = async move {
                this.env
                    .health
                    .while_writable(this.serve(flow, &served))
                    .await
            };
            self.env.runtime.spawn(serve).detach();
            queue
        };
        self.queues.entry(flow).or_insert_with(start).clone()
    }

    async fn serve(self: &Arc<Self>, flow: Flow, queue: &FlowQueue) {
        loop {
            let changed = queue.changed.listen();
            let (now, devices) = (self.env.runtime.now(), self.env.pool.disks().len() as u64);
            let next = queue.next(now, devices);
            let (object, due, enough_blocks) = match next {
                Due::Aged(due, object) => {
                    object
                        .state
                        .lock()
                        .schedule
                        .aged_in
                        .retain(|other| *other != flow);
                    (object, due.max(now), 1)
                }
                Due::Ripe(object) => {
                    object.state.lock().schedule.is_ripe = false;
                    (object, now + MAX_AGE, self.ripe_blocks())
                }
                Due::WaitUntil(Some(due)) => {
                    self.env.runtime.until(due, changed).await;
                    continue;
                }
                Due::WaitUntil(None) => {
                    changed.await;
                    continue;
                }
            };
            if object.state.lock().dirty.idle_blocks() < enough_blocks {
                self.enqueue(flow, &object, &mut object.state.lock(), due);
                continue;
            }
            let this = self.clone();
            let write = move |mapping: SharedMapping| async move {
                let object = mapping.object().clone();
                let blocks = this.wave_blocks(flow, &object);
                this.start_wave(flow.class, Urgency::Background, mapping, blocks)
                    .await;
                this.enqueue(flow, &object, &mut object.state.lock(), due);
            };
            self.with_mapping(object, write).await;
        }
    }

    /// Runs `work` with a share of the object's mapping: here if that is free, and otherwise in a
    /// task of its own, since waiting for one file's lock would hold up the other files.
    async fn with_mapping<Job: Future<Output = ()> + Send>(
        &self,
        object: Arc<Resident>,
        work: impl FnOnce(SharedMapping) -> Job + Send + 'static,
    ) {
        if let Some(mapping) = object.try_share_mapping() {
            return work(mapping).await;
        }
        let later = async move { work(object.share_mapping().await).await };
        self.env.runtime.spawn(later).detach();
    }
}
