//! Deletes dead objects in the background, in small steps, at the cost of the class that let them go.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use event_listener::Event;
use parking_lot::Mutex;

use super::layout::extent::Extent;
use super::layout::key::{self, CHORES, EXTENTS, RECORD, VOLUME};
use super::object::{Presence, Resident};
use super::{Error, Intent, ObjectId, Result, Store};
use crate::config::ClassId;
use crate::runtime::{MILLISECOND, Nanos};

const ITEMS_PER_STEP: usize = 256;
/// Lets a run of deletes share one wake-up.
const GATHER_DELAY: Nanos = 5 * MILLISECOND;
/// A class with more dead objects than this waits before its next change.
const MAX_BACKLOG: usize = 4096;

#[derive(Default)]
pub(super) struct Reaper {
    state: Mutex<State>,
    progress: Event,
}

#[derive(Default)]
struct State {
    /// A class has a task for as long as it has a queue. An object leaves once it is gone.
    queues: BTreeMap<ClassId, VecDeque<(u64, Arc<Resident>)>>,
    last_number: u64,
    /// The chores of an earlier mount are being looked through.
    resuming: bool,
}

impl Store {
    pub(super) fn reap_later(&self, class: ClassId, object: Arc<Resident>) {
        let mut state = self.reaper.state.lock();
        state.last_number += 1;
        let number = state.last_number;
        let needs_task = !state.queues.contains_key(&class);
        state
            .queues
            .entry(class)
            .or_default()
            .push_back((number, object));
        drop(state);
        if needs_task && self.health.running().is_ok() {
            let store = self.clone();
            self.runtime
                .spawn(async move { store.reap_queue(class).await })
                .detach();
        }
    }

    /// Waits until the objects that are dead now are gone.
    pub async fn wait_for_reaper(&self) -> Result<()> {
        let Reaper { state, progress } = &self.reaper;
        self.health
            .wait_until(progress, || !state.lock().resuming)
            .await?;
        let last = state.lock().last_number;
        let is_past =
            |queue: &VecDeque<(u64, _)>| queue.front().is_none_or(|(number, _)| *number > last);
        self.health
            .wait_until(progress, || state.lock().queues.values().all(is_past))
            .await
    }

    pub(super) async fn keep_up_with_reaper(&self, class: ClassId) -> Result<()> {
        let backlog = || {
            self.reaper
                .state
                .lock()
                .queues
                .get(&class)
                .map_or(0, VecDeque::len)
        };
        self.health
            .wait_until(&self.reaper.progress, || backlog() < MAX_BACKLOG)
            .await
    }

    /// Takes up the deletes and truncations that a crash cut short.
    pub(super) fn resume_chores(&self) {
        self.reaper.state.lock().resuming = true;
        let store = self.clone();
        let resume = async move {
            if let Err(error @ Error::DamagedMetadata(_)) = store.do_chores().await {
                log::error!(
                    "cannot look for unfinished deletes: {error}; run `qosfs fsck --repair`"
                );
            }
            store.reaper.state.lock().resuming = false;
            store.reaper.progress.notify(usize::MAX);
        };
        self.runtime.spawn(resume).detach();
    }

    async fn do_chores(&self) -> Result<()> {
        let class = ClassId::MAINTENANCE;
        let mut keys = key::table_from(VOLUME, CHORES, &[]);
        while let Some((chore, _)) = self.index.scan(class, &keys, 1).await?.pop() {
            keys.start = [&chore[..], &[0]].concat();
            let id =
                key::number(&chore).ok_or_else(|| Error::damaged("a chore names no object"))?;
            let object = match self.resident(class, ObjectId(id)).await {
                // This mount made the chore, and has done it since.
                Err(Error::NoSuchObject(_)) => continue,
                object => object?,
            };
            if object.state.lock().die_if_unused() {
                self.keep_up_with_reaper(class).await?;
                self.reap_later(class, object);
            } else {
                let _writing = object.writing.lock().await;
                self.finish_trim(class, &object).await?;
            }
        }
        Ok(())
    }

    async fn reap_queue(&self, class: ClassId) {
        self.runtime.sleep(GATHER_DELAY).await;
        let mut next = self.reaper.state.lock().queues[&class].front().cloned();
        while let Some((_, object)) = &next
            && self.health.until_writable().await.is_ok()
        {
            match self.reap(class, object).await {
                Ok(()) => {}
                Err(Error::ReadOnly(_)) => continue,
                Err(_) if self.health.running().is_err() => return,
                Err(error) => log::error!(
                    "cannot delete object {}: {error}; run `qosfs fsck --repair`",
                    object.id.0
                ),
            }
            let mut state = self.reaper.state.lock();
            let queue = state
                .queues
                .get_mut(&class)
                .expect("only this task removes the queue");
            queue.pop_front();
            next = queue.front().cloned();
            if next.is_none() {
                state.queues.remove(&class);
            }
            drop(state);
            self.reaper.progress.notify(usize::MAX);
        }
    }

    /// The record and its chore go last, so that a crash between two steps starts this again.
    async fn reap(&self, class: ClassId, object: &Arc<Resident>) -> Result<()> {
        let _mapping = object.mapping.write().await;
        if object.state.lock().record.fast.blocks > 0 {
            let mut transaction = self.transaction(class);
            transaction.update_state(object, |state| state.record.fast.blocks = 0);
            transaction.commit().await?;
        }
        debug_assert_eq!(object.state.lock().presence, Presence::Dead);
        let mut keys = key::item(object.id, RECORD + 1, &[])..key::item(object.id, u8::MAX, &[]);
        let mut is_large = false;
        loop {
            self.pool.settle(class).await;
            self.make_room(class, Intent::Keep).await?;
            if is_large {
                self.index.prefetch(class, &keys).await;
            }
            let items = self.index.scan(class, &keys, ITEMS_PER_STEP).await?;
            let mut transaction = self.transaction(class);
            for (key, value) in &items {
                transaction.record.delete(key);
                if matches!(key::split(key), Some((_, EXTENTS, _))) {
                    transaction.give_up(&Extent::decode(key, value.clone())?);
                }
            }
            let Some((last, _)) = items.get(ITEMS_PER_STEP - 1) else {
                transaction.record.delete(&key::record(object.id));
                transaction.record.delete(&key::chore(object.id));
                transaction.record.count(-1, 0);
                return transaction.commit().await;
            };
            (keys.start, is_large) = (last.to_vec(), true);
            transaction.commit().await?;
            // A huge file is thousands of steps that need not wait for anything.
            futures_lite::future::yield_now().await;
        }
    }
}
