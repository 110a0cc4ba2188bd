//! Decides when dirty data is written. Each [`Flow`] has its own queue and task, so that none waits
//! behind another.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use dashmap::DashMap;
use event_listener::Event;
use parking_lot::Mutex;

use super::batch::{BATCH_BLOCKS, SharedMapping};
use crate::qos::{Direction, Flow, Stream, Urgency};
use crate::runtime::{Nanos, SECOND};
use crate::store::object::{Resident, State};
use crate::store::pool::STRIPE_BLOCKS;
use crate::store::{Result, Store};
use crate::throttle::{DirtyCharge, Pass};

/// With the log's delay, this makes data durable within 5 s.
const MAX_AGE: Nanos = 3 * SECOND;
/// For each device. Enough that the class's queue there never runs dry between two batches.
const IN_FLIGHT_BLOCKS: u64 = 2 * BATCH_BLOCKS;
/// While writers wait, a short batch starts only below this, so that files still get long runs.
const LOW_IN_FLIGHT_BLOCKS: u64 = BATCH_BLOCKS / 2;

#[derive(Default)]
pub struct WriteBack {
    queues: DashMap<Flow, Arc<ClassQueue>>,
}

/// Where one object stands in write-back.
#[derive(Default)]
pub struct Schedule {
    /// The flows that have the object in their `aged`.
    aged_in: Vec<Flow>,
    is_ripe: bool,
    /// The next batch starts here, so that a hot start of a file cannot starve its end.
    pub cursor: u64,
    pub batches_started: u64,
    pub batches_ended: u64,
    /// As the last write's pass had it.
    pub stream: Option<Stream>,
}

#[derive(Default)]
pub(super) struct ClassQueue {
    state: Mutex<QueueState>,
    changed: Event,
}

#[derive(Default)]
struct QueueState {
    /// By when each is due.
    aged: BTreeMap<(Nanos, u64), Arc<Resident>>,
    arrivals: u64,
    /// Objects with a whole batch to write.
    ripe: VecDeque<Arc<Resident>>,
    in_flight_blocks: u64,
    blocked_writers: usize,
}

enum Next {
    Aged(Nanos, Arc<Resident>),
    Ripe(Arc<Resident>),
    WaitUntil(Option<Nanos>),
}

impl QueueState {
    fn next(&mut self, now: Nanos, devices: u64) -> Next {
        if self.in_flight_blocks >= IN_FLIGHT_BLOCKS * devices {
            return Next::WaitUntil(None);
        }
        let first_due = self.aged.keys().next().map(|(due, _)| *due);
        let is_overdue = first_due.is_some_and(|due| due <= now);
        if !is_overdue && let Some(object) = self.ripe.pop_front() {
            return Next::Ripe(object);
        }
        let is_pressed =
            self.blocked_writers > 0 && self.in_flight_blocks < LOW_IN_FLIGHT_BLOCKS * devices;
        match (is_overdue || is_pressed)
            .then(|| self.aged.pop_first())
            .flatten()
        {
            Some(((due, _), object)) => Next::Aged(due, object),
            None => Next::WaitUntil(first_due),
        }
    }
}

impl ClassQueue {
    fn enqueue(
        &self,
        flow: Flow,
        object: &Arc<Resident>,
        state: &mut State,
        due: Nanos,
        ripe_blocks: u64,
    ) {
        let schedule = &mut state.schedule;
        let joins_aged = state.dirty.idle_blocks() > 0 && !schedule.aged_in.contains(&flow);
        let joins_ripe = state.dirty.idle_blocks() >= ripe_blocks && !schedule.is_ripe;
        if !joins_aged && !joins_ripe {
            return;
        }
        let mut queue = self.state.lock();
        let has_news = joins_ripe || queue.aged.is_empty() || queue.blocked_writers > 0;
        if joins_aged {
            schedule.aged_in.push(flow);
            queue.arrivals += 1;
            let key = (due, queue.arrivals);
            queue.aged.insert(key, object.clone());
        }
        if joins_ripe {
            schedule.is_ripe = true;
            queue.ripe.push_back(object.clone());
        }
        if has_news {
            self.changed.notify(1);
        }
    }

    pub fn add_in_flight(&self, blocks: u64) {
        self.state.lock().in_flight_blocks += blocks;
    }

    pub fn end_in_flight(&self, blocks: u64) {
        self.state.lock().in_flight_blocks -= blocks;
        self.changed.notify(1);
    }
}

/// Counts a writer as blocked for as long as it lives.
struct Blocked(Arc<ClassQueue>);

impl Drop for Blocked {
    fn drop(&mut self) {
        self.0.state.lock().blocked_writers -= 1;
    }
}

impl Store {
    /// Applies the watermark rule, and hurries the class's write-back while it says no.
    pub(super) async fn charge_cache(&self, pass: &Pass, bytes: u64) -> Result<DirtyCharge> {
        if let Some(charge) = self.env.governor.throttle().try_charge(pass, bytes) {
            return Ok(charge);
        }
        let blocked = Blocked(self.class_queue(pass.flow()));
        blocked.0.state.lock().blocked_writers += 1;
        blocked.0.changed.notify(1);
        Ok(self
            .env
            .health
            .while_writable(self.env.governor.throttle().charge(pass, bytes))
            .await??)
    }

    pub(super) fn schedule_write_back(
        &self,
        pass: &Pass,
        object: &Arc<Resident>,
        state: &mut State,
    ) {
        state.schedule.stream = Some(pass.stream(object.id.0, Direction::Write));
        self.class_queue(pass.flow()).enqueue(
            pass.flow(),
            object,
            state,
            self.env.runtime.now() + MAX_AGE,
            self.ripe_blocks(),
        );
    }

    /// A pool writes no longer run than a stripe, so waiting for more would only tie up the cache.
    fn ripe_blocks(&self) -> u64 {
        match self.env.pool.disks().len() {
            1 => BATCH_BLOCKS,
            _ => STRIPE_BLOCKS,
        }
    }

    pub(super) fn class_queue(&self, flow: Flow) -> Arc<ClassQueue> {
        let start = || {
            let queue = Arc::<ClassQueue>::default();
            let (store, served) = (self.clone(), queue.clone());
            self.env
                .runtime
                .spawn(async move {
                    store
                        .env
                        .health
                        .while_writable(store.serve(flow, &served))
                        .await
                })
                .detach();
            queue
        };
        self.write_back
            .queues
            .entry(flow)
            .or_insert_with(start)
            .clone()
    }

    async fn serve(&self, flow: Flow, queue: &ClassQueue) {
        loop {
            let changed = queue.changed.listen();
            let (now, devices) = (self.env.runtime.now(), self.env.pool.disks().len() as u64);
            let next = queue.state.lock().next(now, devices);
            let (object, due, enough_blocks) = match next {
                Next::Aged(due, object) => {
                    object
                        .state
                        .lock()
                        .schedule
                        .aged_in
                        .retain(|other| *other != flow);
                    (object, due.max(now), 1)
                }
                Next::Ripe(object) => {
                    object.state.lock().schedule.is_ripe = false;
                    (object, now + MAX_AGE, self.ripe_blocks())
                }
                Next::WaitUntil(Some(due)) => {
                    self.env.runtime.until(due, changed).await;
                    continue;
                }
                Next::WaitUntil(None) => {
                    changed.await;
                    continue;
                }
            };
            let store = self.clone();
            let is_worth_it = object.state.lock().dirty.idle_blocks() >= enough_blocks;
            let queue_again = move |object: &Arc<Resident>| {
                let (queue, state) = (store.class_queue(flow), &mut object.state.lock());
                queue.enqueue(flow, object, state, due, store.ripe_blocks());
            };
            if !is_worth_it {
                queue_again(&object);
                continue;
            }
            let store = self.clone();
            self.with_mapping(object, move |object, mapping| async move {
                (store.start_batch(flow.class, Urgency::Background, &object, mapping)).await;
                queue_again(&object);
            })
            .await;
        }
    }

    /// Runs `work` with a share of the object's `mapping`: here if that is free, and otherwise in a
    /// task of its own, since waiting for one file's lock would hold up the other files.
    pub(super) async fn with_mapping<Work: Future<Output = ()> + Send>(
        &self,
        object: Arc<Resident>,
        work: impl FnOnce(Arc<Resident>, SharedMapping) -> Work + Send + 'static,
    ) {
        if let Ok(mapping) = object.mapping.clone().try_read_owned() {
            return work(object, mapping.into()).await;
        }
        let later = async move {
            let mapping = object.mapping.clone().read_owned().await;
            work(object, mapping.into()).await;
        };
        self.env.runtime.spawn(later).detach();
    }
}
